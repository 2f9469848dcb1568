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
    """Matrices go by all the columns. `psi0` only tells the code for gaps each column's scale."""

    subset: Subset
    candidates: int  # the first so many columns may be relevant
    size: int  # of those that are
    columns: Ints  # those, in order, and then scratch
    parts: Ints  # their addresses, by their number of columns
    any_part: LearningNormals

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
        self.set(candidates=candidates, any_part=parts[0], idle_prior=CorrelatedNormals(d))
        self.parts = addresses_of(parts)
        self.set(learns=True, holds_gaps=True, has_common_factor=True, scanned_columns=d)
        for name in ("columns", "other_columns", "fewer_columns"):
            self.set(**{name: np.zeros(d, np.int64)})
        for name in ("typical", "floor", "idle_mean", "fees", "picked_row"):
            self.set(**{name: np.zeros(d)})
        for name in ("scale", "idle_slopes", "idle_cov"):
            self.set(**{name: square(d)})
        for name in ("quadratic", "right_side", "whitened", "slopes_factor"):
            self.set(**{name: reserve(d * padded(d))})
        self.set(size_fees=np.zeros(d + 1), all_statistics=reserve(self.statistics_size))
        self.set(picked_block=reserve((d, BLOCK_ROWS)), picked_atom=np.zeros(self.atom_size))
        self.picked_statistics = reserve(self.statistics_size)
        self.set(log_likelihood=_log_likelihood, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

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
    """Return them, in order."""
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
    """Return `moments_size`."""
    return LANES + (1 + columns) * ((columns + LANES - 1) & -LANES)


@compiled
def pick_statistics(kernel: SelectedNormals, whole: Floats, columns: Ints, out: Floats) -> Floats:
    """Return those of some columns, which must be in order. They go to the start of `out`."""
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
    return pick_statistics(kernel, statistics, relevant_columns(kernel), kernel.picked_statistics)


@compiled
def _log_likelihood(kernel: SelectedNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    d = len(kernel.mu0)
    size = kernel.size
    columns = relevant_columns(kernel)
    pick_row(atom, columns, kernel.picked_atom)
    for a, column in enumerate(columns):
        pick_row(atom[d + column * d :], columns, kernel.picked_atom[size + a * size :])
    picked = pick_block(block, len(out), columns, kernel.picked_block)
    part_for(kernel, size).log_likelihood(kernel.picked_atom, picked, out)


@compiled
def _log_marginal(kernel: SelectedNormals, statistics: Floats) -> float:
    return part_for(kernel, kernel.size).log_marginal(_of_relevant(kernel, statistics))


@compiled
def _log_predictive(
    kernel: SelectedNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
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
        for c in range(d):
            total = load(kernel.idle_cov[c], at)
            for a in range(size):
                total += slopes[columns[a], c] * load(across[a], at)
            store(whole[c], at, total)
    for c in range(d):
        atom[c] = kernel.idle_mean[c]
        for a in range(size):
            atom[c] += slopes[columns[a], c] * (own[a] - kernel.mu0[columns[a]])
        for other in range(c + 1):
            atom[d + c * d + other] = atom[d + other * d + c] = whole[c, other]


@compiled
def _draw_atom(kernel: SelectedNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    part = part_for(kernel, kernel.size)
    part.draw_atom(rng, _of_relevant(kernel, statistics), kernel.picked_atom)
    _extend(kernel, kernel.picked_atom, atom)


@compiled
def _digest(kernel: SelectedNormals, statistics: Floats, j: int) -> None:
    part_for(kernel, kernel.size).digest(_of_relevant(kernel, statistics), j)


@compiled
def _redigest(kernel: SelectedNormals, row: Floats, j: int, sign: float) -> bool:
    picked = pick_row(row, relevant_columns(kernel), kernel.picked_row)
    return part_for(kernel, kernel.size).redigest(picked, j, sign)


@compiled
def _weigh_row(kernel: SelectedNormals, known: Floats, own: int, out: Floats) -> bool:
    picked = pick_row(known, relevant_columns(kernel), kernel.picked_row)
    return part_for(kernel, kernel.size).weigh_row(picked, own, out)


@compiled
def _draw_gaps(kernel: SelectedNormals, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """There are none to draw, since the scan holds them."""
