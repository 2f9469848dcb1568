"""The update of the atoms under a conjugate kernel."""

from pymc_oas.engine.blocks import tile_at
from pymc_oas.engine.numerics.special import fill
from pymc_oas.engine.runtime.native import compiled, vectorised
from pymc_oas.engine.state import Chain, Move


class Summarise(Move):
    """Compute every cluster's statistics from its rows."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=summarise)


class DrawAtoms(Move):
    """Draw each occupied atom from its posterior. The statistics must be current."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=draw_atoms)


@vectorised
def summarise(move: Move) -> None:
    """Sum up each cluster's rows in its statistics."""
    chain = move.chain
    for j in range(chain.clusters.k):
        fill(chain.statistics[j], 0.0)
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        chain.kernel.accumulate(block, chain.labels[start : start + size], chain.statistics)


@compiled
def draw_atoms(move: Move) -> None:
    """Draw each occupied atom given its cluster's statistics, which must be current."""
    chain = move.chain
    for j in range(chain.clusters.k):
        chain.kernel.draw_atom(chain.rng, chain.statistics[j], chain.atoms[j])
