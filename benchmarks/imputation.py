"""Imputation of public tables, beside iterated random forests, IterativeImputer and lace.

Usage: python benchmarks/imputation.py [ours] [short] [effects] [peers] [names of tables]

A fifth of the cells are hidden. Text, and numbers with at most six values, count as categories. The
RMSE is in standard deviations, over all hidden numbers. "short" is ours with a fifth of the draws,
and "effects" is that with effects=True.
"""

import contextlib
import functools
import importlib.util
import io
import sys
import time
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from public_data import TABLES
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer

import pymc_oas as oas


def ours(table, labelled, draws=1000, effects=False):
    with pm.Model() as model:
        oas.Mixture("y", kernel=oas.TableKernel(effects=effects), observed=table)
        return oas.impute(sample(model, draws, draws, chains=4), progressbar=False)


def iterative(table, labelled):
    """Categories go in as indicators, and come out as the largest."""
    numbers = table.drop(columns=labelled)
    indicators = {c: pd.get_dummies(table[c], dtype=float).mask(table[c].isna()) for c in labelled}
    wide = np.column_stack([numbers, *indicators.values()])
    ends = np.cumsum([numbers.shape[1], *(x.shape[1] for x in indicators.values())])
    first, *others = np.split(
        IterativeImputer(random_state=0).fit_transform(wide), ends[:-1], axis=1
    )
    filled = pd.DataFrame(first, table.index, numbers.columns)
    for (name, own), values in zip(indicators.items(), others, strict=True):
        filled[name] = own.columns[values.argmax(axis=1)]
    return filled


def forests(table, labelled):
    """As in missForest: 100 trees, until the filled values stop settling, at most ten rounds."""
    start = {c: table[c].mode()[0] if c in labelled else table[c].mean() for c in table}
    filled = table.fillna(start)
    last = np.full(2, np.inf)
    for _ in range(10):
        before = filled.copy()
        for name in table.isna().sum().sort_values().index:
            gaps = table[name].isna()
            others = pd.get_dummies(filled.drop(columns=name))
            kind = RandomForestClassifier if name in labelled else RandomForestRegressor
            known = table[name][~gaps]
            known, labels = pd.factorize(known) if name in labelled else (known, None)
            forest = kind(100, max_features="sqrt", random_state=0).fit(others[~gaps].values, known)
            guesses = forest.predict(others[gaps].values)
            filled.loc[gaps, name] = guesses if labels is None else labels[guesses]
        numbers = filled.columns.difference(labelled)
        moved = ((filled[numbers] - before[numbers]) / table[numbers].std()) ** 2
        change = np.array([moved.sum().sum(), (filled[labelled] != before[labelled]).sum().sum()])
        if np.all(change >= last):
            return before
        last = change
    return filled


def with_lace(table, labelled):
    """Eight states, of 1,000 iterations each."""
    import lace
    import polars

    levels = {name: table[name].dropna().unique() for name in labelled}
    text = {name: {level: f"v{i}" for i, level in enumerate(own)} for name, own in levels.items()}
    frame = table.assign(
        **{c: table[c].map(text[c]) if c in text else table[c].astype(float) for c in table}
    )
    frame = polars.from_pandas(frame.rename_axis("ID").reset_index().astype({"ID": str}))
    with contextlib.redirect_stdout(io.StringIO()):
        engine = lace.Engine.from_df(frame, n_states=8, rng_seed=1)
        engine.update(1000, quiet=True)
    filled = table.copy()
    for name in table:
        rows = np.flatnonzero(table[name].isna()).tolist()
        values = engine.impute(name, rows, with_uncertainty=False)[name].to_list()
        filled.loc[rows, name] = (
            [levels[name][int(v[1:])] for v in values] if name in text else values
        )
    return filled


def hide(whole, share):
    """The table with cells hidden at random, its categories, and a function that scores a guess."""
    labelled = [c for c in whole if whole[c].dtype.kind not in "if" or whole[c].nunique() <= 6]
    numbers = whole.columns.difference(labelled)
    hidden = pd.DataFrame(
        np.random.default_rng(0).random(whole.shape) < share, whole.index, whole.columns
    )
    scored = hidden & whole.notna()

    def score(filled):
        errors = ((filled[numbers] - whole[numbers]) / whole[numbers].std()).to_numpy(float)
        wrong = (filled[labelled] != whole[labelled]).to_numpy()
        return {
            "RMSE": np.sqrt(np.mean(errors[scored[numbers].to_numpy(bool)] ** 2)),
            "wrong": np.mean(wrong[scored[labelled].to_numpy(bool)]),
        }

    return whole.mask(hidden), labelled, score


def compare(name, methods):
    (table, labelled, score) = hide(TABLES[name](), 0.2)
    results = {}
    for method, impute in methods.items():
        start = time.process_time()
        results[name, method] = score(impute(table, labelled)) | {
            "CPU s": time.process_time() - start
        }
    show(name, pd.DataFrame(results).T)
    return results


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    wanted = [word for word in sys.argv[1:] if word not in TABLES] or [
        "ours",
        "short",
        "effects",
        "peers",
    ]
    methods = {"ours": ours, "short": functools.partial(ours, draws=200)}
    methods["effects"] = functools.partial(ours, draws=200, effects=True)
    methods = {name: method for name, method in methods.items() if name in wanted}
    for name in methods:  # so that compiling is not timed
        methods[name](oas.datasets.penguins(), [], draws=2)
    if "peers" in wanted:
        methods |= {"forests": forests, "IterativeImputer": iterative}
        if importlib.util.find_spec("lace"):
            methods["lace"] = with_lace
        else:
            print("lace is not installed, so it is left out.")
    results = {}
    for name in [word for word in sys.argv[1:] if word in TABLES] or TABLES:
        results |= compare(name, methods)
    show("Means", pd.DataFrame(results).T.groupby(level=1).mean())
