"""Rating items read as "category" and as "ordinal": groups, imputation and mixing.

Usage: python benchmarks/ratings.py [groups] [imputation]

"groups" fits simulated latent classes of ratings, with no effects. "imputation" hides 30% of the
cells of simulated and public tables, fits with effects, and compares the correlations of the
items, pooled over ten imputations, with those of the whole table.
"""

import sys
import time
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import from_r
from simulated_groups import KINDS, RATING_CUTS, latent_classes
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

READINGS = ("category", "ordinal")
HIDDEN = 0.3
MOST_ROWS = 600
STUDIES = 16
FIRST_SEED = 2000
MARKED = 0.3  # a correlation from which its ratio to the truth is worth taking


def items_of(table):
    return [name for name, column in table.items() if 3 <= column.nunique() <= 6]


def fit(table, reading, draws, **options):
    """Return the trace, with its CPU time and its larger R-hat."""
    start = time.process_time()
    kernel = oas.TableKernel(dict.fromkeys(items_of(table), reading), **options)
    with pm.Model() as model:
        oas.Mixture("y", kernel=kernel, observed=table)
    idata = sample(model, draws, draws, chains=4)
    r_hat = oas.summary(idata).loc[["y_n_clusters", "y_deviance"], "r_hat"].max()
    return idata, {"CPU s": time.process_time() - start, "R-hat": r_hat}


def groups():
    results = {}
    for number in range(STUDIES):
        seed = FIRST_SEED + len(KINDS) * number + KINDS.index("ratings")
        study = latent_classes(seed)
        for reading in READINGS:
            idata, scores = fit(study.table, reading, 500)
            found = oas.groups(idata, progressbar=False)
            scores["ARI"] = adjusted_rand_score(study.classes, found.labels)
            scores["true number"] = len(found) == len(study.model.shares)
            results[reading, seed] = scores
    show("Groups", pd.DataFrame(results).T.astype(float).groupby(level=0).mean())


def four_factors(seed):
    rng = np.random.default_rng(seed)
    variates = rng.normal(size=(400, 4)).repeat(4, axis=1) + 0.7 * rng.normal(size=(400, 16))
    return pd.DataFrame(np.digitize(variates, RATING_CUTS) + 1.0).add_prefix("q")


def public_items(package, name):
    table = from_r(package, name).select_dtypes("number")
    table = table[items_of(table)].dropna()
    return table.sample(min(MOST_ROWS, len(table)), random_state=0).astype(float)


TABLES = {
    "four factors": lambda: four_factors(0),
    "four factors again": lambda: four_factors(1),
    "latent classes": lambda: latent_classes(FIRST_SEED + 5).table[:MOST_ROWS],
    "bfi": lambda: public_items("psych", "bfi").drop(columns="education"),
    "Affairs": lambda: public_items("AER", "Affairs"),
    "TV16": lambda: public_items("stevedata", "TV16"),
}


def imputation():
    results = {}
    for name, load in TABLES.items():
        whole = load().reset_index(drop=True)
        table = whole.mask(np.random.default_rng(0).random(whole.shape) < HIDDEN)
        truth = whole.corr().to_numpy()
        is_marked = np.triu(np.abs(truth) > MARKED, 1)
        for reading in READINGS:
            idata, scores = fit(table, reading, 200, effects=True)
            drawn = oas.impute(idata, draws=10, random_seed=1, progressbar=False)
            pooled = np.mean([each.corr() for each in drawn], axis=0)
            scores["correlation over the truth"] = np.mean(pooled[is_marked] / truth[is_marked])
            is_wrong = oas.impute(idata, progressbar=False) != whole
            scores["wrong"] = is_wrong.sum().sum() / table.isna().sum().sum()
            results[name, reading] = scores
    show("Imputation", pd.DataFrame(results).T)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    for study in sys.argv[1:] or ["groups", "imputation"]:
        {"groups": groups, "imputation": imputation}[study]()
