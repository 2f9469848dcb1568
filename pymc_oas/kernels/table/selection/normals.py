"""The compiled numbers under selection.

Atoms and statistics are those of all columns, so that gaps are handled as under a full covariance.
The clusters differ only in the relevant columns, and the moves' densities are of those alone. They
come from a plain kernel of that many columns, a *part*, of which there is one for each number.
"""

from typing import Self

import numpy as np

from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.linalg import moments_size, square
from pymc_oas.engine.numerics.special import fill
from pymc_oas.engine.runtime.intrinsics import struct_at
from pymc_oas.engine.runtime.lanes import LANES, load, padded, splat, store
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, addresses_of
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.kernels.normal.wishart import CorrelatedNormals, refresh
from pymc_oas.kernels.normal.wishart_gaps import IncompleteNormals
from pymc_oas.kernels.normal.wishart_learning import LearningNormals
from pymc_oas.kernels.table.picking import pick_block, pick_row
from pymc_oas.kernels.table.selection.subsets import Subset

_OF_PARTS = ("learn", "digest", "redigest", "weigh_row")  # the functions that are on demand


class SelectedNormals(IncompleteNormals):
    """Correlated numbers of which some are idle.

    Matrices go by all the columns. `psi0` only tells the code for gaps each column's scale.
    """

    subset: Subset
    candidates: int  # the first so many columns may be relevant
    size: int  # of those that are
    columns: Ints  # those, in order, and then scratch
    parts: Ints  # the addresses of the parts, by their number of columns
    any_part: LearningNormals  # gives compiled code the type that lies at those addresses

    # The clusters' base, with `mu0`, `lam0` and `nu0`.
    scale: Matrix  # the base's psi0, where both columns are relevant
    rho: float
    typical: Floats
    floor: Floats

    # The idle law, and its prior on all columns.
    idle_mean: Floats
    idle_slopes: Matrix
    idle_cov: Matrix
    idle_prior: CorrelatedNormals
    fees: Floats
    size_fees: Floats
    fee_rows: float  # that the fees are for

    # Scratch.
    picked_block: Matrix
    picked_row: Floats
    picked_atom: Floats
    picked_statistics: Floats  # with room for every cluster's
    all_statistics: Floats
    other_columns: Ints
    fewer_columns: Ints
    quadratic: Floats  # these four, for matrices of one more than the relevant columns
    right_side: Floats
    whitened: Floats
    slopes_factor: Floats
    _scratch = ("one_row", "picked_block", "picked_atom")

    def __init__(self, parts: list[LearningNormals], candidates: int, d: int) -> None:
        super().__init__(d)
        self._parts = parts
        self._slots = 0
        self.candidates = candidates
        self.columns = np.zeros(d, np.int64)
        self.parts = addresses_of(parts)
        self.any_part = parts[0]

        self.scale = square(d)
        self.typical = np.zeros(d)
        self.floor = np.zeros(d)

        self.idle_mean = np.zeros(d)
        self.idle_slopes = square(d)
        self.idle_cov = square(d)
        self.idle_prior = CorrelatedNormals(d)
        self.fees = np.zeros(d)
        self.size_fees = np.zeros(d + 1)

        self._make_scratch(d)
        self.learns = True
        self.holds_gaps = True
        self.has_common_factor = True
        self.scanned_columns = d
        self.set(
            log_likelihood=_log_likelihood,
            draw_atom=_draw_atom,
            log_marginal=_log_marginal,
            log_predictive=_log_predictive,
        )
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def _make_scratch(self, d: int) -> None:
        self.picked_block = reserve((d, BLOCK_ROWS))
        self.picked_row = np.zeros(d)
        self.picked_atom = np.zeros(self.atom_size)
        self.picked_statistics = reserve(self.statistics_size)
        self.all_statistics = reserve(self.statistics_size)
        self.other_columns = np.zeros(d, np.int64)
        self.fewer_columns = np.zeros(d, np.int64)
        of_a_matrix = d * padded(d)
        self.quadratic = reserve(of_a_matrix)
        self.right_side = reserve(of_a_matrix)
        self.whitened = reserve(of_a_matrix)
        self.slopes_factor = reserve(of_a_matrix)

    def numbers_of_a_cluster(self) -> int:
        return self._parts[self.size].atom_size

    def make_room(self, slots: int) -> None:
        if slots == self._slots:  # each move asks, and there are many parts
            return
        self._slots = slots
        super().make_room(slots)
        self.picked_statistics = reserve(slots * moments_size(len(self.mu0)))
        for part in self._parts:
            part.make_room(slots)

    def require(self, *names: str) -> None:
        super().require(*names)
        for part in self._parts:
            part.require(*(name for name in names if name in _OF_PARTS))

    def for_another_thread(self) -> Self:
        other = super().for_another_thread()
        other._parts = list(self._parts)
        other._parts[self.size] = self._parts[self.size].for_another_thread()
        other.parts = addresses_of(other._parts)
        return other


@inline
def relevant_columns(kernel: SelectedNormals) -> Ints:
    """Return the relevant columns, in order."""
    return kernel.columns[: kernel.size]


@inline
def part_for(kernel: SelectedNormals, size: int) -> LearningNormals:
    """Return the plain kernel of so many columns."""
    return struct_at(kernel.parts[size], kernel.any_part)


@compiled
def furnish(kernel: SelectedNormals, columns: Ints, scale: Matrix) -> LearningNormals:
    """Return the part for these columns, with their entries of a scale and of all that is fixed."""
    part = part_for(kernel, len(columns))
    for a, column in enumerate(columns):
        part.mu0[a] = kernel.mu0[column]
        part.typical[a] = kernel.typical[column]
        part.floor[a] = kernel.floor[column]
        pick_row(scale[column], columns, part.psi0[a])
    return part


@compiled
def with_base(kernel: SelectedNormals, columns: Ints) -> LearningNormals:
    """Return the part for these columns, with the clusters' base. It must then be refreshed.

    The degrees of freedom keep their excess over the number of columns.
    """
    part = furnish(kernel, columns, kernel.scale)
    part.lam0 = kernel.lam0
    part.nu0 = kernel.nu0 + (len(columns) - kernel.size)
    part.rho = kernel.rho + (len(columns) - kernel.size)
    return part


@entry
def follow_subset(kernel: SelectedNormals) -> None:
    """List the relevant columns, and set up their part."""
    size = 0
    for c in range(kernel.candidates):
        if kernel.subset.relevant[c]:
            kernel.columns[size] = c
            size += 1
    kernel.size = size
    refresh(with_base(kernel, relevant_columns(kernel)))


@inline
def size_of_statistics(columns: int) -> int:
    """Return how many statistics so many columns have. This is `moments_size`, compiled."""
    width = (columns + LANES - 1) & -LANES  # rounded up to whole lanes
    return LANES + (1 + columns) * width


@compiled
def pick_statistics(kernel: SelectedNormals, whole: Floats, columns: Ints, out: Floats) -> Floats:
    """Return the statistics of some columns, which must be in order, at the start of `out`.

    The first `LANES` entries have the count. Then comes a padded row of sums, and one of products
    for each column.
    """
    whole_width = kernel.scale.shape[1]
    width = (len(columns) + LANES - 1) & -LANES
    picked = out[: size_of_statistics(len(columns))]
    fill(picked, 0.0)
    picked[0] = whole[0]
    for a, column in enumerate(columns):
        picked[LANES + a] = whole[LANES + column]
        source = whole[LANES + (1 + column) * whole_width :]
        target = picked[LANES + (1 + a) * width :]
        for b in range(a, len(columns)):
            target[b] = source[columns[b]]
    return picked


@inline
def _of_relevant(kernel: SelectedNormals, statistics: Floats) -> Floats:
    """Return the statistics of the relevant columns, in the kernel's scratch."""
    return pick_statistics(kernel, statistics, relevant_columns(kernel), kernel.picked_statistics)


@compiled
def _log_likelihood(kernel: SelectedNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    d = len(kernel.mu0)
    size = kernel.size
    columns = relevant_columns(kernel)
    pick_row(atom, columns, kernel.picked_atom)  # the mean
    for a, column in enumerate(columns):  # and each row of the covariance
        pick_row(atom[d + column * d :], columns, kernel.picked_atom[size + a * size :])
    picked = pick_block(block, len(out), columns, kernel.picked_block)
    part_for(kernel, size).log_likelihood(kernel.picked_atom, picked, out)


@compiled
def _log_marginal(kernel: SelectedNormals, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    return part_for(kernel, kernel.size).log_marginal(_of_relevant(kernel, statistics))


@compiled
def _log_predictive(
    kernel: SelectedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    picked = pick_block(block, len(out), relevant_columns(kernel), kernel.picked_block)
    part_for(kernel, kernel.size).log_predictive(_of_relevant(kernel, statistics), picked, out)


@compiled
def _extend(kernel: SelectedNormals, own: Floats, atom: Floats) -> None:
    """Write the atom of all columns, from that of the relevant ones and the idle law."""
    d = len(kernel.mu0)
    size = kernel.size
    columns = relevant_columns(kernel)
    slopes = kernel.idle_slopes
    across = kernel.product
    whole = kernel.factor
    for at in range(0, d, LANES):
        for a in range(size):  # each relevant column's covariance with every column
            total = splat(0.0)
            for b in range(size):
                total += own[size + a * size + b] * load(slopes[columns[b]], at)
            store(across[a], at, total)
        for c in range(d):  # and from that, every column's
            total = load(kernel.idle_cov[c], at)
            for a in range(size):
                total += slopes[columns[a], c] * load(across[a], at)
            store(whole[c], at, total)
    for c in range(d):
        atom[c] = kernel.idle_mean[c]
        for a in range(size):
            atom[c] += slopes[columns[a], c] * (own[a] - kernel.mu0[columns[a]])
        for other in range(c + 1):
            covariance = whole[c, other]
            atom[d + c * d + other] = covariance
            atom[d + other * d + c] = covariance


@compiled
def _draw_atom(kernel: SelectedNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    part = part_for(kernel, kernel.size)
    part.draw_atom(rng, _of_relevant(kernel, statistics), kernel.picked_atom)
    _extend(kernel, kernel.picked_atom, atom)


@compiled
def _digest(kernel: SelectedNormals, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    part_for(kernel, kernel.size).digest(_of_relevant(kernel, statistics), j)


@compiled
def _redigest(kernel: SelectedNormals, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    picked = pick_row(row, relevant_columns(kernel), kernel.picked_row)
    return part_for(kernel, kernel.size).redigest(picked, j, sign)


@compiled
def _weigh_row(kernel: SelectedNormals, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    picked = pick_row(known, relevant_columns(kernel), kernel.picked_row)
    return part_for(kernel, kernel.size).weigh_row(picked, own, out)


@compiled
def _draw_gaps(kernel: SelectedNormals, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Do nothing. The scan holds the gaps, so there are none to draw."""
