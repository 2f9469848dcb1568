"""The cost of one sweep: against BNPmix, as n grows, and against `np.exp`."""

from unittest import mock

import numpy as np
import pandas as pd
from measure import (
    DATA,
    GROUP_MEANS,
    PRIORS,
    describe_machine,
    four_groups,
    model_of,
    r_has,
    run_bnpmix,
    schedule_of,
    seconds,
    show,
)

import pymc_oas as oas
from pymc_oas.engine.moves.block_allocation import BlockAllocation
from pymc_oas.engine.runner import Schedule, monitor, sweep
from pymc_oas.engine.runtime import threads


def microseconds(schedule, sweeps):
    """Per sweep, after as many of burn-in."""
    sweep(schedule, sweeps)
    return 1e6 * seconds(lambda: sweep(schedule, sweeps)) / sweeps


def against_bnpmix():
    """On galaxy, and with a full covariance."""
    wide = four_groups(2000, 5)
    kernel = oas.MvNormalKernel(wide.mean(axis=0), 0.01, 7, 1.0)
    cases = {
        "galaxy, ordered": (DATA["galaxy"], None, "ordered", 20_000, {}),
        "2,000 x 5, auto": (wide, kernel, "auto", 300, {"a0": 3.5}),
        "2,000 x 5, ordered": (wide, kernel, "ordered", 300, {"a0": 3.5}),
    }
    rows = {}
    for name, (y, kernel, method, sweeps, hyper) in cases.items():
        schedule = schedule_of(model_of(y, PRIORS["DP"], kernel), method=method)
        ours = microseconds(schedule, sweeps)
        series = np.empty((2, sweeps))
        monitor(schedule, *series)
        rows[name, "ours"] = {"µs": ours, "E[k]": series[0].mean(), "ratio": 1}
        for theirs in ("marginal", "ICS", "slice") if r_has("BNPmix") else ():
            run = run_bnpmix(y, theirs, sweeps, 120, **hyper)
            if run is not None:
                time = 1e6 * run.seconds / (sweeps * 1.05)
                rows[name, f"BNPmix {theirs}"] = {
                    "µs": time,
                    "E[k]": run.k.mean(),
                    "ratio": time / ours,
                }
    show("One sweep", pd.DataFrame(rows).T)


def started_in_groups(n, prior=PRIORS["DP"], **options):
    """So that k is alike at every n."""
    y = four_groups(n)
    model = model_of(y, prior)
    nearest = np.abs(y[:, None] - GROUP_MEANS).argmin(axis=1)
    allocation = model["y_allocation"]
    model.set_initval(allocation, nearest.astype(allocation.dtype))
    return schedule_of(model, **options)


def growth():
    """The cost of a sweep is of the order of n times k."""
    rows = {}
    for method, sizes in {"ordered": (10**3, 10**4, 10**5), "auto": (10**5, 10**6)}.items():
        for n in sizes:
            # As many sweeps at each n from the same start, since k drifts up from four.
            schedule = started_in_groups(n, method=method)
            times = []
            ks = []
            for _ in range(150):
                times.append(seconds(lambda s=schedule: sweep(s, 1), 1))
                ks.append(schedule.chain.clusters.k)
            rows[method, n] = {"ms": 1e3 * np.mean(times), "ns a row": 1e9 * np.mean(times) / n}
            rows[method, n]["mean k"] = np.mean(ks)
    show("A sweep as n grows", pd.DataFrame(rows).T)
    print(
        f"auto, 1,000,000 over 100,000: {rows['auto', 10**6]['ms'] / rows['auto', 10**5]['ms']:.1f}"
    )


def one_pass():
    """The allocation of a million rows among four clusters."""
    chain = started_in_groups(10**6, oas.FiniteDirichlet(4)).chain
    values = np.random.default_rng(0).normal(size=(chain.n, chain.clusters.k))
    out = np.zeros_like(values)
    schedule = Schedule(chain, [BlockAllocation(chain)])
    row = {"np.exp": 1e6 * seconds(lambda: np.exp(values, out=out), 15)}
    row["one thread"] = microseconds(schedule, 5)
    with mock.patch.object(threads, "thread_count", return_value=2):
        schedule = Schedule(chain, [BlockAllocation(chain)])
    row["two threads"] = microseconds(schedule, 5)
    table = pd.DataFrame({"ms": row}) / 1e3
    show("One allocation pass at n = 1,000,000", table.assign(ratio=table / table.iloc[0]))


if __name__ == "__main__":
    describe_machine()
    against_bnpmix()
    growth()
    one_pass()
