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
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True)
class _Completions:
    """Widened rows, in which each category is either known or wholly unknown."""

    rows: Array
    point: Array  # that each belongs to. Sorted
    log_weight: Array

    def __getitem__(self, which: Array) -> "_Completions":
        return _Completions(self.rows[which], self.point[which], self.log_weight[which])

    def thinned(self) -> "_Completions":
        """Return at most so many for each point, spread evenly and weighted up."""
        counts = np.bincount(self.point)[self.point]
        number = np.arange(len(self.point)) - starts_of(self.point)[self.point]
        is_kept = (number * _GOLDEN) % 1 < MOST_COMPLETIONS / counts
        gain = np.log(counts / np.bincount(self.point, is_kept)[self.point])
        return replace(self, log_weight=self.log_weight + gain)[is_kept]


def _with_deduced_labels(free: FreeColumns, points: Cells) -> Array:
    """Return the rows with each recoded label that a sum gives, as it tells of its category."""
    members = [c for recoding in free.schema.recodings for c in recoding.members]
    if not any(c in members for relation in free.schema.relations for c in relation.sources):
        return points.values
    rows = points.values.copy()
    rows[:, members] = deduce(free.schema, rows, points.recorded)[:, members]
    return rows


def _complete(free: FreeColumns, points: Cells) -> _Completions:
    rows = _with_deduced_labels(free, points)
    found = _Completions(free.widen(rows), np.arange(len(rows)), np.zeros(len(rows)))
    for place, recoding in free.categories.items():
        allowed = recoding.allowed(found.rows)
        log_weight = found.log_weight + _LOG_CONFLICT * recoding.conflicts(found.rows).min(axis=1)
        is_unknown = np.asarray(allowed.all(axis=1))
        allowed[is_unknown, 1:] = False
        old, level = np.nonzero(allowed)
        levels = np.where(is_unknown[old], np.nan, level)
        completed = recoding.filled(found.rows[old], levels)
        completed[:, place] = levels
        found = _Completions(completed, found.point[old], log_weight[old]).thinned()
    return found


def count_completions(free: FreeColumns, rows: Array) -> Array:
    """Return about how many each row has."""
    counts = np.ones(len(rows))
    for recoding in free.schema.recodings:
        choices = recoding.choices(rows)
        counts = np.minimum(
            counts * np.where(choices < recoding.size, choices, 1), MOST_COMPLETIONS
        )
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
    return [np.add.reduceat((own.T * weights).T, starts_of(pair)) for own in means]


@dataclass
class _MixedColumn(ColumnLaws):
    each: ColumnLaws  # law by completion
    point: Array
    weights: Array

    def _reduced(self, how: np.ufunc, values: Array) -> Array:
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
    """`widened` are the laws of a completion."""

    free: FreeColumns
    widened: Laws

    def _cells(self, points: Cells, completions: _Completions) -> Cells:
        needed = points.needed
        if isinstance(needed, np.ndarray):
            needed = needed[:, completions.point]
        return replace(points, values=completions.rows, needed=needed)

    def log_density(self, points: Cells) -> Array:
        completions = _complete(self.free, points)
        logs = self.widened.log_density(self._cells(points, completions)) + completions.log_weight
        if len(completions.point) == len(points):
            return np.asarray(logs)
        return sum_logs(np.ascontiguousarray(logs.T), np.bincount(completions.point)).T

    def _weighed(
        self, points: Cells, completions: _Completions, law: Array, point: Array
    ) -> tuple[Array, Array, Array]:
        """Return, for each completion of each pair: the pair, the completion and its log share."""
        counts = np.bincount(completions.point)
        pair = np.arange(len(law)).repeat(counts[point])
        number = np.arange(len(pair)) - (np.cumsum(counts[point]) - counts[point])[pair]
        completion = starts_of(completions.point)[point[pair]] + number
        logs = np.zeros(len(pair))
        if (has_rivals := counts[point[pair]] > 1).any():
            rivals, place = np.unique(completion[has_rivals], return_inverse=True)
            cells = replace(points, values=completions.rows[rivals], needed=False)
            logs[has_rivals] = self.widened.log_density(cells)[law[pair[has_rivals]], place]
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), -1e12)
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
        logs = np.maximum(self.widened.log_density(replace(cells, needed=False)), -1e12)
        totals = sum_logs(np.ascontiguousarray(logs.T), np.bincount(completions.point)).T
        return _MixedColumn(each, completions.point, np.exp(logs - totals[:, completions.point]))
