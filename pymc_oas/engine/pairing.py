"""What both split-merge moves share: choosing clusters and rows, and the change in the prior.

A split takes a cluster and two anchor rows in it. The second anchor starts a new cluster, which
takes the last slot. A merge is the reverse. Every ratio is written as split over merged.
"""

import math

import numpy as np

from pymc_oas.engine.draws import failures, integer, shuffle, uniform
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.labels import copy_clusters, copy_slot
from pymc_oas.engine.native import compiled
from pymc_oas.engine.special import INF, copy
from pymc_oas.engine.state import Chain
from pymc_oas.engine.sticks import slot_of
from pymc_oas.engine.structs import Labels

SPLIT_SHARE = 0.25  # of the attempts. Most merges are refused at a glance, so they get more


@compiled
def choose_clusters(chain: Chain) -> tuple[int, int]:
    """Two clusters to merge, or one twice to split it. (-1, -1) if that cannot be done."""
    k = chain.clusters.k
    first = integer(chain.rng, k)
    if uniform(chain.rng) < SPLIT_SHARE:
        return (first, first) if chain.clusters.counts[first] > 1 else (-1, -1)
    second = integer(chain.rng, k - 1)
    return (first, second + (second >= first)) if k > 1 else (-1, -1)


@compiled
def log_choice_ratio(merged_k: int, left: float, right: float) -> float:
    """The chance of choosing the merge and its anchors, over that of the split and its anchors."""
    merge = (1 - SPLIT_SHARE) / ((merged_k + 1) * left * right)
    return math.log(merge * (left + right) * (left + right - 1) / SPLIT_SHARE)


@compiled
def collect_rows(chain: Chain, first: int, second: int) -> Labels:
    """The rows of both clusters in random order, after an anchor from each."""
    labels, rows, size = chain.labels, chain.order, 0
    for i in range(len(labels)):
        rows[size] = i
        size += (labels[i] == first) | (labels[i] == second)
    if first == second:
        shuffle(chain.rng, rows[:size])
        return rows[:size]
    for anchor in range(2):
        j = second if anchor else first
        skip, position = integer(chain.rng, chain.clusters.counts[j]), anchor - 1
        while skip >= 0:
            position += 1
            skip -= labels[rows[position]] == j
        rows[anchor], rows[position] = rows[position], rows[anchor]
    shuffle(chain.rng, rows[2:size])
    return rows[:size]


@compiled
def _log_skip(merged: Clusters) -> float:
    """A new index is geometric, with this log ratio, so that it falls among those in use."""
    reach = 0.0
    for j in range(merged.k):
        reach = max(reach, merged.index[j] + 1)
    return math.log1p(-1 / (1 + 0.7 * reach))


@compiled
def lay_out_split(chain: Chain) -> float:
    """Add an empty last cluster to `chain.proposal`. Return the log chance of its index.

    The index either fills a gap or pushes the later ones up. Infinity means that it is taken.
    """
    proposal, k, index, log_chance = chain.proposal, chain.clusters.k, 0.0, 0.0
    copy_clusters(chain.clusters, proposal)
    if chain.prior.indexed:
        log_skip = _log_skip(proposal)
        index = failures(chain.rng, log_skip)
        log_chance = math.log(-math.expm1(log_skip)) + index * log_skip
        if uniform(chain.rng) < 0.5:
            for j in range(k):
                proposal.index[j] += proposal.index[j] >= index
        elif slot_of(proposal, index) >= 0:
            return INF
    proposal.k, proposal.counts[k], proposal.index[k] = k + 1, 0, index
    return log_chance


@compiled
def lay_out_merge(chain: Chain, first: int, second: int) -> float:
    """Join two clusters in `chain.proposal`. Return the log chance of the index that is freed."""
    proposal = chain.proposal
    copy_clusters(chain.clusters, proposal)
    index = proposal.index[second]
    proposal.counts[first] += proposal.counts[second]
    proposal.k -= 1
    copy_slot(proposal, proposal.k, proposal, second)
    if not chain.prior.indexed:
        return 0.0
    if uniform(chain.rng) < 0.5:
        for j in range(proposal.k):
            proposal.index[j] -= proposal.index[j] > index
    log_skip = _log_skip(proposal)
    return math.log(-math.expm1(log_skip)) + index * log_skip


@compiled
def commit(chain: Chain, first: int, second: int, rows: Labels) -> bool:
    """Adopt an accepted proposal, unless it needs a slot that is not there or the prior objects.

    The caller has put the new atom and statistics of `first` in the slot after `max_clusters`, and
    those of a new cluster in the next.
    """
    clusters, proposal, labels = chain.clusters, chain.proposal, chain.labels
    if proposal.k > chain.max_clusters:
        chain.refused += 1
        return False
    if not chain.prior.confirm(chain.rng, clusters, proposal):
        return False
    _move(chain, chain.max_clusters + 1, first)
    if first == second:
        _move(chain, chain.max_clusters + 2, clusters.k)
        for r in range(len(rows)):
            labels[rows[r]] = clusters.k if chain.sides[r] else first
    else:
        _move(chain, proposal.k, second)
        for i in range(len(labels)):
            label = np.int32(first) if labels[i] == second else labels[i]
            labels[i] = second if label == proposal.k else label
    copy_clusters(proposal, clusters)
    return True


@compiled
def _move(chain: Chain, source: int, target: int) -> None:
    copy(chain.atoms[source], chain.atoms[target])
    copy(chain.statistics[source], chain.statistics[target])
