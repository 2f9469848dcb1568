"""Normal and Student t laws of a row, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Independent, Laws
from pymc_oas.kernels.nodes import Nodes, choose, lattice, log_sums, scrambled, starts_of
from pymc_oas.kernels.normal import conditioning, in_lanes
from pymc_oas.kernels.normal.box_nodes import many_nodes
from pymc_oas.kernels.normal.boxes import Lattice
from pymc_oas.kernels.normal.column_laws import MixedColumn, StudentColumn
from pymc_oas.kernels.normal.conditioning import Conditioner, Pairs, one_node
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.tables.scales import Scale, by_column

# Quadrature over (0, 1). The nodes crowd toward 0, where the heavy tails come from.
_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)
_LEVELS = ((_NODES + 1) / 2) ** 3
_WEIGHTS = 3 * ((_NODES + 1) / 2) ** 2 * _WIDTHS / 2
# How many points of a lattice stand for a box of intervals.
FOR_DENSITY = 55
FOR_COLUMN = 89
FOR_DRAW = 55
# These two results are averaged over many draws, each with its own points, so a few will do.
FOR_RECORDED_ROWS = 16
FOR_MEAN = 5
_NUMBERS_AT_ONCE = 2**21  # in the nodes of one batch of pairs, to bound the memory
NO_SHIFTS = np.empty((0, 0))

# Shares that are added to a diagonal, for laws so extreme that rounding has made them singular.
_JITTER = 1e-13
_JITTER_IF_CONDITIONAL = 1e-10
_LEAST_CUBE_ROOT = 0.05  # of a chi-square over its degrees, whose normal stand-in can be negative


def _mean_of(scale: Scale, location: Array, square: Array, df: Array) -> Array:
    """Return the mean of a column's value, where its variate has a normal or Student t law.

    `square` is the square of the variate's scale. A Student t law is a normal one whose precision
    has a gamma law, and the quadrature is over that.
    """
    if scale.is_linear or np.isinf(df).all():
        return scale.mean(location, square)
    halves, inverse = np.unique(df / 2, return_inverse=True)
    means = []
    for level in _LEVELS:
        precision = special.gammaincinv(halves, level)[inverse] / halves[inverse]
        means.append(scale.mean(location, square / precision))
    return np.tensordot(_WEIGHTS, means, 1)


def means_of(nodes: Nodes, scales: Sequence[Scale], gaps: Array) -> list[Array]:
    """Return, for each column, the mean of its value in each pair.

    `gaps` is pair by column. Where it is false, the mean is left at 0.
    """
    found = []
    for c, scale in enumerate(scales):
        at = np.flatnonzero(gaps[nodes.pair, c])
        by_node = _mean_of(scale, nodes.mean[at, c], nodes.variance[at, c], nodes.df[at])
        places = nodes.pair[at], np.arange(len(at))
        weights = sparse.csr_array((nodes.weight[at], places), (len(gaps), len(at)))
        found.append(weights @ by_node)
    return found


@dataclass(frozen=True)
class Moments:
    """The joint law of some variates, for each of some pairs of a law and a point."""

    mean: Array
    shape: Array  # the covariance, or the scale matrix of a t law
    df: Array

    def noise(self, even: Quasirandom) -> Array:
        """Return offsets from the means, pair by variate by particle."""
        count = self.mean.shape[1]
        variances = np.diagonal(self.shape, 0, 1, 2)
        jitter = _JITTER_IF_CONDITIONAL * variances[:, None] * np.eye(count)
        factors = np.linalg.cholesky(self.shape + jitter)
        noise = factors @ np.stack([even.normal() for _ in range(count)], axis=1)
        if np.isfinite(self.df).all():
            # A chi-square over its degrees is nearly a cubed normal (Wilson and Hilferty, 1931).
            variance = 2 / (9 * self.df[:, None])
            root = np.maximum(1 - variance + np.sqrt(variance) * even.normal(), _LEAST_CUBE_ROOT)
            noise /= (root * np.sqrt(root))[:, None]
        return np.asarray(noise)


class _Prepared(NamedTuple):
    """Some laws and points, ready to be conditioned on each other."""

    work: Conditioner
    used: Array  # the columns that it has
    log_factor: Array  # by point. It turns a log density of the variates into that of the values


def _write_rough_densities(work: Conditioner, out: Array) -> None:
    """Write log densities as law by point, with any intervals taken by their moments."""
    if len(work.inexact) < out.shape[1]:
        conditioning.write_exact_densities(work, out)
    if not len(work.inexact):
        return
    if in_lanes.suits_lanes(work):
        in_lanes.write_inexact_densities(in_lanes.InLanes(work), out)
    else:
        conditioning.write_inexact_densities(work, out)


def _count_for_density(points: Cells) -> int:
    """Return how many nodes stand for a box, where only its probability is wanted."""
    return FOR_RECORDED_ROWS if points.recorded else FOR_DENSITY


def _shifts_in(shifts: Array, columns: Array) -> Array:
    """Return the shifts of some columns, if there are any shifts."""
    return shifts[:, columns] if len(shifts) else shifts


def _shifts_of(shifts: Array, pairs: Array) -> Array:
    """Return the shifts of some pairs, if there are any shifts."""
    return shifts[pairs] if len(shifts) else shifts


def _batches(pairs: Array, count: int, d: int) -> list[Array]:
    """Split some pairs into batches, where each needs `count` nodes of d columns."""
    step = _NUMBERS_AT_ONCE // count // d
    return [pairs[start : start + step] for start in range(0, len(pairs), step)]


def _nodes_of(
    prepared: _Prepared,
    points: Cells,
    law: Array,
    point: Array,
    wanted: int,
    count: int,
    shifts: Array = NO_SHIFTS,
) -> Nodes:
    """Return one node for each pair, or `count` where one would be too rough.

    `wanted` is the number of columns that were asked for. With none, a pair's nodes are summed.
    """
    work, used, log_factor = prepared
    d = len(used)
    shifts = _shifts_in(shifts, used)
    pairs = Pairs(law, point, shifts, wanted)
    one_node(work, pairs)
    logs = pairs.log_weight + log_factor[point]
    is_rough = (pairs.is_rough > 0) & points.is_needed(law, point)

    # Each law shifts the lattice in its own way, so that the errors of many laws cancel.
    spreads = np.sqrt(np.diagonal(work.shapes.reshape(-1, d, d), 0, 1, 2))
    offsets = scrambled(work.means / spreads + np.log(spreads))
    parts = []
    for at in _batches(np.flatnonzero(is_rough), count, d):
        many = Pairs(law[at], point[at], _shifts_of(shifts, at), wanted, count)
        many_nodes(work, many, Lattice(lattice(count, d)), offsets[law[at]])
        node_logs = many.log_weight + log_factor[point[at]].repeat(count)
        if wanted:
            parts.append(Nodes(at.repeat(count), node_logs, many.mean, many.variance, many.df))
        else:
            logs[at] = log_sums(np.arange(len(at)).repeat(count), node_logs)
    single = Nodes(np.arange(len(law)), logs, pairs.mean, pairs.variance, pairs.df)
    return Nodes.joined([single[~is_rough], *parts]) if parts else single


def _draw_intervals(
    work: Conditioner, law: Array, point: Array, shifts: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the bounds of each pair's cells, with its intervals closed at a draw of them.

    A point with no gap needs no such draw, and keeps its bounds.
    """
    d = work.lower.shape[1]
    lower, upper = work.lower[point], work.upper[point]
    is_gap = np.isinf(lower) & np.isinf(upper)
    is_interval = (lower < upper) & ~is_gap
    boxed = np.flatnonzero(is_interval.any(axis=1) & is_gap.any(axis=1))
    for at in _batches(boxed, FOR_DRAW, d):
        many = Pairs(law[at], point[at], _shifts_of(shifts, at), d, FOR_DRAW)
        many_nodes(work, many, Lattice(lattice(FOR_DRAW, d)), rng.random((len(at), d)))
        chosen = choose(np.arange(len(at)).repeat(FOR_DRAW), many.log_weight, rng)
        drawn = many.mean[chosen]
        lower[at] = np.where(is_interval[at], drawn, lower[at])
        upper[at] = np.where(is_interval[at], drawn, upper[at])
    return lower, upper


@dataclass
class Elliptical(Laws):
    """Normal or Student t laws of correlated columns. `df` is None for normal laws.

    `mean` is law by column, and `shape` has each law's covariance, or scale matrix. Both are of the
    variates. In the methods for pairs of a law and a point, `shifts` may move each pair's mean.
    """

    scales: Sequence[Scale]
    mean: Array
    shape: Array
    df: Array | None = None

    def _prepared_for(self, points: Cells, wanted: Sequence[int]) -> _Prepared:
        """Return a conditioner for the columns that are `wanted`, or that some point has."""
        is_wanted = np.isin(np.arange(len(self.scales)), wanted)
        used = np.flatnonzero(is_wanted | ~np.isnan(points.values).all(axis=0))
        scales = [self.scales[c] for c in used.tolist()]
        values = points.values[:, used]
        lower, upper, log_factors = by_column("cells", scales, values, points.recorded)
        dfs = np.full(len(self.mean), np.inf) if self.df is None else self.df
        shape = self.shape if len(used) == len(self.scales) else self.shape[:, used[:, None], used]
        work = Conditioner(self.mean[:, used], shape, dfs, lower, upper)
        work.places[used.searchsorted(wanted)] = np.arange(len(wanted))
        return _Prepared(work, used, log_factors.sum(axis=1))

    def nodes(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        count: int,
        shifts: Array = NO_SHIFTS,
    ) -> Nodes:
        """Return the law of the `wanted` columns given a point's other cells, for each pair.

        A pair has one node, or `count` where one would be too rough. If no column is wanted, it
        always has one, whose weight is the density of the point's known cells.
        """
        prepared = self._prepared_for(points, wanted)
        return _nodes_of(prepared, points, law, point, len(wanted), count, shifts)

    def moments(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        shifts: Array = NO_SHIFTS,
    ) -> Moments:
        """Return the moments of the `wanted` gaps given a point's other cells, for each pair."""
        work, used, _ = self._prepared_for(points, wanted)
        size = len(wanted)
        pairs = Pairs(law, point, _shifts_in(shifts, used), size)
        pairs.covariance = np.zeros((len(law), size**2))
        one_node(work, pairs)
        return Moments(pairs.mean, pairs.covariance.reshape(-1, size, size), pairs.df)

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        moments = self.moments(points, law, point, wanted)
        variates = moments.mean[:, :, None] + moments.noise(even)
        return {c: self.scales[c].value(variates[:, at]) for at, c in enumerate(wanted)}

    def shifted(self, law: Array, shifts: Array) -> Laws:
        """Return the laws that `law` picks, each moved by its row of `shifts`."""
        df = None if self.df is None else self.df[law]
        return Elliptical(self.scales, self.mean[law] + shifts, self.shape[law], df)

    def widened(self, law: Array, shifts: Array, spreads: Array) -> "Elliptical":
        """Return the laws that `law` picks, each moved by a random shift.

        `shifts` has the means of those, and `spreads` their covariances.
        """
        df = None if self.df is None else self.df[law]
        return Elliptical(self.scales, self.mean[law] + shifts, self.shape[law] + spreads, df)

    def log_pairs(
        self, points: Cells, law: Array, point: Array, shifts: Array = NO_SHIFTS
    ) -> Array:
        """Return the log density of a point's known cells under a law, for each pair."""
        if np.isnan(points.values).all():
            return np.zeros(len(law))
        return self.nodes(points, law, point, [], _count_for_density(points), shifts).log_weight

    def log_density(self, points: Cells) -> Array:
        result = np.zeros((len(self.mean), len(points)))
        if np.isnan(points.values).all():
            return result
        prepared = self._prepared_for(points, [])
        is_box = prepared.work.count_intervals() > 1  # a single interval needs no nodes
        # List the pairs to weigh at nodes. Unless a mask picks them, all get a rough value first.
        if isinstance(points.needed, np.ndarray) and is_box.any():
            law, point = np.nonzero(points.needed)
        else:
            _write_rough_densities(prepared.work, result)
            if prepared.log_factor.any():
                result += prepared.log_factor
            boxes = np.flatnonzero(is_box & (points.needed is True))
            law = np.arange(len(result)).repeat(len(boxes))
            point = np.tile(boxes, len(result))
        if len(law):
            count = _count_for_density(points)
            nodes = _nodes_of(prepared, points, law, point, wanted=0, count=count)
            result[law, point] = nodes.log_weight
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        gaps = np.isnan(points.values[point])
        columns = range(len(self.scales))
        at = np.flatnonzero(gaps.any(axis=1))
        nodes = self.nodes(points, law[at], point[at], columns, FOR_MEAN)
        found = []
        for of_some in means_of(nodes, self.scales, gaps[at]):
            of_all = np.zeros((len(law), *of_some.shape[1:]))
            of_all[at] = of_some
            found.append(of_all)
        return found

    def column(self, c: int, points: Cells) -> ColumnLaws:
        if np.isnan(points.values).all():
            df = None if self.df is None else self.df[:, None]
            spread = np.sqrt(self.shape[:, c, c, None])
            return StudentColumn(self.mean[:, c, None], spread, df, self.scales[c])
        prepared = self._prepared_for(points, [c])
        work, used, _ = prepared
        if in_lanes.suits_lanes(work) and not work.count_intervals().any():
            laws = in_lanes.InLanes(work, wanted=int(used.searchsorted(c)))
            return StudentColumn(*in_lanes.laws_of_wanted(laws), self.scales[c])
        size = len(self.mean), len(points)
        law, point = np.indices(size).reshape(2, -1)
        nodes = _nodes_of(prepared, points, law, point, wanted=1, count=FOR_COLUMN)
        return MixedColumn(nodes, size, self.scales[c])

    def draws(
        self,
        points: Cells,
        law: Array,
        point: Array,
        rng: np.random.Generator,
        shifts: Array = NO_SHIFTS,
    ) -> Array:
        """Draw each pair's gaps, and return them as pair by column.

        The intervals' variates come first. Given those, a draw is the conditional mean of the gaps
        under the law with a random shift.
        """
        d = len(self.scales)
        work = self._prepared_for(points, range(d)).work
        lower, upper = _draw_intervals(work, law, point, shifts, rng)
        # From here on each pair has a point of its own.
        given = Conditioner(work.means, self.shape, work.dfs, lower, upper)
        given.places[:d] = np.arange(d)
        own_point = np.arange(len(law))
        noise = self._normal_offsets(law, rng)
        if self.df is not None:
            pairs = Pairs(law, own_point, shifts, d)
            one_node(given, pairs)
            noise *= np.sqrt(pairs.stretch * pairs.df / rng.chisquare(pairs.df))[:, None]
        random_shifts = noise + shifts if len(shifts) else noise
        pairs = Pairs(law, own_point, random_shifts, d)
        one_node(given, pairs)
        return by_column("value", self.scales, pairs.mean)

    def _normal_offsets(self, law: Array, rng: np.random.Generator) -> Array:
        """Draw a normal row about 0 for each of some sorted laws, with `shape` as covariance."""
        d = len(self.scales)
        noise = rng.standard_normal((len(law), d))
        starts = starts_of(law)
        factors = np.linalg.cholesky(self.shape[law[starts]] * (1 + _JITTER * np.eye(d)))
        for factor, of_law in zip(factors, np.split(noise, starts[1:]), strict=False):
            of_law[:] = of_law @ factor.T
        return noise


def independent_columns(
    scales: Sequence[Scale], mean: Array, variance: Array, df: Array | None = None
) -> Laws:
    """Return laws whose columns are independent. `mean` and `variance` are law by column.

    With `df` they are Student t laws, and `variance` is the square of the scale.
    """
    parts: list[tuple[list[int], Laws]] = [
        ([c], Elliptical([scale], mean[:, c, None], variance[:, c, None, None], df))
        for c, scale in enumerate(scales)
    ]
    return Independent(parts)
