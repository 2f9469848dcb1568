"""Costly moves that need not be in every sweep."""

from collections.abc import Sequence

from pymc_oas.engine.numerics.draws import uniform
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.state import Chain, Move


class Sometimes(Move):
    """Run some moves with a fixed chance. Together they must leave the state whole."""

    moves: Schedule
    chance: float

    def __init__(self, chain: Chain, moves: Sequence[Move], chance: float) -> None:
        super().__init__(chain=chain, run=run_sometimes, chance=chance)
        self.moves = Schedule(chain, moves)


@compiled
def run_sometimes(move: Sometimes) -> None:
    """Run the inner moves, with the move's chance."""
    if uniform(move.chain.rng) < move.chance:
        sweep(move.moves, 1)
