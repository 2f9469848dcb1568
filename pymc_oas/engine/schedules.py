"""Which moves make a sweep, and how many sweeps make a draw."""

from collections.abc import Callable

from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.block_allocation import BlockAllocation
from pymc_oas.engine.moves.indexes import PermuteIndexes, SwapWithUnoccupied
from pymc_oas.engine.moves.marginal import MarginalAllocation
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.reindex import Reindex
from pymc_oas.engine.moves.slice import SliceAllocation
from pymc_oas.engine.moves.split_merge import SplitMerge
from pymc_oas.engine.moves.split_merge_atoms import SplitMergeWithAtoms
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.state import Chain, Move

# From this many rows, most are allocated in a block, which threads can share.
LARGE = 50_000


def atom_moves(chain: Chain) -> list[Move]:
    """Update the occupied atoms."""
    return [Summarise(chain), DrawAtoms(chain)] if chain.kernel.conjugate else [MoveAtoms(chain)]


def index_moves(chain: Chain) -> list[Move]:
    """The paper's updates of alpha."""
    return [PermuteIndexes(chain), SwapWithUnoccupied(chain)] if chain.prior.indexed else []


def _parameters(chain: Chain) -> list[Move]:
    return [DrawCountAndWeights(chain), *atom_moves(chain)]


def ordered(chain: Chain, shuffle: bool = True) -> list[Move]:
    """The paper's sampler."""
    return [OrderedAllocation(chain, shuffle), *index_moves(chain), *_parameters(chain)]


def marginal(chain: Chain) -> list[Move]:
    """Algorithm 8. It has no use for the weights, which are drawn for the trace."""
    return [MarginalAllocation(chain), *_parameters(chain)]


def slice_efficient(chain: Chain) -> list[Move]:
    """The slice sampler."""
    return [SliceAllocation(chain), *_parameters(chain)]


def _split_merges(chain: Chain) -> int:
    """Attempts per sweep, which take about two thirds of its time unless n is large.

    With more rows the allocation does less for k. With very many, an attempt costs a whole pass.
    """
    if not chain.kernel.conjugate:
        return 4 if chain.kernel.normalised else 0
    if chain.n >= LARGE:
        return 12 if chain.n < 6 * LARGE else 5
    return max(4, min(round(0.85 * chain.n**0.5), 30) - 2 * chain.prior.indexed)


def auto(chain: Chain) -> list[Move]:
    """Unrestricted allocation, then splits and merges with all that can be integrated out."""
    moves: list[Move] = [UnrestrictedAllocation(chain)]
    if chain.n >= LARGE:
        moves = [BlockAllocation(chain), UnrestrictedAllocation(chain, share=1 / 8)]
    if chain.prior.indexed:
        moves.append(SwapWithUnoccupied(chain))
    if chain.kernel.conjugate:
        moves += [Summarise(chain), SplitMerge(chain, _split_merges(chain))]
    else:
        moves.append(SplitMergeWithAtoms(chain, _split_merges(chain)))
    if chain.prior.indexed:
        moves.append(Reindex(chain, attempts=3))
    atoms = DrawAtoms(chain) if chain.kernel.conjugate else MoveAtoms(chain)
    return [*moves, DrawCountAndWeights(chain), atoms]


METHODS: dict[str, Callable[[Chain], list[Move]]] = {
    "auto": auto,
    "ordered": ordered,
    "marginal": marginal,
    "slice": slice_efficient,
}


def most_sweeps(chain: Chain) -> int:
    """With this many, the rest of a draw is the smaller part: PyMC's loop, and any other step."""
    return max(1, min(10, 1000 // chain.n))


def best_sweeps(chain: Chain, tau: float) -> int:
    """For a default sweep at which k has this IAT, where PyMC's loop is the only other cost.

    A draw of s sweeps is worth tanh(s / 2 tau) independent ones, and the loop costs about as much
    as 1.4 sweeps. This is near the best s.
    """
    return min(max(round(2 * tau ** (2 / 3)), 2), most_sweeps(chain))
