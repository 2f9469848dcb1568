"""Small tables of mixed kinds, in which some columns follow from others."""

import numpy as np
import pandas as pd

ROWS = 150


def _part(rng, z):
    """One numeric column from a normal variate: plain, rounded, skewed, spiked or cut off."""
    kinds = {
        "real": lambda: 3 * z + 20,
        "whole": lambda: np.round(4 * z + 30),
        "skewed": lambda: np.exp(0.7 * z + 1),
        "count": lambda: rng.poisson(np.exp(0.6 * z + 0.8)) * 1.0,
        "spiked": lambda: (12 + 2 * z) * (rng.random(ROWS) < 0.6),
        "capped": lambda: np.minimum(2 * z + 10, 11.5),
        "rating": lambda: np.digitize(z, [-1.2, -0.4, 0.4, 1.2]) + 1.0,
        "binary": lambda: (z > 0.3) * 1.0,
    }
    kind = rng.choice(list(kinds))
    return kind, kinds[kind]()


def _add_numeric_follower(rng, table):
    parts = table[rng.permutation(table.columns)[: rng.integers(2, 4)]]
    first, second = parts.iloc[:, 0], parts.iloc[:, 1]
    shapes = {
        "total": parts.sum(axis=1),
        "mean": parts.mean(axis=1).round(2),
        "less": first - second,
    }
    if (parts > 0).all().all():
        shapes |= {"ratio": first / second, "log": np.log(first), "square": first**2}
    shape = rng.choice(list(shapes))
    table[f"{shape}{table.shape[1]}"] = shapes[shape]


def _add_labels(rng, table, z):
    level = np.digitize(z + rng.normal(size=ROWS), [-1, 0, 1])
    match rng.integers(4):
        case 0:
            table["kind"] = np.array(list("pqrs"))[level]
        case 1:
            table["shop"] = np.array(list("pqrs"))[level]
            table["city"] = np.array(list("xxyy"))[level]
        case dropped:
            dummies = pd.get_dummies(level, prefix="is", drop_first=dropped == 3, dtype=float)
            table[dummies.columns] = dummies


def random_table(seed):
    """A table with gaps in it, and the arguments of its kernel."""
    rng = np.random.default_rng(seed)
    shared = 0.6 * rng.normal(size=ROWS) + rng.integers(2, size=ROWS) - 0.5
    table = pd.DataFrame(index=range(ROWS))
    for c in range(rng.integers(2, 5)):
        kind, values = _part(rng, shared + 0.7 * rng.normal(size=ROWS))
        table[f"{kind}{c}"] = values
    for _ in range(rng.integers(1, 3)):
        _add_numeric_follower(rng, table)
    if rng.random() < 0.7:
        _add_labels(rng, table, shared)
    hidden = rng.random(table.shape) < rng.choice([0, 0.1, 0.25])
    options = {
        "effects": rng.random() < 0.5,
        "covariance": rng.choice(["auto", "auto", "diagonal"]),
    }
    return table.mask(hidden), options
