"""The update of rows whose gaps must meet a condition together. Other moves hold those gaps.

The proposal is what the row would do with no condition: it picks a cluster by its known cells, and
draws all its gaps there. So the Metropolis-Hastings ratio is 1 if they meet the condition, and 0 if
not. Where levels choose the missing labels, those are proposed afresh too, and the ratio gains that
of the known cells' densities under the new levels and the old.
"""

import numpy as np

from pymc_oas.engine.blocks import Workspace, pick_cluster, prepare_rows, weigh_afresh
from pymc_oas.engine.numerics.draws import uniform
from pymc_oas.engine.numerics.special import INF, copy, log
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.ties import meets

_ATTEMPTS = 4  # in a sweep. A tenth of them or so meet a total


class MoveTiedRows(Move):
    """Update the cluster and gaps of each tied row. The weights and the atoms must be current."""

    work: Workspace
    # For a block of the tied rows.
    rows: Matrix
    labels: Labels
    lower: Matrix  # open for the gaps, and 0 for all else
    upper: Matrix
    log_current: Floats  # the density of the known cells, under the levels that the row has
    log_proposed: Floats  # and under those that are proposed

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=move_tied_rows)
        chain.kernel.require("draw_open")
        shape = chain.block_rows, chain.rows.shape[1]
        self.work = Workspace(chain)
        self.rows = np.zeros(shape)
        self.labels = np.zeros(chain.block_rows, np.int32)
        self.lower = np.zeros(shape)
        self.upper = np.zeros(shape)
        self.log_current = np.zeros(chain.block_rows)
        self.log_proposed = np.zeros(chain.block_rows)


@compiled
def _take_rows(move: MoveTiedRows, start: int, size: int) -> None:
    """Copy `size` of the tied rows into the move's scratch, with their labels and bounds."""
    chain = move.chain
    ties = chain.ties
    for b in range(size):
        i = ties.rows[start + b]
        copy(chain.rows[i], move.rows[b])
        move.labels[b] = chain.labels[i]
        for c in range(chain.rows.shape[1]):
            is_gap = ties.is_gap[start + b, c] > 0
            move.lower[b, c] = -INF if is_gap else 0.0
            move.upper[b, c] = INF if is_gap else 0.0


@compiled
def _weigh_known(move: MoveTiedRows, size: int, log_total: Floats) -> None:
    """Weigh the clusters by each row's known cells, and write the logarithm of their total."""
    chain = move.chain
    work = move.work
    k = chain.clusters.k
    for c in range(chain.rows.shape[1]):
        for b in range(size):
            work.block[c, b] = np.nan if move.upper[b, c] == INF else move.rows[b, c]
    chain.kernel.log_observed(chain.atoms[:k], work.block, size, work.log_likelihood)
    weigh_afresh(work, chain.clusters.log_weights[:k], size)
    for b in range(size):
        log_total[b] = work.shift[b] + log(work.total[b])


@compiled
def _propose(move: MoveTiedRows, size: int) -> None:
    """Draw any levels, then a cluster, then the gaps, for each row in the scratch."""
    chain = move.chain
    k = chain.clusters.k
    if chain.kernel.restates:
        for b in range(size):
            for c in range(chain.ties.first_level, chain.rows.shape[1]):
                move.rows[b, c] = uniform(chain.rng)
        _weigh_known(move, size, move.log_proposed)
    for b in range(size):
        move.labels[b] = pick_cluster(move.work, chain.rng, k, b, 0)
    atoms = chain.atoms[:k]
    labels = move.labels[:size]
    chain.kernel.draw_open(chain.rng, atoms, labels, move.lower, move.upper, move.rows)


@compiled
def _decide(move: MoveTiedRows, tied: int, b: int) -> None:
    """Accept or refuse the proposal in row b of the scratch, which is for tied row `tied`."""
    chain = move.chain
    ties = chain.ties
    counts = chain.clusters.counts
    i = ties.rows[tied]
    own = chain.labels[i]
    choice = move.labels[b]
    if choice != own and counts[own] == 1:  # so k stays as it is
        return
    # A start may fail the condition. Such a state has no density, and gives way to any.
    if meets(ties, tied, chain.rows[i]):
        if not meets(ties, tied, move.rows[b]):
            return
        if log(uniform(chain.rng)) > move.log_proposed[b] - move.log_current[b]:
            return
    copy(move.rows[b], chain.rows[i])
    move.log_current[b] = move.log_proposed[b]
    chain.labels[i] = choice
    counts[own] -= 1
    counts[choice] += 1


@compiled
def move_tied_rows(move: MoveTiedRows) -> None:
    """Propose a cluster and gaps for tied rows, and accept those that keep their ties."""
    chain = move.chain
    count = len(chain.ties.rows)
    for start in range(0, count, chain.block_rows):
        size = min(chain.block_rows, count - start)
        _take_rows(move, start, size)
        if chain.kernel.restates:
            atoms = chain.atoms[: chain.clusters.k]
            chain.kernel.restate(chain.rng, atoms, move.labels[:size], move.upper, move.rows)
        _weigh_known(move, size, move.log_current)
        copy(move.log_current, move.log_proposed)
        for _ in range(_ATTEMPTS):
            _propose(move, size)
            for b in range(size):
                _decide(move, start + b, b)
    prepare_rows(chain)
