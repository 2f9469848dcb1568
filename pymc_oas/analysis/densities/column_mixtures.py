"""One column's law in each draw, given other cells: a mixture over the draw's clusters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import check_possible
from pymc_oas.analysis.densities.points import ExactPoints
from pymc_oas.engine.numerics.log_sums import shares_of_sums
from pymc_oas.engine.numerics.long_mixtures import LongMixtures, Runs
from pymc_oas.engine.numerics.mixtures import Mixtures, Terms
from pymc_oas.engine.numerics.tails import are_usual_dfs
from pymc_oas.kernels.laws import ColumnLaws
from pymc_oas.kernels.nodes import Nodes
from pymc_oas.kernels.normal.column_laws import MixedColumn, StudentColumn
from pymc_oas.tables.columns import Column

_LEAST_WEIGHT = 1e-3  # of a component, below which a rough law will do

# The search for a quantile.
_TOLERANCE = 1e-10  # of its level, on the normal scale
_LARGEST_SCORE = 9  # on that scale, so that a chance of 0 or 1 stays finite
_NEGLIGIBLE = 1e-14  # a component of less weight does not widen the first bracket
_NARROWEST = 1e-14  # of a bracket, relative to its end: floats resolve little more
_MOST_STEPS = 400
_STEPS_PER_HALVING = 8  # false position can stall, so every so many steps bisect instead
_TINY = 1e-300  # keeps a divisor from 0


@dataclass
class _Bracket:
    """Values between which the quantiles lie, as draw by point.

    The *excess* at a value is how far the distribution function there lies above the wanted level,
    on the normal scale.
    """

    low: Array
    high: Array
    below: Array  # the excess at `low`
    above: Array  # the excess at `high`

    def cut_at_jump(self, jump: float, before: Array, at: Array) -> None:
        """Move an end to a value at which the distribution function jumps, or both if it is there.

        `before` and `at` are the excess just below that value and at it.
        """
        is_there = (before < -_TOLERANCE) & (at >= -_TOLERANCE)
        rises = (at < -_TOLERANCE) & (self.low < jump)
        falls = (before >= -_TOLERANCE) & (self.high >= jump)
        self.low = np.where(is_there | rises, jump, self.low)
        self.below = np.where(rises, at, self.below)
        self.high = np.where(is_there | falls, jump, self.high)
        self.above = np.where(falls, before, self.above)

    def next_trial(self, step: int) -> Array:
        """Return where a line through the two ends has no excess, or now and then the middle."""
        width = self.high - self.low
        if (step + 1) % _STEPS_PER_HALVING == 0:
            return np.asarray(self.low + width * 0.5)
        share = -self.below / np.maximum(self.above - self.below, _TINY)
        return np.asarray(self.low + width * np.clip(share, 0, 1))


class _ColumnMixtures:
    """One column's law in each of some draws, given the other cells of each point of a page.

    `sizes` counts each draw's components. `weights` is component by point, and `occupied` has their
    laws. `leftover` is draw by point, and `new` has the laws in a new cluster.
    """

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
        """Return each draw's weighted mean of a value for each component and one for a new one."""
        return np.add.reduceat(self._weights * occupied, self._starts) + self._leftover * new

    def cdf(self, values: Array) -> Array:
        """Return the chance of at most these values, as draw by point.

        There is a value for each point, or for each draw and point.
        """
        each = np.repeat(values, self._sizes, axis=0) if values.ndim == 2 else values
        return np.clip(self._sum(self._occupied.cdf(each), self._new.cdf(values)), 0, 1)

    def _excess(self, values: Array, level: float) -> Array:
        """Return how far `cdf` at these values lies above the level, on the normal scale."""
        scores = np.clip(special.ndtri(self.cdf(values)), -_LARGEST_SCORE, _LARGEST_SCORE)
        return np.asarray(scores - special.ndtri(level))

    def _extreme(self, choose: np.ufunc, occupied: Array, new: Array, neutral: float) -> Array:
        """Return the least or the greatest value among each draw's components that have weight.

        `neutral` is a value that `choose` never prefers.
        """
        occupied = np.where(self._weights > _NEGLIGIBLE, occupied, neutral)
        new = np.where(self._leftover > _NEGLIGIBLE, new, neutral)
        return np.asarray(choose(choose.reduceat(occupied, self._starts), new))

    def _first_bracket(self, level: float, column: Column) -> _Bracket:
        """Return the range of the components' own quantiles, within which the mixture's lies."""
        occupied_low, occupied_high = self._occupied.bracket(level)
        new_low, new_high = self._new.bracket(level)
        low = self._extreme(np.minimum, occupied_low, new_low, np.inf)
        high = self._extreme(np.maximum, occupied_high, new_high, -np.inf)
        below = self._excess(low, level)
        above = self._excess(high, level)
        high = np.where(below >= -_TOLERANCE, low, high)  # where the low end is the answer
        bracket = _Bracket(low, high, below, above)
        for jump in column.jumps:  # on which no search would end exactly
            at = self._excess(np.full(low.shape, jump), level)
            before = self._excess(np.full(low.shape, np.nextafter(jump, -np.inf)), level)
            bracket.cut_at_jump(jump, before, at)
        return bracket

    def quantile(self, level: float, column: Column) -> Array:
        """Return the quantiles, as draw by point, by false position on the normal scale."""
        is_discrete = column.scale.count
        bracket = self._first_bracket(level, column)
        mean_quantile = self._sum(self._occupied.quantile(level), self._new.quantile(level))
        trial = np.clip(mean_quantile, bracket.low, bracket.high)
        was_low = np.zeros(trial.shape, bool)
        for step in range(_MOST_STEPS):
            resolution = 1 if is_discrete else _NARROWEST * np.abs(bracket.high)
            is_open = bracket.high - bracket.low > resolution
            if not is_open.any():
                break
            if is_discrete:
                trial = np.clip(np.round(trial), bracket.low + 1, bracket.high - 1)
            trial = np.where(is_open, trial, bracket.high)
            excess = self._excess(trial, level)
            is_low = is_open & (excess < -_TOLERANCE)

            # An end that stays twice counts for less, or it would hold the other back.
            damping = np.where((is_low == was_low) & (step > 0), 0.5, 1.0)
            bracket.below = np.where(is_low, excess, bracket.below * damping)
            bracket.above = np.where(is_low, bracket.above * damping, excess)
            # In a continuous column, a trial within the tolerance becomes both ends.
            moves_low = is_low if is_discrete else is_open & (excess < _TOLERANCE)
            bracket.low = np.where(moves_low, trial, bracket.low)
            bracket.high = np.where(is_low, bracket.high, trial)
            was_low = is_low
            trial = bracket.next_trial(step)
        return bracket.high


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
        dfs = np.broadcast_to(new.df, leftover.shape)
        self._mixtures = Mixtures(sizes, normals, students, dfs)
        self._scale = occupied.scale

    def cdf(self, values: Array) -> Array:
        """Return the chance of at most each point's value, as draw by point."""
        masses = self._mixtures.cdf(self._scale.edge(values))
        return np.where(np.isnan(values), np.nan, masses)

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
        means = nodes.mean[kept, 0]
        spreads = np.sqrt(nodes.variance[kept, 0])
        return Runs(draws * points, mixture, own_weights[kept], means, spreads, nodes.df[kept])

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
    """Return a column's law in some draws, given the other cells of each point of this page.

    `argument` names the user's argument that the points came from, for an error.
    """
    parts = points.parts
    sizes = parts.sizes[draws]
    logs, log_new = points.log_terms(draws)
    opens = parts.log_leftover(draws) + log_new
    log_total, weights, leftover = shares_of_sums(logs, sizes, opens)
    check_possible(argument, log_total)
    page = replace(points.page, needed=weights > _LEAST_WEIGHT)
    occupied = points.laws(parts.of(draws)).column(column, page)
    page = replace(points.page, needed=leftover > _LEAST_WEIGHT)
    new = points.new_laws(one_each=True).column(column, page)

    # The compiled forms need normal laws in the occupied clusters, and Student's in a new one.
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
