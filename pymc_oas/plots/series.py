"""The order of columns in a plot, in which a series such as day0 to day7 stays whole."""

import calendar
import re
from collections.abc import Hashable, Sequence

_NAMES = [
    *calendar.month_name[1:],
    *calendar.month_abbr[1:],
    *calendar.day_name,
    *calendar.day_abbr,
]
# What changes along a series: a number, or one of those names as a whole word.
_STEP = re.compile(rf"\d+(\.\d+)?|(?<![a-z])({'|'.join(_NAMES)})(?![a-z])", re.IGNORECASE)


def keeping_series(ranked: Sequence[int], names: Sequence[Hashable]) -> list[int]:
    """Return the ranked columns, with each series in the table's order at the rank of its best.

    Columns are a series if their names differ only in numbers, months or days of the week.
    """
    by_series: dict[str, list[int]] = {}
    for c in ranked:
        pattern = _STEP.sub("#", str(names[c]))
        by_series.setdefault(pattern, []).append(c)
    return [c for series in by_series.values() for c in sorted(series)]
