"""Conditions that some rows' gaps must meet together, as when only their total is known."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct


@dataclass(frozen=True)
class Lookup:
    """A function of one of a row's cells, as a table. The nearest knot gives its value."""

    cell: int  # beyond the row's own cells come the sums of the earlier checks
    knots: Floats  # ascending
    values: Floats
    # A label whose entry in `exceptions` takes the table's place, unless that entry is NaN.
    label_cell: int = -1
    exceptions: Floats = field(default_factory=lambda: np.empty(0))


def _padded_rows(rows: Sequence[Floats]) -> Matrix:
    """Return arrays of unequal lengths as the rows of a matrix, filled out with NaN."""
    longest = max((len(row) for row in rows), default=0)
    matrix = np.full((len(rows), max(longest, 1)), np.nan)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix


class Ties(Struct):
    """The rows whose gaps are tied together, and the checks that they must meet.

    A *check* is a sum of lookups that must lie between bounds.
    """

    rows: Ints  # the tied rows' places in the chain
    # Tied row by cell.
    is_gap: Matrix  # what a proposal draws afresh. Other moves see only some of those as gaps,
    is_held: Matrix  # and take these as known
    first_level: int  # from this cell on, a row holds uniform levels that choose its labels

    is_open: Matrix  # tied row by lookup. One that is not open is counted in `known`
    # Tied row by check.
    known: Matrix  # the part of the sum that no gap changes
    lower: Matrix
    upper: Matrix

    ends: Ints  # by check: one past its last lookup
    # By lookup, as in `Lookup`.
    cells: Ints
    sizes: Ints  # how many knots it has
    midpoints: Matrix  # between the knots
    tables: Matrix
    label_cells: Ints
    exceptions: Matrix

    sums: Floats  # scratch: each check's sum, for the row at hand

    def __init__(
        self, rows: Ints, first_level: int, lookups: Sequence[Sequence[Lookup]], **by_row: Matrix
    ) -> None:
        """Take the lookups of each check, and in `by_row` the matrices that go by tied row."""
        super().__init__(rows=np.array(rows, np.int64), first_level=first_level)
        for name, matrix in by_row.items():
            setattr(self, name, np.array(matrix, dtype=float, order="C"))
        self.ends = np.cumsum([len(of_check) for of_check in lookups], dtype=np.int64)
        self.sums = np.zeros(len(lookups))

        every = [lookup for of_check in lookups for lookup in of_check]
        self.cells = np.array([x.cell for x in every], np.int64)
        self.sizes = np.array([len(x.knots) for x in every], np.int64)
        self.midpoints = _padded_rows([(x.knots[1:] + x.knots[:-1]) / 2 for x in every])
        self.tables = _padded_rows([x.values for x in every])
        self.label_cells = np.array([x.label_cell for x in every], np.int64)
        self.exceptions = _padded_rows([x.exceptions for x in every])


@inline
def _look_up(ties: Ties, lookup: int, row: Floats) -> float:
    """Return the value of one lookup for a row's cells."""
    label_cell = ties.label_cells[lookup]
    if label_cell >= 0:
        exception = ties.exceptions[lookup, int(row[label_cell])]
        if not math.isnan(exception):
            return exception
    cell = ties.cells[lookup]
    value = row[cell] if cell < len(row) else ties.sums[cell - len(row)]
    # Bisect for the nearest knot.
    midpoints = ties.midpoints[lookup]
    first, last = 0, ties.sizes[lookup] - 1
    while first < last:
        middle = (first + last) // 2
        if value > midpoints[middle]:
            first = middle + 1
        else:
            last = middle
    return ties.tables[lookup, first]


@compiled
def meets(ties: Ties, tied: int, row: Floats) -> bool:
    """Return whether the cells in `row` meet every check of tied row number `tied`."""
    first = 0
    for check in range(len(ties.ends)):
        total = ties.known[tied, check]
        for lookup in range(first, ties.ends[check]):
            if ties.is_open[tied, lookup]:
                total += _look_up(ties, lookup, row)
        first = ties.ends[check]
        ties.sums[check] = total
        lower, upper = ties.lower[tied, check], ties.upper[tied, check]
        is_binding = lower > -math.inf or upper < math.inf
        if is_binding and not lower <= total <= upper:
            return False
    return True
