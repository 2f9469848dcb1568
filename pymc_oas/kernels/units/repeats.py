"""A table's rows inside the sampler: their readings, and the draws of their unknown cells.

A unit's first reading is the mean of its complete rows, and each row with gaps is one more. So
gaps are integrated out, and a rounded cell counts at its draw.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.special import INF, copy
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix, Struct
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.normal.wishart_gaps import IncompleteNormals
from pymc_oas.kernels.units.filtering import Readings
from pymc_oas.kernels.units.walk import Walk, begin_walk, next_rows
from pymc_oas.kernels.units.within import Within, add_products, clear
from pymc_oas.tables.units import Units

OF_ALL_COMPLETE = -1  # the row of a reading that is a mean


class Repeats(Struct):
    """A table's rows, in the columns that vary within units. Rows of only gaps are left out."""

    varying: Ints  # their places in a unit's vector
    within: Within
    readings: Readings
    rows: Matrix  # sorted by unit, as are their bounds
    lower: Matrix
    upper: Matrix
    has_gaps: Ints  # by row
    row_of: Ints  # by reading
    is_incomplete: bool
    is_rounded: bool
    # (rng, units, vectors): draw the unknown cells of these units' rows
    complete: Callable[[Random, Floats, Matrix], None]
    # The rest is scratch. `noise` draws a row's offsets from its unit's levels.
    walk: Walk
    noise: IncompleteNormals
    noise_atom: Matrix
    zeros: Labels
    offsets: Matrix
    lower_offsets: Matrix
    upper_offsets: Matrix

    def __init__(self, varying: list[int], within: Within) -> None:
        super().__init__(varying=np.array(varying, np.int64), within=within)
        self.rows = np.empty((0, len(varying)))
        self.walk = Walk()

    def _prepare_completion(self) -> None:
        """Compile `complete` and make its scratch, which only rows with unknown cells need."""
        d = len(self.varying)
        self.set(noise=IncompleteNormals(d), noise_atom=np.zeros((1, d + d * d)))
        self.noise.require("complete")
        self.noise.make_room(1)
        self.set(complete=_complete)
        self.zeros = np.zeros(BLOCK_ROWS, np.int32)  # as labels, so every row has that one atom
        for name in ("offsets", "lower_offsets", "upper_offsets"):
            setattr(self, name, np.zeros((BLOCK_ROWS, d)))

    def _lay_out_readings(self, codes: Array, count: int, size: int) -> None:
        """Make empty `readings` and their `row_of`, for `count` units with vectors of this size.

        `codes` has the unit of each row.
        """
        with_gaps = np.flatnonzero(self.has_gaps)
        gappy_rows = np.bincount(codes[with_gaps], minlength=count)
        starts = np.append(0, np.cumsum(1 + gappy_rows))
        self.row_of = np.full(starts[-1], OF_ALL_COMPLETE)
        # Before a row's reading lie those of earlier rows, and the mean of each unit up to its own.
        places = np.arange(len(with_gaps)) + codes[with_gaps] + 1
        self.row_of[places] = with_gaps
        values = np.full((starts[-1], size), np.nan)
        self.readings = Readings(starts, values, values)
        complete_rows = np.bincount(codes, minlength=count) - gappy_rows
        self.readings.counts[starts[:-1]] = np.maximum(complete_rows, 1)

    def hold(self, cells: EngineRows, units: Units) -> float:
        """Take rows of all columns. Return the log Jacobian from them to their readings."""
        varying = self.varying.tolist()
        has_a_value = np.asarray(~cells.is_gap[:, varying].all(axis=1))
        kept = units.order[has_a_value[units.order]]
        own = cells.part(kept, varying)
        self.rows = own.filled(self.rows) if len(kept) else own.numbers
        self.set(lower=own.lower, upper=own.upper)
        self.has_gaps = np.asarray(own.is_gap.any(axis=1), np.int64)
        self.is_incomplete = bool(np.any(own.lower < own.upper))
        self.is_rounded = bool(own.is_interval.any())
        if self.is_incomplete:
            self._prepare_completion()
        codes = units.codes[kept]
        sizes = np.bincount(codes, minlength=len(units))
        self.walk.starts = np.append(0, np.cumsum(sizes))
        self._lay_out_readings(codes, len(units), cells.numbers.shape[1])
        self.refresh()
        return float(-len(varying) / 2 * np.log(self.readings.counts).sum())

    def refresh(self) -> None:
        """Compute all readings from the rows."""
        all_units = np.arange(len(self.walk.starts) - 1, dtype=float)
        read_rows(self, all_units)


@compiled
def _read_complete_rows(table: Repeats, unit: int) -> None:
    """Write the mean of a unit's complete rows as its first reading, and add their scatter."""
    within = table.within
    readings = table.readings
    varying = table.varying
    first = table.walk.starts[unit]
    end = table.walk.starts[unit + 1]
    with_gaps = readings.starts[unit + 1] - readings.starts[unit] - 1
    count = end - first - with_gaps
    if not count:
        return
    mean = readings.lower[readings.starts[unit]]
    for c in varying:
        mean[c] = 0.0
    for row in range(first, end):
        if not table.has_gaps[row]:
            for a, c in enumerate(varying):
                mean[c] += table.rows[row, a] / count
    for row in range(first, end):
        if not table.has_gaps[row]:
            for a, c in enumerate(varying):
                within.residual[a] = table.rows[row, a] - mean[c]
            add_products(within, 1.0, within.scatter)
    within.free_rows += count - 1


@entry
def read_rows(table: Repeats, units: Floats) -> None:
    """Write the readings of these units, and the scatter of their rows."""
    readings = table.readings
    clear(table.within.scatter)
    table.within.free_rows = 0.0
    for number in units:
        unit = int(number)
        _read_complete_rows(table, unit)
        for r in range(readings.starts[unit] + 1, readings.starts[unit + 1]):
            row = table.row_of[r]
            for a, c in enumerate(table.varying):
                is_gap = table.lower[row, a] == -INF and table.upper[row, a] == INF
                readings.lower[r, c] = math.nan if is_gap else table.rows[row, a]


@compiled
def _complete(table: Repeats, rng: Random, units: Floats, vectors: Matrix) -> None:
    """Draw the unknown cells of some units' rows, given each unit's levels in `vectors`."""
    walk = table.walk
    varying = table.varying
    d = len(varying)
    # A row's offsets from those levels have an atom of mean 0, with the covariance within units.
    for r in range(d):
        copy(table.within.covariance[r][:d], table.noise_atom[0][d + r * d :])
    offsets = table.offsets
    lower = table.lower_offsets
    upper = table.upper_offsets
    begin_walk(walk)
    while next_rows(walk, units):
        size = walk.size
        for b, row in enumerate(walk.rows[:size]):
            for a, c in enumerate(varying):
                level = vectors[walk.places[b], c]
                offsets[b, a] = table.rows[row, a] - level
                lower[b, a] = table.lower[row, a] - level
                upper[b, a] = table.upper[row, a] - level
        table.noise.complete(rng, table.noise_atom, table.zeros[:size], lower, upper, offsets)
        for b, row in enumerate(walk.rows[:size]):
            for a, c in enumerate(varying):
                if lower[b, a] < upper[b, a]:
                    table.rows[row, a] = offsets[b, a] + vectors[walk.places[b], c]
    if table.is_rounded:
        read_rows(table, units)


@compiled
def add_residuals(table: Repeats, unit: int, vector: Floats) -> int:
    """Add the products of a unit's readings about its levels to `total`. Return how many count."""
    within = table.within
    readings = table.readings
    count = 0
    for r in range(readings.starts[unit], readings.starts[unit + 1]):
        row = table.row_of[r]
        for a, c in enumerate(table.varying):
            value = readings.lower[r, c] if row == OF_ALL_COMPLETE else table.rows[row, a]
            within.residual[a] = value - vector[c]
        if not math.isnan(within.residual[0]):  # the unit may have no complete row
            add_products(within, readings.counts[r], within.total)
            count += 1
    return count
