"""Rows that repeat each other's numbers, as those of one person do, or rows given as weights."""

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn

_FEWEST_VALUES = 10  # of a column that is taken for a measurement
_MOST_ROWS = 20_000
_MOST_COLUMNS = 60
_MANY = 0.25  # of the rows repeat an earlier one, beyond what chance would give
_NEARLY_AS_OFTEN = 0.9
_FEWEST_COLLAPSED = 4  # clusters
_MOSTLY = 0.95  # of the units keep one value, in a column that is constant within them


def remedy(unit: Hashable | None = None) -> str:
    """Return what to do about rows that repeat. The column `unit` may say whose they are."""
    how = (
        "say whose with `units=`" if unit is None else f"as {unit!r} suggests, pass units={unit!r}"
    )
    return (
        f"If they are several rows of one person or thing, {how} in oas.Mixture. If rows are "
        "repeated as weights, use `drop_duplicates`."
    )


def _share_repeated(first: Array, second: Array) -> float:
    """Return the share of rows whose pair of codes an earlier row has."""
    pairs = (first * len(second) + second)[(first >= 0) & (second >= 0)]
    if len(pairs) < 2 * _FEWEST_VALUES:
        return 0.0
    return 1 - len(pd.unique(pairs)) / len(pairs)


def repeat_together(first: Array, second: Array, rng: np.random.Generator) -> bool:
    """Return whether rows that share one column's code share the other's too, beyond chance."""
    together = _share_repeated(first, second)
    finer_alone = min(_share_repeated(first, first), _share_repeated(second, second))
    # Correlation ties a pair too, but seldom nearly as often as its finer column alone.
    if together <= _NEARLY_AS_OFTEN * finer_alone:
        return False
    return together - _share_repeated(first, rng.permutation(second)) > _MANY


def _with_many_values(codes: Mapping[Hashable, Array]) -> dict[Hashable, Array]:
    return {name: x[:_MOST_ROWS] for name, x in codes.items() if x.max() >= _FEWEST_VALUES - 1}


def _share_constant(values: Array, key: Array) -> float:
    """Return the share of the key's values that go with just one of these. Both are codes."""
    seen = (values >= 0) & (key >= 0)
    counts = pd.Series(values[seen]).groupby(key[seen]).agg(["size", "nunique"])
    several = counts[counts["size"] > 1]
    return float(np.mean(several["nunique"] == 1)) if len(several) else 0.0


def _likely_unit(tied: Mapping[Hashable, Array], keys: Mapping[Hashable, Array]) -> Hashable | None:
    """Return the key within which most of the tied columns are constant. The first wins a draw."""
    scores = {}
    for name, key in keys.items():
        others = (codes for other, codes in tied.items() if other != name)
        constant = sum(_share_constant(codes, key) >= _MOSTLY for codes in others)
        if constant and _share_repeated(key, key) > _MANY:
            scores[name] = constant + (name in tied), key.max()
    return max(scores, key=scores.__getitem__, default=None)


def warn_of_repeats(
    measured: Mapping[Hashable, Array],
    others: Mapping[Hashable, Array],
    identifiers: Sequence[Hashable] = (),
) -> None:
    """Warn if rows repeat each other's numbers, or else an identifier.

    `measured` has NaN for gaps and spikes. `others` has codes of what may identify a person, and
    `identifiers` are those of them that are named like one.
    """
    codes = _with_many_values({k: pd.factorize(x[:_MOST_ROWS])[0] for k, x in measured.items()})
    names = [x for x in list(codes)[:_MOST_COLUMNS] if _share_repeated(codes[x], codes[x]) > _MANY]
    rng = np.random.default_rng(0)
    tied: list[Hashable] = []
    for first, second in itertools.combinations(names, 2):
        if repeat_together(codes[first], codes[second], rng):
            tied += [first, second]
    for name, key in itertools.product(names, _with_many_values(others).values()):
        if repeat_together(codes[name], key, rng):
            tied.append(name)
    if tied:
        # A number that names the units is whole, and may have passed for a measurement.
        whole = {name: codes[name] for name in tied if not np.any(measured[name] % 1 > 0)}
        keys = _with_many_values(others) | whole
        unit = _likely_unit({name: codes[name] for name in tied}, keys)
        warn(
            f"Many rows repeat each other's values in {list(dict.fromkeys(tied))}, so each such "
            f"set may become a cluster. {remedy(unit)}"
        )
    elif shared := [x for x in identifiers if _share_repeated(others[x], others[x]) > _MANY]:
        warn(
            f"Many rows have the same {shared[0]!r}, but are taken as independent. "
            + remedy(shared[0])
        )


def collapsed_columns(measured: Mapping[Hashable, Array], labels: Array) -> list[Hashable]:
    """Return those in which many clusters have just one value, though they have several rows."""
    found = []
    for name, values in measured.items():
        by_cluster = pd.Series(values).groupby(labels)
        sizes = by_cluster.count()
        collapsed = sizes[(sizes > 1) & (by_cluster.max() == by_cluster.min())]
        if len(collapsed) >= _FEWEST_COLLAPSED and collapsed.sum() > _MANY * len(labels):
            found.append(name)
    return found
