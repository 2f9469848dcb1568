"""Bias and coverage of regressions pooled by Rubin's rules, beside mice and the complete cases.

Usage: python benchmarks/multiple_imputation.py [replicates] [names of studies and of methods]

Values are hidden at random given a column that is always there. "effects" and "plain" are
TableKernel with and without effects, from one short chain. "apart" is for the interaction. The
wages are a real table, hidden anew each time, so their truth is the whole table's estimate, and
only the variance between imputations counts.
"""

import functools
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

from measure import describe_machine, r_has, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import from_r
from scipy import special, stats

import pymc_oas as oas

ROWS = 500
TABLES = 10
DRAWS = 200
SLOPES = {"x": 0.5, "z": 0.5, "smokes": 0.8, "region b": 0.8, "region c": -0.8}


def predictors(rng):
    z = rng.normal(size=ROWS)
    region = rng.choice(list("abc"), ROWS, p=[0.4, 0.3, 0.3])
    smokes = rng.random(ROWS) < special.expit(0.5 * z + 0.5 * (region == "b"))
    x = 0.5 * z + 0.4 * smokes + 0.85 * rng.normal(size=ROWS)
    return pd.DataFrame({"x": x, "z": z, "smokes": np.where(smokes, "yes", "no"), "region": region})


def main_terms(table):
    regions = {f"region {label}": table["region"] == label for label in "bc"}
    return table[["x", "z"]].assign(smokes=table["smokes"] == "yes", **regions)


def curved_terms(table):
    return table[["x", "z"]].assign(**{"x^2": table["x"] ** 2, "x z": table["x"] * table["z"]})


def wage_terms(table):
    labels = {"male": table["gender"] == "male", "union": table["union"] == "yes"}
    return table[["education", "experience"]].assign(**labels)


def hide(rng, table, given, **shares):
    """Each column's chance of a gap rises with another column."""
    tilt = special.expit(stats.zscore(np.asarray(given, float)))
    return table.assign(
        **{c: table[c].mask(rng.random(len(table)) < 2 * x * tilt) for c, x in shares.items()}
    )


def linear(rng):
    table = predictors(rng)
    table["y"] = main_terms(table).astype(float) @ pd.Series(SLOPES) + rng.normal(size=ROWS)
    return hide(rng, table, table["z"], y=0.3, x=0.15, region=0.15)


def logistic(rng):
    table = predictors(rng)
    is_case = rng.random(ROWS) < special.expit(main_terms(table).astype(float) @ pd.Series(SLOPES))
    table["y"] = np.where(is_case, "yes", "no")
    return hide(rng, table, table["z"] + is_case, x=0.3, smokes=0.15, region=0.15)


def curved(rng):
    table = predictors(rng)[["x", "z"]]
    table["y"] = 0.5 * curved_terms(table).sum(axis=1) + rng.normal(size=ROWS)
    return hide(rng, table, table["z"], x=0.2, y=0.2)


def interaction_terms(table):
    return table[["x", "s"]].assign(**{"x s": table["x"] * table["s"]})


def interaction(rng):
    table = pd.DataFrame({"x": rng.normal(size=ROWS), "s": rng.integers(2, size=ROWS)})
    table["y"] = interaction_terms(table) @ [0.3, 0.5, 0.4] + rng.normal(size=ROWS)
    return table.assign(y=table["y"].mask(rng.random(ROWS) < 0.4))


@functools.cache
def whole_wages():
    table = from_r("AER", "CPS1985")
    return table.drop(columns=["wage", "age"]).assign(y=np.log(table["wage"]))


def wages(rng):
    return hide(rng, whole_wages(), whole_wages()["education"], y=0.4)


def regress(terms, table):
    """The slopes and their variances, by least squares or, for a label, by Newton's method."""
    X = np.column_stack([terms(table).astype(float), np.ones(len(table))])
    if table["y"].dtype.kind == "f":
        slopes, squares = np.linalg.lstsq(X, table["y"])[:2]
        information = X.T @ X * (len(X) - len(slopes)) / squares
    else:
        slopes = np.zeros(X.shape[1])
        for _ in range(8):
            chance = special.expit(X @ slopes)
            information = X.T * chance * (1 - chance) @ X
            slopes += np.linalg.solve(information, X.T @ ((table["y"] == "yes") - chance))
    return slopes[:-1], np.diag(np.linalg.inv(information))[:-1]


def pool(terms, tables, is_population):
    """The estimates, and the half widths of their 95% intervals."""
    slopes, variances = np.transpose([regress(terms, table) for table in tables], (1, 0, 2))
    if len(tables) == 1:
        return slopes[0], 1.96 * np.sqrt(variances[0]) * (np.nan if is_population else 1)
    within = variances.mean(axis=0) * (not is_population)
    between = slopes.var(axis=0, ddof=1) * (1 + 1 / len(tables))
    df = (len(tables) - 1) * (1 + within / between) ** 2
    return slopes.mean(axis=0), stats.t.ppf(0.975, df) * np.sqrt(within + between)


def ours(tables, effects):
    for seed, table in enumerate(tables):
        with pm.Model() as model:
            oas.Mixture("y", kernel=oas.TableKernel(effects=effects), observed=table)
        idata = sample(model, DRAWS, DRAWS // 2, random_seed=seed)
        yield oas.impute(idata, draws=TABLES, random_seed=seed, progressbar=False)


def by_label(tables):
    """The manual's remedy for an interaction with a label: impute each label's rows apart."""
    for table in tables:
        parts = [part.drop(columns="s") for _, part in table.groupby("s")]
        completed = zip(*ours(parts, effects=True), strict=True)
        yield [pd.concat(each).join(table["s"]) for each in completed]


def mice(tables):
    with tempfile.TemporaryDirectory() as folder:
        for number, table in enumerate(tables):
            table.to_csv(Path(folder, f"table_{number}.csv"), index=False)
        subprocess.run(
            ["Rscript", Path(__file__).with_name("mice.R"), folder, str(TABLES)], check=True
        )
        for number in range(len(tables)):
            yield [x for _, x in pd.read_csv(Path(folder, f"filled_{number}.csv")).groupby(".imp")]


STUDIES = {
    "linear": (linear, main_terms, list(SLOPES.values())),
    "logistic": (logistic, main_terms, list(SLOPES.values())),
    "curved": (curved, curved_terms, [0.5] * 4),
    "interaction": (interaction, interaction_terms, [0.3, 0.5, 0.4]),
    "wages": (wages, wage_terms, None),
}
METHODS = {
    "effects": functools.partial(ours, effects=True),
    "plain": functools.partial(ours, effects=False),
    "apart": by_label,
    "mice": mice,
    "cases": lambda tables: ([table.dropna()] for table in tables),
}


def study(name, methods, replicates):
    draw, terms, truth = STUDIES[name]
    tables = [draw(np.random.default_rng(seed)) for seed in range(replicates)]
    is_population = truth is None
    results = {}
    truth = regress(terms, whole_wages())[0] if is_population else np.array(truth)
    for method in (x for x in methods if x != "apart" or name == "interaction"):
        found, widths = np.transpose(
            [pool(terms, x, is_population) for x in METHODS[method](tables)], (1, 0, 2)
        )
        results[method, "bias, %"] = 100 * (found.mean(axis=0) / truth - 1)
        results[method, "its error"] = 100 * stats.sem(found) / abs(truth)
        results[method, "coverage, %"] = (
            100 * np.mean(abs(found - truth) < widths, axis=0) + 0 * widths[0]
        )
    show(name, pd.DataFrame(results, terms(tables[0]).columns).T.round(1))


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    words = sys.argv[1:]
    chosen = [x for x in words if x in METHODS] or METHODS
    chosen = [x for x in chosen if x != "mice" or r_has("mice")]
    for each in [x for x in words if x in STUDIES] or STUDIES:
        study(each, chosen, next((int(x) for x in words if x.isdigit()), 200))
