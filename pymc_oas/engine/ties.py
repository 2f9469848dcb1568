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
    matrix = np.full((len(rows), max([1, *map(len, rows)])), np.nan)
    for target, row in zip(matrix, rows, strict=True):
        target[: len(row)] = row
    return matrix


class Ties(Struct):
    """A *check* is a sum of lookups that must lie between bounds. Matrices go by tied row first."""

    rows: Ints
    is_gap: Matrix  # by cell: what a proposal draws afresh. Other moves see only some as gaps
    is_held: Matrix  # and those that they take as known
    first_level: int  # from this cell on, a row holds uniform levels that choose its labels

    is_open: Matrix  # by lookup. One that is not counts in `known`
    known: Matrix  # by check
    lower: Matrix
    upper: Matrix

    ends: Ints  # of each check's lookups
    cells: Ints  # these go by lookup
    sizes: Ints
    midpoints: Matrix  # between the knots
    tables: Matrix
    label_cells: Ints
    exceptions: Matrix
    sums: Floats  # scratch

    def __init__(
        self, rows: Ints, first_level: int, lookups: Sequence[Sequence[Lookup]], **by_row: Matrix
    ) -> None:
        super().__init__(**{k: np.array(x, dtype=float, order="C") for k, x in by_row.items()})
        every = [lookup for of_check in lookups for lookup in of_check]
        self.set(
            rows=np.array(rows, np.int64),
            first_level=first_level,
            ends=np.cumsum([len(of_check) for of_check in lookups], dtype=np.int64),
            cells=np.array([x.cell for x in every], np.int64),
            sizes=np.array([len(x.knots) for x in every], np.int64),
            midpoints=_padded_rows([(x.knots[1:] + x.knots[:-1]) / 2 for x in every]),
            tables=_padded_rows([x.values for x in every]),
            label_cells=np.array([x.label_cell for x in every], np.int64),
            exceptions=_padded_rows([x.exceptions for x in every]),
            sums=np.zeros(len(lookups)),
        )


@inline
def _look_up(ties: Ties, lookup: int, row: Floats) -> float:
    if ties.label_cells[lookup] >= 0:
        exception = ties.exceptions[lookup, int(row[ties.label_cells[lookup]])]
        if not math.isnan(exception):
            return exception
    cell = ties.cells[lookup]
    value = row[cell] if cell < len(row) else ties.sums[cell - len(row)]
    midpoints = ties.midpoints[lookup]
    first = 0
    last = ties.sizes[lookup] - 1
    while first < last:
        middle = (first + last) // 2
        if value > midpoints[middle]:
            first = middle + 1
        else:
            last = middle
    return ties.tables[lookup, first]


@compiled
def meets(ties: Ties, tied: int, row: Floats) -> bool:
    """Return whether these cells meet every check of one of the tied rows."""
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
