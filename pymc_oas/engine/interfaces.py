"""What the moves ask of a prior and of a kernel. Each family fills in these records."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.lanes import WIDE
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix, Struct

VACANT = -1.0  # the index of a slot that holds no component
MAX_STICKS = 1_000_000  # that can be stored, which bounds a component's index
# If one row changes a scale by more than this factor, digits are lost and a digest is made afresh.
TRUSTED_CHANGE = 1e4


class Clusters(Struct):
    """The components in slots 0 to k - 1, less their atoms. Between moves, all are occupied."""

    k: int
    m: float  # the number of components, occupied or not; may be infinite
    counts: Ints  # the number of rows in each slot
    index: Floats  # the paper's alpha, from 0; for size-biased weights, the prior's own mark
    log_weights: Floats
    log_leftover: float  # the weight of all components that hold no slot
    _carried = ("k", "m", "counts", "index", "log_weights", "log_leftover")

    def __init__(self, slots: int, m: float = np.inf) -> None:
        super().__init__(m=m)
        self.counts = np.zeros(slots, np.int64)
        self.index = np.zeros(slots)
        self.log_weights = np.zeros(slots)

    def _in_use(self) -> int:
        return self.k


class Prior(Struct):
    """A law of the weights. With k = 0, each draw below is from the prior."""

    indexed: bool  # whether it is a `Sticks`, whose weights have a fixed order
    # Draw m given the partition, with the weights integrated out. `draw_weights` must follow.
    draw_count: Callable[[Random, Clusters], None]
    # Update `log_weights` and `log_leftover` given the partition and the indexes.
    draw_weights: Callable[[Random, Clusters], None]
    # Give a vacant slot a size-biased pick from the leftover mass.
    draw_next: Callable[[Random, Clusters, int], None]
    # log P(partition, indexes) up to a constant. It may integrate out whatever `draw_count` and
    # `draw_weights` draw afresh, so both follow any move that uses it.
    log_evidence: Callable[[Random, Clusters], float]
    # Second test of a proposal that `log_evidence` accepted, if that was an approximation.
    confirm: Callable[[Random, Clusters, Clusters], bool]
    # Update the learned hyperparameters, with the weights integrated out.
    learns: bool
    learn: Callable[[Random, Clusters], None]
    # The urn scheme, if any: given k clusters, a row joins one with weight count - discount, or
    # opens one. Returns the discount and the log weight of opening.
    urn: Callable[[Clusters, int], tuple[float, float]]

    def hides_state(self) -> bool:
        """Return whether a chain needs more of this prior than its weights, in order to resume."""
        return bool(self._carried)


class Sticks(Prior):
    """Weights in a fixed order, p_j = v_j (1 - v_0) ... (1 - v_(j-1)), drawn as far as needed."""

    equal: bool  # every stick is the first, so only that one is stored
    size: int  # how many sticks have been drawn
    log_v: Floats
    log_tail: Floats  # entry j is the log of the mass at indexes j and beyond
    held: Floats  # scratch: the rows at each index, the paper's r_j
    by_index: Ints  # scratch: slots sorted by index
    gaps: Floats  # scratch: the mass between their indexes
    # log v and log(1 - v) for stick number `size`, given those before it.
    draw_stick: Callable[[Random], tuple[float, float]]
    _carried: ClassVar[tuple[str, ...]] = ("size", "log_v", "log_tail")

    def _in_use(self) -> int:
        return self.size + 1


class Kernel(Struct):
    """A law of the atoms and of a row given its atom.

    A block holds rows column by column, so that loops over it vectorise. The length of `out` or
    `labels` says how many of its rows count. The comment on each function names its arguments.
    """

    atom_size: int  # how many numbers a flat atom has
    # (atom, block, out): write each row's log density under the atom
    log_likelihood: Callable[[Floats, Matrix, Floats], None]
    # (atoms, labels, block, out): write each row's log density under the atom that its label picks
    log_likelihood_each: Callable[[Matrix, Labels, Matrix, Floats], None]
    # (rng, statistics, atom): draw from the posterior, or from the base if the statistics are all 0
    draw_atom: Callable[[Random, Floats, Floats], None]

    # A conjugate kernel sums up rows in statistics that add. The first one is the count.
    conjugate: bool
    statistics_size: int
    # (block, labels, statistics): add each row to the statistics that its label picks
    accumulate: Callable[[Matrix, Labels, Matrix], None]
    # (statistics): return the log marginal likelihood of the rows that they sum up. They may be
    # scaled down, as if each row counted for a fraction
    log_marginal: Callable[[Floats], float]
    # (statistics, block, out): write each row's log predictive density, given the statistics
    log_predictive: Callable[[Floats, Matrix, Floats], None]
    # The same for proposals. It may be rough.
    log_affinity: Callable[[Floats, Matrix, Floats], None]
    one_row: Matrix  # scratch: a block for a single row

    # The rest of a conjugate kernel is compiled only if a move asks for it, through `require`.
    learns: bool  # whether it has learned hyperparameters
    # (rng, statistics, scratch in the atoms' shape): update them, with the atoms integrated out
    learn: Callable[[Random, Matrix, Matrix], None]
    # For the collapsed scan, the kernel holds a digest of each slot's rows. `known` is a row with
    # NaN in its gaps, which may lie only in the first so many columns. With 0 there is no scan.
    scanned_columns: int
    # Whether the scan takes gaps as they were drawn, since cells that it ignores depend on them.
    holds_gaps: bool
    # (statistics, slot): make the slot's digest afresh
    digest: Callable[[Floats, int], None]
    # (row, slot, 1 or -1): add a row or take it out. False if too many digits were lost
    redigest: Callable[[Floats, int, float], bool]
    # (known, own, out): add to each slot's entry the row's log density given the other rows there,
    # up to a constant. `out` is `padded`. False if its own slot's entry has lost too many digits
    weigh_row: Callable[[Floats, int, Floats], bool]
    # (rng, known, slot, row): draw its gaps, given the rows of a slot that it is not in
    draw_gaps: Callable[[Random, Floats, int, Floats], None]
    # (atoms, block, size, out): write log densities as atom by row, with NaN cells integrated out
    log_observed: Callable[[Matrix, Matrix, int, Matrix], None]
    # (rng, atoms, labels, lower, upper, rows): redraw the cells whose bounds differ. Those with no
    # bound at all come first, and owe nothing to their old values.
    complete: Callable[[Random, Matrix, Labels, Matrix, Matrix, Matrix], None]
    # The same, where cells have no bound or are exact. It must change nothing that rows share.
    draw_open: Callable[[Random, Matrix, Labels, Matrix, Matrix, Matrix], None]
    # A kernel that ties a row's cells to each other, or has parameters that clusters share, keeps
    # derived cells beside the data. `complete` then updates all those, and always runs.
    restates: bool
    # (rng, atoms, labels, upper, rows): put the unknown cells in a form whose law is the same in
    # every cluster. Rows may then change cluster, and `complete` must follow.
    restate: Callable[[Random, Matrix, Labels, Matrix, Matrix], None]

    # A kernel may leave a factor out of each row's density, if it is the same in every cluster. It
    # must then do so in all functions but `log_observed`, which the deviance needs.
    has_common_factor: bool
    # The moves may then have use for only some cells of a row. If this is empty, they take all.
    cells_in_use: Ints
    work_per_row: float  # what a row's other cells cost in a sweep, in the units of `work_of`
    learns_from_rows: bool  # whether it has parameters that the statistics say nothing of
    # (rng, rows): update those parameters. The rows are complete.
    learn_from_rows: Callable[[Random, Matrix], None]

    # A kernel on units holds their rows. This is what those cost for each, as in `work_per_row`.
    work_per_unit: float
    further_rows: float  # how many rows beyond the first every move goes through for each unit

    # A kernel that is not conjugate moves its atoms in unconstrained coordinates.
    free_size: int  # how many of those an atom has
    normalised: bool  # whether the density below can be trusted to integrate to 1
    # (atoms, steps, moved, free): fills `free` with each moved atom's coordinates and, last, their
    # log density under the base
    displace: Callable[[Matrix, Matrix, Matrix, Matrix], None]

    _on_demand: dict[str, Callable[..., object]]  # what `require` may compile, by field
    _scratch: ClassVar[tuple[str, ...]] = ("one_row",)

    def __init__(self, **fields: Any) -> None:
        fields.setdefault("cells_in_use", np.empty(0, np.int64))
        super().__init__(**fields)

    def nested(self) -> list["Kernel"]:
        """Return this kernel, and all that it is made of."""
        return [self]

    def family(self) -> "Kernel":
        """Return the kernel that has the hyperparameters."""
        return self

    def held_cells(self) -> Matrix | None:
        """Return any rows that it holds whose drawn cells are part of the chain's state."""
        return None

    def holds_rounded_cells(self) -> bool:
        """Return whether some held cells are rounded, and so cannot be drawn afresh in one step."""
        return False

    def follow_cells(self) -> None:
        """Derive again what depends on the held cells, after they have been written over."""

    def numbers_of_a_cluster(self) -> int:
        """Return how many of an atom's numbers are its cluster's own, as things stand."""
        return self.atom_size

    def shares_parameters(self) -> bool:
        """Return whether a row's density depends on something that moves, beside its atom."""
        return self.restates or self.has_common_factor

    def require(self, *names: str) -> None:
        """Compile the functions with these names from `_on_demand`, and fill in their fields."""
        # `complete` serves as `draw_open`, unless the family offers another.
        offered = {"draw_open": self._on_demand.get("complete"), **self._on_demand}
        self.set(**{name: offered[name] for name in names})

    def offer(self, **functions: Callable[..., object]) -> None:
        """Add functions that `require` may compile, or replace some."""
        self._on_demand |= functions

    def make_room(self, slots: int) -> None:
        """Size any scratch that has an entry for each slot."""

    def make_conjugate(self, row_size: int, **fields: Any) -> None:
        """Mark the kernel as conjugate, for rows of `row_size` cells, and assign these fields.

        It also gets the usual `log_likelihood_each` and `log_affinity`.
        """
        self.conjugate = True
        self.one_row = np.zeros((row_size, WIDE))
        self.set(**fields)
        self.set(log_likelihood_each=_one_row_at_a_time, log_affinity=_exact_affinity)


@compiled
def _one_row_at_a_time(
    kernel: Kernel, atoms: Matrix, labels: Labels, block: Matrix, out: Floats
) -> None:
    """Serve as `log_likelihood_each`, by calling `log_likelihood` on a block of each row alone."""
    for b in range(len(out)):
        for column in range(len(block)):
            kernel.one_row[column, 0] = block[column, b]
        kernel.log_likelihood(atoms[labels[b]], kernel.one_row, out[b : b + 1])


@compiled
def _exact_affinity(kernel: Kernel, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Serve as `log_affinity`, with the exact predictive density."""
    kernel.log_predictive(statistics, block, out)


@compiled
def keep_count(prior: Prior, rng: Random, clusters: Clusters) -> None:
    """Do nothing, as `draw_count` must if m is fixed."""


@compiled
def always_confirm(prior: Prior, rng: Random, current: Clusters, proposal: Clusters) -> bool:
    """Return true, as `confirm` must if `log_evidence` is exact."""
    return True
