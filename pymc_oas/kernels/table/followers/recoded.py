"""The laws of a row whose labels narrow a category down, as a city does the shop.

Such a point stands for one *completion* for each level that is left, and its results sum over them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.nodes import choose, log_sums, starts_of
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.tables.completing import deduce

MOST_COMPLETIONS = 233  # of a point. Beyond that, as many stand for the rest
_LOG_CONFLICT = np.log(1e-6)  # the chance of each label that a new row's others rule out
_GOLDEN = (np.sqrt(5) - 1) / 2  # its multiples, modulo 1, are spread evenly
_LEAST_LOG = -1e12  # of a density, so that completions get shares even if all are impossible


@dataclass(frozen=True)
class _Completions:
    """Widened rows, in which each category is either known or wholly unknown."""

    rows: Array
    point: Array  # that each belongs to. Sorted
    log_weight: Array

    def __getitem__(self, which: Array) -> "_Completions":
        return _Completions(self.rows[which], self.point[which], self.log_weight[which])

    def thinned(self) -> "_Completions":
        """Return about `MOST_COMPLETIONS` at most for each point, spread evenly and weighted up."""
        counts = np.bincount(self.point)[self.point]
        number = np.arange(len(self.point)) - starts_of(self.point)[self.point]  # within its point
        is_kept = (number * _GOLDEN) % 1 < MOST_COMPLETIONS / counts
        kept_counts = np.bincount(self.point, weights=is_kept)[self.point]
        log_weight = self.log_weight + np.log(counts / kept_counts)
        return replace(self, log_weight=log_weight)[is_kept]

    def log_sums(self, logs: Array) -> Array:
        """Return log sums over each point's completions: from law by completion to law by point."""
        return sum_logs(np.ascontiguousarray(logs.T), np.bincount(self.point)).T


def _with_deduced_labels(free: FreeColumns, points: Cells) -> Array:
    """Return the rows with each recoded label that a sum gives, as it tells of its category."""
    members = [c for recoding in free.schema.recodings for c in recoding.members]
    sources = {c for relation in free.schema.relations for c in relation.sources}
    if sources.isdisjoint(members):
        return points.values
    rows = points.values.copy()
    rows[:, members] = deduce(free.schema, rows, points.recorded)[:, members]
    return rows


def _complete(free: FreeColumns, points: Cells) -> _Completions:
    """Return the points' completions: one for each combination of the levels that are left."""
    rows = _with_deduced_labels(free, points)
    found = _Completions(free.widen(rows), np.arange(len(rows)), np.zeros(len(rows)))
    for place, recoding in free.categories.items():
        fewest_conflicts = recoding.conflicts(found.rows).min(axis=1)
        log_weight = found.log_weight + _LOG_CONFLICT * fewest_conflicts

        # A row that rules no level out stays one row, with a gap for the category.
        allowed = recoding.allowed(found.rows)
        is_unknown = np.asarray(allowed.all(axis=1))
        allowed[is_unknown, 1:] = False

        parent, level = np.nonzero(allowed)
        levels = np.where(is_unknown[parent], np.nan, level)
        completed = recoding.filled(found.rows[parent], levels)
        completed[:, place] = levels
        found = _Completions(completed, found.point[parent], log_weight[parent]).thinned()
    return found


def count_completions(free: FreeColumns, rows: Array) -> Array:
    """Return about how many completions each row has."""
    counts = np.ones(len(rows))
    for recoding in free.schema.recodings:
        choices = recoding.choices(rows)
        is_narrowed = choices < recoding.size
        counts = np.minimum(counts * np.where(is_narrowed, choices, 1), MOST_COMPLETIONS)
    return counts


def with_known_cells(means: list[Array], rows: Array) -> list[Array]:
    """Return the means of each column, with a row's own value or label wherever it has one."""
    found = []
    for own, values in zip(means, rows.T, strict=True):
        is_known = ~np.isnan(values)
        if own.ndim == 2:
            is_label = values[:, None] == np.arange(own.shape[1])
            found.append(np.where(is_known[:, None], is_label, own))
        else:
            found.append(np.where(is_known, values, own))
    return found


def summed(means: Sequence[Array], pair: Array, weights: Array) -> list[Array]:
    """Return the weighted sums of each column's means, over the runs of a sorted `pair`."""
    if not len(pair):
        return list(means)
    starts = starts_of(pair)
    # The transposes let the weights broadcast along the first axis of a category's chances.
    return [np.add.reduceat((own.T * weights).T, starts) for own in means]


@dataclass
class _MixedColumn(ColumnLaws):
    """A column's laws given each point, as mixtures of those given its completions."""

    each: ColumnLaws  # law by completion
    point: Array  # of each completion
    weights: Array  # law by completion

    def _reduced(self, how: np.ufunc, values: Array) -> Array:
        """Return values that are law by completion, reduced over each point's completions."""
        values = np.broadcast_to(values, self.weights.shape)
        return np.asarray(how.reduceat(values, starts_of(self.point), axis=1))

    def cdf(self, values: Array) -> Array:
        values = np.broadcast_to(values, (len(self.weights), self.point[-1] + 1))
        return self._reduced(np.add, self.weights * self.each.cdf(values[:, self.point]))

    def quantile(self, level: float) -> Array:
        return self._reduced(np.add, self.weights * self.each.quantile(level))

    def bracket(self, level: float) -> tuple[Array, Array]:
        low, high = self.each.bracket(level)
        return self._reduced(np.minimum, low), self._reduced(np.maximum, high)


@dataclass
class RecodedLaws(Laws):
    """The laws of a row, as sums over its completions. `widened` are the laws of one of those."""

    free: FreeColumns
    widened: Laws

    def _cells(self, points: Cells, completions: _Completions) -> Cells:
        """Return the completions as points, each needed where its own point is."""
        needed = points.needed
        if isinstance(needed, np.ndarray):
            needed = needed[:, completions.point]
        return replace(points, values=completions.rows, needed=needed)

    def log_density(self, points: Cells) -> Array:
        completions = _complete(self.free, points)
        logs = self.widened.log_density(self._cells(points, completions)) + completions.log_weight
        if len(completions.point) == len(points):
            return np.asarray(logs)
        return completions.log_sums(logs)

    def _weighed(
        self, points: Cells, completions: _Completions, law: Array, point: Array
    ) -> tuple[Array, Array, Array]:
        """Return, for each completion of each pair: the pair, the completion and its log share."""
        counts = np.bincount(completions.point)[point]  # for each pair
        pair = np.arange(len(law)).repeat(counts)
        first_of_pair = np.cumsum(counts) - counts
        number = np.arange(len(pair)) - first_of_pair[pair]  # within its pair
        completion = starts_of(completions.point)[point[pair]] + number

        # A pair's only completion has all the weight, and needs no density.
        logs = np.zeros(len(pair))
        has_rivals = counts[pair] > 1
        if has_rivals.any():
            rivals, place = np.unique(completion[has_rivals], return_inverse=True)
            cells = replace(points, values=completions.rows[rivals], needed=False)
            logs[has_rivals] = self.widened.log_density(cells)[law[pair[has_rivals]], place]
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), _LEAST_LOG)
        return pair, completion, logs - log_sums(pair, logs)[pair]

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        completions = _complete(self.free, points)
        pair, completion, log_shares = self._weighed(points, completions, law, point)
        each = self.widened.means(self._cells(points, completions), law[pair], completion)
        return summed(each[: points.values.shape[1]], pair, np.exp(log_shares))

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        completions = _complete(self.free, points)
        pair, completion, log_shares = self._weighed(points, completions, law, point)
        chosen = completion[choose(pair, log_shares, rng)]
        rows = self.widened.draws(self._cells(points, completions), law, chosen, rng)
        return rows[:, : points.values.shape[1]]

    def column(self, c: int, points: Cells) -> ColumnLaws:
        completions = _complete(self.free, points)
        cells = self._cells(points, completions)
        each = self.widened.column(c, cells)
        if len(completions.point) == len(points):
            return each
        logs = np.maximum(self.widened.log_density(replace(cells, needed=False)), _LEAST_LOG)
        weights = np.exp(logs - completions.log_sums(logs)[:, completions.point])
        return _MixedColumn(each, completions.point, weights)
