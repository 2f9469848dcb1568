"""What a codebook says of one column."""

from dataclasses import dataclass, replace
from typing import Self

KINDS = ("real", "positive", "count", "ordinal", "category", "ignore")
NUMERIC_KINDS = ("real", "positive", "count")
LOG_KINDS = ("positive", "count")
LABELLED_KINDS = ("ordinal", "category")

# The sides of a column, each as the sign of its direction.
LOWER = -1
UPPER = 1
SIDES = {LOWER: "lower", UPPER: "upper"}  # the codebook's field for the bound on each

OF_UNITS = "It has the labels of the `units`."  # why such a column is ignored


@dataclass(frozen=True)
class Entry:
    """One row of a codebook. Dates and durations are in days."""

    kind: str
    resolution: float = 0.0  # the width that the values are rounded to, or 0
    lower: float | None = None
    upper: float | None = None
    spikes: tuple[float, ...] = ()  # values with a probability of their own
    codes: tuple[float, ...] = ()  # those of them that stand for a missing value
    follows: str = ""  # as `codebook.formulas` writes it
    why: str = ""

    def bound(self, side: int) -> float | None:
        """Return the bound on this side, if there is one."""
        return self.lower if side == LOWER else self.upper

    def with_bound(self, side: int, bound: float | None) -> Self:
        """Return the entry with this bound on this side."""
        return replace(self, lower=bound) if side == LOWER else replace(self, upper=bound)
