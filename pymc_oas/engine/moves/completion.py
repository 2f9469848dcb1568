"""The update of cells that are missing or rounded. All other moves see complete rows.

A gap that was filled to suit one cluster would hold its row there. So a row with gaps first picks
among the occupied clusters by its other cells alone, and then the gaps are drawn given its cluster.
"""

import math

import numpy as np

from pymc_oas.engine.blocks import (
    Workspace,
    empty_block,
    pick_cluster,
    prepare_rows,
    recorded_at,
    tile_at,
    weigh_afresh,
)
from pymc_oas.engine.numerics.draws import integer
from pymc_oas.engine.numerics.special import fill
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.engine.state import Chain, Move


class Completion(Move):
    """Let a share of the rows with gaps pick a cluster, then redraw every unknown cell."""

    blocks: int
    work: Workspace
    block: Matrix
    has_gap: Floats
    unbounded: Ints  # the cells that are known only to lie beyond some value

    def __init__(self, chain: Chain, share: float = 1.0) -> None:
        super().__init__(chain=chain, run=complete, work=Workspace(chain))
        self.set(block=empty_block(chain), has_gap=np.empty(chain.block_rows))
        self.unbounded = np.flatnonzero(np.isinf(chain.lower) != np.isinf(chain.upper))
        self.blocks = math.ceil(share * chain.n / chain.block_rows) if chain.has_gaps else 0


@compiled
def _reallocate(move: Completion, start: int) -> None:
    chain, work, block = move.chain, move.work, move.block
    (tile, size), recorded = tile_at(chain, start), recorded_at(chain, start)
    has_gap, counts, k = move.has_gap[:size], chain.clusters.counts, chain.clusters.k
    fill(has_gap, 0.0)
    for c in range(len(block)):
        for b in range(size):
            missing = math.isnan(recorded[c, b])
            block[c, b] = math.nan if missing else tile[c, b]
            has_gap[b] += missing
    chain.kernel.log_observed(chain.atoms[:k], block, size, work.log_likelihood)
    weigh_afresh(work, chain.clusters.log_weights[:k], size)
    for b in range(size):
        own = chain.labels[start + b]
        if has_gap[b] and counts[own] > 1:  # so k stays as it is
            choice = pick_cluster(work, chain.rng, k, b, own)
            chain.labels[start + b] = choice
            counts[own] -= 1
            counts[choice] += 1


@compiled
def complete(move: Completion) -> None:
    chain = move.chain
    blocks = (chain.n + chain.block_rows - 1) // chain.block_rows
    first, atoms = integer(chain.rng, blocks), chain.atoms[: chain.clusters.k]
    if chain.kernel.restates:
        chain.kernel.restate(chain.rng, atoms, chain.labels, chain.upper, chain.rows)
        prepare_rows(chain)
    for step in range(move.blocks):
        _reallocate(move, (first + step) % blocks * chain.block_rows)
    chain.kernel.complete(chain.rng, atoms, chain.labels, chain.lower, chain.upper, chain.rows)
    prepare_rows(chain)
    # The deviance takes a rounded value at its centre. One with an open end has none.
    for cell in move.unbounded:
        i, c = divmod(cell, chain.rows.shape[1])
        recorded_at(chain, i)[c, i % chain.block_rows] = chain.rows[i, c]
