"""Rows that repeat each other's numbers, as those of one person do, or rows given as weights."""

import itertools
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn

_FEWEST_VALUES = 10  # of a column that is taken for a measurement
_MOST_ROWS, _MOST_COLUMNS = 20_000, 60
_MANY = 0.25  # of the rows repeat an earlier one, beyond what chance would give
REMEDY = (
    "If they are several rows of one person or thing, fit one row for each, as from `groupby` and "
    '`mean`, or pass those columns as "ignore" in TableKernel\'s `kinds`. If rows are repeated as '
    "weights, use `drop_duplicates`."
)


def _repeated(first: Array, second: Array) -> float:
    """The share of rows whose pair of codes an earlier row has."""
    pairs = (first * len(second) + second)[(first >= 0) & (second >= 0)]
    return 1 - len(pd.unique(pairs)) / len(pairs) if len(pairs) >= 2 * _FEWEST_VALUES else 0.0


def warn_of_repeats(measured: Mapping[Hashable, Array], others: Mapping[Hashable, Array]) -> None:
    """`measured` has NaN for gaps and spikes. `others` has codes of what may identify a person."""
    codes = {name: pd.factorize(x[:_MOST_ROWS])[0] for name, x in measured.items()}
    codes = dict(
        [(k, x) for k, x in codes.items() if x.max() >= _FEWEST_VALUES - 1][:_MOST_COLUMNS]
    )
    codes = {name: x for name, x in codes.items() if _repeated(x, x) > _MANY}
    keys = {name: x[:_MOST_ROWS] for name, x in others.items() if x.max() >= _FEWEST_VALUES - 1}
    tied: dict[Hashable, None] = {}
    rng = np.random.default_rng(0)
    pairs = itertools.chain(
        itertools.combinations(codes.items(), 2), itertools.product(codes.items(), keys.items())
    )
    for (name, first), (other, second) in pairs:
        together, alone = _repeated(first, second), min(_repeated(x, x) for x in (first, second))
        # Correlation ties a pair too, but seldom nearly as often as its finer column alone.
        if together > 0.9 * alone and together - _repeated(first, rng.permutation(second)) > _MANY:
            tied |= dict.fromkeys([name, other] if other in codes else [name])
    if tied:
        warn(
            f"Many rows repeat each other's values in {list(tied)}, so each such set may become a "
            f"cluster. {REMEDY}"
        )


def collapsed_columns(measured: Mapping[Hashable, Array], labels: Array) -> list[Hashable]:
    """Those in which many clusters have just one value, though they have several rows."""
    found = []
    for name, values in measured.items():
        groups = pd.Series(values).groupby(labels)
        sizes = groups.count()[(groups.count() > 1) & (groups.max() == groups.min())]
        if len(sizes) >= 4 and sizes.sum() > _MANY * len(labels):
            found.append(name)
    return found
