"""ESS of k per CPU second on galaxy, for the priors that rest on stable laws, against Pitman-Yor.

Usage: python benchmarks/priors.py [draws]
"""

import sys
import time

import pandas as pd
from measure import DATA, Run, describe_machine, model_of, pooled, run_ours, show

import pymc_oas as oas

PRIORS = [
    oas.PitmanYor(0.3, 0.7),
    oas.NormalizedGeneralizedGamma(0.4, 1),
    *(oas.PitmanYorMultinomial(m, 0.3, 0.7) for m in (4, 20, 100, 1000)),
    oas.PitmanYor(0.9, 1),
    oas.NormalizedGeneralizedGamma(0.9, 1),
    oas.PitmanYorMultinomial(20, 0.9, 1),
]


def timed(model, draws, seed):
    """CPU time, less the set-up of `pm.sample`, which a very short run measures."""
    start = time.process_time()
    run_ours(model, 20, seed)
    middle = time.process_time()
    run = run_ours(model, draws, seed)
    return Run(run.k, run.deviance, (time.process_time() - middle) - (middle - start))


def galaxy(draws=20_000):
    models = {repr(prior): model_of(DATA["galaxy"], prior) for prior in PRIORS}
    runs = {name: [] for name in models}
    for model in models.values():
        run_ours(model, 20, 0)  # compiles
    for seed in range(2):  # the priors take turns, so that a busy spell hits all alike
        for name, model in models.items():
            runs[name].append(timed(model, draws, seed))
    table = pd.DataFrame({name: pooled(each) for name, each in runs.items()}).T
    speed = table["ESS(k)/s"]
    ratio = speed / speed.where(speed.index.str.startswith("PitmanYor(")).ffill()
    show(
        "Galaxy. The ratio is to the PitmanYor above",
        table[["E[k]", "ESS(k)", "ESS(k)/s"]].assign(ratio=ratio),
    )


if __name__ == "__main__":
    describe_machine()
    galaxy(*map(int, sys.argv[1:]))
