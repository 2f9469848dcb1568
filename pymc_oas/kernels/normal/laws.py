"""Normal and Student t laws of a row, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse, special

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Independent, Laws
from pymc_oas.kernels.nodes import Nodes, choose, lattice, log_sums, scrambled, starts_of
from pymc_oas.kernels.normal import conditioning, in_lanes
from pymc_oas.kernels.normal.boxes import Lattice
from pymc_oas.kernels.normal.conditioning import Conditioner, Pairs, many_nodes, one_node
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.tables.scales import Scale, by_column

# Quadrature over (0, 1). The nodes crowd toward 0, where the heavy tails come from.
_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)
_LEVELS = ((_NODES + 1) / 2) ** 3
_WEIGHTS = 3 * ((_NODES + 1) / 2) ** 2 * _WIDTHS / 2
# Points in a box of intervals.
FOR_DENSITY = 55
FOR_COLUMN = 89
FOR_DRAW = 55
# These two results are averaged over many draws, each with its own points, so a few will do.
FOR_RECORDED_ROWS = 16
FOR_MEAN = 5
_NUMBERS_AT_ONCE = 2**21
NO_SHIFTS = np.empty((0, 0))


@dataclass
class StudentColumn(ColumnLaws):
    """A Student t variate on a scale. `df` is None for a normal one."""

    location: Array
    spread: Array
    df: Array | None
    scale: Scale = field(default_factory=Scale)

    def cdf(self, values: Array) -> Array:
        z = (self.scale.edge(values) - self.location) / self.spread
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def quantile(self, level: float) -> Array:
        z = special.ndtri(level) if self.df is None else special.stdtrit(self.df, level)
        return self.scale.value(self.location + z * self.spread, recorded=False)


class MixedColumn(ColumnLaws):
    """The nodes are of one column, and of all pairs, law by point."""

    def __init__(self, nodes: Nodes, size: tuple[int, int], scale: Scale) -> None:
        self.nodes = nodes
        self.scale = scale
        self._size = size
        self._starts = starts_of(nodes.pair)
        df = nodes.df if np.isfinite(nodes.df).all() else None
        self._each = StudentColumn(nodes.mean[:, 0], np.sqrt(nodes.variance[:, 0]), df, scale)

    def _reduced(self, how: np.ufunc, values: Array) -> Array:
        return np.asarray(how.reduceat(values, self._starts)).reshape(self._size)

    def cdf(self, values: Array) -> Array:
        each = self._each.cdf(np.broadcast_to(values, self._size).ravel()[self.nodes.pair])
        return self._reduced(np.add, self.nodes.weight * each)

    def quantile(self, level: float) -> Array:
        return self._reduced(np.add, self.nodes.weight * self._each.quantile(level))

    def bracket(self, level: float) -> tuple[Array, Array]:
        each = np.where(self.nodes.weight > 1e-14, self._each.quantile(level), np.nan)
        return self._reduced(np.fmin, each), self._reduced(np.fmax, each)


def _mean_of(scale: Scale, location: Array, square: Array, df: Array) -> Array:
    """A Student t law is a normal one whose precision has a gamma law."""
    if scale.is_linear or np.isinf(df).all():
        return scale.mean(location, square)
    halves, inverse = np.unique(df / 2, return_inverse=True)
    precisions = (
        special.gammaincinv(halves, level)[inverse] / halves[inverse] for level in _LEVELS
    )
    return np.tensordot(_WEIGHTS, [scale.mean(location, square / x) for x in precisions], 1)


def means_of(nodes: Nodes, scales: Sequence[Scale], gaps: Array) -> list[Array]:
    """Of each column's value, where `gaps`, pair by column, has one."""
    found = []
    for c, scale in enumerate(scales):
        at = np.flatnonzero(gaps[nodes.pair, c])
        own = _mean_of(scale, nodes.mean[at, c], nodes.variance[at, c], nodes.df[at])
        places = nodes.pair[at], np.arange(len(at))
        found.append(sparse.csr_array((nodes.weight[at], places), (len(gaps), len(at))) @ own)
    return found


@dataclass(frozen=True)
class Moments:
    """Those of some variates, for each of some pairs."""

    mean: Array
    shape: Array  # the covariance, or the scale matrix of a t law
    df: Array

    def noise(self, even: Quasirandom) -> Array:
        """Return offsets from the means, pair by variate by particle."""
        count = self.mean.shape[1]
        variances = np.diagonal(self.shape, 0, 1, 2)
        # The jitter is for laws so extreme that rounding has made them singular.
        factors = np.linalg.cholesky(self.shape + 1e-10 * variances[:, None] * np.eye(count))
        noise = factors @ np.stack([even.normal() for _ in range(count)], axis=1)
        if np.isfinite(self.df).all():
            # A chi-square over its degrees is nearly a cubed normal (Wilson and Hilferty, 1931).
            variance = 2 / (9 * self.df[:, None])
            root = np.maximum(1 - variance + np.sqrt(variance) * even.normal(), 0.05)
            noise /= (root * np.sqrt(root))[:, None]
        return np.asarray(noise)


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


def _nodes_of(
    conditioner: tuple[Conditioner, Array, Array],
    points: Cells,
    law: Array,
    point: Array,
    wanted: int,
    count: int,
    shifts: Array = NO_SHIFTS,
) -> Nodes:
    """Return `Elliptical.nodes`, from a conditioner for so many wanted columns."""
    work, used, factor = conditioner
    d = len(used)
    if len(shifts):
        shifts = shifts[:, used]
    pairs = Pairs(law, point, shifts, wanted)
    one_node(work, pairs)
    logs = pairs.log_weight + factor[point]
    is_rough = (pairs.is_rough > 0) & points.is_needed(law, point)
    rough = np.flatnonzero(is_rough)

    spreads = np.sqrt(np.diagonal(work.shapes.reshape(-1, d, d), 0, 1, 2))
    offsets = scrambled(work.means / spreads + np.log(spreads))
    parts = []
    step = _NUMBERS_AT_ONCE // count // d
    for start in range(0, len(rough), step):
        at = rough[start : start + step]
        many = Pairs(law[at], point[at], shifts[at] if len(shifts) else shifts, wanted, count)
        many_nodes(work, many, Lattice(lattice(count, d)), offsets[law[at]])
        own = many.log_weight + factor[point[at]].repeat(count)
        if wanted:
            parts.append(Nodes(at.repeat(count), own, many.mean, many.variance, many.df))
        else:
            logs[at] = log_sums(np.arange(len(at)).repeat(count), own)
    single = Nodes(np.arange(len(law)), logs, pairs.mean, pairs.variance, pairs.df)
    return Nodes.joined([single[~is_rough], *parts]) if parts else single


@dataclass
class Elliptical(Laws):
    """Correlated columns. `df` is None for normal laws.

    In the methods for pairs of a law and a point, `shifts` may move each pair's mean.
    """

    scales: Sequence[Scale]
    mean: Array
    shape: Array
    df: Array | None = None

    def _conditioner(
        self, points: Cells, wanted: Sequence[int]
    ) -> tuple[Conditioner, Array, Array]:
        """For the columns that are `wanted` or that some point has, and the factor of a density."""
        is_wanted = np.isin(np.arange(len(self.scales)), wanted)
        used = np.flatnonzero(is_wanted | ~np.isnan(points.values).all(axis=0))
        scales = [self.scales[c] for c in used.tolist()]
        lower, upper, factor = by_column("cells", scales, points.values[:, used], points.recorded)
        dfs = np.full(len(self.mean), np.inf) if self.df is None else self.df
        shape = self.shape if len(used) == len(self.scales) else self.shape[:, used[:, None], used]
        work = Conditioner(self.mean[:, used], shape, dfs, lower, upper)
        work.places[used.searchsorted(wanted)] = np.arange(len(wanted))
        return work, used, factor.sum(axis=1)

    def nodes(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        count: int,
        shifts: Array = NO_SHIFTS,
    ) -> Nodes:
        """One for each pair, or `count` where one is rough. With no columns, only their total."""
        conditioner = self._conditioner(points, wanted)
        return _nodes_of(conditioner, points, law, point, len(wanted), count, shifts)

    def moments(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        shifts: Array = NO_SHIFTS,
    ) -> Moments:
        """Return those of some gaps, given the points' other cells."""
        work, used, _ = self._conditioner(points, wanted)
        pairs = Pairs(law, point, shifts[:, used] if len(shifts) else shifts, len(wanted))
        pairs.covariance = np.zeros((len(law), len(wanted) ** 2))
        one_node(work, pairs)
        return Moments(pairs.mean, pairs.covariance.reshape(-1, len(wanted), len(wanted)), pairs.df)

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        moments = self.moments(points, law, point, wanted)
        variates = moments.mean[:, :, None] + moments.noise(even)
        return {c: self.scales[c].value(variates[:, at]) for at, c in enumerate(wanted)}

    def shifted(self, law: Array, shifts: Array) -> Laws:
        """These of the laws, each moved."""
        return Elliptical(
            self.scales,
            self.mean[law] + shifts,
            self.shape[law],
            None if self.df is None else self.df[law],
        )

    def widened(self, law: Array, shifts: Array, spreads: Array) -> "Elliptical":
        """These of the laws, each with the mean and the covariance of a random shift."""
        df = None if self.df is None else self.df[law]
        return Elliptical(self.scales, self.mean[law] + shifts, self.shape[law] + spreads, df)

    def log_pairs(
        self, points: Cells, law: Array, point: Array, shifts: Array = NO_SHIFTS
    ) -> Array:
        """The log density, for each pair."""
        if np.isnan(points.values).all():
            return np.zeros(len(law))
        return self.nodes(points, law, point, [], _count_for_density(points), shifts).log_weight

    def log_density(self, points: Cells) -> Array:
        result = np.zeros((len(self.mean), len(points)))
        if np.isnan(points.values).all():
            return result
        conditioner = self._conditioner(points, [])
        work, _, factor = conditioner
        is_box = work.count_intervals() > 1
        if isinstance(points.needed, np.ndarray) and is_box.any():
            law, point = np.nonzero(points.needed)
        else:
            _write_rough_densities(work, result)
            if factor.any():
                result += factor
            boxes = np.flatnonzero(is_box & (points.needed is True))
            law, point = np.arange(len(result)).repeat(len(boxes)), np.tile(boxes, len(result))
        if len(law):
            nodes = _nodes_of(conditioner, points, law, point, 0, _count_for_density(points))
            result[law, point] = nodes.log_weight
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        gaps = np.isnan(points.values[point])
        columns = range(len(self.scales))
        at = np.flatnonzero(gaps.any(axis=1))
        own = means_of(
            self.nodes(points, law[at], point[at], columns, FOR_MEAN), self.scales, gaps[at]
        )
        found = [np.zeros((len(law), *x.shape[1:])) for x in own]
        for whole, part in zip(found, own, strict=True):
            whole[at] = part
        return found

    def column(self, c: int, points: Cells) -> ColumnLaws:
        if np.isnan(points.values).all():
            df = None if self.df is None else self.df[:, None]
            spread = np.sqrt(self.shape[:, c, c, None])
            return StudentColumn(self.mean[:, c, None], spread, df, self.scales[c])
        conditioner = self._conditioner(points, [c])
        work, used, _ = conditioner
        if in_lanes.suits_lanes(work) and not work.count_intervals().any():
            laws = in_lanes.InLanes(work, wanted=int(used.searchsorted(c)))
            return StudentColumn(*in_lanes.laws_of_wanted(laws), self.scales[c])
        size = len(self.mean), len(points)
        law, point = np.indices(size).reshape(2, -1)
        nodes = _nodes_of(conditioner, points, law, point, 1, FOR_COLUMN)
        return MixedColumn(nodes, size, self.scales[c])

    def draws(
        self,
        points: Cells,
        law: Array,
        point: Array,
        rng: np.random.Generator,
        shifts: Array = NO_SHIFTS,
    ) -> Array:
        """The intervals' variates first. Given those, a draw is the mean under a random shift."""
        d = len(self.scales)
        order = np.arange(len(law))
        work = self._conditioner(points, range(d))[0]
        lower, upper = work.lower[point], work.upper[point]
        is_gap = np.isinf(lower) & np.isinf(upper)
        sides = (lower < upper) & ~is_gap
        boxed = np.flatnonzero(sides.any(axis=1) & is_gap.any(axis=1))
        step = _NUMBERS_AT_ONCE // FOR_DRAW // d
        for at in (boxed[start : start + step] for start in range(0, len(boxed), step)):
            many = Pairs(law[at], point[at], shifts[at] if len(shifts) else shifts, d, FOR_DRAW)
            many_nodes(work, many, Lattice(lattice(FOR_DRAW, d)), rng.random((len(at), d)))
            found = many.mean[choose(np.arange(len(at)).repeat(FOR_DRAW), many.log_weight, rng)]
            lower[at], upper[at] = (np.where(sides[at], found, x[at]) for x in (lower, upper))
        given = Conditioner(work.means, self.shape, work.dfs, lower, upper)
        given.places[:d] = np.arange(d)
        noise = rng.standard_normal((len(law), d))
        starts = starts_of(law)
        # The jitter is for laws so extreme that rounding has made them singular.
        factors = np.linalg.cholesky(self.shape[law[starts]] * (1 + 1e-13 * np.eye(d)))
        for factor, own in zip(factors, np.split(noise, starts[1:]), strict=False):
            own[:] = own @ factor.T
        if self.df is not None:
            one_node(given, pairs := Pairs(law, order, shifts, d))
            noise *= np.sqrt(pairs.stretch * pairs.df / rng.chisquare(pairs.df))[:, None]
        one_node(given, pairs := Pairs(law, order, noise + shifts if len(shifts) else noise, d))
        return by_column("value", self.scales, pairs.mean)


def independent_columns(
    scales: Sequence[Scale], mean: Array, variance: Array, df: Array | None = None
) -> Laws:
    """Law by column."""
    parts: list[tuple[list[int], Laws]] = [
        ([c], Elliptical([scale], mean[:, c, None], variance[:, c, None, None], df))
        for c, scale in enumerate(scales)
    ]
    return Independent(parts)
