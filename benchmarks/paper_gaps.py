"""Why some cells of `paper_tables.py` differ from the paper's on the galaxy data."""

import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from measure import DATA, PRIORS, model_of, schedule_of, show

import pymc_oas as oas
from pymc_oas.engine import schedules
from pymc_oas.engine.runner import Schedule, monitor, sweep

sys.path.append(str(Path(__file__).parents[1] / "tests" / "support"))

from mutants import swap_as_printed

from pymc_oas.engine.moves.indexes import SwapWithUnoccupied

Y = DATA["galaxy"]
SWEEPS = 2_000_000


def scores(schedule):
    sweep(schedule, SWEEPS // 20)
    k, deviance = series = np.empty((2, SWEEPS))
    monitor(schedule, *series)
    row = {"E[k]": k.mean(), "P(k <= 3)": np.mean(k <= 3)}
    row |= {"IAT D_v": oas.iat(deviance).tau, "IAT k": oas.iat(k).tau}
    return row | {
        "IAT D_v, k > 3": oas.iat(deviance[k > 3]).tau,
        "IAT k, k > 3": oas.iat(k[k > 3]).tau,
    }


def run(case):
    prior, variant = case
    if isinstance(variant, int):
        y = np.random.default_rng(variant).permutation(Y)
        return scores(schedule_of(model_of(y, PRIORS[prior]), shuffle=False))
    chain = schedule_of(model_of(Y, PRIORS[prior]), method="ordered").chain
    moves = schedules.ordered(chain)
    if variant == "swap as printed":
        moves = [swap_as_printed(chain) if isinstance(m, SwapWithUnoccupied) else m for m in moves]
    return scores(Schedule(chain, moves))


if __name__ == "__main__":
    cases = [
        (prior, variant) for prior in ("GP", "ESB") for variant in ("exact", "swap as printed")
    ]
    cases += [("DP", order) for order in range(4)]  # OAS1* on four random orders of the rows
    with ProcessPoolExecutor() as pool:
        show(
            "The ordered sampler",
            pd.DataFrame(pool.map(run, cases), pd.MultiIndex.from_tuples(cases)),
        )
