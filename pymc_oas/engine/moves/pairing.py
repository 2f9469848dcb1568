"""What the split-merge moves share: choosing clusters and rows, and the change in the prior.

A split takes a cluster and two anchor rows in it. The second anchor starts a new cluster, which
takes the last slot. A merge is the reverse. Every ratio is written as split over merged.

At even odds the attempts are lifted (Gagnon and Doucet, 2021): they go on splitting, or merging,
until one is refused, and then turn. That keeps the posterior, and undoes less of its own work.
"""

import math
from collections.abc import Callable

import numpy as np

from pymc_oas.engine.blocks import empty_block
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.labels import copy_clusters, copy_slot
from pymc_oas.engine.numerics.draws import failures, integer, uniform
from pymc_oas.engine.numerics.special import INF, copy, log
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.sticks import exceeds_store, slot_of

CACHED_ROWS = 20_000  # more do not fit the cache, so that jumping between them is slow
# chances, for the index of a new cluster
_BY_RANK = 0.6
_PUSH = 0.85


def _scatter(n: int) -> Labels:
    """The rows in a fixed order that owes nothing to theirs. Many stay in runs of 32."""
    run = 32 if n > CACHED_ROWS else 1
    runs = np.random.default_rng(0).permutation(-(-n // run))
    rows = (runs[:, None] * run + np.arange(run)).ravel()
    return rows[rows < n].astype(np.int32)


class Pairing(Move):
    """Base of the split-merge moves."""

    attempts: int  # twice the splits
    merge_odds: float  # merges for each split
    # (first, second, evidence): as `_choose_clusters` gives them. Returns the evidence afterwards.
    attempt: Callable[[int, int, float], float]
    cumulative: Floats
    scattered: Labels  # twice over, so that it can be read from any start
    shuffled: int  # how many rows of a split are drawn at random, to make up for runs
    rows: Labels  # of the clusters in question
    sides: Labels  # 1 for each of them in the second half
    block: Matrix
    proposal: Clusters

    def __init__(self, chain: Chain, attempts: int, merge_odds: float = 1) -> None:
        super().__init__(chain=chain, attempts=attempts, merge_odds=merge_odds)
        n = chain.n
        self.set(scattered=np.tile(_scatter(n), 2), shuffled=256 * (n > CACHED_ROWS))
        self.set(rows=np.empty(n + 1, np.int32), sides=np.empty(n, np.int32))
        self.set(cumulative=np.empty(chain.slots), proposal=Clusters(chain.slots))
        self.block = empty_block(chain)


@compiled
def _weigh_clusters(move: Pairing) -> None:
    """By the root of their size: the allocation serves small ones well."""
    clusters = move.chain.clusters
    total = 0.0
    for j in range(clusters.k):
        total += math.sqrt(clusters.counts[j])
        move.cumulative[j] = total


@inline
def _pick(move: Pairing, threshold: float) -> int:
    choice = 0
    for j in range(move.chain.clusters.k - 1):
        choice += move.cumulative[j] <= threshold
    return choice


@inline
def _choose_clusters(move: Pairing, splitting: bool) -> tuple[int, int]:
    """Two clusters to merge, or one twice to split it. (-1, -1) if that cannot be done."""
    clusters = move.chain.clusters
    rng = move.chain.rng
    total = move.cumulative[clusters.k - 1]
    first = _pick(move, uniform(rng) * total)
    if splitting:
        return (first, first) if clusters.counts[first] > 1 else (-1, -1)
    own = math.sqrt(clusters.counts[first])
    threshold = uniform(rng) * (total - own)
    second = _pick(move, threshold + own * (threshold >= move.cumulative[first] - own))
    return (first, second) if second != first else (-1, -1)


@compiled
def log_choice_ratio(move: Pairing, left: float, right: float, is_split: bool) -> float:
    """The chance of choosing the merge and its anchors, over that of the split and its anchors.

    `is_split` says whether the chain has the two halves now.
    """
    first = math.sqrt(left)
    second = math.sqrt(right)
    whole = math.sqrt(left + right)
    now = move.cumulative[move.chain.clusters.k - 1]
    growth = first + second - whole
    before, after = (now - growth, now) if is_split else (now, now + growth)
    pairs = (left + right) * (left + right - 1) * move.merge_odds
    return log(pairs * before / (after * (after - first) * first * second * whole))


@compiled
def collect_rows(move: Pairing, first: int, second: int) -> Labels:
    """The rows of both clusters, after a random anchor from each.

    Their order is a random turn of a fixed one, which serves as well as a shuffle and costs less.
    """
    chain = move.chain
    labels = chain.labels
    rows = move.rows
    rng = chain.rng
    size = 0
    start = integer(rng, chain.n)
    for i in move.scattered[start : start + chain.n]:
        rows[size], label = i, labels[i]
        size += (label == first) | (label == second)
    rows = rows[:size]
    for anchor in range(2):
        position = anchor + integer(rng, len(rows) - anchor)
        if first != second:
            j = second if anchor else first
            skip = integer(rng, chain.clusters.counts[j])
            position = anchor - 1
            while skip >= 0:
                position += 1
                skip -= labels[rows[position]] == j
        rows[anchor], rows[position] = rows[position], rows[anchor]
    for r in range(2, min(move.shuffled, len(rows))):
        position = r + integer(rng, len(rows) - r)
        rows[r], rows[position] = rows[position], rows[r]
    return rows


@compiled
def _index_law(others: Clusters, size: int) -> tuple[float, float]:
    """A new cluster's index by rank of size, and the log ratio of a geometric law for any other."""
    reach = 0.0
    by_rank = 0.0
    for j in range(others.k):
        reach = max(reach, others.index[j] + 1)
        by_rank = max(by_rank, others.index[j] + 1 if others.counts[j] >= size else 0.0)
    return by_rank, math.log1p(-1 / (1 + 0.7 * reach))


@compiled
def _log_chance_of(index: float, by_rank: float, log_skip: float) -> float:
    log_geometric = math.log(-math.expm1(log_skip) * (1 - _BY_RANK)) + index * log_skip
    return math.log(_BY_RANK + math.exp(log_geometric)) if index == by_rank else log_geometric


@compiled
def lay_out_split(move: Pairing, j: int, moved: int) -> float:
    """In `move.proposal`, move rows from j to a new cluster. Return the log chance of its index.

    The index either pushes the later ones up or fills a gap. Infinity means that it cannot.
    """
    chain = move.chain
    proposal = move.proposal
    k = chain.clusters.k
    index = 0.0
    log_chance = 0.0
    copy_clusters(chain.clusters, proposal)
    proposal.counts[j] -= moved
    if chain.prior.indexed:
        by_rank, log_skip = _index_law(proposal, moved)
        index = by_rank if uniform(chain.rng) < _BY_RANK else failures(chain.rng, log_skip)
        log_chance = _log_chance_of(index, by_rank, log_skip)
        if uniform(chain.rng) < _PUSH:
            for other in range(k):
                proposal.index[other] += proposal.index[other] >= index
        elif slot_of(proposal, index) >= 0:
            return INF
    proposal.k = k + 1
    proposal.counts[k] = moved
    proposal.index[k] = index
    return INF if chain.prior.indexed and exceeds_store(chain.sticks, proposal) else log_chance


@compiled
def lay_out_merge(move: Pairing, first: int, second: int) -> float:
    """Join two clusters in `move.proposal`. Return the log chance of the index that is freed."""
    chain = move.chain
    proposal = move.proposal
    log_chance = 0.0
    copy_clusters(chain.clusters, proposal)
    index = proposal.index[second]
    moved = proposal.counts[second]
    proposal.k -= 1
    copy_slot(proposal, proposal.k, proposal, second)
    if chain.prior.indexed:
        if uniform(chain.rng) < _PUSH:
            for j in range(proposal.k):
                proposal.index[j] -= proposal.index[j] > index
        by_rank, log_skip = _index_law(proposal, moved)
        log_chance = _log_chance_of(index, by_rank, log_skip)
    proposal.counts[second if first == proposal.k else first] += moved
    return log_chance


@vectorised
def commit(move: Pairing, first: int, second: int, rows: Labels, new: Matrix, kept: Matrix) -> bool:
    """Adopt an accepted proposal, unless it needs a slot that is not there or the prior objects.

    `kept` is what the move keeps current for each cluster: the statistics, or the atoms. `new` has
    that for the halves of a split, or for the result of a merge.
    """
    chain = move.chain
    proposal = move.proposal
    clusters = chain.clusters
    labels = chain.labels
    if proposal.k > chain.max_clusters:
        chain.refused += 1
        return False
    if not chain.prior.confirm(chain.rng, clusters, proposal):
        return False
    copy(new[0], kept[first])
    if first == second:
        copy(new[1], kept[clusters.k])
        for r in range(len(rows)):
            labels[rows[r]] = clusters.k if move.sides[r] else first
    else:
        copy(kept[proposal.k], kept[second])
        for i in range(len(labels)):
            label = np.int32(first) if labels[i] == second else labels[i]
            labels[i] = second if label == proposal.k else label
    copy_clusters(proposal, clusters)
    return True


@compiled
def make_attempts(move: Pairing) -> None:
    chain = move.chain
    evidence = chain.prior.log_evidence(chain.rng, chain.clusters)
    splitting = uniform(chain.rng) < 0.5
    _weigh_clusters(move)
    for _ in range(int(move.attempts * (1 + move.merge_odds) / 2)):
        if move.merge_odds != 1:
            splitting = uniform(chain.rng) * (1 + move.merge_odds) < 1
        first, second = _choose_clusters(move, splitting)
        k = chain.clusters.k
        evidence = move.attempt(first, second, evidence)
        splitting ^= k == chain.clusters.k
        if k != chain.clusters.k:
            _weigh_clusters(move)
