"""Memory and time with many rows, and the time that each analysis function takes.

Usage: python benchmarks/large.py [galaxy | hundred_thousand | million | wide_table | diamonds]
"""

import resource
import subprocess
import sys
import tracemalloc

import numpy as np
import pandas as pd
from matplotlib import pyplot as plt
from measure import (
    DATA,
    GROUP_MEANS,
    describe_machine,
    four_groups,
    model_of,
    sample,
    schedule_of,
    seconds,
    show,
)
from public_data import from_r

import pymc_oas as oas
from pymc_oas.engine.runner import sweep

UNEQUAL = [0.4, 0.3, 0.2, 0.1]
GRID = np.linspace(-10, 40, 200)
CALLS = {
    "density": lambda idata: oas.density(idata, GRID),
    "cdf": lambda idata: oas.cdf(idata, GRID),
    "quantile": lambda idata: oas.quantile(idata, [0.1, 0.5, 0.9]),
    "predict": lambda idata: oas.predict(idata, 100),
    "classify": lambda idata: oas.classify(idata, GRID[::10]),
    "similarity": oas.similarity,
    "partition": oas.partition,
    "cluster_summary": oas.cluster_summary,
    "compute_log_likelihood": oas.compute_log_likelihood,
    "summary": oas.summary,
} | {name: getattr(oas, name) for name in oas.__all__ if name.startswith("plot_")}


def peak_gib():
    """Of this process, on Linux."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def fit(y, draws=1000, kernel=None, **options):
    """Four chains, with as many draws of tuning, with the default kernel."""
    model = model_of(y, oas.DirichletProcess(), kernel or oas.NormalKernel())
    idata = sample(model, draws, draws, chains=4, **options)
    return model, idata, idata.posterior.attrs["sampling_time"]


def diagnose(idata):
    """Whether every chain has the four groups, and how the chains mix."""
    weights, mu = (idata.posterior[name].values for name in ("y_weights", "y_mu"))
    near = np.abs(mu[..., None] - GROUP_MEANS) < 0.5
    masses = np.nansum(weights[..., None] * near, axis=2).mean(axis=1)
    show(
        "Mean weight within 0.5 of each group's mean, by chain",
        pd.DataFrame(masses, columns=GROUP_MEANS),
    )
    print("Mean number of clusters above 2%, by chain:", (weights > 0.02).sum(axis=2).mean(axis=1))
    show("Diagnostics", oas.summary(idata)[["mean", "ess_bulk", "r_hat"]])


def galaxy():
    """Each analysis function beside the sampling."""
    plt.switch_backend("agg")
    model, idata, sampling = fit(DATA["galaxy"])
    with model:
        times = {
            name: seconds(lambda f=call: (f(idata), plt.close())) for name, call in CALLS.items()
        }
    table = pd.DataFrame({"seconds": times})
    show(f"Galaxy: sampling took {sampling:.2f} s", table.assign(ratio=table / sampling))


def hundred_thousand():
    """With the allocation recorded."""
    model, idata, sampling = fit(four_groups(10**5, shares=UNEQUAL))
    print(f"\nn = 100,000: sampling took {sampling:.1f} s, with a peak of {peak_gib():.2f} GiB")
    diagnose(idata)
    rows = {}
    for name in ("partition", "density"):
        tracemalloc.start()
        with model:
            time = seconds(lambda f=CALLS[name]: f(idata), 1)
        added = tracemalloc.get_traced_memory()[1] / 2**30
        rows[name] = {"seconds": time, "ratio": time / sampling, "GiB added": added}
        tracemalloc.stop()
    show("Analysis", pd.DataFrame(rows).T)
    print("Sizes in the partition:", np.bincount(oas.partition(idata, progressbar=False)))


def million():
    """With the allocation left out, so that a draw takes only 3 kB."""
    names = ["y_weights", "y_mu", "y_sigma", "y_n_clusters", "y_deviance"]
    _, idata, sampling = fit(four_groups(10**6, shares=UNEQUAL), 200, var_names=names)
    print(f"\nn = 1,000,000: sampling took {sampling:.0f} s, with a peak of {peak_gib():.2f} GiB")
    diagnose(idata)


def mixed_table(n, missing):
    """Four groups in 20 columns: eight real, four positive, three counts and five categories."""
    rng = np.random.default_rng(0)
    group = rng.choice(4, n, p=UNEQUAL)
    z = 1.5 * rng.normal(size=(4, 20))[group] + rng.normal(size=(n, 20))
    z[:, :15] += rng.normal(size=(n, 1))
    labels = np.array(list("abcd"))[np.digitize(z[:, 15:], [-1.5, 0, 1.5])]
    parts = (
        z[:, :8],
        np.exp(z[:, 8:12] / 2),
        np.expm1(1.5 + z[:, 12:15] / 3).round().clip(0),
        labels,
    )
    table = pd.concat(map(pd.DataFrame, parts), axis=1, ignore_index=True)
    return table.mask(rng.random(table.shape) < missing)


def wide_table():
    """The cost of a sweep with gaps and with more rows, then the memory of a default run."""
    rows = {}
    for n, missing in ((10**5, 0.1), (10**5, 0), (10**4, 0.1)):
        schedule = schedule_of(model_of(mixed_table(n, missing), None, oas.TableKernel()))
        sweep(schedule, 20)
        time = seconds(lambda s=schedule: sweep(s, 8)) / 8
        rows[n, missing] = {"ms": 1e3 * time, "k": schedule.chain.clusters.k}
    table = pd.DataFrame(rows).T
    show("A sweep of a mixed table", table.assign(ratio=table["ms"].iloc[0] / table["ms"]))
    _, idata, sampling = fit(mixed_table(10**5, 0.1), kernel=oas.TableKernel())
    print(f"\nMixed table: sampling took {sampling:.0f} s, with a peak of {peak_gib():.2f} GiB")
    show("Diagnostics", oas.summary(idata)[["mean", "ess_bulk", "r_hat"]].head(2))


def diamonds():
    """A public table of 53,940 rows and ten columns, with no settings."""
    _, idata, sampling = fit(from_r("ggplot2", "diamonds"), kernel=oas.TableKernel())
    print(f"\nDiamonds: sampling took {sampling:.0f} s, with a peak of {peak_gib():.2f} GiB")
    show("Diagnostics", oas.summary(idata)[["mean", "ess_bulk", "r_hat"]].head(2))
    time = seconds(lambda: oas.partition(idata, progressbar=False), 1)
    print(f"partition took {time / sampling:.2f} of that. The peak is now {peak_gib():.2f} GiB")


if __name__ == "__main__":
    parts = (galaxy, hundred_thousand, million, wide_table, diamonds)
    parts = {part.__name__: part for part in parts}
    if len(sys.argv) > 1:
        parts[sys.argv[1]]()
    else:
        describe_machine()
        for name in parts:  # a process each, so that the peaks are their own
            subprocess.run([sys.executable, __file__, name], check=True)
