"""A column of labels, read as a category or in order."""

from dataclasses import replace

from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses.screening import MOST_CATEGORIES, unreadable
from pymc_oas.tables.reading import categories_of
from pymc_oas.tables.scales import Steps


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
