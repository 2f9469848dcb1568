"""The update of the atoms under a conjugate kernel."""

from pymc_oas.engine.blocks import tile_at
from pymc_oas.engine.native import compiled
from pymc_oas.engine.special import fill
from pymc_oas.engine.state import Chain


@compiled
def summarise(chain: Chain) -> None:
    """Compute every cluster's statistics from its rows."""
    for j in range(chain.clusters.k):
        fill(chain.statistics[j], 0.0)
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        chain.kernel.accumulate(block, chain.labels[start : start + size], chain.statistics)


@compiled
def draw_atoms(chain: Chain) -> None:
    """Draw each occupied atom from its posterior. The statistics must be current."""
    for j in range(chain.clusters.k):
        chain.kernel.draw_atom(chain.rng, chain.statistics[j], chain.atoms[j])
