"""Which moves make a sweep, and how many sweeps make a draw."""

from collections.abc import Callable

from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.birth_death import BirthDeath
from pymc_oas.engine.moves.block_allocation import BlockAllocation
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.moves.completion import Completion
from pymc_oas.engine.moves.indexes import PermuteIndexes, SwapWithUnoccupied
from pymc_oas.engine.moves.learning import LearnKernel, LearnPrior
from pymc_oas.engine.moves.marginal import MarginalAllocation
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.peel import Peel
from pymc_oas.engine.moves.reindex import Reindex
from pymc_oas.engine.moves.slice import SliceAllocation
from pymc_oas.engine.moves.split_merge import SplitMerge
from pymc_oas.engine.moves.split_merge_atoms import SplitMergeWithAtoms
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.state import Chain, Move

# From this many rows, most are allocated in a block, which threads can share.
LARGE = 50_000
# From this many, clusters outlive the moves of single rows, and need moves of their own.
MANY = 5000


def completion(chain: Chain, share: float = 1.0) -> list[Move]:
    """Update the cells that are missing or rounded. The weights and atoms must be current."""
    return [Completion(chain, share)] if chain.incomplete else []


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


def _split_merges(chain: Chain, k: float) -> int:
    """Attempts per sweep, which take about two thirds of its time unless n is large.

    With more rows the allocation does less for k. With very many, an attempt costs a whole pass.
    """
    if not chain.kernel.conjugate:
        return 4 if chain.kernel.normalised else 0
    if chain.n >= LARGE:
        return 6 if _is_wide(chain) else 2
    if chain.n >= MANY:
        return 10 + round(min(k, 50)) * _is_wide(chain)
    attempts = max(4, min(round(0.85 * chain.n**0.5), 30) - 2 * chain.prior.indexed)
    return max(attempts, round(5 * min(k, 50))) if _is_wide(chain) else attempts


def _is_wide(chain: Chain) -> bool:
    """Whether the atoms have so many numbers that rows stick to them, and k has many modes."""
    return chain.kernel.conjugate and chain.kernel.atom_size > 6


def _scan_pays(chain: Chain) -> bool:
    """Large clusters pin their atoms down, so that integrating those out gains nothing."""
    few_rows = chain.n < min(20 * chain.kernel.atom_size, LARGE)
    return _is_wide(chain) and few_rows and chain.kernel.digest_size > 0


def auto(chain: Chain, k: float = 0, tuning: bool = False) -> list[Move]:
    """Allocation, then moves of whole clusters, set up for about k of them."""
    moves: list[Move] = [UnrestrictedAllocation(chain)]
    if chain.n >= LARGE:
        moves = [BlockAllocation(chain), UnrestrictedAllocation(chain, share=1 / 8)]
    elif _scan_pays(chain):
        moves = [Summarise(chain), CollapsedAllocation(chain)]
    # Tuning follows a grown start, and need only keep up. Its sweeps would take half the time.
    effort = 0.25 if tuning and chain.n >= LARGE else 1.0
    has_many = chain.kernel.conjugate and chain.n >= MANY
    if chain.prior.indexed:
        moves.append(SwapWithUnoccupied(chain))
    elif has_many:
        # The scan leaves no atoms, which a birth or a death needs.
        atoms = [Summarise(chain), DrawAtoms(chain)] * _scan_pays(chain)
        moves += [*atoms, BirthDeath(chain, 6, chance=effort * (0.6 if chain.n >= LARGE else 1))]
    if chain.kernel.conjugate:
        moves += [
            Summarise(chain),
            SplitMerge(chain, _split_merges(chain, k), careful=_is_wide(chain)),
        ]
    else:
        moves.append(SplitMergeWithAtoms(chain, _split_merges(chain, k)))
    if has_many:
        moves.append(Peel(chain, round(effort * max(18, min(k, 50) * _is_wide(chain)))))
    if chain.prior.indexed:
        moves.append(Reindex(chain, attempts=3))
    moves += [*prior_learning(chain), DrawCountAndWeights(chain)]
    moves += _conjugate_atoms(chain) if chain.kernel.conjugate else [MoveAtoms(chain)]
    return [*moves, *completion(chain, 1 / 8 if chain.n >= LARGE else 1)]


METHODS: dict[str, Callable[[Chain], list[Move]]] = {
    "auto": auto,
    "ordered": ordered,
    "marginal": marginal,
    "slice": slice_efficient,
}
