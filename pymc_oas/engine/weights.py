"""The updates of the weights and of m. The prior knows their conditional laws."""

from pymc_oas.engine.native import compiled
from pymc_oas.engine.state import Chain


@compiled
def draw_weights(chain: Chain) -> None:
    """Update the occupied weights and the leftover mass."""
    chain.prior.draw_weights(chain.rng, chain.clusters)


@compiled
def draw_count_and_weights(chain: Chain) -> None:
    """Update m with the weights integrated out, then the weights given m."""
    chain.prior.draw_count(chain.rng, chain.clusters)
    chain.prior.draw_weights(chain.rng, chain.clusters)
