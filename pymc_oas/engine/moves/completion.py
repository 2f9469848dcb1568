"""The update of cells that are missing or rounded. All other moves see complete rows.

A gap that was filled to suit one cluster would hold its row there. So a row first picks
among the occupied clusters by its other cells alone, and then the gaps are drawn given its cluster.
"""

import math

from pymc_oas.engine.blocks import (
    Workspace,
    evaluate_known,
    pick_cluster,
    prepare_rows,
    weigh_afresh,
)
from pymc_oas.engine.numerics.draws import integer
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.state import Chain, Move


class Completion(Move):
    """Let a share of the rows pick a cluster, then redraw every unknown cell."""

    blocks: int  # how many blocks of rows pick a cluster
    work: Workspace

    def __init__(self, chain: Chain, share: float = 1.0) -> None:
        super().__init__(chain=chain, run=complete)
        self.work = Workspace(chain)
        self.blocks = math.ceil(share * chain.n / chain.block_rows) if chain.has_gaps else 0


@compiled
def _reallocate(move: Completion, start: int) -> None:
    """Let each row of the block at `start` pick an occupied cluster by its known cells."""
    chain = move.chain
    work = move.work
    counts = chain.clusters.counts
    k = chain.clusters.k
    size = evaluate_known(work, chain, start)
    weigh_afresh(work, chain.clusters.log_weights[:k], size)
    for b in range(size):
        own = chain.labels[start + b]
        if counts[own] > 1:  # so k stays as it is
            choice = pick_cluster(work, chain.rng, k, b, own)
            chain.labels[start + b] = choice
            counts[own] -= 1
            counts[choice] += 1


@compiled
def complete(move: Completion) -> None:
    """Let rows with gaps pick a cluster by their known cells, and redraw all unknown cells."""
    chain = move.chain
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    first = integer(chain.rng, blocks)
    atoms = chain.atoms[: chain.clusters.k]
    if chain.kernel.restates:
        chain.kernel.restate(chain.rng, atoms, chain.labels, chain.upper, chain.rows)
        prepare_rows(chain)
    for step in range(move.blocks):
        number = (first + step) % blocks
        _reallocate(move, number * chain.block_rows)
    chain.kernel.complete(chain.rng, atoms, chain.labels, chain.lower, chain.upper, chain.rows)
    prepare_rows(chain)
