"""Draws from the prior."""

import math

from pymc_oas.engine.draws import Random, uniform
from pymc_oas.engine.interfaces import Clusters, Prior
from pymc_oas.engine.labels import vacant_slot
from pymc_oas.engine.native import entry
from pymc_oas.engine.structs import Floats, Labels


@entry
def draw_partition(
    prior: Prior, rng: Random, clusters: Clusters, labels: Labels, cumulative: Floats
) -> None:
    """Draw m, a partition and its weights by the paper's prediction rule. Needs n slots."""
    clusters.k = 0
    prior.draw_count(rng, clusters)
    prior.draw_weights(rng, clusters)
    occupied, leftover = 0.0, 1.0
    for i in range(len(labels)):
        threshold = uniform(rng) * (occupied + leftover)
        low, high = 0, clusters.k
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if cumulative[middle] < threshold else (low, middle)
        if low == clusters.k:
            prior.draw_next(rng, clusters, vacant_slot(clusters))
            occupied += math.exp(clusters.log_weights[low])
            cumulative[low], leftover = occupied, math.exp(clusters.log_leftover)
        labels[i] = low
        clusters.counts[low] += 1
