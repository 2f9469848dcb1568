"""Whether each guess earns its place, on public tables drawn at random.

Usage: python benchmarks/worth_of_guesses.py [seed] [tables for each guess]

A table has 15% of its cells hidden, and is fitted with its codebook and with one kind of guess
taken out of it. The loss is that of 30 imputations against the hidden cells: the continuous ranked
probability score for numbers, in standard deviations, and half the Brier score for labels.
"""

import collections
import sys
import warnings

from measure import describe_machine, sample, show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
import pymc as pm
from codebooks import GUESSES
from public_data import at_random

import pymc_oas as oas

MOST_ROWS = 800
MOST_COLUMNS = 20
MOST_TABLES = 900
HIDDEN = 0.15
DRAWS = 200
IMPUTATIONS = 30
NO_BOUNDS = {"lower": np.nan, "upper": np.nan}
WITHOUT = {
    "log scale": {"kind": "real"},
    "one scale for a sort": {},  # its kind is flipped
    "resolution": {"resolution": np.nan},
    "heaps": {"resolution": np.nan},
    "spike": {"spikes": np.nan},
    "code for a gap": {"spikes": np.nan, **NO_BOUNDS},
    "cut-off tail": NO_BOUNDS,
    "abrupt end": NO_BOUNDS,
    "percentage or proportion": {"upper": np.nan},
    "sum, product or copy": {"follows": np.nan},
    "label fixed by another": {"follows": np.nan},
    "dummies": {"follows": np.nan},
    "rating, with effects": {"kind": "category"},
}


def without(book, guess, columns):
    book = book.copy()
    for field, value in WITHOUT[guess].items():
        book.loc[columns, field] = value
    if guess == "one scale for a sort":
        book.loc[columns, "kind"] = np.where(book["kind"][columns] == "real", "positive", "real")
    return book


def column_loss(truth, drawn, is_numeric):
    """`drawn` is imputation by cell. Both scores are unbiased for any number of imputations."""
    if is_numeric:
        truth = truth.astype(float)
        drawn = drawn.astype(float)

    def distance(first, second):
        return np.abs(first - second) if is_numeric else first != second

    among_draws = distance(drawn[:, None], drawn).mean() * len(drawn) / (len(drawn) - 1)
    return distance(drawn, truth).mean() - among_draws / 2


def losses(whole, table, book, numeric, effects):
    """Return each column's loss, the mean number of clusters, and the imputed cells."""
    with pm.Model() as model:
        oas.Mixture("y", kernel=oas.TableKernel(codebook=book, effects=effects), observed=table)
    idata = sample(model, DRAWS, DRAWS, chains=2)
    tables = oas.impute(idata, draws=IMPUTATIONS, random_seed=1, progressbar=False)
    imputed = pd.concat(each[table.isna()] for each in tables)
    found = {}
    for name in book.index[book["kind"] != "ignore"]:
        is_hidden = table[name].isna() & whole[name].notna()
        drawn = np.array([each[name][is_hidden].to_numpy() for each in tables])
        loss = column_loss(whole[name][is_hidden].to_numpy(), drawn, name in numeric)
        found[name] = loss / whole[name].std() if name in numeric else loss
    return pd.Series(found), idata.posterior["y_n_clusters"].mean().item(), imputed


def percent_beyond(book, imputed):
    """Of these imputed cells, against the codebook's bounds."""
    book = book.loc[imputed.columns]
    is_bounded = book[["lower", "upper"]].notna().any(axis=1)
    values = imputed.loc[:, is_bounded].astype(float)
    book = book[is_bounded]
    is_beyond = ((values < book["lower"]) | (values > book["upper"])) & (values != 0)
    return 100 * is_beyond.sum().sum() / max(values.count().sum(), 1)


def compare(whole, wanted):
    """Yield each wanted guess that fires on the table, with its ratios."""
    table = whole.mask(np.random.default_rng(0).random(whole.shape) < HIDDEN)
    for effects in (False, True):
        book = oas.codebook(table, oas.TableKernel(effects=effects))
        numeric = book.index[book["kind"].isin(["real", "positive", "count"])]
        with_all = None
        for guess in (x for x in wanted if effects == x.endswith("effects")):
            columns = book.index[book["why"].str.contains(GUESSES[guess])]
            if len(columns):
                with_all = with_all or losses(whole, table, book, numeric, effects)
                loss, k, imputed = losses(
                    whole, table, without(book, guess, columns), numeric, effects
                )
                yield (
                    guess,
                    {
                        "loss in its columns": with_all[0][columns].sum() / loss[columns].sum(),
                        "loss in all": with_all[0].sum() / loss.sum(),
                        "clusters": with_all[1] / k,
                        "% beyond its bounds": percent_beyond(book, imputed[columns]),
                    },
                )


def study(seed, each):
    results = collections.defaultdict(list)
    for number, (name, whole) in enumerate(at_random(seed)):
        wanted = [guess for guess in WITHOUT if len(results[guess]) < each]
        if not wanted or number == MOST_TABLES:
            break
        if len(whole) <= MOST_ROWS and whole.shape[1] <= MOST_COLUMNS:
            try:
                for guess, ratios in compare(whole, wanted):
                    results[guess].append(ratios)
                    print(name, guess, {key: round(x, 3) for key, x in ratios.items()}, flush=True)
            except (TypeError, ValueError) as error:
                print(f"{name} is refused: {str(error)[:100]}")
    summary = {}
    for guess, ratios in ((guess, pd.DataFrame(x)) for guess, x in results.items() if x):
        better = (ratios["loss in its columns"] < 1).sum()
        summary[guess] = {"tables": len(ratios), "better on": better, **ratios.median()}
        summary[guess]["mean % beyond its bounds"] = ratios["% beyond its bounds"].mean()
    show("With each guess over without it: medians", pd.DataFrame(summary).T)


if __name__ == "__main__":
    describe_machine()
    warnings.simplefilter("ignore")
    given = [int(x) for x in sys.argv[1:]]
    study(*given, *[3, 15][len(given) :])
