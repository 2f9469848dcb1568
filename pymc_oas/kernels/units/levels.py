"""The compiled kernel of units that each have a latent vector, on which the mixture is.

To the engine a unit is its vector, whose entries are gaps, and then its number. So the moves see
only vectors, through an `inner` normal kernel. Weighing a unit with its gaps open integrates its
vector out, and completing it draws one.

An entry for a column that is constant within units is no gap, but the unit's own cell.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, fill_normal
from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, dot, square
from pymc_oas.engine.numerics.special import INF, fill
from pymc_oas.engine.runtime.lanes import LANES, padded, splat, store
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.units.filtering import Filter, Readings, weigh_unit
from pymc_oas.kernels.units.repeats import Repeats, add_residuals
from pymc_oas.kernels.units.within import (
    Within,
    add_products,
    draw_covariance,
    log_density_of_scatter,
)
from pymc_oas.tables.units import Units

_OF_INNER = ("learn", "digest", "redigest", "weigh_row")  # the functions that are on demand
_TINY = 1e-300  # stands for a variance of 0, which a Cholesky factor cannot take
# What a sweep costs, in the units of `work_of`.
_WORK_PER_READING = 200  # and the cube of the vector's size, twice
_WORK_PER_UNKNOWN_CELL = 150


class Levels(interfaces.Kernel):
    """Base of the kernels of units with latent vectors. Atoms and statistics are `inner`'s."""

    inner: interfaces.Kernel
    is_full: bool  # whether an atom has a covariance, or else standard deviations
    readings: Readings
    within: Within
    noisy: Ints  # the cells of a reading that `within` is of
    constant: Ints  # the vector's entries that are cells of the unit
    has_rounded_constants: bool
    table: Repeats  # unless it is a regression
    completes_rows: bool
    # (unit, vector): add the products of its readings' residuals. Returns how many count
    add_residuals: Callable[[int, Floats], int]
    # The rest is scratch.
    work: Filter
    factor: Matrix
    noise: Floats
    spare: Floats
    is_gap: Floats  # of one vector's entries
    numbers: Floats  # of the units in a chain, as are the two bounds
    lower: Matrix
    upper: Matrix
    _scratch = ("one_row", "inner")

    def __init__(self, inner: interfaces.Kernel, is_full: bool, noisy: list[int]) -> None:
        d = len(inner.one_row)
        super().__init__(inner=inner, is_full=is_full)
        self.within = Within(len(noisy), is_full)
        self.noisy = np.array(noisy, np.int64)
        self.constant = np.empty(0, np.int64)

        self.work = Filter(d)
        self.factor = square(d)
        self.noise = np.zeros(padded(d))
        self.spare = np.zeros(LANES)
        self.is_gap = np.zeros(d)

        self.make_conjugate(d + 1, atom_size=inner.atom_size, statistics_size=inner.statistics_size)
        self.set(scanned_columns=d + 1, holds_gaps=True)
        self.has_common_factor = True
        self.learns = True
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        if noisy:
            self.set(learns_from_rows=True, learn_from_rows=_learn_within)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def _take(self, readings: Readings, vectors: EngineRows) -> EngineRows:
        """Keep the readings, and return the units as a chain has them: vector, then number."""
        count, d = vectors.numbers.shape
        self.readings = readings
        self.numbers = np.zeros(count)
        self.work_per_unit = len(readings.counts) / count * (_WORK_PER_READING + 2 * d**3)
        if vectors.is_interval.any():
            self.set(lower=np.zeros((count, d)), upper=np.zeros((count, d)))
            self.has_rounded_constants = True
        return vectors.beside(EngineRows.numbering(count))

    def nested(self) -> list[interfaces.Kernel]:
        return [self, *self.inner.nested()]

    def make_room(self, slots: int) -> None:
        self.inner.make_room(slots)
        self.work.make_room(slots)

    def require(self, *names: str) -> None:
        super().require(*names)
        self.inner.require(*(name for name in names if name in _OF_INNER))
        if self.has_rounded_constants:
            self.inner.require("complete")


class TableLevels(Levels):
    """Units of a table. A unit's vector is its level in each numeric column."""

    def __init__(self, inner: interfaces.Kernel, is_full: bool, varying: list[int]) -> None:
        super().__init__(inner, is_full, varying)
        self.constant = np.setdiff1d(np.arange(len(inner.one_row)), varying)
        self.table = Repeats(varying, self.within)
        self.set(add_residuals=_add_table_residuals)

    def hold(self, cells: EngineRows, units: Units) -> EngineRows:
        """Take the rows, and return the units as a chain has them.

        A unit's constant cells must be in its first row.
        """
        log_jacobian = cells.log_jacobian + self.table.hold(cells, units)
        self.completes_rows = self.table.is_incomplete
        # A vector has the bounds of its unit's constant cells, and is a gap in the other columns.
        first = cells.part(units.first_rows)
        first.lower[:, self.noisy] = -np.inf
        first.upper[:, self.noisy] = np.inf
        vectors = EngineRows(units.means(cells.numbers), first.lower, first.upper, log_jacobian)
        held = self._take(self.table.readings, vectors)
        unknown_cells = np.count_nonzero(self.table.lower < self.table.upper)
        self.work_per_unit += _WORK_PER_UNKNOWN_CELL * unknown_cells / len(units)
        return held

    def held_cells(self) -> Matrix | None:
        # Gaps are no part of the state, as each use of them follows a fresh draw.
        return self.table.rows if self.table.is_rounded else None

    def holds_rounded_cells(self) -> bool:
        return bool(self.table.is_rounded)

    def follow_cells(self) -> None:
        self.table.refresh()


class Coefficients(Levels):
    """Units of a regression. A unit's vector is its own coefficients."""

    def __init__(self, inner: interfaces.Kernel) -> None:
        super().__init__(inner, is_full=True, noisy=[0])
        self.set(add_residuals=_add_regression_residuals)

    def hold(self, readings: Readings, squares: float, free_rows: int, start: Array) -> EngineRows:
        """Take the readings, and return the units as a chain has them, with vectors at `start`.

        `squares` is the sum of squares that the readings leave of the rows, and `free_rows` is its
        degrees of freedom.
        """
        self.within.scatter[0, 0] = squares
        self.within.free_rows = free_rows
        return self._take(readings, EngineRows.latent(start))


# The inner kernel's own functions.


@inline
def _vectors(kernel: Levels, block: Matrix) -> Matrix:
    """Return a block without the units' numbers."""
    return block[: kernel.work.size]


@compiled
def _log_likelihood(kernel: Levels, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    kernel.inner.log_likelihood(atom, _vectors(kernel, block), out)


@compiled
def _accumulate(kernel: Levels, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    kernel.inner.accumulate(_vectors(kernel, block), labels, statistics)


@compiled
def _draw_atom(kernel: Levels, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    kernel.inner.draw_atom(rng, statistics, atom)


@compiled
def _log_marginal(kernel: Levels, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    return kernel.inner.log_marginal(statistics)


@compiled
def _log_predictive(kernel: Levels, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    kernel.inner.log_predictive(statistics, _vectors(kernel, block), out)


@compiled
def _learn(kernel: Levels, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    kernel.inner.learn(rng, statistics, scratch)


@compiled
def _digest(kernel: Levels, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    kernel.inner.digest(statistics, j)


@compiled
def _redigest(kernel: Levels, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    return kernel.inner.redigest(row, j, sign)


@compiled
def _weigh_row(kernel: Levels, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    return kernel.inner.weigh_row(known, own, out)


@compiled
def _draw_gaps(kernel: Levels, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Do nothing, since the scan takes a unit's gaps as they were drawn."""


# The functions that look at the units' rows.


@compiled
def _hold_atoms(kernel: Levels, atoms: Matrix) -> None:
    """Hand the filter a law for each atom. Spare lanes repeat the last."""
    work = kernel.work
    d = work.size
    noisy = kernel.noisy
    groups = (len(atoms) + LANES - 1) // LANES
    for j in range(groups * LANES):
        atom = atoms[min(j, len(atoms) - 1)]
        group = j // LANES
        lane = j % LANES
        for r in range(d):
            work.means[group, r * LANES + lane] = atom[r]
            if kernel.is_full:
                for c in range(r + 1):
                    work.covariances[group, (r * d + c) * LANES + lane] = atom[d + r * d + c]
            else:
                work.covariances[group, (r * d + r) * LANES + lane] = atom[d + r] ** 2
    for group in range(groups):
        for a, r in enumerate(noisy):
            for b, c in enumerate(noisy):
                variance = splat(kernel.within.covariance[a, b])
                store(work.noises[group], (r * d + c) * LANES, variance)


@inline
def _first_reading(kernel: Levels, unit: int) -> Floats:
    """Return the cells of a unit's first reading, which is the one with its constant cells."""
    return kernel.readings.lower[kernel.readings.starts[unit]]


@compiled
def _log_observed(kernel: Levels, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write the log density of each unit's rows under each atom, with its vector integrated out.

    Each unit gets an equal part of the density of the scatter, which only the deviance needs.
    """
    _hold_atoms(kernel, atoms)
    common = log_density_of_scatter(kernel.within) / len(kernel.numbers)
    for b in range(size):
        unit = int(block[kernel.work.size, b])
        for c in kernel.constant:
            _first_reading(kernel, unit)[c] = block[c, b]
        for first in range(0, len(atoms), LANES):
            density = weigh_unit(kernel.work, kernel.readings, unit, first // LANES, False)
            store(kernel.spare, 0, density + common)
            for lane in range(min(LANES, len(atoms) - first)):
                out[first + lane, b] = kernel.spare[lane]


@compiled
def _draw_vector(kernel: Levels, rng: Random, lane: int, vector: Floats) -> None:
    """Draw the gaps of a vector from the law that the filter has left in a lane."""
    work = kernel.work
    d = work.size
    factor = kernel.factor
    is_gap = kernel.is_gap
    for r in range(d):
        for c in range(r + 1):
            are_gaps = is_gap[r] > 0 and is_gap[c] > 0
            factor[c, r] = work.joint[r, c * LANES + lane] if are_gaps else 0.0
        if not factor[r, r] > 0:  # any value will do, as the entry is not drawn or has no spread
            factor[r, r] = _TINY
    cholesky(factor)
    variates = (d + 1) & -2  # d, rounded up to an even number
    fill_normal(rng, kernel.noise[:variates])
    for r in range(d):
        if is_gap[r] > 0:
            vector[r] = work.mean[r * LANES + lane]
            for c in range(r + 1):
                vector[r] += factor[c, r] * kernel.noise[c]


@compiled
def _draw_rounded_constants(
    kernel: Levels,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw each rounded cell that is constant within its unit, given the rest of its vector.

    All other cells get bounds that agree, so the inner kernel leaves them as they are.
    """
    for i in range(len(labels)):
        for c in kernel.constant:
            is_gap = lower[i, c] == -INF and upper[i, c] == INF
            kernel.lower[i, c] = 0.0 if is_gap else lower[i, c]
            kernel.upper[i, c] = 0.0 if is_gap else upper[i, c]
    kernel.inner.complete(rng, atoms, labels, kernel.lower, kernel.upper, rows)


@compiled
def _complete(
    kernel: Levels,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw each unit's vector given its readings, and then the unknown cells given that."""
    d = kernel.work.size
    is_gap = kernel.is_gap
    _hold_atoms(kernel, atoms)
    fill(is_gap, 1.0)
    for i in range(len(labels)):
        kernel.numbers[i] = rows[i, d]
        unit = int(rows[i, d])
        for c in kernel.constant:
            is_gap[c] = lower[i, c] == -INF and upper[i, c] == INF
            _first_reading(kernel, unit)[c] = math.nan if is_gap[c] else rows[i, c]
        group = labels[i] // LANES
        lane = labels[i] % LANES
        weigh_unit(kernel.work, kernel.readings, unit, group, True)
        _draw_vector(kernel, rng, lane, rows[i])
    if kernel.has_rounded_constants:
        _draw_rounded_constants(kernel, rng, atoms, labels, lower, upper, rows)
    if kernel.completes_rows:
        kernel.table.complete(rng, kernel.numbers[: len(labels)], rows)


@compiled
def _add_table_residuals(kernel: Levels, unit: int, vector: Floats) -> int:
    return add_residuals(kernel.table, unit, vector)


@compiled
def _add_regression_residuals(kernel: Levels, unit: int, vector: Floats) -> int:
    readings = kernel.readings
    within = kernel.within
    first, end = readings.starts[unit], readings.starts[unit + 1]
    for r in range(first, end):
        within.residual[0] = readings.lower[r, 0] - dot(vector, readings.design[r])
        add_products(within, 1.0, within.total)
    return end - first


@compiled
def _learn_within(kernel: Levels, rng: Random, rows: Matrix) -> None:
    """Draw the covariance within units, given each unit's vector in `rows`."""
    within = kernel.within
    copy_matrix(within.scatter, within.total)
    count = within.free_rows
    for i in range(len(rows)):
        unit = int(rows[i, kernel.work.size])
        count += kernel.add_residuals(unit, rows[i])
    draw_covariance(within, rng, count)
