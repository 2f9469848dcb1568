"""Updates of the occupied indexes given the sticks: De Blasi and Gil-Leyva, Section 3.2."""

import math

import numpy as np

from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.labels import copy_clusters
from pymc_oas.engine.numerics.draws import choose, uniform
from pymc_oas.engine.numerics.special import INF, exp, log_add
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.state import Chain, Move
from pymc_oas.engine.sticks import (
    draw_free_index,
    extend,
    log_weight,
    read_weights,
    slot_of,
    take_index,
)

_MAX_PAIRS = 1_000_000  # per update. The paper's k steps weigh k^3 pairs: too many past k = 100
_MAX_DIRECT = 100  # the largest m for which an index is drawn from all that are free
_MAX_LOG_APPEAL = 300.0  # so that a sum of appeals can neither overflow nor vanish


class PermuteIndexes(Move):
    """Permute the occupied indexes: exactly, or by Zanella's (2020) locally balanced proposals."""

    enumerate_up_to: int  # with no more clusters than this, the permutation is drawn exactly
    trial: Clusters
    options: Floats

    def __init__(self, chain: Chain, enumerate_up_to: int = 4) -> None:
        super().__init__(chain=chain, run=permute_indexes, enumerate_up_to=enumerate_up_to)
        self.trial = Clusters(chain.slots)
        self.options = np.empty(math.factorial(enumerate_up_to))


class SwapWithUnoccupied(Move):
    """The acceleration step: offer each cluster the index alpha_(k+1)."""

    options: Floats

    def __init__(self, chain: Chain) -> None:
        super().__init__(chain=chain, run=swap_with_unoccupied)
        self.options = np.empty(_MAX_DIRECT)


@inline
def swap_indexes(clusters: Clusters, i: int, j: int) -> None:
    """Exchange two clusters' indexes, and the weights with them."""
    index = clusters.index
    log_weights = clusters.log_weights
    index[i], index[j] = index[j], index[i]
    log_weights[i], log_weights[j] = log_weights[j], log_weights[i]


@compiled
def _apply_permutation(clusters: Clusters, number: int) -> None:
    """Apply one of the k! permutations, whose `number` is read as digits in the factorial base."""
    for j in range(1, clusters.k):
        swap_indexes(clusters, j, number % (j + 1))
        number //= j + 1


@compiled
def _permute_exactly(move: PermuteIndexes) -> None:
    """Weigh all k! permutations of the indexes, and draw one."""
    chain = move.chain
    clusters = chain.clusters
    trial = move.trial
    options = move.options
    permutations = 1
    for j in range(clusters.k):
        permutations *= j + 1
    for number in range(permutations):
        copy_clusters(clusters, trial)
        _apply_permutation(trial, number)
        options[number] = 0.0
        for j in range(trial.k):
            options[number] += trial.counts[j] * trial.log_weights[j]
    _apply_permutation(clusters, choose(chain.rng, options[:permutations]))


@inline
def _gain(clusters: Clusters, i: int, j: int) -> float:
    """Return the change in the log target if two clusters swap indexes."""
    log_weights = clusters.log_weights
    return (clusters.counts[i] - clusters.counts[j]) * (log_weights[j] - log_weights[i])


@inline
def _log_appeal(gain: float) -> float:
    """Return the log weight with which a swap of this gain is proposed: its *appeal*.

    The appeal is the square root of the target's ratio, within bounds.
    """
    return min(max(gain / 2, -_MAX_LOG_APPEAL), _MAX_LOG_APPEAL)


@compiled
def _find_pair(clusters: Clusters, threshold: float) -> tuple[int, int, float]:
    """Return the pair at which the running sum of appeals passes a threshold, and that sum.

    With an infinite threshold, the sum is that of all pairs.
    """
    total = 0.0
    for i in range(1, clusters.k):
        for j in range(i):
            total += exp(_log_appeal(_gain(clusters, i, j)))
            if total > threshold:
                return i, j, total
    return 1, 0, total


@compiled
def permute_indexes(move: PermuteIndexes) -> None:
    """Update which occupied cluster has which of the occupied indexes."""
    chain = move.chain
    clusters = chain.clusters
    k = clusters.k
    if k <= move.enumerate_up_to:
        _permute_exactly(move)
        return
    total = _find_pair(clusters, INF)[2]
    steps = min(k, 1 + _MAX_PAIRS // (k * k))
    for _ in range(steps):
        i, j, _ = _find_pair(clusters, uniform(chain.rng) * total)
        gain = _gain(clusters, i, j)
        swap_indexes(clusters, i, j)
        proposed_total = _find_pair(clusters, INF)[2]
        log_ratio = gain - 2 * _log_appeal(gain) + math.log(total / proposed_total)
        if math.log(uniform(chain.rng)) < log_ratio:
            total = proposed_total
        else:
            swap_indexes(clusters, i, j)  # back again


@compiled
def _draw_indexes_directly(move: SwapWithUnoccupied) -> None:
    """For a finite m, draw each index from the m - k + 1 that the others leave."""
    chain = move.chain
    clusters = chain.clusters
    sticks = chain.sticks
    m = int(clusters.m)
    while sticks.size < m:
        extend(sticks, chain.rng, clusters.m)
    options = move.options[:m]
    for j in range(clusters.k):
        for index in range(m):
            holder = slot_of(clusters, index)
            if holder < 0 or holder == j:
                options[index] = clusters.counts[j] * log_weight(sticks, index)
            else:
                options[index] = -INF
        clusters.index[j] = choose(chain.rng, options)
    read_weights(sticks, clusters)


@compiled
def swap_with_unoccupied(move: SwapWithUnoccupied) -> None:
    """Attempt to move occupied clusters to indexes that are unoccupied."""
    chain = move.chain
    clusters = chain.clusters
    sticks = chain.sticks
    if clusters.log_leftover == -INF:
        return
    if clusters.m <= _MAX_DIRECT:
        _draw_indexes_directly(move)
        return
    for j in range(clusters.k):
        offer = draw_free_index(sticks, chain.rng, clusters)
        log_own = clusters.log_weights[j]
        log_offered = log_weight(sticks, offer)
        # The leftover mass, which normalises the law of alpha_(k+1), changes with the swap:
        # it loses the part that is offered, and gains the cluster's own weight.
        part_offered = min(math.exp(log_offered - clusters.log_leftover), 1.0)
        log_growth = log_add(math.log1p(-part_offered), log_own - clusters.log_leftover)
        log_odds = (clusters.counts[j] - 1) * (log_offered - log_own) - log_growth
        if uniform(chain.rng) * (1 + exp(-log_odds)) < 1:
            take_index(sticks, clusters, j, offer)
