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
    oas.NormalizedGeneralizedGamma(0.3, 0.7),
    oas.NormalizedGeneralizedGamma(0.9, 1),
    oas.PitmanYorMultinomial(4, 0.3, 0.7),
    oas.PitmanYorMultinomial(20, 0.3, 0.7),
    oas.PitmanYorMultinomial(100, 0.3, 0.7),
    oas.PitmanYorMultinomial(1000, 0.3, 0.7),
    oas.PitmanYorMultinomial(20, 0.9, 1),
]


def timed(model, draws, seed):
    """All of `pm.sample` counts, its set-up too."""
    start = time.process_time()
    run = run_ours(model, draws, seed)
    return Run(run.k, run.deviance, time.process_time() - start)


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
    show("Galaxy", table[["E[k]", "ESS(k)", "ESS(k)/s"]].assign(ratio=speed / speed.iloc[0]))


if __name__ == "__main__":
    describe_machine()
    galaxy(*map(int, sys.argv[1:]))
