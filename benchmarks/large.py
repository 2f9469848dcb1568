"""Memory and time at n = 100,000 and 1,000,000, and the time that each analysis function takes."""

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
    seconds,
    show,
)

import pymc_oas as oas

GRID = np.linspace(-10, 40, 200)
CALLS = {
    "density": lambda idata: oas.density(idata, GRID),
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


def fit(y, draws=1000, **options):
    """Four chains, with as many draws of tuning, with the default kernel."""
    model = model_of(y, oas.DirichletProcess(), oas.NormalKernel())
    idata = sample(model, draws, draws, chains=4, **options)
    return model, idata, idata.posterior.attrs["sampling_time"]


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
    model, idata, sampling = fit(four_groups(10**5))
    print(f"\nn = 100,000: sampling took {sampling:.1f} s, with a peak of {peak_gib():.2f} GiB")
    weights, mu = (idata.posterior[name].values for name in ("y_weights", "y_mu"))
    near = np.abs(mu[..., None] - GROUP_MEANS) < 0.5
    masses = np.nansum(weights[..., None] * near, axis=2).mean(axis=1)
    show(
        "Mean weight within 0.5 of each group's mean, by chain",
        pd.DataFrame(masses, columns=GROUP_MEANS),
    )
    show("Diagnostics", oas.summary(idata)[["mean", "ess_bulk", "r_hat"]])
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
    _, idata, sampling = fit(four_groups(10**6), 200, var_names=names)
    print(f"\nn = 1,000,000: sampling took {sampling:.0f} s, with a peak of {peak_gib():.2f} GiB")
    show("Diagnostics", oas.summary(idata)[["mean", "ess_bulk", "r_hat"]])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (galaxy, hundred_thousand, million)}
    if len(sys.argv) > 1:
        parts[sys.argv[1]]()
    else:
        describe_machine()
        for name in parts:  # a process each, so that the peaks are their own
            subprocess.run([sys.executable, __file__, name], check=True)
