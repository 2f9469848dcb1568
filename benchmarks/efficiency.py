"""ESS per second of the default sampler, against BNPmix and against our other methods.

Usage: python benchmarks/efficiency.py [galaxy] [ten_thousand] [methods] [learning]
"""

import sys

import pandas as pd
import pymc as pm
from measure import (
    BNPMIX_METHODS,
    DATA,
    PAPER,
    PRIORS,
    describe_machine,
    four_groups,
    model_of,
    pooled,
    r_has,
    run_bnpmix,
    run_ours,
    show,
)

import pymc_oas as oas
from pymc_oas.steps.sampler import methods_for


def against_bnpmix(title, y, prior, draws, sweeps, limit, **hyper):
    """`sweeps` is by method. The samplers take turns, so that a busy spell hits all alike."""
    model = model_of(y, prior)
    runs = {"ours": []}
    sweeps = sweeps if r_has("BNPmix") else {}
    for seed in range(4):
        runs["ours"].append(run_ours(model, draws, seed))
        for method, count in list(sweeps.items()):
            if (run := run_bnpmix(y, method, count, limit, seed=seed, **hyper)) is None:
                del sweeps[method]
            else:
                runs.setdefault(f"BNPmix {method}", []).append(run)
    table = pd.DataFrame({name: pooled(each) for name, each in runs.items()}).T
    show(title, table.assign(**{"ours / this": table["ESS(k)/s"].iloc[0] / table["ESS(k)/s"]}))


def galaxy():
    sweeps = dict.fromkeys(BNPMIX_METHODS, 20_000) | {"marginal": 100_000}
    against_bnpmix("Galaxy, DP", DATA["galaxy"], PRIORS["DP"], 80_000, dict(sweeps), 40)
    sweeps |= {"slice": 2000, "independent slice": 2000}  # they need many sticks
    hyper = {"discount": 0.3, "concentration": 0.7}
    against_bnpmix("Galaxy, PY", DATA["galaxy"], PRIORS["PY"], 80_000, sweeps, 40, **hyper)


def ten_thousand():
    sweeps = dict.fromkeys(BNPMIX_METHODS, 2000) | {"marginal": 300}
    against_bnpmix("n = 10,000, DP", four_groups(10_000), PRIORS["DP"], 6000, sweeps, 300)


def methods():
    rows = {}
    for name, y in DATA.items():
        for label, prior in PRIORS.items():
            model = model_of(y, prior)
            runs = {method: [] for method in methods_for(prior)}
            for seed in range(3):
                for method, each in runs.items():
                    draws = {"auto": 20_000, "marginal": 2500}.get(method, 8000)
                    each.append(run_ours(model, draws, seed, method=method))
            rows |= {(name, label, method): pooled(each) for method, each in runs.items()}
    table = pd.DataFrame(rows).T
    show("Every method", table)
    speed = table["ESS(k)/s"].unstack()
    show(
        "ESS(k)/s of auto, over that of each",
        speed.drop(columns="auto").rdiv(speed["auto"], axis=0),
    )


def learning():
    y = DATA["galaxy"]
    with pm.Model() as by_nuts:
        prior = oas.DirichletProcess(pm.Exponential("concentration", 1))
        oas.Mixture("y", prior, oas.NormalKernel(y.mean(), **PAPER), observed=y)
    cases = {
        "fixed": (model_of(y, PRIORS["DP"]), 30_000),
        "learned": (model_of(y, oas.DirichletProcess(learn=True)), 30_000),
        "NUTS": (by_nuts, 5000),
    }
    runs = {name: [] for name in cases}
    for seed in range(3):
        for name, (model, draws) in cases.items():
            runs[name].append(run_ours(model, draws, seed))
    table = pd.DataFrame({name: pooled(each) for name, each in runs.items()}).T
    show(
        "Galaxy's concentration", table.assign(ratio=table["ESS(k)/s"] / table["ESS(k)/s"].iloc[0])
    )


if __name__ == "__main__":
    describe_machine()
    for part in (galaxy, ten_thousand, methods, learning):
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
