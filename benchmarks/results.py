"""The time of each result function, as a share of the time that four default chains take.

Usage: python benchmarks/results.py [the names of some tables]

Each answers for the fitted rows, or for as many new ones. `cdf` and `quantile` are of one column
given all the others. `classify` is handed the groups, whose time is counted apart.
Where `cdf` and `quantile` would take minutes, they are timed on a tenth of the draws, and scaled.
"""

import sys
import time
import warnings

from measure import describe_machine, fit_table, four_groups, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import from_r

import pymc_oas as oas

HIDDEN = 0.1  # of the cells that are to be imputed


def simulated(rows):
    return pd.DataFrame(four_groups(rows, 4), columns=list("abcd")), "a"


# Each gives a table, and a numeric column to predict.
TABLES = {
    "penguins": lambda: (oas.datasets.penguins(), "body_mass_g"),
    "HELPrct": lambda: (from_r("mosaicData", "HELPrct"), "pcs"),
    "CPS1985": lambda: (from_r("AER", "CPS1985"), "wage"),
    "10,000": lambda: simulated(10_000),
    "100,000": lambda: simulated(100_000),
}
SLOW = ("HELPrct", "CPS1985", "100,000")
THINNING = 10


def cpu_seconds(function):
    start = time.process_time()
    result = function()
    return result, time.process_time() - start


def calls(idata, table, column):
    """Return each result's call, by its name."""
    others = [
        name for name in oas.codebook(idata).query("kind != 'ignore'").index if name != column
    ]
    with_gaps = table.mask(np.random.default_rng(0).random(table.shape) < HIDDEN)
    found = oas.groups(idata, progressbar=False)
    quiet = {"progressbar": False}
    return {
        "groups": lambda: oas.groups(idata, **quiet),
        "classify": lambda: oas.classify(idata, table, partition=found, **quiet),
        "impute": lambda: oas.impute(idata, **quiet),
        "impute, new": lambda: oas.impute(idata, with_gaps, **quiet),
        "log likelihood": lambda: oas.compute_log_likelihood(idata.copy(), **quiet),
        "cdf": lambda: oas.cdf(idata, table.dropna(subset=column), given=others, **quiet),
        "quantile": lambda: oas.quantile(idata, 0.5, column=column, given=table[others], **quiet),
    }


def shares(name):
    table, column = TABLES[name]()
    with pm.Model() as model:  # so that compiling is not timed
        oas.Mixture("y", observed=table)
    sample(model, 2, 2)
    idata, seconds = cpu_seconds(lambda: fit_table(table))
    few = idata.isel(draw=slice(2))
    for call in calls(few, table[:20], column).values():  # so that compiling is not timed
        call()
    timed = {result: (call, 1) for result, call in calls(idata, table, column).items()}
    if name in SLOW:
        thinned = calls(idata.isel(draw=slice(0, None, THINNING)), table, column)
        timed |= {result: (thinned[result], THINNING) for result in ("cdf", "quantile")}
    found = {
        result: scale * cpu_seconds(call)[1] / seconds for result, (call, scale) in timed.items()
    }
    return {"fit, CPU s": seconds} | found


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    results = {name: shares(name) for name in sys.argv[1:] or TABLES}
    show("Shares of the fit's time", pd.DataFrame(results).T)
