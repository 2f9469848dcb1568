"""Groups among columns that do not matter, beside mclust and principal components.

Usage: python benchmarks/selection.py [simulated] [coverage] [chosen] [unseen] [random] [peers]

"simulated" puts three groups, or the penguins, beside idle columns of several kinds. "coverage" is
of the groups' intervals there. The next three compare `select=True` with the default on labelled
sets: those that chose the fees, others, and tables drawn at random. "peers" adds those to each.
"""

import itertools
import sys
import time
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from peers import labels_of_peers
from public_data import CLUSTERING, FOR_GROUPS, UNSEEN, labelled_at_random
from scipy import signal
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

ROWS = 300
DRAWS = 300
MOST_ROWS = 700
SEEDS = (1, 2)  # the tests have seed 0, which the method was developed on
RANDOM_TABLES = 20
COVERAGE_TABLES = 100
OVER_DRAWS = ["chain", "draw"]


def factors(rng, columns):
    return rng.normal(size=(ROWS, 2)) @ rng.normal(size=(2, columns)) + normal(rng, columns)


def normal(rng, columns):
    return rng.normal(size=(ROWS, columns))


NOISE = {
    "normal": normal,
    "factors": factors,
    "series": lambda rng, p: signal.lfilter([1], [1, -0.9], normal(rng, p)),
    "uniform": lambda rng, p: rng.random((ROWS, p)),
    "t, 3 degrees": lambda rng, p: rng.standard_t(3, (ROWS, p)),
    "log-normal": lambda rng, p: np.exp(normal(rng, p)),
    "ratings": lambda rng, p: rng.integers(1, 6, (ROWS, p)),
    "a fifth missing": lambda rng, p: np.where(rng.random((ROWS, p)) < 0.2, np.nan, normal(rng, p)),
}


def beside(table, noise):
    return table.join(pd.DataFrame(noise).add_prefix("n"))


def three_groups(rng, distance=4):
    classes = rng.integers(3, size=ROWS)
    return pd.DataFrame(
        normal(rng, 3) + distance * np.eye(3)[classes], columns=list("abc")
    ), classes


def simulated_tables(rng):
    """Yield each case's name, table and classes, and how many of its first columns show those."""
    for (name, noise), columns in itertools.product(NOISE.items(), (20, 147)):
        table, classes = three_groups(rng)
        yield f"{name}, {columns}", beside(table, noise(rng, columns)), classes, 3
    for columns in (20, 147):
        table, classes = three_groups(rng, distance=3)
        yield f"nearer groups, {columns}", beside(table, normal(rng, columns)), classes, 3
    penguins, species = CLUSTERING["penguins"]()
    for columns in (20, 60):
        noise = rng.normal(size=(len(penguins), columns))
        yield f"penguins, {columns}", beside(penguins.reset_index(drop=True), noise), species, 4
    yield "one cloud, 60", pd.DataFrame(factors(rng, 60)), np.zeros(ROWS), 0


def fit(table, select, chains=2, seed=1):
    """Return the trace, and the CPU seconds from the declaration on."""
    start = time.process_time()
    with pm.Model() as model:
        oas.Mixture("y", kernel=oas.TableKernel(select=select), observed=table)
    idata = sample(model, DRAWS, DRAWS, chains=chains, random_seed=seed)
    return idata, time.process_time() - start


def scores_of_peers(table, classes):
    if "peers" not in sys.argv:
        return {}
    found = labels_of_peers(table).items()
    return {name: np.nan if x is None else adjusted_rand_score(classes, x) for name, x in found}


def simulated():
    results = {}
    for seed in SEEDS:
        for name, table, classes, count in simulated_tables(np.random.default_rng(seed)):
            idata = fit(table, True)[0]
            chances = idata.posterior["y_relevant"].mean(OVER_DRAWS).values
            scores = {"select": adjusted_rand_score(classes, oas.groups(idata).labels)}
            scores["least true"] = chances[:count].min(initial=1)
            scores["idle over .5"] = np.mean(chances[count:] > 0.5)
            idata = fit(table, False)[0]
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                scores["default"] = adjusted_rand_score(classes, oas.groups(idata).labels)
            scores["warns"] = any("select=True" in str(x.message) for x in caught)
            results[name, seed] = scores | (
                scores_of_peers(table, classes) if seed == SEEDS[0] else {}
            )
    table = pd.DataFrame(results).T.astype(float)
    show("ARI, as a mean over seeds", table.groupby(level=0, sort=False).mean().round(3))
    show("The worst seed", table.groupby(level=0, sort=False).min()[["select", "least true"]])


def coverage():
    """Of 95% intervals. An echo is half of a, plus noise."""
    held = []
    for seed in range(COVERAGE_TABLES):
        rng = np.random.default_rng(seed)
        table, classes = three_groups(rng)
        table = beside(table, factors(rng, 8 if seed % 2 else 45))
        table["echo"] = table["a"] / 2 + rng.normal(size=ROWS)
        table["coin"] = rng.choice(["heads", "tails"], ROWS, p=[0.3, 0.7])
        found = oas.groups(fit(table, True, chains=1)[0], 3)
        posterior = found.posterior.sel(cluster=np.bincount(found.labels[classes == 0]).argmax())
        truths = {
            "weight": (posterior["weight"], 1 / 3),
            "relevant mean": (posterior["mean"].sel(column="a"), 4),
            "echo's mean": (posterior["mean"].sel(column="echo"), 2),
            "echo's sd": (posterior["sd"].sel(column="echo"), 1.25**0.5),
            "idle means": (posterior["mean"].sel(column=[f"n{c}" for c in range(8)]), 0),
            "idle share": (posterior["share"].sel(label="coin=heads"), 0.3),
        }
        ends = {name: x.quantile([0.025, 0.975], OVER_DRAWS) for name, (x, _) in truths.items()}
        held.append(
            {
                k: np.mean((x[0] < truths[k][1]) & (truths[k][1] < x[1])).item()
                for k, x in ends.items()
            }
        )
    show(f"Coverage over {COVERAGE_TABLES} tables", pd.DataFrame(held).mean().to_frame("held").T)


def both_ways(table, classes, seed):
    """Return the ARI of the automatic groups and of as many as there are classes, and the time."""
    scores = {}
    seconds = {}
    for method in ("default", "select"):
        idata, seconds[method] = fit(table, method == "select", seed=seed)
        found = oas.groups(idata, progressbar=False)
        scores[method] = adjusted_rand_score(classes, found.labels)
        count = min(len(set(classes)), int(idata.posterior["y_n_clusters"].max()))
        scores[f"{method}, told"] = adjusted_rand_score(classes, found.cut(count).labels)
    scores["time ratio"] = seconds["select"] / seconds["default"]
    scores["share relevant"] = idata.posterior["y_relevant"].mean().item()
    return scores


def compare(title, sets):
    results = {}
    for name, loaded in sets:
        if loaded is None or loaded[1] is None:
            continue
        rows = np.sort(np.random.default_rng(0).permutation(len(loaded[0]))[:MOST_ROWS])
        table = loaded[0].iloc[rows]
        classes = np.asarray(loaded[1])[rows]
        by_seed = pd.DataFrame([both_ways(table, classes, seed) for seed in SEEDS])
        results[name] = by_seed.mean().to_dict() | scores_of_peers(table, classes)
    table = pd.DataFrame(results).T
    summary = table.agg(["mean", "median", "max", "count"])
    show(f"ARI on {title}", pd.concat([table, summary]).round(3))
    error = (table["select"] - table["default"]).sem()
    print(f"The standard error of the mean difference is {error:.3f}.")


def loaded(sets):
    return ((name, load()) for name, load in sets.items())


STUDIES = {
    "simulated": simulated,
    "coverage": coverage,
    "chosen": lambda: compare("sets that chose the fees", loaded(CLUSTERING | FOR_GROUPS)),
    "unseen": lambda: compare("sets that did not", loaded(UNSEEN)),
    "random": lambda: compare(
        "tables drawn at random", itertools.islice(labelled_at_random(28), RANDOM_TABLES)
    ),
}

if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    for select in (False, True):  # so that compiling is not timed
        fit(oas.datasets.penguins(), select, chains=1)
    for study in [word for word in sys.argv[1:] if word in STUDIES] or STUDIES:
        STUDIES[study]()
