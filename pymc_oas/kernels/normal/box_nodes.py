"""Conditioning on intervals by a lattice of points in their box, where their moments are too rough.

Each point gives a node: the law of the other cells given that point, with a weight.
"""

import math

from pymc_oas.engine.numerics.linalg import dot
from pymc_oas.engine.numerics.special import INF, copy
from pymc_oas.engine.runtime.lanes import LANES, Lanes, load, splat, store
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Matrix
from pymc_oas.kernels.normal.boxes import (
    Box,
    Lattice,
    place,
    prepare,
    set_levels,
)
from pymc_oas.kernels.normal.conditioning import Conditioner, Pairs, take_pair

_MOST_CROWDED_SIDES = 2  # the points of a box with more sides are not crowded at all
_LEAST_VARIANCE = 1e-14  # the share that is left to a cell given a box. Less is rounding error


@compiled
def _take_box(work: Conditioner, i: int) -> None:
    """Prepare `box` for point i's intervals. It follows `take_pair`.

    Row r of `scratch` is left with unknown cell r's covariances with the sides. If that cell is
    wanted, entry r of `left_variance` has its variance given them.
    """
    box = work.box
    sides = work.sides[: work.box.size]
    box.df = work.df
    for r in range(work.n_unknown):
        for k, p in enumerate(sides):
            work.scratch[r, k] = work.spread[r, p] * work.stretch
    for k, p in enumerate(sides):
        own = work.unknown[p]
        centre = work.centre[own] + work.shift[p]
        box.low[k] = work.lower[i, own] - centre
        box.high[k] = work.upper[i, own] - centre
        copy(work.scratch[p][: box.size], box.shape[k])
    prepare(box)
    for r in range(work.n_unknown):
        variance = work.spread[r, r] * work.stretch
        with_sides = work.scratch[r][: box.size]
        left = variance
        is_wanted = work.places[work.unknown[r]] >= 0
        if is_wanted:
            for k in range(box.size):
                left -= with_sides[k] * dot(box.precision[k], with_sides)
        work.left_variance[r] = max(left, _LEAST_VARIANCE * variance)


@compiled
def _write_moments(
    work: Conditioner, pairs: Pairs, first: int, nodes: int, distance: Lanes
) -> None:
    """Write the wanted cells' means and variances given the box's points, from node `first` on.

    `nodes` of the eight points count, and `distance` has their squared distances.
    """
    box = work.box
    stretch = (box.df + distance) / (box.df + box.size) if box.df < INF else splat(1.0)
    for r in range(work.n_unknown):
        wanted = work.places[work.unknown[r]]
        if wanted >= 0:
            mean = splat(work.centre[work.unknown[r]] + work.shift[r])
            for k in range(box.size):
                mean += work.scratch[r, k] * load(box.pulled, k * LANES)
            store(work.by_lane, 0, mean)
            for lane in range(nodes):
                pairs.mean[first + lane, wanted] = work.by_lane[lane]
            store(work.by_lane, 0, work.left_variance[r] * stretch)
            for lane in range(nodes):
                pairs.variance[first + lane, wanted] = work.by_lane[lane]


@inline
def _crowded_sides(box: Box, is_for_density: bool) -> int:
    """Return along how many of a box's sides, from the first, the points should crowd at the ends.

    Quantiles change fast there, so crowding adds accuracy. But it makes the weights uneven, and
    that compounds with each side.
    """
    if box.size > _MOST_CROWDED_SIDES:
        return 0
    # A normal density is free of the last side's point, so that need not be spread well.
    return 1 if is_for_density and box.df == INF else _MOST_CROWDED_SIDES


@entry
def many_nodes(work: Conditioner, pairs: Pairs, lattice: Lattice, offsets: Matrix) -> None:
    """Write a node for each point of the lattice, which each pair shifts by its own offsets."""
    box = work.box
    is_for_density = pairs.mean.shape[1] == 0
    for pair in range(len(pairs.law)):
        log_exact = take_pair(work, pairs, pair) - math.log(lattice.count)
        _take_box(work, pairs.point[pair])
        crowded = _crowded_sides(box, is_for_density)
        for at in range(0, lattice.count, LANES):
            log_slope = set_levels(box, lattice, at, offsets[pair], crowded)
            log_weight, distance = place(box)
            first = pair * lattice.count + at
            nodes = min(LANES, lattice.count - at)
            store(work.by_lane, 0, log_exact + log_weight + log_slope)
            for lane in range(nodes):
                pairs.log_weight[first + lane] = work.by_lane[lane]
                pairs.df[first + lane] = box.df + box.size
            if not is_for_density:
                _write_moments(work, pairs, first, nodes, distance)
