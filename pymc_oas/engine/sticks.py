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


@inline
def append_stick(sticks: Sticks, log_v: float, log_rest: float) -> None:
    """Store the next stick, given log v and log(1 - v)."""
    j = sticks.size
    if j == MAX_STICKS:
        raise ValueError(TOO_MANY_STICKS)
    sticks.log_v[j], sticks.log_tail[j + 1] = log_v, sticks.log_tail[j] + log_rest
    sticks.size = j + 1


@compiled
def extend(sticks: Sticks, rng: Random, m: float) -> None:
    """Draw one more stick from the prior. The last of m is 1."""
    log_v, log_rest = (0.0, -INF) if sticks.size + 1 >= m else sticks.draw_stick(rng)
    append_stick(sticks, log_v, log_rest)


@inline
def log_tail(sticks: Sticks, index: float) -> float:
    """The mass at this index and beyond."""
    return index * sticks.log_tail[1] if sticks.equal else sticks.log_tail[int(index)]


@inline
def log_weight(sticks: Sticks, index: float) -> float:
    """The weight at an index that has been drawn."""
    return sticks.log_v[0 if sticks.equal else int(index)] + log_tail(sticks, index)


@compiled
def count_rows(sticks: Sticks, clusters: Clusters) -> tuple[int, float]:
    """Fill `held` up to the largest index. Return how far that is, and the number of rows."""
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
    """The last index whose tail is at least this mass."""
    if sticks.equal:
        index = np.floor(log_mass / sticks.log_tail[1])
        if not index < 2.0**53:
            raise ValueError(_INDEX_TOO_LARGE)
        return index
    while sticks.size < m and sticks.log_tail[sticks.size] >= log_mass:
        extend(sticks, rng, m)
    low, high = 0, sticks.size
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sticks.log_tail[middle] >= log_mass else (low, middle)
    return float(low)


@compiled
def _gap(sticks: Sticks, clusters: Clusters, g: int, taken: int) -> tuple[float, float]:
    """The first and one past the last free index before the g-th smallest taken index."""
    first = clusters.index[sticks.by_index[g - 1]] + 1 if g > 0 else 0.0
    return first, clusters.index[sticks.by_index[g]] if g < taken else INF


@compiled
def _share(sticks: Sticks, first: float, end: float) -> float:
    """The part of the tail at `first` that lies before `end`."""
    return 1.0 if end == INF else -math.expm1(log_tail(sticks, end) - log_tail(sticks, first))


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
    """Set the clusters' weights from the sticks. The leftover is a sum of gaps, never 1 - sum."""
    for j in range(clusters.k):
        if clusters.index[j] != VACANT:
            clusters.log_weights[j] = log_weight(sticks, clusters.index[j])
    leftover = -INF
    for g in range(_weigh_gaps(sticks, clusters)):
        leftover = log_add(leftover, sticks.gaps[g])
    clusters.log_leftover = leftover


@compiled
def slot_of(clusters: Clusters, index: float) -> int:
    """The slot that holds an index, or -1."""
    for j in range(clusters.k):
        if clusters.index[j] == index:
            return j
    return -1


@compiled
def draw_free_index(sticks: Sticks, rng: Random, clusters: Clusters) -> float:
    """Draw an index that no slot holds, in proportion to its weight."""
    if clusters.log_leftover > -1.5:  # rejection is then quick, and spares the sort
        while True:
            index = _index_at(sticks, rng, clusters.m, math.log(uniform(rng)))
            if slot_of(clusters, index) < 0:
                return index
    gaps = _weigh_gaps(sticks, clusters)
    g = choose(rng, sticks.gaps[:gaps])
    first, end = _gap(sticks, clusters, g if g >= 0 else gaps - 1, gaps - 1)
    log_mass = log_tail(sticks, first) + math.log1p(-uniform(rng) * _share(sticks, first, end))
    return min(max(_index_at(sticks, rng, clusters.m, log_mass), first), end - 1)


@compiled
def take_index(sticks: Sticks, clusters: Clusters, j: int, index: float) -> None:
    """Move slot j, which may be vacant, to a free index."""
    released = clusters.log_weights[j]
    taken = log_weight(sticks, index)
    clusters.index[j] = index
    clusters.log_weights[j] = taken
    used = math.exp(taken - clusters.log_leftover)
    if used < 0.9:  # else the subtraction would lose digits
        clusters.log_leftover = log_add(clusters.log_leftover + math.log1p(-used), released)
    else:
        read_weights(sticks, clusters)


@compiled
def draw_next_index(sticks: Sticks, rng: Random, clusters: Clusters, j: int) -> None:
    """`draw_next` for indexed weights: the paper's alpha_(k+1)."""
    take_index(sticks, clusters, j, draw_free_index(sticks, rng, clusters))


@compiled
def exceeds_count(clusters: Clusters) -> bool:
    """Whether a proposal uses an index past the last of m."""
    beyond = False
    for j in range(clusters.k):
        beyond |= clusters.index[j] >= clusters.m
    return beyond


@compiled
def exceeds_store(sticks: Sticks, clusters: Clusters) -> bool:
    """Whether a proposal needs too many sticks. It is refused: only a real need is an error."""
    beyond = False
    for j in range(clusters.k):
        beyond |= clusters.index[j] >= MAX_STICKS
    return beyond and not sticks.equal
