"""The updates of the weights and of m. The prior knows their conditional laws."""

from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.state import Chain, Move


class DrawWeights(Move):
    """Update the occupied weights and the leftover mass."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=draw_weights)


class DrawCountAndWeights(Move):
    """Update m with the weights integrated out, then the weights given m."""

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=draw_count_and_weights)


@compiled
def draw_weights(move: Move) -> None:
    """Draw the weights, given the partition and m."""
    chain = move.chain
    chain.prior.draw_weights(chain.rng, chain.clusters)


@compiled
def draw_count_and_weights(move: Move) -> None:
    """Draw m, and then the weights, given the partition."""
    chain = move.chain
    chain.prior.draw_count(chain.rng, chain.clusters)
    chain.prior.draw_weights(chain.rng, chain.clusters)
