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
# An atom of more numbers than this is wide: rows stick to it, and k has many modes.
WIDEST_NARROW_ATOM = 6

# The allocation.
_FEW_ROWS_PER_NUMBER = 20  # of a wide atom. With fewer, it pays to integrate the atoms out
# Of very many rows, only this share is allocated one by one in a sweep, with narrow or wide atoms.
_SHARE_SINGLY = 1 / 8
_SHARE_SINGLY_IF_WIDE = 1 / 32
_SHARE_COMPLETED = 1 / 8  # of very many rows, that pick a cluster by their known cells in a sweep
_MOST_MASSES = 2**25  # rows times slots, that a block allocation may keep in memory

# Attempts in a sweep, at moves of whole clusters.
_FEWEST_SPLITS = 4
_SPLITS_PER_ROOT = 0.85  # times the square root of n, below `MANY` rows,
_MOST_SPLITS_BY_ROWS = 30  # up to this many
_SPLITS_SPARED_IF_INDEXED = 2  # taken off that number, under an indexed prior
_SPLITS_PER_WIDE_CLUSTER = 3  # below `MANY` rows
_SPLITS_IF_MANY = 10
_SPLITS_IF_VERY_MANY = 2
_SPLITS_IF_VERY_MANY_AND_WIDE = 6
_MOST_CLUSTERS_COUNTED = 50  # more clusters than this earn no more attempts
_REGROUPINGS = 2
_REINDEXINGS = 3
_BIRTHS_AND_DEATHS = 6
_FEWEST_PEELS = 18

# With very many rows, births and deaths run only in this share of the sweeps.
_CHANCE_OF_BIRTHS = 0.6
_CHANCE_OF_BIRTHS_IF_WIDE = 0.1
# Tuning then follows a grown start, and need only keep up. Full sweeps would take half the time.
_EFFORT_IN_TUNING = 0.25

# A kernel's work on whole rows gets about this share of a sweep, but runs at least so often.
_SHARE_FOR_ROWS = 0.25
_LEAST_CHANCE = 0.3

# The terms of `work_of`.
_OVERHEAD_OF_A_SWEEP = 4000  # as so many more pairs of a row and a cluster
_OVERHEAD_OF_A_PAIR = 60  # as so many more numbers in the atom
_WORK_PER_WIDE_CELL = 150


def completion(chain: Chain, share: float = 1.0) -> list[Move]:
    """Return the moves that update the cells that are missing or rounded.

    The weights and atoms must be current. If there are gaps, this share of the rows first pick a
    cluster by their known cells.
    """
    moves: list[Move] = [MoveTiedRows(chain)] if chain.has_ties else []
    if chain.incomplete:
        moves.append(Completion(chain, share))
    if chain.kernel.learns_from_rows:
        moves.append(LearnFromRows(chain))
    return moves


def _conjugate_atoms(chain: Chain) -> list[Move]:
    """Return the moves that draw a kernel's hyperparameters and atoms from current statistics."""
    return [LearnKernel(chain), DrawAtoms(chain)] if chain.kernel.learns else [DrawAtoms(chain)]


def atom_moves(chain: Chain) -> list[Move]:
    """Return the moves that update the occupied atoms, and what the kernel learns."""
    if not chain.kernel.conjugate:
        return [MoveAtoms(chain)]
    return [Summarise(chain), *_conjugate_atoms(chain)]


def prior_learning(chain: Chain) -> list[Move]:
    """Return the moves that update what the prior learns. The weights must be drawn next."""
    return [LearnPrior(chain)] if chain.prior.learns else []


def index_moves(chain: Chain) -> list[Move]:
    """Return the paper's updates of the indexes alpha, if the prior has them."""
    return [PermuteIndexes(chain), SwapWithUnoccupied(chain)] if chain.prior.indexed else []


def parameters(chain: Chain) -> list[Move]:
    """Return the moves that update all but the partition and the indexes."""
    weights = [*prior_learning(chain), DrawCountAndWeights(chain)]
    return [*weights, *atom_moves(chain), *completion(chain)]


def ordered(chain: Chain, shuffle: bool = True) -> list[Move]:
    """Return a sweep of the paper's sampler."""
    return [OrderedAllocation(chain, shuffle), *index_moves(chain), *parameters(chain)]


def marginal(chain: Chain) -> list[Move]:
    """Return a sweep of Neal's Algorithm 8. The weights are drawn only for the trace."""
    return [MarginalAllocation(chain), *parameters(chain)]


def slice_efficient(chain: Chain) -> list[Move]:
    """Return a sweep of the slice sampler."""
    return [SliceAllocation(chain), *parameters(chain)]


def _weighs_very_many(chain: Chain) -> bool:
    """Return whether a pass over the chain's rows, or over those of its units, is long."""
    return chain.n >= MANY and chain.n * (1 + chain.kernel.further_rows) >= LARGE


def _split_merges(chain: Chain, k: float) -> int:
    """Return how many splits and merges to attempt in a sweep, for about k clusters.

    They take about half of its time unless n is large. With more rows the allocation does less
    for k. With very many, an attempt costs a whole pass.
    """
    if not chain.kernel.conjugate:
        return _FEWEST_SPLITS if chain.kernel.normalised else 0
    wide = is_wide(chain)
    if _weighs_very_many(chain):
        return _SPLITS_IF_VERY_MANY_AND_WIDE if wide else _SPLITS_IF_VERY_MANY
    clusters = min(k, _MOST_CLUSTERS_COUNTED)
    if chain.n >= MANY:
        return _SPLITS_IF_MANY + round(clusters) if wide else _SPLITS_IF_MANY
    attempts = min(round(_SPLITS_PER_ROOT * chain.n**0.5), _MOST_SPLITS_BY_ROWS)
    if chain.prior.indexed:
        attempts -= _SPLITS_SPARED_IF_INDEXED
    if wide:
        attempts = max(attempts, round(_SPLITS_PER_WIDE_CLUSTER * clusters))
    return max(attempts, _FEWEST_SPLITS)


def is_wide(chain: Chain) -> bool:
    """Return whether the kernel is conjugate, with atoms so large that rows stick to them."""
    return chain.kernel.conjugate and chain.kernel.atom_size > WIDEST_NARROW_ATOM


def work_of(chain: Chain, k: float) -> float:
    """Return the cost of a sweep of `auto` with k clusters, within a factor of two.

    Three million units take a millisecond.
    """
    kernel = chain.kernel
    per_row = kernel.work_per_row
    if is_wide(chain):
        cells = len(kernel.cells_in_use) or chain.rows.shape[1]
        per_row += _WORK_PER_WIDE_CELL * cells
    per_row += sum(part.work_per_unit for part in kernel.nested())
    pairs = chain.n * k + _OVERHEAD_OF_A_SWEEP
    return pairs * (kernel.atom_size + _OVERHEAD_OF_A_PAIR) + chain.n * per_row


def _share_to_scan(chain: Chain) -> float:
    """Return the share of the rows that the collapsed scan allocates in a sweep, which may be 0.

    Large clusters pin their atoms down, so that only integrating out gaps gains anything.
    """
    if not chain.kernel.scanned_columns or chain.n >= LARGE:
        return 0.0
    has_few_rows = is_wide(chain) and chain.n < _FEW_ROWS_PER_NUMBER * chain.kernel.atom_size
    if has_few_rows:
        return 1.0
    return 0.5 if chain.has_gaps and not chain.kernel.holds_gaps else 0.0


def _allocation(chain: Chain) -> list[Move]:
    """Return the moves that allocate rows one by one."""
    if chain.n >= LARGE:
        share = _SHARE_SINGLY_IF_WIDE if is_wide(chain) else _SHARE_SINGLY
        return [UnrestrictedAllocation(chain, share=share)]
    share = _share_to_scan(chain)
    if share > 0:
        return [Summarise(chain), CollapsedAllocation(chain, share)]
    return [UnrestrictedAllocation(chain)]


def has_fixed_count(chain: Chain) -> bool:
    """Return whether the prior has a finite number of components, which never changes."""
    return chain.prior.draw_count is keep_count and chain.clusters.m < math.inf


def _splits(chain: Chain, k: float, eagerness: float) -> list[Move]:
    """Return the moves that split, merge and regroup the clusters of a conjugate kernel."""
    wide = is_wide(chain)
    moves = [Summarise(chain), SplitMerge(chain, _split_merges(chain, k), wide, eagerness)]
    if has_fixed_count(chain) and chain.clusters.m >= FEWEST_CLUSTERS:
        moves.append(Regroup(chain, _REGROUPINGS, wide))
    return moves


def _births_and_deaths(chain: Chain, effort: float) -> list[Move]:
    """Return the moves that add and remove whole clusters. `effort` scales how often they run."""
    moves: list[Move] = []
    if _share_to_scan(chain):
        # The scan leaves no atoms, which a birth or a death needs.
        moves += [Summarise(chain), DrawAtoms(chain)]
    if not _weighs_very_many(chain):
        chance = 1.0
    elif is_wide(chain):
        chance = _CHANCE_OF_BIRTHS_IF_WIDE
    else:
        chance = _CHANCE_OF_BIRTHS
    return [*moves, BirthDeath(chain, _BIRTHS_AND_DEATHS, chance=effort * chance)]


def _whole_clusters(chain: Chain, k: float, tuning: bool, eagerness: float) -> list[Move]:
    """Return the moves that change whole clusters, set up for about k of them."""
    moves: list[Move] = [SwapWithUnoccupied(chain)] if chain.prior.indexed else []
    if not chain.kernel.conjugate:
        return [*moves, SplitMergeWithAtoms(chain, _split_merges(chain, k))]
    splits = _splits(chain, k, eagerness)
    if chain.n < MANY:
        return moves + splits
    effort = _EFFORT_IN_TUNING if tuning and _weighs_very_many(chain) else 1.0
    if not chain.prior.indexed:
        moves += _births_and_deaths(chain, effort)
    peels: float = _FEWEST_PEELS
    if is_wide(chain):
        peels = max(peels, min(k, _MOST_CLUSTERS_COUNTED))
    return [*moves, *splits, Peel(chain, round(effort * peels))]


def _share_to_complete(chain: Chain) -> float:
    """Return the share of the rows that pick a cluster by their known cells, in `completion`."""
    kernel = chain.kernel
    if chain.n >= LARGE:
        return _SHARE_COMPLETED
    if _share_to_scan(chain):
        # The scan lets rows with gaps move, unless it holds them, or labels that shift numbers.
        return 0.5 if kernel.restates or kernel.holds_gaps else 0.0
    # Among many rows, few at a time need their latent cells integrated out.
    return 0.5 if kernel.holds_gaps and chain.n >= MANY else 1.0


def _cells(chain: Chain, tuning: bool) -> list[Move]:
    """Return the moves for what `_allocation` leaves: unknown cells, and most of very many rows."""
    moves = completion(chain, _share_to_complete(chain))
    if chain.n >= LARGE:
        kernel = chain.kernel
        has_room = chain.n * chain.slots <= _MOST_MASSES
        is_whole = not (chain.has_gaps or kernel.restates or kernel.has_common_factor)
        keeps_masses = is_wide(chain) and has_room and is_whole and not tuning
        moves.append(BlockAllocation(chain, keeps_masses))
    return moves


def _chance_of_cells(chain: Chain, k: float) -> float:
    """Return the chance that a sweep runs the moves of `_cells`. From 1 up, it always does.

    Many columns pin their few directions down, so the partition is what needs the time.
    """
    on_rows = chain.n * chain.kernel.work_per_row
    # Under effects, the deviance needs the cells that the last move leaves.
    if not on_rows or chain.n >= LARGE or chain.kernel.restates:
        return 1.0
    return max(_SHARE_FOR_ROWS * work_of(chain, k) / on_rows, _LEAST_CHANCE)


def auto(chain: Chain, k: float = 0, tuning: bool = False, eagerness: float = 0) -> list[Move]:
    """Return the default sweep: the allocation, moves of whole clusters, and then the parameters.

    It is set up for about k clusters. While `tuning`, a sweep of very many rows does less.
    `eagerness` favours splits, and is only for a start, since the moves are then not exact.
    """
    moves = [*_allocation(chain), *_whole_clusters(chain, k, tuning, eagerness)]
    if chain.prior.indexed:
        moves.append(Reindex(chain, attempts=_REINDEXINGS))
    moves += [*prior_learning(chain), DrawCountAndWeights(chain)]
    if is_wide(chain) and chain.kernel.learns:
        # The hyperparameters hold k back and cost little, so they get a second update.
        moves.append(LearnKernel(chain))
    if chain.kernel.conjugate:
        moves += _conjugate_atoms(chain)
    else:
        moves.append(MoveAtoms(chain))
    cells = _cells(chain, tuning)
    chance = _chance_of_cells(chain, k)
    if chance < 1:
        cells = [Sometimes(chain, cells, chance)]
    return moves + cells


METHODS: dict[str, Callable[[Chain], list[Move]]] = {
    "auto": auto,
    "ordered": ordered,
    "marginal": marginal,
    "slice": slice_efficient,
}
