"""A column of labels, read as a category or in order."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.misreadings import unreadable
from pymc_oas.tables.reading import categories_of
from pymc_oas.tables.relations import Relation
from pymc_oas.tables.scales import Steps

MOST_CATEGORIES = 200
_DECIMALS = 9  # to which two sums are the same


def category_column(frame: Frame, c: int) -> Column:
    """Return the column with a level for each of its labels."""
    levels = tuple(categories_of(frame, c))
    if len(levels) > MOST_CATEGORIES:
        problem = f"has {len(levels):,} categories, and the limit is {MOST_CATEGORIES}"
        raise unreadable(frame.names[c], problem, "Drop it, or pool its rare ones")
    return Column.of(frame, c, "category", levels=levels, constant=len(levels) == 1)


def _in_order(column: Column) -> Column:
    """Return the column with its levels sorted, unless its dtype gives their order."""
    if column.is_ordered or len(column.levels) <= 2:
        return column
    if not any(isinstance(label, str) for label in column.levels):
        try:
            return replace(column, levels=tuple(sorted(column.levels)))  # type: ignore[type-var]
        except TypeError:
            pass
    remedy = "Give it one with pd.Categorical(column, categories=[...], ordered=True)"
    raise unreadable(column.name, 'is "ordinal", but its labels have no order', remedy)


def ordinal_column(frame: Frame, c: int) -> Column:
    """Return the column with an interval of a normal variate for each of its labels."""
    column = _in_order(category_column(frame, c))
    if column.constant:
        raise unreadable(column.name, 'is "ordinal", but has one label', 'Read it as "category"')
    scale = Steps.of_codes(column.encode(frame, c), len(column.levels))
    return replace(column, kind="ordinal", scale=scale)


def with_every_sum(relation: Relation, columns: Sequence[Column]) -> Column:
    """Return a follower with a last level for each sum of labels that no row happens to have."""
    follower = columns[relation.follower]
    are_all_labels = all(columns[c].levels for c in relation.columns)
    if not are_all_labels or relation.terms[0].form != "plain":
        return follower
    sums = np.array([relation.constant])
    for term in relation.terms[1:]:
        source = columns[term.column]
        every_code = np.arange(len(source.levels), dtype=float)
        sums = np.unique(np.round(sums[:, None] + term.of(every_code, source), _DECIMALS))
        if len(sums) > MOST_CATEGORIES:
            return follower
    distances = np.abs(sums[:, None] - follower.numbers).min(axis=1)
    unseen = sums[distances > max(relation.slack, 10.0**-_DECIMALS)].tolist()
    new_levels = [int(x) if x % 1 == 0 else x for x in unseen]
    return replace(follower, levels=(*follower.levels, *new_levels))
