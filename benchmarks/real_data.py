"""Clustering and density estimation on public data, beside mclust and scikit-learn.

Usage: python benchmarks/real_data.py [learn] [table] [peers] [unseen] [names of data sets]

"learn" is DirichletProcess() with MvNormalKernel(learn=True), and "table" the call with no
settings. "learn+" and "table+" also learn the concentration. Columns are standardised. A quarter
of the rows are held out. "ARI auto" is of `n_clusters="auto"`, and "ARI at G" is with the number
of classes given. "unseen" takes the sets that played no part in choosing the model's defaults.
"""

import functools
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

from measure import describe_machine, r_has, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import CLUSTERING, UNSEEN
from sklearn.metrics import adjusted_rand_score
from sklearn.mixture import BayesianGaussianMixture, GaussianMixture

import pymc_oas as oas
from pymc_oas.model.declaration import declarations_in

MCLUST_SECONDS = 120
SETS = CLUSTERING | UNSEEN
SCORES = ["ARI", "ARI auto", "ARI at G"]
OURS = {
    "learn": lambda: (None, oas.MvNormalKernel(learn=True)),
    "table": lambda: (None, None),
    "learn+": lambda: (oas.DirichletProcess(learn=True), oas.MvNormalKernel(learn=True)),
    "table+": lambda: (oas.DirichletProcess(learn=True), None),
}


def log_steps(model, rows, held_out):
    """A spike or a bound has a probability. Over its column's recording step, that is a density."""
    total = 0.0
    for column, seen, new in zip(
        declarations_in(model)[0].kernel.schema.kept, rows.T, held_out.T, strict=True
    ):
        atoms = [*column.spikes, *(end.value for _, end in column.scale.ends if end.is_atom)]
        total += np.isin(new, atoms).mean() * np.log(np.median(np.diff(np.unique(seen))))
    return total


def ours(name, rows, held_out, classes):
    start = time.process_time()
    with pm.Model() as model:
        oas.Mixture("y", *OURS[name](), observed=rows)
        idata = sample(model, 1000, 1000, chains=4)
        scores = {"CPU s": time.process_time() - start}
        density = oas.density(idata, held_out, progressbar=False).mean(["chain", "draw"])
        k, deviance = (oas.summary(idata).loc[f"y_{x}"] for x in ("n_clusters", "deviance"))
        scores |= {"log density": np.log(density.values).mean() - log_steps(model, rows, held_out)}
        scores |= {"as returned": np.log(density.values).mean(), "k": k["mean"]}
        scores |= {"R-hat k": k["r_hat"], "R-hat D": deviance["r_hat"], "ESS k": k["ess_bulk"]}
        scores |= {"refused": idata.sample_stats["refused_births"].values.sum()}
        scores |= {"same partition": k["partition_agreement"]}
        labels = [
            oas.partition(idata, n_clusters=g, progressbar=False) for g in (None, "auto", classes)
        ]
    return scores, *labels


def scikit_learn(rows, held_out, classes):
    start = time.process_time()
    fit = BayesianGaussianMixture(n_components=15, random_state=0).fit(rows)
    scores = {"CPU s": time.process_time() - start, "log density": fit.score(held_out)}
    at_g = GaussianMixture(classes or 1, random_state=0).fit_predict(rows)
    return scores, *[fit.predict(rows)] * 2, at_g


def mclust(rows, held_out, classes):
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(Path(folder, "rows.txt"), rows)
        np.savetxt(Path(folder, "held_out.txt"), held_out)
        command = ["Rscript", Path(__file__).with_name("mclust.R"), folder, str(classes or 1)]
        try:
            subprocess.run(command, check=True, timeout=MCLUST_SECONDS)
        except subprocess.TimeoutExpired:
            print(f"mclust did not end in {MCLUST_SECONDS} s.")
        at_g, whole = (Path(folder, f"{name}.csv") for name in ("at_g", "whole"))
        at_g = pd.read_csv(at_g)["label"] if at_g.exists() else None
        if not whole.exists():
            return {}, None, None, at_g
        whole = pd.read_csv(whole)
    return (
        {"CPU s": whole["seconds"][0], "log density": whole["density"][0]},
        *[whole["label"]] * 2,
        at_g,
    )


def compare(name, methods):
    if (loaded := SETS[name]()) is None:
        return {}
    table, truth = loaded
    table = ((table - table.mean()) / table.std(ddof=0)).to_numpy()
    is_held_out = np.random.default_rng(0).random(len(table)) < 0.25
    classes = None if truth is None else len(set(truth))
    results = {}
    for method, fit in methods.items():
        scores, *labels = fit(table[~is_held_out], table[is_held_out], classes)
        if labels[0] is not None:
            scores |= {"clusters": len(np.unique(labels[0])), "groups": len(np.unique(labels[1]))}
        for column, found in zip(SCORES, labels, strict=True):
            if classes and found is not None:
                scores[column] = adjusted_rand_score(np.asarray(truth)[~is_held_out], found)
        results[name, method] = scores | {"classes": classes}
    show(f"{name}: {np.sum(~is_held_out)} by {table.shape[1]}", pd.DataFrame(results).T)
    return results


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    wanted = [word for word in sys.argv[1:] if word in (*OURS, "peers")] or [
        "learn",
        "table",
        "peers",
    ]
    methods = {name: functools.partial(ours, name) for name in OURS if name in wanted}
    for name in methods:  # so that compiling is not timed
        with pm.Model() as model:
            oas.Mixture("y", *OURS[name](), observed=oas.datasets.faithful())
            sample(model, 2, 2)
    if "peers" in wanted:
        methods |= {"scikit-learn": scikit_learn} | ({"mclust": mclust} if r_has("mclust") else {})
    results = {}
    for name in [word for word in sys.argv[1:] if word in SETS] or (
        UNSEEN if "unseen" in sys.argv else CLUSTERING
    ):
        results |= compare(name, methods)
    counts = ["clusters", "groups", "classes"]
    table = pd.DataFrame(results).T.reindex(columns=[*SCORES, *counts, "CPU s"]).astype(float)
    ended = table["ARI"].notna().groupby(level=0).transform("all")
    show("Means, where every method ended", table[ended].groupby(level=1).mean())
