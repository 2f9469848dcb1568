"""Draws from the prior."""

import math

from pymc_oas.engine.interfaces import Clusters, Prior
from pymc_oas.engine.labels import vacant_slot
from pymc_oas.engine.numerics.draws import Random, failures, uniform
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Labels


@compiled
def _start(prior: Prior, rng: Random, clusters: Clusters) -> None:
    """Empty the clusters, and draw m and any hidden state of the weights from the prior."""
    clusters.k = 0
    prior.draw_count(rng, clusters)
    prior.draw_weights(rng, clusters)


@entry
def draw_partition(
    prior: Prior, rng: Random, clusters: Clusters, labels: Labels, cumulative: Floats
) -> bool:
    """Draw m, a partition and its weights by the paper's prediction rule.

    Return whether it has at most one cluster for each entry of the scratch array `cumulative`.
    """
    _start(prior, rng, clusters)
    occupied = 0.0  # the weight of the clusters so far. `cumulative` holds its partial sums
    leftover = 1.0
    for i in range(len(labels)):
        threshold = uniform(rng) * (occupied + leftover)
        # Bisect for the first cluster whose partial sum reaches the threshold. k means a new one.
        low, high = 0, clusters.k
        while low < high:
            middle = (low + high) // 2
            if cumulative[middle] < threshold:
                low = middle + 1
            else:
                high = middle
        label = low
        if label == len(cumulative):
            return False
        if label == clusters.k:
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            occupied += math.exp(clusters.log_weights[label])
            cumulative[label] = occupied
            leftover = math.exp(clusters.log_leftover)
        labels[i] = label
        clusters.counts[label] += 1
    return True


@entry
def draw_cluster_counts(
    prior: Prior, rng: Random, clusters: Clusters, n: int, largest: int, k: Floats, m: Floats
) -> None:
    """Fill `k` and `m` with prior draws of the numbers of clusters and components, for n rows.

    Each draw skips from one row that opens a cluster to the next. k stops at `largest` + 1.
    """
    for t in range(len(k)):
        _start(prior, rng, clusters)
        row = 0.0
        while row < n and clusters.k <= largest:
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            leftover = math.exp(min(clusters.log_leftover, 0.0))
            if leftover > 0:
                row += 1 + failures(rng, math.log1p(-leftover))
            else:
                row = INF
        k[t] = clusters.k
        m[t] = clusters.m
