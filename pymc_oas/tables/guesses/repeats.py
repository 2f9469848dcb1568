"""Rows that repeat each other's numbers, as those of one person do, or rows given as weights."""

import itertools
from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn

_FEWEST_VALUES = 10  # of a column that is taken for a measurement
_MOST_ROWS = 20_000  # that are looked at
_MOST_COLUMNS = 60  # of which each pair is tried
_MANY = 0.25  # of the rows repeat an earlier one, beyond what chance would give
_NEARLY_AS_OFTEN = 0.9  # as its finer column alone, that a pair of columns must repeat
_FEWEST_COLLAPSED = 4  # clusters of one value, for a column to be reported
_MOSTLY = 0.95  # of the units keep one value, in a column that is constant within them


def remedy(unit: Hashable | None = None) -> str:
    """Return what to do about rows that repeat. The column `unit` may say whose they are."""
    if unit is None:
        how = "say whose with `units=`"
    else:
        how = f"as {unit!r} suggests, pass units={unit!r}"
    return (
        f"If they are several rows of one person or thing, {how} in oas.Mixture. If rows are "
        "repeated as weights, use `drop_duplicates`."
    )


def _share_repeated(first: Array, second: Array) -> float:
    """Return the share of rows whose pair of codes an earlier row has."""
    has_both = (first >= 0) & (second >= 0)
    pairs = (first * len(second) + second)[has_both]
    if len(pairs) < 2 * _FEWEST_VALUES:
        return 0.0
    return 1 - len(pd.unique(pairs)) / len(pairs)


def _often_repeats(codes: Array) -> bool:
    """Return whether many rows have a code that an earlier row has."""
    return _share_repeated(codes, codes) > _MANY


def repeat_together(first: Array, second: Array, rng: np.random.Generator) -> bool:
    """Return whether rows that share one column's code share the other's too, beyond chance."""
    together = _share_repeated(first, second)
    finer_alone = min(_share_repeated(first, first), _share_repeated(second, second))
    # Correlation ties a pair too, but seldom nearly as often as its finer column alone.
    if together <= _NEARLY_AS_OFTEN * finer_alone:
        return False
    by_chance = _share_repeated(first, rng.permutation(second))
    return together - by_chance > _MANY


def _with_many_values(codes: Mapping[Hashable, Array]) -> dict[Hashable, Array]:
    """Return the first rows of each column whose codes are too many for a few labels."""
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
        if constant and _often_repeats(key):
            if name in tied:  # it is constant within itself
                constant += 1
            scores[name] = constant, key.max()  # of two that are as good, the finer key wins
    return max(scores, key=scores.__getitem__, default=None)


def _tied_columns(
    codes: Mapping[Hashable, Array], keys: Mapping[Hashable, Array]
) -> list[Hashable]:
    """Return the columns whose codes repeat together with another's, or with those of a key."""
    names = [name for name in list(codes)[:_MOST_COLUMNS] if _often_repeats(codes[name])]
    rng = np.random.default_rng(0)
    tied: list[Hashable] = []
    for first, second in itertools.combinations(names, 2):
        if repeat_together(codes[first], codes[second], rng):
            tied += [first, second]
    for name, key in itertools.product(names, keys.values()):
        if repeat_together(codes[name], key, rng):
            tied.append(name)
    return list(dict.fromkeys(tied))


def warn_of_repeats(
    measured: Mapping[Hashable, Array],
    others: Mapping[Hashable, Array],
    identifiers: Sequence[Hashable] = (),
) -> None:
    """Warn if rows repeat each other's numbers, or else an identifier.

    `measured` has NaN for gaps and spikes. `others` has codes of what may identify a person, and
    `identifiers` are those of them that are named like one.
    """
    codes = {name: pd.factorize(values[:_MOST_ROWS])[0] for name, values in measured.items()}
    codes = _with_many_values(codes)
    keys = _with_many_values(others)
    if tied := _tied_columns(codes, keys):
        # A number that names the units is whole, and may have passed for a measurement.
        whole = {name: codes[name] for name in tied if not np.any(measured[name] % 1 > 0)}
        unit = _likely_unit({name: codes[name] for name in tied}, keys | whole)
        warn(
            f"Many rows repeat each other's values in {tied}, so each such "
            f"set may become a cluster. {remedy(unit)}"
        )
    elif shared := [name for name in identifiers if _often_repeats(others[name])]:
        warn(
            f"Many rows have the same {shared[0]!r}, but are taken as independent. "
            + remedy(shared[0])
        )


def collapsed_columns(measured: Mapping[Hashable, Array], labels: Array) -> list[Hashable]:
    """Return the columns in which many clusters of several rows have just one value.

    `labels` has each row's cluster.
    """
    found = []
    for name, values in measured.items():
        by_cluster = pd.Series(values).groupby(labels)
        sizes = by_cluster.count()
        collapsed = sizes[(sizes > 1) & (by_cluster.max() == by_cluster.min())]
        if len(collapsed) >= _FEWEST_COLLAPSED and collapsed.sum() > _MANY * len(labels):
            found.append(name)
    return found
