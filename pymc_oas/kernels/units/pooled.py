"""The compiled kernel of units whose rows are independent given their cluster."""

import math

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.special import INF, copy, fill
from pymc_oas.engine.runtime.lanes import LANES, columns_from, padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.engine_rows import EngineRows
from pymc_oas.kernels.units.walk import Walk, begin_walk, next_rows
from pymc_oas.tables.units import Units

# What a sweep costs, in the units of `work_of`.
_WORK_PER_ROW = 150
_WORK_PER_NUMBER = 5  # of an atom, for each row


class Pooled(interfaces.Kernel):
    """A kernel of units, made from an `inner` kernel of rows.

    A unit is its number, and then a gap that stands for all the unknown cells of its rows.
    The statistics are the count of units, and from `LANES` on the inner kernel's, of their rows.
    """

    inner: interfaces.Kernel
    rows: Matrix  # sorted by unit, as are their bounds
    lower: Matrix
    upper: Matrix
    tiles: Matrix  # the rows again, as one block after another
    is_incomplete: bool
    is_rounded: bool
    # The rest is scratch.
    walk: Walk
    numbers: Floats  # of the units in a chain
    block: Matrix
    labels: Labels
    by_row: Floats
    by_atom: Matrix
    joined: Matrix  # statistics
    some_rows: Matrix
    some_lower: Matrix
    some_upper: Matrix
    _scratch = ("one_row", "inner", "walk", "block", "labels", "by_row", "joined")

    def __init__(self, inner: interfaces.Kernel) -> None:
        super().__init__(inner=inner, learns=inner.learns)
        width = len(inner.one_row)
        size = padded(LANES + inner.statistics_size)
        self.rows = np.empty((0, width))

        self.walk = Walk()
        self.block = reserve((width, BLOCK_ROWS))
        self.labels = np.zeros(BLOCK_ROWS, np.int32)
        self.by_row = np.zeros(BLOCK_ROWS)
        self.joined = reserve((1, size))
        for name in ("some_rows", "some_lower", "some_upper"):
            setattr(self, name, np.zeros((BLOCK_ROWS, width)))

        self.make_conjugate(2, atom_size=inner.atom_size, statistics_size=size)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self.set(log_affinity=_log_affinity)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}

    def hold(self, cells: EngineRows, units: Units) -> EngineRows:
        """Take the rows, and return the units as a chain has them."""
        cells = cells.part(units.order)
        self.set(rows=cells.filled(self.rows), lower=cells.lower, upper=cells.upper)
        self.is_incomplete = bool(np.any(cells.lower < cells.upper))
        self.is_rounded = bool(cells.is_interval.any())
        self.follow_cells()
        self.walk.starts = units.starts
        self.numbers = np.zeros(len(units))

        rows_per_unit = units.sizes.mean()
        self.further_rows = rows_per_unit - 1
        self.work_per_unit = (_WORK_PER_ROW + _WORK_PER_NUMBER * self.atom_size) * rows_per_unit

        stand_in = np.zeros((len(units), 1))
        unknown = EngineRows.latent(stand_in) if self.is_incomplete else EngineRows.of(stand_in)
        both = EngineRows.numbering(len(units)).beside(unknown)
        return EngineRows(both.numbers, both.lower, both.upper, cells.log_jacobian)

    def family(self) -> interfaces.Kernel:
        return self.inner

    def held_cells(self) -> Matrix | None:
        return self.rows if self.is_incomplete else None

    def holds_rounded_cells(self) -> bool:
        return bool(self.is_rounded)

    def follow_cells(self) -> None:
        width = len(self.block)
        whole_blocks = np.resize(self.rows, (padded(len(self.rows), BLOCK_ROWS), width))
        blocks = whole_blocks.reshape(-1, BLOCK_ROWS, width).swapaxes(1, 2)
        self.tiles = np.ascontiguousarray(blocks.reshape(-1, BLOCK_ROWS))

    def make_room(self, slots: int) -> None:
        self.inner.make_room(slots)
        self.by_atom = reserve((slots, BLOCK_ROWS))

    def require(self, *names: str) -> None:
        super().require(*names)
        self.inner.require(*names)


@compiled
def _next_block(kernel: Pooled, units: Floats) -> bool:
    """Fill `block` with the next rows of a walk, and return whether there are any."""
    has_rows = next_rows(kernel.walk, units)
    which = kernel.walk.rows[: kernel.walk.size]
    rows = kernel.rows
    for c in range(len(kernel.block)):
        target = kernel.block[c]
        for b in range(len(which)):
            target[b] = rows[which[b], c]
    return has_rows


@inline
def _add_by_unit(kernel: Pooled, by_row: Floats, out: Floats) -> None:
    """Add a value for each row of the walk's last step to its unit's entry of `out`."""
    places = kernel.walk.places
    for b in range(len(by_row)):
        out[places[b]] += by_row[b]


@inline
def _of_rows(statistics: Matrix) -> Matrix:
    """Return a view of the inner kernel's statistics, which are of the units' rows."""
    return columns_from(statistics, LANES)


@inline
def _tile_of(kernel: Pooled, row: int) -> Matrix:
    """Return the block among `tiles` that holds a row."""
    first = row // BLOCK_ROWS * len(kernel.block)
    return kernel.tiles[first : first + len(kernel.block)]


@vectorised
def _are_in_a_run(units: Floats) -> bool:
    """Return whether these units have consecutive numbers."""
    breaks = 0  # counted with no branch, so that the loop vectorises
    for b in range(1, len(units)):
        breaks += units[b] != units[b - 1] + 1
    return breaks == 0


@compiled
def _weigh_run(kernel: Pooled, atom: Floats, first_unit: int, out: Floats) -> None:
    """Write the log likelihood of the units with consecutive numbers from `first_unit` on.

    Their rows are consecutive too, and so need no gathering.
    """
    starts = kernel.walk.starts[first_unit:]
    by_row = kernel.by_row
    tile_start = 0
    tile_end = 0
    for b in range(len(out)):
        total = 0.0
        for row in range(starts[b], starts[b + 1]):
            if row >= tile_end:
                tile_start = row - row % BLOCK_ROWS
                tile_end = min(tile_start + BLOCK_ROWS, starts[len(out)])
                size = tile_end - tile_start
                kernel.inner.log_likelihood(atom, _tile_of(kernel, row), by_row[:size])
            total += by_row[row - tile_start]
        out[b] = total


@compiled
def _log_likelihood(kernel: Pooled, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    units = block[0][: len(out)]
    if _are_in_a_run(units):
        _weigh_run(kernel, atom, int(block[0, 0]), out)
        return
    fill(out, 0.0)
    begin_walk(kernel.walk)
    while _next_block(kernel, units):
        size = kernel.walk.size
        kernel.inner.log_likelihood(atom, kernel.block, kernel.by_row[:size])
        _add_by_unit(kernel, kernel.by_row[:size], out)


@compiled
def _log_affinity(kernel: Pooled, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each unit's log predictive density, as if its rows told nothing of each other."""
    units = block[0][: len(out)]
    fill(out, 0.0)
    begin_walk(kernel.walk)
    while _next_block(kernel, units):
        size = kernel.walk.size
        kernel.inner.log_affinity(statistics[LANES:], kernel.block, kernel.by_row[:size])
        _add_by_unit(kernel, kernel.by_row[:size], out)


@compiled
def _add_units(kernel: Pooled, units: Floats, labels: Labels, statistics: Matrix) -> None:
    """Add the units with these numbers, and their rows, to the statistics that `labels` pick."""
    for label in labels:
        statistics[label, 0] += 1
    begin_walk(kernel.walk)
    while _next_block(kernel, units):
        size = kernel.walk.size
        for b in range(size):
            kernel.labels[b] = labels[kernel.walk.places[b]]
        kernel.inner.accumulate(kernel.block, kernel.labels[:size], _of_rows(statistics))


@compiled
def _accumulate(kernel: Pooled, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    _add_units(kernel, block[0][: len(labels)], labels, statistics)


@compiled
def _draw_atom(kernel: Pooled, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    kernel.inner.draw_atom(rng, statistics[LANES:], atom)


@compiled
def _log_marginal(kernel: Pooled, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    return kernel.inner.log_marginal(statistics[LANES:])


@compiled
def _log_predictive(kernel: Pooled, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each unit's log predictive density: what it adds to the log marginal likelihood."""
    inner = kernel.inner
    joined = kernel.joined
    before = inner.log_marginal(statistics[LANES:])
    for b in range(len(out)):
        copy(statistics[: joined.shape[1]], joined[0])
        kernel.labels[0] = 0
        _add_units(kernel, block[0][b : b + 1], kernel.labels[:1], joined)
        out[b] = inner.log_marginal(joined[0][LANES:]) - before


@entry
def _log_predictives(kernel: Pooled, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Call `_log_predictive` for Python, which cannot call it directly."""
    _log_predictive(kernel, statistics, block, out)


def log_marginals(kernel: Pooled) -> Floats:
    """Return the log density in a new cluster of each unit that the kernel holds."""
    out = np.empty(len(kernel.numbers))
    block = np.arange(len(out), dtype=float)[None]
    _log_predictives(kernel, np.zeros(kernel.statistics_size), block, out)
    return out


@compiled
def _learn(kernel: Pooled, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    kernel.inner.learn(rng, _of_rows(statistics), scratch)


@compiled
def _log_observed(kernel: Pooled, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    for j in range(len(atoms)):
        fill(out[j][:size], 0.0)
    units = block[0][:size]
    begin_walk(kernel.walk)
    while _next_block(kernel, units):
        count = kernel.walk.size
        for b, row in enumerate(kernel.walk.rows[:count]):
            for c in range(len(kernel.block)):
                if kernel.lower[row, c] == -INF and kernel.upper[row, c] == INF:
                    kernel.block[c, b] = math.nan
        kernel.inner.log_observed(atoms, kernel.block, count, kernel.by_atom)
        for j in range(len(atoms)):
            _add_by_unit(kernel, kernel.by_atom[j][:count], out[j])


@compiled
def _complete(
    kernel: Pooled,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw the unknown cells of the units' rows. The chain's own `rows` only name the units."""
    walk = kernel.walk
    units = kernel.numbers[: len(labels)]
    for i in range(len(units)):
        units[i] = rows[i, 0]
    begin_walk(walk)
    while next_rows(walk, units):
        size = walk.size
        for b, row in enumerate(walk.rows[:size]):
            kernel.labels[b] = labels[walk.places[b]]
            copy(kernel.rows[row], kernel.some_rows[b])
            copy(kernel.lower[row], kernel.some_lower[b])
            copy(kernel.upper[row], kernel.some_upper[b])
        kernel.inner.complete(
            rng, atoms, kernel.labels[:size], kernel.some_lower, kernel.some_upper, kernel.some_rows
        )
        for b, row in enumerate(walk.rows[:size]):
            copy(kernel.some_rows[b], kernel.rows[row])
            for c in range(len(kernel.block)):
                _tile_of(kernel, row)[c, row % BLOCK_ROWS] = kernel.rows[row, c]
