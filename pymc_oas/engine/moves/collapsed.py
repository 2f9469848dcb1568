"""Allocation with the atoms integrated out, so they must be drawn afterwards.

In many columns an atom fits the rows that it was drawn for far better than any other, and so holds
them. Here a row weighs each cluster by its predictive density given the other rows there.

Most rows stay. So a batch is weighed at once, and when a row moves, two clusters are weighed anew.
"""

import numpy as np

from pymc_oas.engine.blocks import Workspace, empty_block, gather, pick_cluster, weigh_afresh
from pymc_oas.engine.labels import Labeller, relabel, vacant_slot, vacate
from pymc_oas.engine.numerics.draws import choose
from pymc_oas.engine.numerics.special import INF, copy, exp, fill, log_add
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move

_BATCH = 32


class CollapsedAllocation(Move):
    """Update every row. The statistics must be current."""

    digests: Matrix
    empty_digest: Floats
    rows: Labels
    block: Matrix
    member: Floats
    opening_fit: Floats  # each row's log density in a new cluster
    work: Workspace
    options: Floats
    moving: Matrix  # the statistics of one row
    moving_label: Labels
    moving_block: Matrix
    labeller: Labeller

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=allocate_collapsed, labeller=Labeller(chain))
        kernel, size = chain.kernel, min(_BATCH, chain.block_rows)
        kernel.require("digest", "log_predictive_apart")
        self.set(digests=reserve((chain.slots, kernel.digest_size)), work=Workspace(chain, size))
        self.set(empty_digest=np.zeros(kernel.digest_size), options=np.empty(chain.slots))
        self.set(rows=np.empty(size, np.int32), block=empty_block(chain, size))
        self.set(member=np.zeros(size), opening_fit=np.zeros(size))
        self.set(moving=np.zeros((1, kernel.statistics_size)), moving_label=np.zeros(1, np.int32))
        self.moving_block = empty_block(chain, 1)


@compiled
def _score(move: CollapsedAllocation, j: int, size: int) -> None:
    """Weigh the first rows of the batch against one cluster."""
    chain, member, out = move.chain, move.member, move.work.log_likelihood[j][:size]
    if chain.clusters.counts[j] == 0:
        fill(out, -INF)
        return
    labels = chain.labels[move.rows[0] :]
    for b in range(size):
        member[b] = labels[b] == j
    chain.kernel.log_predictive_apart(move.digests[j], move.block, member, out)


@compiled
def _weigh(move: CollapsedAllocation, size: int) -> None:
    """With a new cluster as the last option."""
    clusters, k = move.chain.clusters, move.chain.clusters.k
    copy(clusters.log_weights[:k], move.options)
    move.options[k] = clusters.log_leftover
    copy(move.opening_fit[:size], move.work.log_likelihood[k])
    weigh_afresh(move.work, move.options[: k + 1], size)


@compiled
def _reweigh(move: CollapsedAllocation, own: int, target: int, size: int) -> None:
    """`_weigh` when only two clusters have changed, on the old scale if that still serves."""
    work, clusters, total = move.work, move.chain.clusters, move.work.total[:size]
    if clusters.counts[own] == 0 or clusters.counts[target] == 1:
        _weigh(move, size)
        return
    for j in (own, target):
        log_weight, fit, mass = clusters.log_weights[j], work.log_likelihood[j], work.mass[j]
        shift = work.shift
        for b in range(len(total)):
            value = exp(log_weight + fit[b] - shift[b])
            total[b] += value - mass[b]
            mass[b] = value
    untrusted = 0
    for b in range(len(total)):
        untrusted += not 1e-3 < total[b] < 1e3
    if untrusted:
        _weigh(move, size)


@compiled
def _choose_alone(move: CollapsedAllocation, own: int, b: int) -> int:
    """A row that is alone returns its weight to the leftover, and keeps it if it stays so."""
    clusters, options = move.chain.clusters, move.options
    for j in range(clusters.k):
        options[j] = clusters.log_weights[j] + move.work.log_likelihood[j, b]
    options[own] = log_add(clusters.log_leftover, clusters.log_weights[own]) + move.opening_fit[b]
    choice = choose(move.chain.rng, options[: clusters.k])
    return own if choice < 0 else choice


@compiled
def _transfer(move: CollapsedAllocation, b: int, own: int, target: int) -> None:
    """Move row b of the batch, and score the rows before it again."""
    chain, moving = move.chain, move.moving[0]
    clusters, source, sink = chain.clusters, chain.statistics[own], chain.statistics[target]
    fill(moving, 0.0)
    gather(chain, move.rows[b : b + 1], move.moving_block)
    chain.kernel.accumulate(move.moving_block, move.moving_label, move.moving)
    for s in range(len(moving)):
        source[s] -= moving[s]
        sink[s] += moving[s]
    chain.labels[move.rows[b]] = target
    clusters.counts[own] -= 1
    clusters.counts[target] += 1
    if clusters.counts[own] == 0:
        vacate(clusters, own)
    for j in (own, target):
        if clusters.counts[j]:
            chain.kernel.digest(chain.statistics[j], move.digests[j])
        _score(move, j, b)
    _reweigh(move, own, target, b)


@compiled
def _allocate_batch(move: CollapsedAllocation, size: int, occupied: int) -> int:
    """From the last row to the first. Return the new number of occupied clusters."""
    chain, clusters = move.chain, move.chain.clusters
    gather(chain, move.rows[:size], move.block)
    fill(move.member, 0.0)
    opening_fit = move.opening_fit[:size]
    chain.kernel.log_predictive_apart(move.empty_digest, move.block, move.member, opening_fit)
    for j in range(clusters.k):
        _score(move, j, size)
    _weigh(move, size)
    for b in range(size - 1, -1, -1):
        own, k = chain.labels[move.rows[b]], clusters.k
        alone = clusters.counts[own] == 1
        if alone:
            choice = _choose_alone(move, own, b)
        else:
            choice = pick_cluster(move.work, chain.rng, k + 1, b, own)
        if choice == k and occupied == chain.max_clusters:
            chain.refused += 1
        elif choice != own:
            occupied += (choice == k) - alone
            if choice == k:
                choice = vacant_slot(clusters)
                chain.prior.draw_next(chain.rng, clusters, choice)
                fill(chain.statistics[choice], 0.0)
            _transfer(move, b, own, choice)
    return occupied


@compiled
def allocate_collapsed(move: CollapsedAllocation) -> None:
    chain, occupied = move.chain, move.chain.clusters.k
    chain.kernel.digest(chain.no_statistics, move.empty_digest)
    for j in range(occupied):
        chain.kernel.digest(chain.statistics[j], move.digests[j])
    for start in range(0, chain.n, len(move.rows)):
        size = min(len(move.rows), chain.n - start)
        for b in range(size):
            move.rows[b] = start + b
        occupied = _allocate_batch(move, size, occupied)
    relabel(move.labeller)
