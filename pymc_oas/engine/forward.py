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
    occupied = 0.0
    leftover = 1.0
    for i in range(len(labels)):
        threshold = uniform(rng) * (occupied + leftover)
        low, high = 0, clusters.k
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if cumulative[middle] < threshold else (low, middle)
        if low == len(cumulative):
            return False
        if low == clusters.k:
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            occupied += math.exp(clusters.log_weights[low])
            cumulative[low], leftover = occupied, math.exp(clusters.log_leftover)
        labels[i] = low
        clusters.counts[low] += 1
    return True


@entry
def draw_cluster_counts(
    prior: Prior, rng: Random, clusters: Clusters, n: int, largest: int, k: Floats, m: Floats
) -> None:
    """Draw k and m for n rows, skipping from one birth to the next. k stops at `largest` + 1."""
    for t in range(len(k)):
        _start(prior, rng, clusters)
        row = 0.0
        while row < n and clusters.k <= largest:
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            leftover = math.exp(min(clusters.log_leftover, 0.0))
            row += 1 + failures(rng, math.log1p(-leftover)) if leftover > 0 else INF
        k[t] = clusters.k
        m[t] = clusters.m
