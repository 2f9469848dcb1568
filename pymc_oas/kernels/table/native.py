"""The compiled product of a normal block and latent classes."""

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.lanes import padded
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.kernels.categorical.native import Classes


class SideBySide(interfaces.Kernel):
    """Two kernels as one. Rows, atoms and statistics hold the normal block's, then the classes'."""

    normals: interfaces.Kernel
    classes: Classes
    _scratch = ("one_row", "normals", "classes")

    def __init__(self, normals: interfaces.Kernel, classes: Classes) -> None:
        super().__init__(normals=normals, classes=classes, learns=True)
        # The classes find their own entries after the normal block's, and add to its densities.
        numeric_cells = len(normals.one_row)
        classes.first_column = numeric_cells
        classes.first_entry = normals.atom_size
        classes.first_statistic = normals.statistics_size
        classes.adds = True

        self.atom_size = normals.atom_size + classes.atom_size
        self.statistics_size = padded(normals.statistics_size + classes.statistics_size)
        self.scanned_columns = normals.scanned_columns + classes.scanned_columns
        self.make_conjugate(numeric_cells + len(classes.one_row))
        self.set(
            log_likelihood=_log_likelihood,
            accumulate=_accumulate,
            draw_atom=_draw_atom,
            log_marginal=_log_marginal,
            log_predictive=_log_predictive,
        )
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)
        self._take_after_parts()

    def _take_after_parts(self) -> None:
        """Take over the traits of the two parts that the moves ask about."""
        normals = self.normals
        classes = self.classes
        self.holds_gaps = normals.holds_gaps
        self.has_common_factor = normals.has_common_factor
        self.work_per_row = normals.work_per_row
        if len(normals.cells_in_use):
            codes = np.arange(classes.first_column, len(self.one_row))
            self.cells_in_use = np.append(normals.cells_in_use, codes)
        if normals.learns_from_rows or classes.learns_from_rows:
            self.set(learns_from_rows=True, learn_from_rows=_learn_from_rows)
        if classes.holds_gaps:  # those of units, whose exact predictive law is slow
            self.set(log_affinity=_log_affinity)

    def nested(self) -> list[interfaces.Kernel]:
        return [self, *self.normals.nested(), self.classes]

    def numbers_of_a_cluster(self) -> int:
        return self.normals.numbers_of_a_cluster() + self.classes.numbers_of_a_cluster()

    def shares_parameters(self) -> bool:
        return super().shares_parameters() or self.classes.shares_parameters()

    def make_room(self, slots: int) -> None:
        self.normals.make_room(slots)
        self.classes.make_room(slots)

    def require(self, *names: str) -> None:
        super().require(*names)
        of_parts = [name for name in names if name not in ("restate", "draw_open")]
        self.normals.require(*of_parts)
        self.classes.require(*of_parts)


@inline
def _numbers(kernel: SideBySide, block: Matrix) -> Matrix:
    """Return the normal block's columns of a block of rows."""
    return block[: kernel.classes.first_column]


@compiled
def _log_likelihood(kernel: SideBySide, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    kernel.normals.log_likelihood(atom, _numbers(kernel, block), out)
    kernel.classes.log_likelihood(atom, block, out)


@compiled
def _log_observed(kernel: SideBySide, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    kernel.normals.log_observed(atoms, _numbers(kernel, block), size, out)
    kernel.classes.log_observed(atoms, block, size, out)


@compiled
def _accumulate(kernel: SideBySide, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    kernel.normals.accumulate(_numbers(kernel, block), labels, statistics)
    kernel.classes.accumulate(block, labels, statistics)


@compiled
def _draw_atom(kernel: SideBySide, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    kernel.normals.draw_atom(rng, statistics, atom)
    kernel.classes.draw_atom(rng, statistics, atom)


@compiled
def _log_marginal(kernel: SideBySide, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    return kernel.normals.log_marginal(statistics) + kernel.classes.log_marginal(statistics)


@compiled
def _log_predictive(kernel: SideBySide, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    kernel.normals.log_predictive(statistics, _numbers(kernel, block), out)
    kernel.classes.log_predictive(statistics, block, out)


@compiled
def _log_affinity(kernel: SideBySide, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's rough log predictive density given the statistics, for proposals."""
    kernel.normals.log_affinity(statistics, _numbers(kernel, block), out)
    kernel.classes.log_affinity(statistics, block, out)


@compiled
def _digest(kernel: SideBySide, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    kernel.normals.digest(statistics, j)
    kernel.classes.digest(statistics, j)


@compiled
def _redigest(kernel: SideBySide, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    # Both parts must run, here and in `_weigh_row`, so this is `&` and not `and`.
    return kernel.normals.redigest(row, j, sign) & kernel.classes.redigest(row, j, sign)


@compiled
def _weigh_row(kernel: SideBySide, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    return kernel.normals.weigh_row(known, own, out) & kernel.classes.weigh_row(known, own, out)


@compiled
def _draw_gaps(kernel: SideBySide, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Draw a row's gaps, given the rows of a slot that it is not in."""
    kernel.normals.draw_gaps(rng, known, j, row)
    kernel.classes.draw_gaps(rng, known, j, row)


@compiled
def _complete(
    kernel: SideBySide,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Redraw each cell whose bounds differ, given its row's atom and other cells."""
    kernel.normals.complete(rng, atoms, labels, lower, upper, rows)
    kernel.classes.complete(rng, atoms, labels, lower, upper, rows)


@compiled
def _learn(kernel: SideBySide, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    kernel.normals.learn(rng, statistics, scratch)
    kernel.classes.learn(rng, statistics, scratch)


@compiled
def _learn_from_rows(kernel: SideBySide, rng: Random, rows: Matrix) -> None:
    """Update the parameters that the statistics say nothing of, given the complete rows."""
    if kernel.normals.learns_from_rows:
        kernel.normals.learn_from_rows(rng, rows)
    if kernel.classes.learns_from_rows:
        kernel.classes.learn_from_rows(rng, rows)
