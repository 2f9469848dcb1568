"""One column's law in each draw, given other cells: a mixture over the draw's clusters."""

from dataclasses import replace

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import check_possible
from pymc_oas.analysis.densities.points import ExactPoints
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.engine.numerics.log_sums import shares_of_sums
from pymc_oas.engine.numerics.long_mixtures import LongMixtures, Runs
from pymc_oas.engine.numerics.mixtures import Mixtures, Terms
from pymc_oas.engine.numerics.tails import are_usual_dfs
from pymc_oas.kernels.laws import ColumnLaws
from pymc_oas.kernels.nodes import Nodes
from pymc_oas.kernels.normal.laws import MixedColumn, StudentColumn
from pymc_oas.tables.columns import Column

_TOLERANCE = 1e-10  # of a quantile's level, on the normal scale
_LEAST_WEIGHT = 1e-3  # of a component, below which a rough law will do


class _ColumnMixtures:
    """One column's law in each of some draws, given the other cells of each point of a page."""

    def __init__(
        self, sizes: Array, weights: Array, occupied: ColumnLaws, leftover: Array, new: ColumnLaws
    ) -> None:
        self._sizes = sizes
        self._starts = np.cumsum(sizes) - sizes
        self._weights = weights
        self._occupied = occupied
        self._leftover = leftover
        self._new = new

    def _sum(self, occupied: Array, new: Array) -> Array:
        return np.add.reduceat(self._weights * occupied, self._starts) + self._leftover * new

    def cdf(self, values: Array) -> Array:
        """Draw by point."""
        each = np.repeat(values, self._sizes, axis=0) if values.ndim == 2 else values
        return np.clip(self._sum(self._occupied.cdf(each), self._new.cdf(values)), 0, 1)

    def quantile(self, level: float, column: Column) -> Array:
        """By false position on the normal scale, between the components' own quantiles."""
        occupied = self._occupied.bracket(level)
        new = self._new.bracket(level)

        def extreme(choose: np.ufunc, side: int, none: float) -> Array:
            of_occupied = choose.reduceat(
                np.where(self._weights > 1e-14, occupied[side], none), self._starts
            )
            return choose(of_occupied, np.where(self._leftover > 1e-14, new[side], none))

        def excess(values: Array) -> Array:
            return np.clip(special.ndtri(self.cdf(values)), -9, 9) - special.ndtri(level)

        low, high = extreme(np.minimum, 0, np.inf), extreme(np.maximum, 1, -np.inf)
        below = excess(low)
        above = excess(high)
        discrete = column.scale.count
        high = np.where(below >= -_TOLERANCE, low, high)
        was_low = np.zeros(low.shape, bool)
        for jump in column.jumps:  # on which no search would end exactly
            at, before = (
                excess(np.full(low.shape, x)) for x in (jump, np.nextafter(jump, -np.inf))
            )
            is_there = (before < -_TOLERANCE) & (at >= -_TOLERANCE)
            rises = (at < -_TOLERANCE) & (low < jump)
            falls = (before >= -_TOLERANCE) & (high >= jump)
            low = np.where(is_there | rises, jump, low)
            below = np.where(rises, at, below)
            high = np.where(is_there | falls, jump, high)
            above = np.where(falls, before, above)
        trial = np.clip(
            self._sum(self._occupied.quantile(level), self._new.quantile(level)), low, high
        )
        for step in range(400):
            is_open = high - low > (1 if discrete else 1e-14 * np.abs(high))
            if not is_open.any():
                break
            trial = np.clip(np.round(trial), low + 1, high - 1) if discrete else trial
            found = excess(trial := np.where(is_open, trial, high))
            is_low = is_open & (found < -_TOLERANCE)
            # An end that stays twice counts for less, or it would hold the other back.
            damping = np.where((is_low == was_low) & (step > 0), 0.5, 1.0)
            below, above = (
                np.where(is_low, found, below * damping),
                np.where(is_low, above * damping, found),
            )
            low = np.where(is_low | (is_open & (found < _TOLERANCE) & (not discrete)), trial, low)
            high = np.where(is_low, high, trial)
            was_low = is_low
            share = 0.5 if step % 8 == 7 else -below / np.maximum(above - below, 1e-300)
            trial = low + (high - low) * np.clip(share, 0, 1)
        return high


class _MixturesOfVariates:
    """A compiled stand-in for `_ColumnMixtures`.

    It serves where each occupied cluster has a normal law on the column's scale, and a new one has
    Student's t law.
    """

    def __init__(
        self,
        sizes: Array,
        weights: Array,
        occupied: StudentColumn,
        leftover: Array,
        new: StudentColumn,
    ) -> None:
        assert new.df is not None
        normals = Terms(weights, occupied.location, occupied.spread)
        students = Terms(leftover, new.location, new.spread)
        self._mixtures = Mixtures(sizes, normals, students, np.broadcast_to(new.df, leftover.shape))
        self._scale = occupied.scale

    def cdf(self, values: Array) -> Array:
        """Return the chance of at most each point's value, as draw by point."""
        return np.where(np.isnan(values), np.nan, self._mixtures.cdf(self._scale.edge(values)))

    def quantile(self, level: float, column: Column) -> Array:
        """Return the quantiles, as draw by point."""
        return self._scale.value(self._mixtures.quantile(level), recorded=False)


class _MixturesOfNodes:
    """A compiled stand-in for `_ColumnMixtures`, where intervals give a cluster several nodes."""

    def __init__(
        self, sizes: Array, weights: Array, occupied: MixedColumn, leftover: Array, new: MixedColumn
    ) -> None:
        draws = np.arange(len(sizes))
        self._shape = leftover.shape
        self._scale = occupied.scale
        self._mixtures = LongMixtures(
            normals=self._runs(occupied.nodes, weights, draws.repeat(sizes)),
            students=self._runs(new.nodes, leftover, draws),
        )

    def _runs(self, nodes: Nodes, weights: Array, draw_of: Array) -> Runs:
        """Return the nodes by draw and point. `weights` is law by point."""
        draws, points = self._shape
        own_weights = nodes.weight * weights.ravel()[nodes.pair]
        kept = np.flatnonzero(own_weights > 0)
        law, point = np.divmod(nodes.pair[kept], points)
        mixture = draw_of[law] * points + point
        spreads = np.sqrt(nodes.variance[kept, 0])
        terms = own_weights[kept], nodes.mean[kept, 0], spreads, nodes.df[kept]
        return Runs(draws * points, mixture, *terms)

    def cdf(self, values: Array) -> Array:
        """Return the chance of at most each point's value, as draw by point."""
        edges = np.broadcast_to(self._scale.edge(values), self._shape)
        masses = self._mixtures.cdf(edges.ravel()).reshape(self._shape)
        return np.where(np.isnan(values), np.nan, masses)

    def quantile(self, level: float, column: Column) -> Array:
        """Return the quantiles, as draw by point."""
        variates = self._mixtures.quantile(level).reshape(self._shape)
        return self._scale.value(variates, recorded=False)


def mixtures_at(
    points: ExactPoints, draws: slice, column: int, argument: str
) -> _ColumnMixtures | _MixturesOfVariates | _MixturesOfNodes:
    """Return a column's law in some draws, given the other cells of each point of this page."""
    parts = points.parts
    sizes = parts.sizes[draws]
    logs, log_new = points.log_terms(draws)
    opens = log_of(parts.leftover[draws, None]) + log_new
    log_total, weights, leftover = shares_of_sums(logs, sizes, opens)
    check_possible(argument, log_total)
    page = replace(points.page, needed=weights > _LEAST_WEIGHT)
    occupied = points.laws(parts.of(draws)).column(column, page)
    page = replace(points.page, needed=leftover > _LEAST_WEIGHT)
    new = points.new_laws(one_each=True).column(column, page)
    if (
        isinstance(occupied, StudentColumn)
        and isinstance(new, StudentColumn)
        and occupied.df is None
        and new.df is not None
        and are_usual_dfs(new.df)
    ):
        return _MixturesOfVariates(sizes, weights, occupied, leftover, new)
    if (
        isinstance(occupied, MixedColumn)
        and isinstance(new, MixedColumn)
        and np.isinf(occupied.nodes.df).all()
        and are_usual_dfs(new.nodes.df)
    ):
        return _MixturesOfNodes(sizes, weights, occupied, leftover, new)
    return _ColumnMixtures(sizes, weights, occupied, leftover, new)
