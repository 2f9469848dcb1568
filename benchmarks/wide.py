"""Tables of over 40 numeric columns, beside a diagonal covariance, mclust and principal components.

Usage: python benchmarks/wide.py [chosen] [unseen] [imputation] [scaling] [tissues] [peers]

"tissues" times one table with no settings, and uses nothing that earlier releases lack. To compare
with one, run it again with that release first in PYTHONPATH.
"""

import sys
import time
import tracemalloc
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from peers import labels_of_peers
from public_data import WIDE, WIDE_UNSEEN
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas

DRAWS = 300
WIDTHS = (200, 500, 1000, 2000)
IMPUTED_TABLES = 5


def fit(table, draws=DRAWS, chains=2, **options):
    """Return the trace, and the CPU seconds from the declaration on."""
    start = time.process_time()
    with pm.Model() as model:
        oas.Mixture("y", kernel=oas.TableKernel(**options), observed=table)
    return sample(model, draws, draws, chains=chains), time.process_time() - start


def factors(rng, n, columns):
    """With three factors and a noise of 1."""
    shared = rng.normal(size=(n, 3)) @ rng.normal(size=(3, columns))
    return pd.DataFrame(shared + rng.normal(size=(n, columns))).add_prefix("x")


def compare(sets):
    results = {}
    for name, load in sets.items():
        if (loaded := load()) is None:
            continue
        table, classes = loaded
        scores = {"rows": len(table), "columns": table.shape[1], "classes": len(set(classes))}
        for covariance in ("auto", "diagonal"):
            idata, scores[f"{covariance} s"] = fit(table, covariance=covariance)
            found = oas.groups(idata)
            scores[covariance] = adjusted_rand_score(classes, found.labels)
            scores[f"{covariance} groups"] = len(found)
        for peer, labels in labels_of_peers(table).items() if "peers" in sys.argv else ():
            scores[peer] = np.nan if labels is None else adjusted_rand_score(classes, labels)
        results[name] = scores
    table = pd.DataFrame(results).T
    show("ARI and CPU seconds", pd.concat([table, table.agg(["mean"])]).round(2))


def imputation():
    """A tenth of the cells are hidden, in 400 rows by 80."""
    results = {}
    for seed in range(1, IMPUTED_TABLES + 1):
        rng = np.random.default_rng(seed)
        whole = factors(rng, 400, 80)
        is_gap = rng.random(whole.shape) < 0.1
        for covariance in ("auto", "diagonal"):
            idata = fit(whole.mask(is_gap), 200, covariance=covariance)[0]
            errors = (oas.impute(idata) - whole).to_numpy()[is_gap]
            drawn = np.array(oas.impute(idata, draws=199, random_seed=1))[:, is_gap]
            low, high = np.sort(drawn, axis=0)[[9, -10]]
            held = np.mean((low < whole.to_numpy()[is_gap]) & (whole.to_numpy()[is_gap] < high))
            results[covariance, seed] = {"error": np.sqrt(np.mean(errors**2)), "90% hold": held}
    table = pd.DataFrame(results).T.groupby(level=0).agg(["mean", "max"])
    show("Root mean square error over the noise's, and coverage", table)


def peak_memory(table, select):
    """Return that of a short fit in MiB, as Python sees it."""
    tracemalloc.start()
    fit(table, 100, select=select)
    peak = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return peak


def scaling():
    """300 rows with three factors and a twentieth missing."""
    results = {}
    for select in (False, True):
        for columns in WIDTHS[:: 3 if select else 1]:
            rng = np.random.default_rng(0)
            table = factors(rng, 300, columns)
            table = table.mask(rng.random(table.shape) < 0.05)
            idata, seconds = fit(table, select=select)
            own = {"fit s": seconds, "trace MiB": idata.posterior.nbytes / 2**20}
            for name, result in {"groups s": oas.groups, "impute s": oas.impute}.items():
                start = time.process_time()
                result(idata)
                own[name] = time.process_time() - start
            if columns in (WIDTHS[0], WIDTHS[-1]) and not select:
                own["peak MiB"] = peak_memory(table, select)
            results["select" if select else "default", columns] = own
    show("By the columns", pd.DataFrame(results).T)


def tissues():
    table, classes = WIDE["tissues"]()
    results = {}
    for draws, chains in ((DRAWS, 2), (1000, 4)):
        idata, seconds = fit(table, draws, chains)
        labels = oas.partition(idata, n_clusters="auto")
        results[f"{chains} by {draws}"] = {
            "CPU s": seconds,
            "ARI": adjusted_rand_score(classes, labels),
        }
    show("dslabs.tissue_gene_expression", pd.DataFrame(results).T)


STUDIES = {
    "chosen": lambda: compare(WIDE),
    "unseen": lambda: compare(WIDE_UNSEEN),
    "imputation": imputation,
    "scaling": scaling,
    "tissues": tissues,
}

if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    warm = factors(np.random.default_rng(0), 100, 45)
    for covariance in ("auto", "diagonal"):  # so that compiling is not timed
        fit(warm, 2, covariance=covariance)
    for study in [word for word in sys.argv[1:] if word in STUDIES] or STUDIES:
        STUDIES[study]()
