"""Weights in a fixed order: reading them, and drawing them only as far as needed."""

import math

import numpy as np

from pymc_oas.engine.interfaces import MAX_STICKS, VACANT, Clusters, Sticks
from pymc_oas.engine.numerics.draws import Random, choose, uniform
from pymc_oas.engine.numerics.special import INF, fill, log_add, sort_by
from pymc_oas.engine.runtime.native import compiled, inline

TOO_MANY_STICKS = (
    f"The sampler needs more than {MAX_STICKS:,} sticks, because the prior's weights decay too "
    "slowly. Choose a prior with larger sticks. A Dirichlet or Pitman-Yor process needs no sticks "
    "under the default `method` and `size_biased`."
)
_INDEX_TOO_LARGE = (
    "A component's index passed 2**53, because the prior allows a stick below 1e-15. "
    "Raise `a`, or lower `b`."
)
_LARGEST_INDEX = 2.0**53  # beyond it, a float cannot tell one whole number from the next
# With more leftover mass than this, rejection finds a free index quickly, and spares a sort.
_LOG_AMPLE_LEFTOVER = -1.5
# To subtract a larger share than this from the leftover mass would lose digits.
_MOST_SUBTRACTED = 0.9


@inline
def append_stick(sticks: Sticks, log_v: float, log_rest: float) -> None:
    """Store the next stick, given log v and log(1 - v)."""
    j = sticks.size
    if j == MAX_STICKS:
        raise ValueError(TOO_MANY_STICKS)
    sticks.log_v[j] = log_v
    sticks.log_tail[j + 1] = sticks.log_tail[j] + log_rest
    sticks.size = j + 1


@compiled
def extend(sticks: Sticks, rng: Random, m: float) -> None:
    """Draw one more stick from the prior. The last of m is 1."""
    if sticks.size + 1 >= m:
        log_v, log_rest = 0.0, -INF
    else:
        log_v, log_rest = sticks.draw_stick(rng)
    append_stick(sticks, log_v, log_rest)


@inline
def log_tail(sticks: Sticks, index: float) -> float:
    """Return the log of the mass at this index and beyond."""
    return index * sticks.log_tail[1] if sticks.equal else sticks.log_tail[int(index)]


@inline
def log_weight(sticks: Sticks, index: float) -> float:
    """Return the log weight at an index whose stick has been drawn."""
    stick = 0 if sticks.equal else int(index)
    return sticks.log_v[stick] + log_tail(sticks, index)


@compiled
def count_rows(sticks: Sticks, clusters: Clusters) -> tuple[int, float]:
    """Fill `sticks.held` with the number of rows at each index, up to the largest in use.

    Return how many entries that makes, and the number of rows in all.
    """
    reach = 0.0
    rows = 0.0
    for j in range(clusters.k):
        reach = max(reach, clusters.index[j] + 1)
        rows += clusters.counts[j]
    if reach > MAX_STICKS:
        raise ValueError(TOO_MANY_STICKS)
    fill(sticks.held[: int(reach)], 0.0)
    for j in range(clusters.k):
        sticks.held[int(clusters.index[j])] = clusters.counts[j]
    return int(reach), rows


@compiled
def _index_at(sticks: Sticks, rng: Random, m: float, log_mass: float) -> float:
    """Return the last index whose tail has at least this log mass, drawing sticks to reach it."""
    if sticks.equal:
        index = np.floor(log_mass / sticks.log_tail[1])
        if not index < _LARGEST_INDEX:
            raise ValueError(_INDEX_TOO_LARGE)
        return index
    while sticks.size < m and sticks.log_tail[sticks.size] >= log_mass:
        extend(sticks, rng, m)
    low, high = 0, sticks.size
    while high - low > 1:
        middle = (low + high) // 2
        if sticks.log_tail[middle] >= log_mass:
            low = middle
        else:
            high = middle
    return float(low)


@compiled
def _gap(sticks: Sticks, clusters: Clusters, g: int, taken: int) -> tuple[float, float]:
    """Return the first and one past the last index of run g of the free indexes.

    `sticks.by_index` must hold the `taken` slots in order. Run g ends at the index of its entry g,
    and the last run has no end.
    """
    first = clusters.index[sticks.by_index[g - 1]] + 1 if g > 0 else 0.0
    end = clusters.index[sticks.by_index[g]] if g < taken else INF
    return first, end


@compiled
def _share(sticks: Sticks, first: float, end: float) -> float:
    """Return the share of the tail at index `first` that lies before index `end`."""
    if end == INF:
        return 1.0
    return -math.expm1(log_tail(sticks, end) - log_tail(sticks, first))


@compiled
def _weigh_gaps(sticks: Sticks, clusters: Clusters) -> int:
    """Fill `gaps` with the log mass of each run of free indexes, and return their number."""
    taken = 0
    for j in range(clusters.k):
        if clusters.index[j] != VACANT:
            sticks.by_index[taken] = j
            taken += 1
    sort_by(clusters.index, sticks.by_index[:taken])
    for g in range(taken + 1):
        first, end = _gap(sticks, clusters, g, taken)
        sticks.gaps[g] = -INF
        if first < end:
            sticks.gaps[g] = log_tail(sticks, first) + math.log(_share(sticks, first, end))
    return taken + 1


@compiled
def read_weights(sticks: Sticks, clusters: Clusters) -> None:
    """Set the clusters' weights and the leftover mass from the sticks.

    The leftover is summed over the free indexes, since 1 less the weights would lose its digits.
    """
    for j in range(clusters.k):
        if clusters.index[j] != VACANT:
            clusters.log_weights[j] = log_weight(sticks, clusters.index[j])
    gaps = _weigh_gaps(sticks, clusters)
    log_leftover = -INF
    for g in range(gaps):
        log_leftover = log_add(log_leftover, sticks.gaps[g])
    clusters.log_leftover = log_leftover


@compiled
def slot_of(clusters: Clusters, index: float) -> int:
    """Return the slot that holds an index, or -1 if none does."""
    for j in range(clusters.k):
        if clusters.index[j] == index:
            return j
    return -1


@compiled
def draw_free_index(sticks: Sticks, rng: Random, clusters: Clusters) -> float:
    """Draw an index that no slot holds, in proportion to its weight."""
    if clusters.log_leftover > _LOG_AMPLE_LEFTOVER:
        while True:
            index = _index_at(sticks, rng, clusters.m, math.log(uniform(rng)))
            if slot_of(clusters, index) < 0:
                return index
    # Choose a run of free indexes, and then a place within its mass.
    gaps = _weigh_gaps(sticks, clusters)
    taken = gaps - 1
    g = choose(rng, sticks.gaps[:gaps])
    if g < 0:  # no run has any mass, so take the last
        g = taken
    first, end = _gap(sticks, clusters, g, taken)
    log_mass = log_tail(sticks, first) + math.log1p(-uniform(rng) * _share(sticks, first, end))
    index = _index_at(sticks, rng, clusters.m, log_mass)
    return min(max(index, first), end - 1)  # rounding may have put it just outside the run


@compiled
def take_index(sticks: Sticks, clusters: Clusters, j: int, index: float) -> None:
    """Move slot j, which may be vacant, to a free index."""
    log_released = clusters.log_weights[j]
    log_taken = log_weight(sticks, index)
    clusters.index[j] = index
    clusters.log_weights[j] = log_taken
    share_taken = math.exp(log_taken - clusters.log_leftover)
    if share_taken < _MOST_SUBTRACTED:
        log_rest = clusters.log_leftover + math.log1p(-share_taken)
        clusters.log_leftover = log_add(log_rest, log_released)
    else:
        read_weights(sticks, clusters)


@compiled
def draw_next_index(sticks: Sticks, rng: Random, clusters: Clusters, j: int) -> None:
    """Give slot j a free index, the paper's alpha_(k+1). It is `draw_next` for indexed weights."""
    take_index(sticks, clusters, j, draw_free_index(sticks, rng, clusters))


@compiled
def exceeds_count(clusters: Clusters) -> bool:
    """Return whether a proposal uses an index past the last of m."""
    beyond = False
    for j in range(clusters.k):
        beyond |= clusters.index[j] >= clusters.m
    return beyond


@compiled
def exceeds_store(sticks: Sticks, clusters: Clusters) -> bool:
    """Return whether a proposal needs more sticks than can be stored.

    Such a proposal is refused. Only a real need for so many is an error.
    """
    beyond = False
    for j in range(clusters.k):
        beyond |= clusters.index[j] >= MAX_STICKS
    return beyond and not sticks.equal
