"""The compiled numbers of a wide table.

A row holds the table's numbers, and then its latent directions, which are gaps to the engine. The
moves see only the directions, through an `inner` kernel. Weighing a row with gaps integrates its
directions out, and completing it draws them.
"""

import math

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, fill_normal, normal_between
from pymc_oas.engine.numerics.linalg import dot
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.runtime.lanes import padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.table.directions.loadings import Regressions, draw_loadings
from pymc_oas.kernels.table.directions.measures import (
    TILE,
    Measures,
    factor_of,
    law_precision,
    outer_information,
    project,
    solve_back,
    take_row,
    weigh,
)
from pymc_oas.kernels.table.directions.side_by_side import AllLaws, hold_all, weigh_all
from pymc_oas.kernels.table.picking import pick_block, pick_row

_OF_INNER = ("learn", "digest", "redigest", "weigh_row")  # the functions that are on demand
_WORK_PER_CELL = 10  # in the units of `work_of`, and one more for each direction


class Measured(interfaces.Kernel):
    """A kernel on columns that measure a few directions. It has the inner kernel's atoms."""

    inner: interfaces.Kernel
    measures: Measures
    laws: AllLaws
    regressions: Regressions
    mu0: Floats  # each column's centre
    # Scratch, with a row or an entry for each direction.
    picked_block: Matrix
    picked_row: Floats
    noise: Floats
    across: Floats
    _scratch = ("one_row", "inner", "picked_block")

    def __init__(self, inner: interfaces.Kernel, columns: int, own: list[int]) -> None:
        directions = len(inner.one_row)
        cells = columns + directions - len(own)  # the numbers, and then the latent directions
        super().__init__(inner=inner, measures=Measures(columns, directions, own))
        self.regressions = Regressions(columns, directions)
        self.mu0 = self.regressions.centres
        self.cells_in_use = np.array([*own, *range(columns, cells)], np.int64)

        self.picked_block = reserve((directions, BLOCK_ROWS))
        self.picked_row = np.zeros(directions)
        self.noise = np.zeros(padded(directions))
        self.across = np.zeros(directions)

        self.make_conjugate(cells, atom_size=inner.atom_size, statistics_size=inner.statistics_size)
        self.scanned_columns = cells
        self.holds_gaps = True
        self.has_common_factor = True
        self.work_per_row = columns * (_WORK_PER_CELL + directions)
        self.set(
            log_likelihood=_log_likelihood,
            accumulate=_accumulate,
            draw_atom=_draw_atom,
            log_marginal=_log_marginal,
            log_predictive=_log_predictive,
        )
        self.set(learns=True, learns_from_rows=True, learn_from_rows=_learn_from_rows)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def nested(self) -> list[interfaces.Kernel]:
        return [self, *self.inner.nested()]

    def numbers_of_a_cluster(self) -> int:
        return self.inner.numbers_of_a_cluster()

    def make_room(self, slots: int) -> None:
        self.inner.make_room(slots)
        self.laws = AllLaws(self.measures, slots)

    def require(self, *names: str) -> None:
        super().require(*names)
        self.inner.require(*(name for name in names if name in _OF_INNER))


# The inner kernel's own functions.


@inline
def _directions(kernel: Measured, block: Matrix, size: int) -> Matrix:
    """Return the directions of a block's first `size` rows, as a block for the inner kernel."""
    return pick_block(block, size, kernel.cells_in_use, kernel.picked_block)


@compiled
def _log_likelihood(kernel: Measured, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    kernel.inner.log_likelihood(atom, _directions(kernel, block, len(out)), out)


@compiled
def _accumulate(kernel: Measured, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    kernel.inner.accumulate(_directions(kernel, block, len(labels)), labels, statistics)


@compiled
def _draw_atom(kernel: Measured, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    kernel.inner.draw_atom(rng, statistics, atom)


@compiled
def _log_marginal(kernel: Measured, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    return kernel.inner.log_marginal(statistics)


@compiled
def _log_predictive(kernel: Measured, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    kernel.inner.log_predictive(statistics, _directions(kernel, block, len(out)), out)


@compiled
def _learn(kernel: Measured, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    kernel.inner.learn(rng, statistics, scratch)


@compiled
def _digest(kernel: Measured, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    kernel.inner.digest(statistics, j)


@compiled
def _redigest(kernel: Measured, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    return kernel.inner.redigest(pick_row(row, kernel.cells_in_use, kernel.picked_row), j, sign)


@compiled
def _weigh_row(kernel: Measured, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    return kernel.inner.weigh_row(pick_row(known, kernel.cells_in_use, kernel.picked_row), own, out)


@compiled
def _draw_gaps(kernel: Measured, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Do nothing. The scan holds the gaps, so there are none to draw."""


# The functions of the whole row.


@compiled
def _learn_from_rows(kernel: Measured, rng: Random, rows: Matrix) -> None:
    """Update the parameters that the statistics say nothing of, given the complete rows."""
    draw_loadings(kernel.regressions, kernel.measures, rng, rows, kernel.cells_in_use)


@compiled
def write_moments(kernel: Measured, atom: Floats, mean: Floats, covariance: Matrix) -> None:
    """Write the mean and the covariance of all the numbers under an atom."""
    work = kernel.measures
    across = kernel.across
    offset = kernel.picked_row
    size = len(across)
    for a in range(size):
        offset[a] = atom[a] - work.centre[a]
    for c in range(len(mean)):
        loadings = work.loadings[c][:size]
        mean[c] = work.offsets[c] + dot(loadings, offset)
        for a in range(size):
            across[a] = dot(atom[size + a * size :], loadings)
        for other in range(c + 1):
            value = dot(work.loadings[other], across)
            covariance[c, other] = value
            covariance[other, c] = value
        covariance[c, c] += work.noise[c] ** 2


@compiled
def _log_observed(kernel: Measured, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    work = kernel.measures
    hold_all(kernel.laws, atoms)
    for start in range(0, size, TILE):
        rows = min(TILE, size - start)
        for c in range(len(work.offsets)):
            values = block[c][start:]
            offset = work.offsets[c]
            for b in range(rows):
                work.residuals[b, c] = values[b] - offset
        project(work, rows)
        for b in range(rows):
            take_row(work, b)
            for j, log_density in enumerate(weigh_all(kernel.laws)):
                out[j, start + b] = log_density


@vectorised
def _read_row(work: Measures, lower: Floats, upper: Floats, row: Floats, out: Floats) -> None:
    """Write a row's numbers less their offsets, with NaN in its gaps."""
    offsets = work.offsets
    for c in range(len(out)):
        is_gap = (lower[c] == -INF) & (upper[c] == INF)
        out[c] = math.nan if is_gap else row[c] - offsets[c]


@compiled
def _draw_own(
    work: Measures, rng: Random, j: int, x: Floats, lower: Floats, upper: Floats, row: Floats
) -> None:
    """Set the own cells, from a draw x of the directions. A rounded one moves in turn."""
    prior = law_precision(work, j)
    information = outer_information(work)
    for a, c in enumerate(work.own):
        if math.isnan(work.residuals[work.row, c]):
            row[c] = work.offsets[c] + x[a]
        x[a] = row[c] - work.offsets[c]
    for a, c in enumerate(work.own):
        is_rounded = lower[c] < upper[c] and not math.isnan(work.residuals[work.row, c])
        if is_rounded:
            pull = work.pulls[work.row, a] + work.law_pulls[j, a]
            pull -= dot(prior[a], x) + dot(information[a], x)
            variance = 1 / (prior[a, a] + information[a, a])
            mean = row[c] + variance * pull
            row[c] = normal_between(rng, mean, math.sqrt(variance), lower[c], upper[c])
            x[a] = row[c] - work.offsets[c]


@vectorised
def _count_unknown(lower: Floats, upper: Floats) -> int:
    """Return how many cells are gaps or intervals."""
    count = 0
    for c in range(len(lower)):
        count += lower[c] < upper[c]  # a count with no branch vectorises
    return count


@compiled
def _complete_row(
    kernel: Measured, rng: Random, j: int, lower: Floats, upper: Floats, row: Floats
) -> None:
    """Draw the directions given the known cells, and then each unknown cell given those."""
    work = kernel.measures
    columns = len(kernel.mu0)
    x = kernel.picked_row
    weigh(work, j)
    n_normals = (len(x) + 1) & -2  # rounded up to the even count that `fill_normal` needs
    fill_normal(rng, kernel.noise[:n_normals])
    for a in range(len(x)):
        x[a] = work.white[a] + kernel.noise[a]
    solve_back(factor_of(work, j), x)
    _draw_own(work, rng, j, x, lower, upper, row)
    for a in range(len(work.own), len(x)):
        row[kernel.cells_in_use[a]] = work.centre[a] + x[a]
    if not _count_unknown(lower[:columns], upper):
        return
    for c in range(columns):
        if lower[c] < upper[c] and work.noise[c] > 0:
            mean = work.offsets[c] + dot(work.loadings[c], x)
            row[c] = normal_between(rng, mean, work.noise[c], lower[c], upper[c])


@compiled
def _complete(
    kernel: Measured,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Redraw each cell whose bounds differ, given its row's atom and other cells."""
    work = kernel.measures
    hold_all(kernel.laws, atoms)
    for start in range(0, len(labels), TILE):
        size = min(TILE, len(labels) - start)
        for i in range(start, start + size):
            _read_row(work, lower[i], upper[i], rows[i], work.residuals[i - start])
        project(work, size)
        for i in range(start, start + size):
            take_row(work, i - start)
            _complete_row(kernel, rng, labels[i], lower[i], upper[i], rows[i])
