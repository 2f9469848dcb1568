"""The automatic groups on public labelled sets, shapes and single clouds, and their speed.

Usage: python benchmarks/groups.py [chosen] [random] [shapes] [moons] [clouds] [speed]

Ours is the call with no settings, on the table as it is. mclust and HDBSCAN get its columns
standardised, and text as dummies. "chosen" are the public sets that chose the rule for groups, and
"random" those drawn at random, which chose nothing. The shapes and the clouds are of the kinds that
chose it, drawn anew and at other sizes.
"""

import itertools
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

from measure import describe_machine, fit_table, four_groups, r_has, show  # isort: skip

import numpy as np
import pandas as pd
from public_data import CLUSTERING, FOR_GROUPS, UNSEEN, labelled_at_random
from simulated_groups import CLOUDS, SHAPES, latent_classes
from sklearn.cluster import HDBSCAN
from sklearn.metrics import adjusted_rand_score

import pymc_oas as oas
from pymc_oas.tables.frames import read_frame

MCLUST_SECONDS = 60
SIZES = (600, 2000)  # of the shapes and the clouds
SEED = 78
FIRST_UNSEEN = 30  # of the sets drawn at random. Those before it helped to choose the rule
MCLUST = """
suppressMessages(library(mclust))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- as.matrix(read.table(arguments[1]))
set.seed(1)
own <- Mclust(rows, verbose = FALSE)
given <- tryCatch(Mclust(rows, G = as.integer(arguments[2]), verbose = FALSE), error = \\(e) NULL)
write.table(cbind(own$classification, given$classification), col.names = FALSE, row.names = FALSE)
"""


def standardised(table):
    """Without the identifiers and row counters that we leave out, which often give classes away."""
    table = pd.DataFrame(table)
    kept = [column.name for column in oas.TableKernel().read(read_frame("table", table)).kept]
    numbers = pd.get_dummies(table[kept], drop_first=True).astype(float)
    numbers = numbers.loc[:, numbers.std() > 0]
    return ((numbers - numbers.mean()) / numbers.std()).to_numpy()


def ours(table, count):
    idata = fit_table(table)
    found = oas.groups(idata, progressbar=False)
    labels = {"auto": found.labels, "partition": oas.partition(idata, progressbar=False)}
    try:
        return labels | {"ours, given": found.cut(count).labels}
    except ValueError:  # no draw has so many clusters
        return labels | {"ours, given": labels["partition"]}


def mclust(table, count):
    if not r_has("mclust"):
        return {}
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "fit.R")
        rows = Path(folder, "rows.txt")
        script.write_text(MCLUST)
        np.savetxt(rows, standardised(table))
        command = ["Rscript", script, rows, str(count)]
        try:
            printed = subprocess.check_output(command, text=True, timeout=MCLUST_SECONDS)
        except subprocess.SubprocessError:
            print(f"mclust failed, or did not end in {MCLUST_SECONDS} s.")
            return {}
    labels = np.loadtxt(printed.splitlines(), ndmin=2).T
    return dict(zip(("mclust", "mclust, given"), labels, strict=False))  # the second may fail


def hdbscan(table, count):
    """Its rows of noise count as one more cluster."""
    rows = standardised(table)
    sizes = {"HDBSCAN": 5, "HDBSCAN, of √n": int(np.sqrt(len(rows)))}  # the first is its default
    return {name: HDBSCAN(size, copy=True).fit_predict(rows) for name, size in sizes.items()}


def compare(title, sets, methods):
    """Print each method's ARI on each set, and the means over the sets that all methods end on."""
    scores = {}
    for name, (table, classes) in sets:
        count = len(set(classes))
        labels = {k: x for method in methods for k, x in method(table, count).items()}
        scores[name] = {k: adjusted_rand_score(classes, x) for k, x in labels.items()}
        scores[name] |= {"classes": count, "groups": len(np.unique(labels["auto"]))}
    scores = pd.DataFrame(scores).T
    ended = scores.dropna()
    scores.loc[f"mean of all {len(scores)}"] = scores.mean(skipna=False)
    scores.loc[f"mean of the {len(ended)} that all end"] = ended.mean()
    show(title, scores.round(3))


def public(loaders):
    for name, load in loaders.items():
        loaded = load()
        if loaded is not None and loaded[1] is not None:
            yield name, loaded


def drawn(start, stop):
    return itertools.islice(labelled_at_random(26), start, stop)


def chosen():
    yield from public(CLUSTERING | UNSEEN | FOR_GROUPS)
    yield from drawn(0, FIRST_UNSEEN)


def shapes():
    for n in SIZES:
        for name, draw in SHAPES.items():
            yield f"{name}, {n}", draw(n, np.random.default_rng([SEED, n]))


def moons(sets=6, seeds=3):
    """Count the groups in the shape that is hardest for the rule, over several sets and seeds."""
    counts = []
    for n, number in itertools.product(SIZES, range(sets)):
        rows, _ = SHAPES["noisy moons"](n, np.random.default_rng([SEED, n, number]))
        for seed in range(seeds):
            idata = fit_table(rows, seed)
            counts.append(len(oas.groups(idata, progressbar=False)))
    show("Fits of two noisy moons, by the groups found", pd.Series(counts).value_counts())


def clouds():
    counts = {}
    for n in SIZES:
        for name, draw in CLOUDS.items():
            idata = fit_table(draw(n, np.random.default_rng([SEED, n])))
            counts.setdefault(n, {})[name] = len(oas.groups(idata, progressbar=False))
    show("The groups found in a single cloud, by its rows", counts)


def timed(function):
    start = time.perf_counter()
    result = function()
    return result, time.perf_counter() - start


def time_groups(table):
    idata, sampling = timed(lambda: fit_table(table))
    found, searching = timed(lambda: oas.groups(idata, progressbar=False))
    outcome = np.random.default_rng(0).normal(size=len(table))
    later = {
        "print": lambda: repr(found),
        "cut": lambda: found.cut(2),
        "relate": lambda: found.relate(outcome),
    }
    scores = {"sampling s": sampling, "groups": searching / sampling}
    scores |= {name: timed(call)[1] / sampling for name, call in later.items()}
    tracemalloc.start()
    oas.groups(idata, progressbar=False)
    scores["peak MiB"] = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return scores


def speed():
    rng = np.random.default_rng(0)
    mixed = pd.DataFrame(latent_classes(11).model.draw(1500, rng)[0])
    tables = {
        "1,500 by 1": four_groups(1500),
        "1,500 by 4": four_groups(1500, 4),
        "1,500 by 10, mixed": mixed,
        "the same, rounded, with gaps": mixed.round(1).mask(rng.random(mixed.shape) < 0.15),
        "25,000 by 4": four_groups(25_000, 4),
        "100,000 by 1": four_groups(100_000),
        "100,000 by 4": four_groups(100_000, 4),
    }
    for name in ("1,500 by 1", "the same, rounded, with gaps"):  # so that compiling is not timed
        oas.groups(fit_table(tables[name][:100]), progressbar=False)
    scores = {name: time_groups(table) for name, table in tables.items()}
    show("Time, as a share of the sampling's", pd.DataFrame(scores).T)


ALL = [ours, mclust, hdbscan]
STUDIES = {
    "chosen": lambda: compare("Chosen", chosen(), ALL),
    "random": lambda: compare("At random", drawn(FIRST_UNSEEN, 2 * FIRST_UNSEEN), ALL),
    "shapes": lambda: compare("Shapes", shapes(), [ours, hdbscan]),
    "moons": moons,
    "clouds": clouds,
    "speed": speed,
}

if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or STUDIES:
        STUDIES[name]()
