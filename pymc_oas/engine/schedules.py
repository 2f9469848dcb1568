"""Which moves make a sweep, and how many sweeps make a draw."""

import math
from collections.abc import Callable

from pymc_oas.engine.interfaces import keep_count
from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.birth_death import BirthDeath
from pymc_oas.engine.moves.block_allocation import BlockAllocation
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.moves.completion import Completion
from pymc_oas.engine.moves.indexes import PermuteIndexes, SwapWithUnoccupied
from pymc_oas.engine.moves.learning import LearnFromRows, LearnKernel, LearnPrior
from pymc_oas.engine.moves.marginal import MarginalAllocation
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.peel import Peel
from pymc_oas.engine.moves.regroup import FEWEST_CLUSTERS, Regroup
from pymc_oas.engine.moves.reindex import Reindex
from pymc_oas.engine.moves.slice import SliceAllocation
from pymc_oas.engine.moves.sometimes import Sometimes
from pymc_oas.engine.moves.split_merge import SplitMerge
from pymc_oas.engine.moves.split_merge_atoms import SplitMergeWithAtoms
from pymc_oas.engine.moves.tied_rows import MoveTiedRows
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.state import Chain, Move

# From this many rows, most are allocated in a block, which threads can share.
LARGE = 50_000
# From this many, clusters outlive the moves of single rows, and need moves of their own.
MANY = 5000
WIDEST_NARROW_ATOM = 6  # numbers
_MOST_MASSES = 2**25
_REGROUPINGS = 2  # attempts in a sweep
# A kernel's work on whole rows gets about this share of a sweep, but runs at least so often.
_SHARE_FOR_ROWS = 0.25
_LEAST_CHANCE = 0.3


def completion(chain: Chain, share: float = 1.0) -> list[Move]:
    """Update the cells that are missing or rounded. The weights and atoms must be current."""
    moves: list[Move] = [MoveTiedRows(chain)] if chain.has_ties else []
    if chain.incomplete:
        moves.append(Completion(chain, share))
    if chain.kernel.learns_from_rows:
        moves.append(LearnFromRows(chain))
    return moves


def _conjugate_atoms(chain: Chain) -> list[Move]:
    return [LearnKernel(chain), DrawAtoms(chain)] if chain.kernel.learns else [DrawAtoms(chain)]


def atom_moves(chain: Chain) -> list[Move]:
    """Update the occupied atoms, and what the kernel learns."""
    if not chain.kernel.conjugate:
        return [MoveAtoms(chain)]
    return [Summarise(chain), *_conjugate_atoms(chain)]


def prior_learning(chain: Chain) -> list[Move]:
    """Update what the prior learns. The weights must be drawn next."""
    return [LearnPrior(chain)] if chain.prior.learns else []


def index_moves(chain: Chain) -> list[Move]:
    """The paper's updates of alpha."""
    return [PermuteIndexes(chain), SwapWithUnoccupied(chain)] if chain.prior.indexed else []


def parameters(chain: Chain) -> list[Move]:
    """Update all but the partition and the indexes."""
    weights = [*prior_learning(chain), DrawCountAndWeights(chain)]
    return [*weights, *atom_moves(chain), *completion(chain)]


def ordered(chain: Chain, shuffle: bool = True) -> list[Move]:
    """The paper's sampler."""
    return [OrderedAllocation(chain, shuffle), *index_moves(chain), *parameters(chain)]


def marginal(chain: Chain) -> list[Move]:
    """Algorithm 8. It has no use for the weights, which are drawn for the trace."""
    return [MarginalAllocation(chain), *parameters(chain)]


def slice_efficient(chain: Chain) -> list[Move]:
    """The slice sampler."""
    return [SliceAllocation(chain), *parameters(chain)]


def _weighs_very_many(chain: Chain) -> bool:
    """Whether a pass over the chain's rows, or over those of its units, is long."""
    return chain.n >= MANY and chain.n * (1 + chain.kernel.further_rows) >= LARGE


def _split_merges(chain: Chain, k: float) -> int:
    """Attempts per sweep, which take about half of its time unless n is large.

    With more rows the allocation does less for k. With very many, an attempt costs a whole pass.
    """
    if not chain.kernel.conjugate:
        return 4 if chain.kernel.normalised else 0
    if _weighs_very_many(chain):
        return 6 if is_wide(chain) else 2
    if chain.n >= MANY:
        return 10 + round(min(k, 50)) * is_wide(chain)
    attempts = max(4, min(round(0.85 * chain.n**0.5), 30) - 2 * chain.prior.indexed)
    return max(attempts, round(3 * min(k, 50))) if is_wide(chain) else attempts


def is_wide(chain: Chain) -> bool:
    """Whether the atoms have so many numbers that rows stick to them, and k has many modes."""
    return chain.kernel.conjugate and chain.kernel.atom_size > WIDEST_NARROW_ATOM


def work_of(chain: Chain, k: float) -> float:
    """The cost of a sweep of `auto`, within a factor of two. Three million take a millisecond."""
    kernel = chain.kernel
    cells = len(kernel.cells_in_use) or chain.rows.shape[1]
    per_row = kernel.work_per_row + (150 * cells if is_wide(chain) else 0)
    per_row += sum(part.work_per_unit for part in kernel.nested())
    return (chain.n * k + 4000) * (kernel.atom_size + 60) + chain.n * per_row


def _share_to_scan(chain: Chain) -> float:
    """Large clusters pin their atoms down, so that only integrating out gaps gains anything."""
    if not chain.kernel.scanned_columns or chain.n >= LARGE:
        return 0.0
    has_few_rows = is_wide(chain) and chain.n < 20 * chain.kernel.atom_size
    if has_few_rows:
        return 1.0
    return 0.5 if chain.has_gaps and not chain.kernel.holds_gaps else 0.0


def _allocation(chain: Chain) -> list[Move]:
    if chain.n >= LARGE:
        return [UnrestrictedAllocation(chain, share=1 / 32 if is_wide(chain) else 1 / 8)]
    if share := _share_to_scan(chain):
        return [Summarise(chain), CollapsedAllocation(chain, share)]
    return [UnrestrictedAllocation(chain)]


def has_fixed_count(chain: Chain) -> bool:
    """Return whether the prior has a finite number of components, which never changes."""
    return chain.prior.draw_count is keep_count and chain.clusters.m < math.inf


def _whole_clusters(chain: Chain, k: float, tuning: bool, eagerness: float) -> list[Move]:
    moves: list[Move] = [SwapWithUnoccupied(chain)] if chain.prior.indexed else []
    if not chain.kernel.conjugate:
        return [*moves, SplitMergeWithAtoms(chain, _split_merges(chain, k))]
    wide = is_wide(chain)
    is_large = _weighs_very_many(chain)
    splits = [Summarise(chain), SplitMerge(chain, _split_merges(chain, k), wide, eagerness)]
    if has_fixed_count(chain) and chain.clusters.m >= FEWEST_CLUSTERS:
        splits.append(Regroup(chain, _REGROUPINGS, wide))
    if chain.n < MANY:
        return moves + splits
    # Tuning follows a grown start, and need only keep up. Its sweeps would take half the time.
    effort = 0.25 if tuning and is_large else 1.0
    if not chain.prior.indexed:
        # The scan leaves no atoms, which a birth or a death needs.
        moves += [Summarise(chain), DrawAtoms(chain)] if _share_to_scan(chain) else []
        chance = (0.1 if wide else 0.6) if is_large else 1.0
        moves.append(BirthDeath(chain, 6, chance=effort * chance))
    peels = max(18, min(k, 50) * wide)
    return [*moves, *splits, Peel(chain, round(effort * peels))]


def _cells(chain: Chain, tuning: bool) -> list[Move]:
    """What `_allocation` leaves of the rows' own variables."""
    kernel = chain.kernel
    if chain.n < LARGE:
        if not _share_to_scan(chain):
            # Among many rows, few at a time need their latent cells integrated out.
            return completion(chain, 0.5 if kernel.holds_gaps and chain.n >= MANY else 1.0)
        # The scan lets rows with gaps move, unless it holds them, or labels that shift numbers.
        return completion(chain, 0.5 if kernel.restates or kernel.holds_gaps else 0.0)
    has_room = chain.n * chain.slots <= _MOST_MASSES
    is_whole = not (chain.has_gaps or kernel.restates or kernel.has_common_factor)
    keeps = is_wide(chain) and has_room and is_whole and not tuning
    return [*completion(chain, 1 / 8), BlockAllocation(chain, keeps)]


def _chance_of_cells(chain: Chain, k: float) -> float:
    """Many columns pin their few directions down, so the partition is what needs the time."""
    on_rows = chain.n * chain.kernel.work_per_row
    # Under effects, the deviance needs the cells that the last move leaves.
    if not on_rows or chain.n >= LARGE or chain.kernel.restates:
        return 1.0
    return max(_SHARE_FOR_ROWS * work_of(chain, k) / on_rows, _LEAST_CHANCE)


def auto(chain: Chain, k: float = 0, tuning: bool = False, eagerness: float = 0) -> list[Move]:
    """Allocation, then moves of whole clusters, set up for about k of them."""
    moves = [*_allocation(chain), *_whole_clusters(chain, k, tuning, eagerness)]
    moves += [Reindex(chain, attempts=3)] if chain.prior.indexed else []
    moves += [*prior_learning(chain), DrawCountAndWeights(chain)]
    # The hyperparameters hold k back, and cost little.
    moves += [LearnKernel(chain)] if is_wide(chain) and chain.kernel.learns else []
    moves += _conjugate_atoms(chain) if chain.kernel.conjugate else [MoveAtoms(chain)]
    cells = _cells(chain, tuning)
    if (chance := _chance_of_cells(chain, k)) < 1:
        cells = [Sometimes(chain, cells, chance)]
    return moves + cells


METHODS: dict[str, Callable[[Chain], list[Move]]] = {
    "auto": auto,
    "ordered": ordered,
    "marginal": marginal,
    "slice": slice_efficient,
}
