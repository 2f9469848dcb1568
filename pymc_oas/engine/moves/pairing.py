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
_RUN = 32  # among more rows than that, this many neighbours are read together
_SHUFFLED = 256  # to make up for such runs, this many of a split's first rows are drawn at random

# The proposal for a new cluster's index, under a prior with indexes.
_BY_RANK = 0.6  # the chance that it comes right after the last cluster that is no smaller
_MEAN_REACH = 0.7  # else it is geometric, with a mean of this share of those up to the last used
_PUSH = 0.85  # the chance that it pushes the later ones up, and need not fill a gap


def _scatter(n: int) -> Labels:
    """Return the rows in a fixed order that owes nothing to theirs. Very many stay in runs."""
    run = _RUN if n > CACHED_ROWS else 1
    runs = np.random.default_rng(0).permutation(math.ceil(n / run))
    rows = (runs[:, None] * run + np.arange(run)).ravel()
    return rows[rows < n].astype(np.int32)


class Pairing(Move):
    """Base of the split-merge moves."""

    attempts: int  # twice the splits
    merge_odds: float  # merges for each split
    # (first, second, evidence): as `_choose_clusters` gives them. Returns the evidence afterwards.
    attempt: Callable[[int, int, float], float]
    cumulative: Floats  # the running sum of the weights by which clusters are chosen
    scattered: Labels  # all rows in a fixed order, twice over, to be read from any start
    shuffled: int  # how many rows of a split are drawn at random, to make up for runs
    rows: Labels  # of the clusters in question
    sides: Labels  # 1 for each of them in the second half
    block: Matrix
    proposal: Clusters

    def __init__(self, chain: Chain, attempts: int, merge_odds: float = 1) -> None:
        super().__init__(chain=chain, attempts=attempts, merge_odds=merge_odds)
        n = chain.n
        self.cumulative = np.empty(chain.slots)
        self.scattered = np.tile(_scatter(n), 2)
        self.shuffled = _SHUFFLED if n > CACHED_ROWS else 0
        self.rows = np.empty(n + 1, np.int32)  # `collect_rows` may write one past its last
        self.sides = np.empty(n, np.int32)
        self.block = empty_block(chain)
        self.proposal = Clusters(chain.slots)


@compiled
def _weigh_clusters(move: Pairing) -> None:
    """Weigh each cluster by the root of its size, since the allocation serves small ones well."""
    clusters = move.chain.clusters
    total = 0.0
    for j in range(clusters.k):
        total += math.sqrt(clusters.counts[j])
        move.cumulative[j] = total


@inline
def _pick(move: Pairing, threshold: float) -> int:
    """Return the cluster at which the running sum of weights passes a threshold."""
    choice = 0
    for j in range(move.chain.clusters.k - 1):
        choice += move.cumulative[j] <= threshold  # a count is quicker than a branch
    return choice


@inline
def _choose_clusters(move: Pairing, splitting: bool) -> tuple[int, int]:
    """Return two clusters to merge, or one twice to split it, or (-1, -1) if that fails."""
    clusters = move.chain.clusters
    rng = move.chain.rng
    total = move.cumulative[clusters.k - 1]
    first = _pick(move, uniform(rng) * total)
    if splitting:
        return (first, first) if clusters.counts[first] > 1 else (-1, -1)
    # Draw the second from the others, by stepping over the first one's weight.
    first_weight = math.sqrt(clusters.counts[first])
    threshold = uniform(rng) * (total - first_weight)
    if threshold >= move.cumulative[first] - first_weight:
        threshold += first_weight
    second = _pick(move, threshold)
    return (first, second) if second != first else (-1, -1)


@compiled
def log_choice_ratio(move: Pairing, left: float, right: float, is_split: bool) -> float:
    """Return the log chance of choosing a merge and its anchors, over that for the split.

    `left` and `right` are the halves' counts. `is_split` says whether the chain has them apart now.
    """
    # The weights by which the halves and their whole are chosen.
    first = math.sqrt(left)
    second = math.sqrt(right)
    whole = math.sqrt(left + right)
    # The total of all clusters' weights, before the split and after it.
    now = move.cumulative[move.chain.clusters.k - 1]
    growth = first + second - whole
    if is_split:
        before = now - growth
        after = now
    else:
        before = now
        after = now + growth
    pairs = (left + right) * (left + right - 1) * move.merge_odds
    return log(pairs * before / (after * (after - first) * first * second * whole))


@compiled
def collect_rows(move: Pairing, first: int, second: int) -> Labels:
    """Return the rows of two clusters, or of one that is given twice, with two anchors first.

    The anchors are a random row of `first` and another of `second`. The order of the rest is a
    random turn of a fixed one, which serves as well as a shuffle and costs less.
    """
    chain = move.chain
    labels = chain.labels
    rows = move.rows
    rng = chain.rng
    size = 0
    start = integer(rng, chain.n)
    for i in move.scattered[start : start + chain.n]:
        label = labels[i]
        rows[size] = i  # the next row writes over it, unless it counts
        size += (label == first) | (label == second)
    rows = rows[:size]

    for anchor in range(2):
        position = anchor + integer(rng, len(rows) - anchor)
        if first != second:
            # A merge needs a row of the anchor's own cluster, so pass a random number of those.
            j = first if anchor == 0 else second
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
    """Return the law of the index of a new cluster with `size` rows, as two numbers.

    They are the index that it has by rank of size, and the log chance with which the geometric law
    skips an index.
    """
    reach = 0.0
    by_rank = 0.0
    for j in range(others.k):
        following = others.index[j] + 1
        reach = max(reach, following)
        if others.counts[j] >= size:
            by_rank = max(by_rank, following)
    log_skip = math.log1p(-1 / (1 + _MEAN_REACH * reach))
    return by_rank, log_skip


@compiled
def _log_chance_of(index: float, by_rank: float, log_skip: float) -> float:
    """Return the log chance of an index, under the law that `_index_law` gives."""
    stop = -math.expm1(log_skip)
    log_geometric = math.log(stop * (1 - _BY_RANK)) + index * log_skip
    if index == by_rank:
        return math.log(_BY_RANK + math.exp(log_geometric))
    return log_geometric


@compiled
def lay_out_split(move: Pairing, j: int, moved: int) -> float:
    """Split `moved` rows off cluster j in `move.proposal`, and return the log chance of its index.

    The new index either pushes the later ones up or fills a gap. Infinity means that it cannot.
    """
    chain = move.chain
    proposal = move.proposal
    k = chain.clusters.k
    copy_clusters(chain.clusters, proposal)
    proposal.counts[j] -= moved
    index = 0.0
    log_chance = 0.0
    if chain.prior.indexed:
        by_rank, log_skip = _index_law(proposal, moved)
        index = by_rank if uniform(chain.rng) < _BY_RANK else failures(chain.rng, log_skip)
        log_chance = _log_chance_of(index, by_rank, log_skip)
        if uniform(chain.rng) < _PUSH:
            for other in range(k):
                proposal.index[other] += 1.0 if proposal.index[other] >= index else 0.0
        elif slot_of(proposal, index) >= 0:
            return INF
    proposal.k = k + 1
    proposal.counts[k] = moved
    proposal.index[k] = index
    if chain.prior.indexed and exceeds_store(chain.sticks, proposal):
        return INF
    return log_chance


@compiled
def lay_out_merge(move: Pairing, first: int, second: int) -> float:
    """Join two clusters in `move.proposal`. Return the log chance of the index that is freed."""
    chain = move.chain
    proposal = move.proposal
    copy_clusters(chain.clusters, proposal)
    index = proposal.index[second]
    moved = proposal.counts[second]
    # The last cluster takes the second one's slot.
    last = proposal.k - 1
    proposal.k = last
    copy_slot(proposal, last, proposal, second)
    log_chance = 0.0
    if chain.prior.indexed:
        if uniform(chain.rng) < _PUSH:
            for j in range(proposal.k):
                proposal.index[j] -= 1.0 if proposal.index[j] > index else 0.0
        by_rank, log_skip = _index_law(proposal, moved)
        log_chance = _log_chance_of(index, by_rank, log_skip)
    merged_slot = second if first == last else first
    proposal.counts[merged_slot] += moved
    return log_chance


@vectorised
def commit(move: Pairing, first: int, second: int, rows: Labels, new: Matrix, kept: Matrix) -> bool:
    """Adopt an accepted proposal, and return whether that was possible.

    It is not if the proposal needs a slot that is not there, or if the prior objects. `kept` is
    what the move keeps current for each cluster: the statistics, or the atoms. `new` has that for
    the halves of a split, or for the result of a merge.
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
    if first == second:  # a split, whose second half takes a new slot
        copy(new[1], kept[clusters.k])
        for r in range(len(rows)):
            labels[rows[r]] = clusters.k if move.sides[r] else first
    else:  # a merge, after which the last cluster takes the second one's slot
        copy(kept[proposal.k], kept[second])
        for i in range(len(labels)):
            label = np.int32(first) if labels[i] == second else labels[i]
            labels[i] = second if label == proposal.k else label
    copy_clusters(proposal, clusters)
    return True


@compiled
def make_attempts(move: Pairing) -> None:
    """Choose clusters for each split or merge in turn, and leave them to `move.attempt`."""
    chain = move.chain
    evidence = chain.prior.log_evidence(chain.rng, chain.clusters)
    splitting = uniform(chain.rng) < 0.5
    _weigh_clusters(move)
    splits_and_merges = int(move.attempts * (1 + move.merge_odds) / 2)
    for _ in range(splits_and_merges):
        if move.merge_odds != 1:  # they are lifted only at even odds
            splitting = uniform(chain.rng) * (1 + move.merge_odds) < 1
        first, second = _choose_clusters(move, splitting)
        k = chain.clusters.k
        evidence = move.attempt(first, second, evidence)
        if chain.clusters.k == k:  # it was refused
            splitting = not splitting
        else:
            _weigh_clusters(move)
