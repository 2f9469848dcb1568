"""How often each guess fires where there is nothing to find, and how often it finds what is there.

Usage: python benchmarks/guesses.py [seed] [trials]

Each trial is a table of 100 to 2,000 rows, with up to 15% of its cells hidden. Its idle columns
have many shapes, units and roundings, and some have two groups. The thresholds were chosen on
seed 0, so report another.
"""

import sys
import warnings
from collections import defaultdict

from measure import show  # isort: skip  (it sets the threads)

import numpy as np
import pandas as pd
from scipy import special

import pymc_oas as oas

ROWS = (100, 300, 1000, 2000)
HIDDEN = (0, 0, 0.05, 0.15)
IDLE_COLUMNS = 8


def variate(rng, n):
    """Normal, or in two groups."""
    return rng.normal(size=n) + rng.choice([0, 0, 2.5]) * (rng.random(n) < 0.3)


def rounded(rng, values):
    """In some unit, and to a step from a thousandth to a third of their spread, or to none."""
    values = values * 10 ** rng.uniform(-2, 3)
    step = 10 ** np.floor(np.log10(values.std() * 10 ** rng.uniform(-2, -0.5)))
    return values if rng.random() < 0.3 else np.round(np.round(values / step) * step, 10)


def symmetric(rng, z):
    return rounded(rng, z + rng.choice([0, 6, 20]))


def skewed(rng, z):
    return rounded(rng, np.exp(rng.uniform(0.5, 1.2) * z))


def counts(rng, z):
    return rng.poisson(np.exp(rng.uniform(1.2, 4) + rng.uniform(0, 0.7) * z)) * 1.0


def heaped(rng, z):
    """Measured to a tenth, but a quarter to a half or a whole. No single value is special."""
    values = 3 * z + 20
    step = np.where(rng.random(len(z)) < 0.25, rng.choice([0.5, 1]), 0.1)
    return np.round(np.round(values / step) * step, 1)


SHAPES = (symmetric, symmetric, skewed, counts, heaped)


def idle_numbers(rng, n):
    """Correlated, but none follows from others. With each column's shape."""
    shared = rng.uniform(0, 1.5) * variate(rng, n)
    shapes = rng.choice(SHAPES, IDLE_COLUMNS)
    variates = [(shared + variate(rng, n)) / np.hypot(shared.std(), 1) for _ in shapes]
    table = {
        f"x{c}": shape(rng, z) for c, (shape, z) in enumerate(zip(shapes, variates, strict=True))
    }
    return pd.DataFrame(table), dict(zip(table, shapes, strict=True))


def idle_labels(rng, n):
    """Correlated categories and rare traits, none of which fixes or excludes another."""
    shared = rng.normal(size=n)
    table = {}
    for c in range(IDLE_COLUMNS):
        z = (rng.choice([-0.7, 0, 0.7]) * shared + rng.normal(size=n)) / 1.2
        shares = rng.dirichlet(np.full(rng.choice([3, 5, 12]), 2.0))
        table[f"label{c}"] = np.digitize(special.ndtr(z), np.cumsum(shares)[:-1]).astype(str)
        table[f"label{c}"] = np.char.add("level ", table[f"label{c}"])
    for c in range(IDLE_COLUMNS):
        z = rng.choice([-0.7, 0, 0.7]) * shared + rng.normal(size=n)
        table[f"trait{c}"] = (z > rng.uniform(0, 2)) * 1.0
    return pd.DataFrame(table)


def planted(rng, n):
    """Columns that each have one thing to find, and a test of the codebook's row for each."""
    z = {name: variate(rng, n) for name in ("zeros", "hours", "code", "limit", "cap", "fives")}
    share = rng.uniform(0.1, 0.5)
    floor = np.quantile(z["limit"], rng.uniform(0.1, 0.4))
    a, b, c = (np.round(np.exp(variate(rng, n) / 3 + 3), 1) for _ in range(3))
    items = np.digitize(rng.normal(size=(n, 1)) + rng.normal(size=(n, 6)), [-2, -0.7, 0.7, 2]) + 1
    shop = rng.integers(12, size=n)
    level = rng.choice(5, n, p=rng.dirichlet(np.full(5, 4.0)))
    dummies = pd.get_dummies(level, prefix="dummy", drop_first=rng.random() < 0.5, dtype=float)
    is_fine = rng.random(n) < rng.uniform(0.05, 0.4)
    columns = {
        "zeros": (12 + 2 * z["zeros"]) * (rng.random(n) > share),
        "hours": np.where(rng.random(n) < share, 40, np.round(38 + 9 * z["hours"])),
        "code": np.where(rng.random(n) < 0.05, -999, np.round(50 + 8 * z["code"])),
        "limit": np.exp(np.maximum(z["limit"], floor)),
        "cap": np.minimum(z["cap"], np.quantile(z["cap"], rng.uniform(0.6, 0.9))),
        "fives": np.where(
            is_fine, np.round(150 + 25 * z["fives"]), np.round(30 + 5 * z["fives"]) * 5
        ),
        "stop": rng.integers(18, 30, n),
        "part": 100 * rng.beta(2, rng.uniform(0.7, 1.3), n),
        **{"a": a, "b": b, "c": c, "total": a + b + c, "ratio": np.round(a / b, 3)},
        "log": np.round(np.log(c), 3),
        **{f"item{c}": item for c, item in enumerate(items.T)},
        "score": items.mean(axis=1).round(2),
        "shop": np.char.add("shop ", shop.astype(str)),
        "city": np.char.add("city ", (shop % 3).astype(str)),
        "person_id": rng.permutation(10 * n)[:n],
    }
    return pd.DataFrame(columns).join(dummies), dummies.columns


def hits(book, dummies):
    has = book.notna()
    follows = book["follows"].fillna("")
    return {
        "spike": [book["spikes"]["zeros"] == "0", book["spikes"]["hours"] == "40"],
        "code for a gap": ["-999 (missing)" in str(book["spikes"]["code"])],
        "cut-off tail": [has["lower"]["limit"], has["upper"]["cap"]],
        "abrupt end": [book["lower"]["stop"] == 18, book["upper"]["stop"] == 29],
        "percentage or proportion": [book["upper"]["part"] == 100],
        "heaps": [book["resolution"]["fives"] == 5],
        "sum, product or copy": has["follows"][["total", "ratio", "log", "score"]].tolist(),
        "label fixed by another": [follows["city"] == "shop"],
        "dummies": [all(name in follows[own] for name in dummies) for own in dummies],
        "no measurement": [book["kind"]["person_id"] == "ignore"],
    }


def alarms(book, shapes, table):
    """For each guess, whether it fired on each column where it could and should not."""
    numbers = book.loc[list(shapes)]
    labels = book.drop(list(shapes))
    why = numbers["why"]
    spikes = numbers["spikes"].fillna("").astype(str)
    kinds = {shape: numbers["kind"][[x is shape for x in shapes.values()]] for shape in SHAPES}
    is_heaped = np.array([shape is heaped for shape in shapes.values()])
    # Counts and amounts that come down to 0 do end there.
    stops_above_zero = why.str.contains(r"stop at (?!0 )")
    is_continuous = np.array([table[x].dropna().is_unique for x in shapes])
    return {
        "log scale": kinds[symmetric] != "real",
        "resolution": numbers["resolution"].notna()[is_continuous],
        "heaps": why.str.contains(r" \d?\d% of its values are multiples")[~is_heaped],
        "spike": numbers["spikes"].notna(),
        "code for a gap": spikes.str.contains("missing"),
        "cut-off tail": why.str.contains("cut off"),
        "abrupt end": stops_above_zero,
        "percentage or proportion": why.str.contains("percentage|proportion\\."),
        "sum, product or copy": numbers["follows"].notna(),
        "label fixed by another": labels["why"].str.contains("fixed by"),
        "dummies": labels["why"].str.contains("one category")[labels.index.str.startswith("trait")],
        "no measurement": book["kind"] == "ignore",
    }, {"log scale": kinds[skewed] != "real"}


def hidden(rng, table):
    return table.mask(rng.random(table.shape) < rng.choice(HIDDEN))


def rounding_found(rng, n):
    step = rng.choice([0.1, 0.2, 0.5, 1])
    values = np.round(np.round(rng.uniform(2, 12) * variate(rng, n)) * step, 1)
    return oas.codebook(pd.DataFrame({"x": values}))["resolution"]["x"] == step


def ratings_read(rng, n):
    """Whether a rating and a region's code, which both bear on three numbers, are read in order."""
    shared = rng.normal(size=n)
    region = rng.integers(5, size=n)
    shifts = rng.permutation([-0.8, 0.8, 0, 0.4, -0.4])
    while abs(np.corrcoef(shifts, range(5))[0, 1]) > 0.4:
        shifts = rng.permutation(shifts)
    table = pd.DataFrame((shared + shifts[region])[:, None] + rng.normal(size=(n, 3)))
    rating = np.digitize(shared + rng.normal(size=n), [-1.5, -0.5, 0.5, 1.5])
    book = oas.codebook(table.assign(region=region, rating=rating), oas.TableKernel(effects=True))
    return book["kind"][["region", "rating"]] == "ordinal"


def measure(seed, trials):
    rng = np.random.default_rng(seed)
    false = defaultdict(list)
    true = defaultdict(list)
    for _ in range(trials):
        n = rng.choice(ROWS)
        numbers, shapes = idle_numbers(rng, n)
        idle = hidden(rng, numbers.join(idle_labels(rng, n)))
        fired, found = alarms(oas.codebook(idle), shapes, idle)
        table, dummies = planted(rng, n)
        book = oas.codebook(hidden(rng, table))
        found |= hits(book, dummies)
        fired["cut-off tail, at a true spike"] = ["cut off" in book["why"]["zeros"]]
        found["resolution"] = [rounding_found(rng, n)]
        in_order = ratings_read(rng, n)
        fired["rating, with effects"] = [in_order["region"]]
        found["rating, with effects"] = [in_order["rating"]]
        for rates, outcomes in ((false, fired), (true, found)):
            for guess, each in outcomes.items():
                rates[guess].extend(each)
    return {
        "false alarms, %": {guess: 100 * np.mean(each) for guess, each in false.items()},
        "of columns": {guess: len(each) for guess, each in false.items()},
        "found, %": {guess: 100 * np.mean(each) for guess, each in true.items()},
    }


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    given = [int(x) for x in sys.argv[1:]]
    show("Guesses", measure(*given, *[1, 1000][len(given) :]))
