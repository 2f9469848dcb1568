"""The laws of a row whose labels shift its numbers. Absent labels are summed over."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from pymc_oas._types import Array
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.kernels.laws import FEW_TERMS, Cells, ColumnLaws, Independent, Laws
from pymc_oas.kernels.nodes import Nodes, choose, lattice, log_sums, scrambled
from pymc_oas.kernels.normal.laws import FOR_DENSITY, FOR_MEAN, Elliptical, MixedColumn, means_of
from pymc_oas.tables.scales import Scale

MOST_TERMS = 233  # beyond so many combinations, as many are picked by their chances
_NUMBERS_AT_ONCE = 2**20
_MANY_POINTS = 8  # with the same labels, from which each combination is worth a law of its own


def combinations(codes: Array, sizes: Sequence[int]) -> Array:
    """How many each row's absent labels have."""
    return np.asarray(
        np.where(np.isnan(codes), np.minimum(sizes, 2.0 * MOST_TERMS), 1)
        .cumprod(axis=1)
        .max(axis=1)
    )


def _groups(keys: Array, among: Array) -> list[Array]:
    """The places of the rows that share their keys."""
    places = np.flatnonzero(among)
    distinct, which = np.unique(keys[places], axis=0, return_inverse=True)
    return [places[which == number] for number in range(len(distinct))]


@dataclass
class Uncorrelated:
    """What `ShiftedLaws` needs of `Elliptical`, for independent columns."""

    columns: Sequence[Elliptical]

    @property
    def scales(self) -> list[Scale]:
        """Of each."""
        return [column.scales[0] for column in self.columns]

    def shifted(self, law: Array, shifts: Array) -> Laws:
        """These of the laws, each moved."""
        return Independent(
            [([c], x.shifted(law, shifts[:, [c]])) for c, x in enumerate(self.columns)]
        )

    def widened(self, shifts: Array, spreads: Array) -> "Uncorrelated":
        """Each law with the means and the variances of a random shift."""
        return Uncorrelated(
            [
                x.widened(shifts[:, [c]], spreads[:, c, c, None, None])
                for c, x in enumerate(self.columns)
            ]
        )

    def log_pairs(self, points: Cells, law: Array, point: Array, shifts: Array) -> Array:
        """The log density."""
        each = (
            x.log_pairs(points.columns([c]), law, point, shifts[:, [c]])
            for c, x in enumerate(self.columns)
        )
        return np.asarray(sum(each))

    def nodes(
        self,
        points: Cells,
        law: Array,
        point: Array,
        wanted: Sequence[int],
        count: int,
        shifts: Array,
    ) -> Nodes:
        """One for each pair."""
        own, df = [self.columns[c] for c in wanted], self.columns[0].df
        mean = np.hstack([x.mean[law] for x in own]) + shifts[:, list(wanted)]
        variance, logs = (
            np.hstack([x.shape[law, 0] for x in own]),
            self.log_pairs(points, law, point, shifts),
        )
        return Nodes(
            np.arange(len(law)),
            logs,
            mean,
            variance,
            np.full(len(law), np.inf) if df is None else df[law],
        )

    def draws(
        self, points: Cells, law: Array, point: Array, rng: np.random.Generator, shifts: Array
    ) -> Array:
        """Of the gaps."""
        return np.hstack(
            [
                x.draws(points.columns([c]), law, point, rng, shifts[:, [c]])
                for c, x in enumerate(self.columns)
            ]
        )


@dataclass(frozen=True)
class _Terms:
    """A combination of labels each, for some pairs of a law and a point."""

    pair: Array
    law: Array
    point: Array
    codes: list[Array]
    log_chance: Array
    shifts: Array


@dataclass
class ShiftedLaws(Laws):
    """A point has the numbers, and then the labels."""

    normals: Elliptical | Uncorrelated
    chances: Sequence[Array]  # for each category, law by level
    effects: Sequence[Array]  # and law by level by numeric column

    def _split(self, points: Cells) -> tuple[Cells, Array]:
        d = len(self.normals.scales)
        return points.columns(list(range(d))), points.values[:, d:]

    def _terms(self, codes: Array, law: Array, point: Array, width: int = 0) -> Iterator[_Terms]:
        """For one run of the pairs after another. `width` is the numbers held for each term."""
        total = combinations(codes, [x.shape[1] for x in self.chances])
        counts = np.minimum(total, MOST_TERMS).astype(int)[point]
        numbers = np.cumsum(counts) * max(len(self.normals.scales) + len(self.chances), width)
        for run in np.split(
            np.arange(len(law)), np.flatnonzero(np.diff(numbers // _NUMBERS_AT_ONCE)) + 1
        ):
            pair = np.arange(len(run)).repeat(counts[run])
            number = np.arange(len(pair)) - (np.cumsum(counts[run]) - counts[run])[pair]
            own = point[run][pair]
            yield self._combine(codes, pair, law[run][pair], own, number, total[own] > MOST_TERMS)

    def _combine(
        self, codes: Array, pair: Array, law: Array, point: Array, number: Array, is_picked: Array
    ) -> _Terms:
        levels, rest = lattice(MOST_TERMS, len(self.chances)), number.copy()
        log_chance, found = -np.log(MOST_TERMS) * is_picked, []
        shifts, rank = (
            np.zeros((len(law), len(self.normals.scales))),
            np.cumsum(np.isnan(codes), axis=1) - 1,
        )
        for c, (chances, effects) in enumerate(zip(self.chances, self.effects, strict=True)):
            code, size = np.nan_to_num(codes[:, c], nan=-1).astype(int)[point], chances.shape[1]
            counted, picked = (np.flatnonzero((code < 0) & x) for x in (~is_picked, is_picked))
            rest[counted], code[counted] = np.divmod(rest[counted], size)
            if len(picked):
                level = (
                    levels[number[picked], rank[point[picked], c]]
                    + scrambled(effects[:, 0].sum(axis=1))[law[picked]]
                ) % 1
                ends = (np.cumsum(chances, axis=1) + np.arange(len(chances))[:, None]).ravel()
                code[picked] = np.clip(
                    ends.searchsorted(level + law[picked]) - size * law[picked], 0, size - 1
                )
            logs = np.log(chances)[law, code]
            logs[picked] = 0.0
            log_chance += logs
            shifts += effects[law, code]
            found.append(code)
        return _Terms(pair, law, point, found, log_chance, shifts)

    def _nodes(
        self, numbers: Cells, terms: _Terms, wanted: Sequence[int], count: int
    ) -> tuple[Nodes, Array]:
        """With each node's term."""
        nodes = self.normals.nodes(numbers, terms.law, terms.point, wanted, count, terms.shifts)
        logs = nodes.log_weight + terms.log_chance[nodes.pair]
        return replace(nodes, pair=terms.pair[nodes.pair], log_weight=logs), nodes.pair

    def _log_terms(self, numbers: Cells, terms: _Terms) -> Array:
        return terms.log_chance + self.normals.log_pairs(
            numbers, terms.law, terms.point, terms.shifts
        )

    def _log_alike(self, numbers: Cells, codes: Array, needed: Array | bool) -> Array:
        """Law by point, for points that all have this one row of labels."""
        law, sums = np.arange(len(self.chances[0])), []
        for x in self._terms(codes, law, 0 * law, max(len(numbers), len(self.normals.scales) ** 2)):
            own = replace(
                numbers, needed=needed[x.law] if isinstance(needed, np.ndarray) else needed
            )
            logs = self.normals.shifted(x.law, x.shifts).log_density(own) + x.log_chance[:, None]
            sums.append(sum_logs(logs, np.bincount(x.pair)))
        return np.vstack(sums)

    @functools.cached_property
    def _moments(self) -> list[tuple[Array, Array]]:
        """Of each category's shift, by law."""
        found = []
        for chances, effects in zip(self.chances, self.effects, strict=True):
            mean = np.einsum("lv,lva->la", chances, effects)
            roots = np.sqrt(chances)[..., None] * (effects - mean[:, None])
            found.append((mean, roots.swapaxes(1, 2) @ roots))
        return found

    def _log_roughly(self, numbers: Cells, codes: Array) -> Array:
        """Law by point, for points that lack the same labels, whose shift is taken as normal."""
        is_absent, size = np.isnan(codes[0]), (len(self.chances[0]), len(codes))
        mean, spread = map(
            sum, zip(*(self._moments[c] for c in np.flatnonzero(is_absent)), strict=True)
        )
        logs, shifts = np.zeros(size), np.zeros((*size, len(self.normals.scales)))
        for c in np.flatnonzero(~is_absent).tolist():
            logs += np.log(self.chances[c][:, codes[:, c].astype(int)])
            shifts += self.effects[c][:, codes[:, c].astype(int)]
        law, point = np.indices(size).reshape(2, -1)
        found = self.normals.widened(np.asarray(mean), np.asarray(spread)).log_pairs(
            numbers, law, point, shifts.reshape(len(law), -1)
        )
        return logs + found.reshape(size)

    def log_density(self, points: Cells) -> Array:
        (numbers, codes), needed = self._split(points), points.needed
        result, is_masked = (
            np.zeros((len(self.chances[0]), len(points))),
            isinstance(needed, np.ndarray),
        )
        left = np.asarray(~np.isnan(numbers.values).all(axis=1))  # the rest feel no effect
        for chances, own in zip(self.chances, codes[~left].T, strict=True):
            result[:, ~left] += np.log(chances[:, np.nan_to_num(own).astype(int)]) * (own >= 0)
        for alike in _groups(np.nan_to_num(codes, nan=-1), left):
            if len(alike) >= _MANY_POINTS:
                mask = np.asarray(needed)[:, alike] if is_masked else needed
                result[:, alike], left[alike] = (
                    self._log_alike(numbers[alike], codes[alike[:1]], mask),
                    False,
                )
        is_long = combinations(codes, [x.shape[1] for x in self.chances]) > FEW_TERMS
        for alike in _groups(np.isnan(codes), left & is_long & (needed is False)):
            rough = replace(numbers[alike], needed=False)
            result[:, alike], left[alike] = self._log_roughly(rough, codes[alike]), False
        law, point = np.nonzero(
            np.broadcast_to(left, result.shape) & (needed if is_masked else True)
        )
        if len(law):
            terms = self._terms(codes, law, point)
            result[law, point] = np.concatenate(
                [log_sums(x.pair, self._log_terms(numbers, x)) for x in terms]
            )
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        (numbers, codes), scales, runs, done = self._split(points), self.normals.scales, [], 0
        for terms in self._terms(codes, law, point):
            nodes, term = self._nodes(numbers, terms, range(len(scales)), FOR_MEAN)
            count = int(terms.pair.max(initial=-1)) + 1
            found = means_of(nodes, scales, np.isnan(numbers.values[point[done : done + count]]))
            for chances, code in zip(self.chances, terms.codes, strict=True):
                entries = nodes.weight, (nodes.pair, code[term])
                found.append(sparse.coo_array(entries, (count, chances.shape[1])).toarray())
            runs.append(found)
            done += count
        return [np.concatenate(column) for column in zip(*runs, strict=True)]

    def column(self, c: int, points: Cells) -> ColumnLaws:
        (numbers, codes), size, parts = (
            self._split(points),
            (len(self.chances[0]), len(points)),
            list[Nodes](),
        )
        for terms in self._terms(codes, *np.indices(size).reshape(2, -1)):
            nodes = self._nodes(numbers, terms, [c], FOR_DENSITY)[0]
            parts.append(replace(nodes, pair=nodes.pair + (parts[-1].pair[-1] + 1 if parts else 0)))
        return MixedColumn(Nodes.joined(parts), size, self.normals.scales[c])

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        (numbers, codes), rows = self._split(points), []
        for terms in self._terms(codes, law, point):
            at = choose(terms.pair, self._log_terms(numbers, terms), rng)
            drawn = self.normals.draws(
                numbers, terms.law[at], terms.point[at], rng, terms.shifts[at]
            )
            rows.append(np.column_stack([drawn, *(code[at] for code in terms.codes)]))
        return np.concatenate(rows)
