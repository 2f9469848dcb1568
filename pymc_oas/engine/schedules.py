"""Which moves make a sweep, and how many sweeps make a draw."""

from pymc_oas.engine.atoms import draw_atoms, summarise
from pymc_oas.engine.block_allocation import allocate_in_block
from pymc_oas.engine.indexes import permute_indexes, swap_with_unoccupied
from pymc_oas.engine.marginal import allocate_marginally
from pymc_oas.engine.metropolis import move_atoms
from pymc_oas.engine.ordered import allocate_in_order
from pymc_oas.engine.reindex import reindex
from pymc_oas.engine.slice import allocate_by_slices
from pymc_oas.engine.split_merge import split_merge
from pymc_oas.engine.split_merge_atoms import split_merge_with_atoms
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.unrestricted import allocate_unrestricted
from pymc_oas.engine.weights import draw_count_and_weights

# From this many rows, most are allocated in a block, which threads can share.
LARGE = 50_000


def atom_moves(chain: Chain) -> list[Move]:
    """Update the occupied atoms."""
    return [summarise, draw_atoms] if chain.kernel.conjugate else [move_atoms]


def index_moves(chain: Chain) -> list[Move]:
    """The paper's updates of alpha."""
    return [permute_indexes, swap_with_unoccupied] if chain.prior.indexed else []


def ordered(chain: Chain) -> list[Move]:
    """The paper's sampler."""
    return [allocate_in_order, *index_moves(chain), draw_count_and_weights, *atom_moves(chain)]


def marginal(chain: Chain) -> list[Move]:
    """Algorithm 8. It has no use for the weights, which are drawn for the trace."""
    return [allocate_marginally, draw_count_and_weights, *atom_moves(chain)]


def slice_efficient(chain: Chain) -> list[Move]:
    """The slice sampler."""
    return [allocate_by_slices, draw_count_and_weights, *atom_moves(chain)]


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
    allocation: list[Move] = [allocate_unrestricted]
    if chain.n >= LARGE:
        allocation.insert(0, allocate_in_block)
        chain.window = -(-chain.n // (8 * chain.block_rows))
    chain.set(split_merges=_split_merges(chain), index_moves=3)
    indexes = [swap_with_unoccupied] if chain.prior.indexed else []
    collapsed = [reindex] if chain.prior.indexed else []
    if chain.kernel.conjugate:
        rest = [summarise, split_merge, *collapsed, draw_count_and_weights, draw_atoms]
    else:
        rest = [split_merge_with_atoms, *collapsed, draw_count_and_weights, move_atoms]
    return [*allocation, *indexes, *rest]


METHODS = {"auto": auto, "ordered": ordered, "marginal": marginal, "slice": slice_efficient}


def most_sweeps(chain: Chain) -> int:
    """With this many, the rest of a draw is the smaller part: PyMC's loop, and any other step."""
    return max(1, min(10, 1000 // chain.n))


def best_sweeps(chain: Chain, tau: float) -> int:
    """For a default sweep at which k has this IAT, where PyMC's loop is the only other cost.

    A draw of s sweeps is worth tanh(s / 2 tau) independent ones, and the loop costs about as much
    as 1.4 sweeps. This is near the best s.
    """
    return min(max(round(2 * tau ** (2 / 3)), 2), most_sweeps(chain))
