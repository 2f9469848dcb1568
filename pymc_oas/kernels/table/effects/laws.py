"""The laws of a row whose labels shift its numbers. Absent labels are summed over."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.kernels.laws import FEW_TERMS, Cells, ColumnLaws, Laws
from pymc_oas.kernels.nodes import Nodes, choose, lattice, log_sums, scrambled, starts_of
from pymc_oas.kernels.normal.laws import (
    FOR_DENSITY,
    FOR_MEAN,
    Elliptical,
    MixedColumn,
    Moments,
    means_of,
)
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table.effects.uncorrelated import Uncorrelated

MOST_TERMS = 233  # beyond so many combinations, as many are picked by their chances
_PICKS = 3  # of a pair's many terms, by their rough weights, for all that takes more than those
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


@dataclass(frozen=True)
class _Terms:
    """A combination of labels each, for some pairs of a law and a point."""

    pair: Array
    law: Array
    point: Array
    codes: list[Array]
    log_chance: Array
    shifts: Array

    def __getitem__(self, which: Array) -> "_Terms":
        plain = {name: x[which] for name, x in vars(self).items() if name != "codes"}
        return _Terms(codes=[code[which] for code in self.codes], **plain)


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
        levels = lattice(MOST_TERMS, len(self.chances))
        rest = number.copy()
        log_chance = -np.log(MOST_TERMS) * is_picked
        found = []
        shifts = np.zeros((len(law), len(self.normals.scales)))
        rank = np.cumsum(np.isnan(codes), axis=1) - 1
        for c, (chances, effects) in enumerate(zip(self.chances, self.effects, strict=True)):
            code = np.nan_to_num(codes[:, c], nan=-1).astype(int)[point]
            size = chances.shape[1]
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

    def _thinned(
        self, numbers: Cells, terms: _Terms, rng: np.random.Generator | None = None
    ) -> tuple[_Terms, Array]:
        """Few terms for each pair, whose sum has the same mean. And the rough share of each."""
        counts = np.bincount(terms.pair)
        shares = np.full(len(terms.pair), np.nan)
        if not (is_long := counts > FEW_TERMS).any():
            return terms, shares
        long = terms[at := np.flatnonzero(is_long[terms.pair])]
        logs = self._log_terms(replace(numbers, needed=False), long)
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), -1e12)
        run = np.cumsum(is_long)[long.pair] - 1
        shares[at] = np.exp(logs - log_sums(run, logs)[run])
        offsets = scrambled(self.effects[0][:, 0].sum(axis=1))[long.law[starts_of(run)], None]
        offsets = offsets if rng is None else rng.random(offsets.shape)
        levels = np.arange(len(offsets))[:, None] + (np.arange(_PICKS) + offsets) / _PICKS
        places = np.cumsum(shares[at]).searchsorted(levels)
        ends = np.cumsum(counts[is_long])[:, None]
        places = np.clip(places, ends - counts[is_long, None], ends - 1)
        times = np.bincount(at[places.ravel()], minlength=len(shares))
        kept = terms[which := np.flatnonzero((times > 0) | np.isnan(shares))]
        weights = np.where(times[which], times[which] / _PICKS / shares[which], 1)
        return replace(kept, log_chance=kept.log_chance + np.log(weights)), shares

    def _log_alike(self, numbers: Cells, codes: Array, needed: Array | bool) -> Array:
        """Law by point, for points that all have this one row of labels."""
        law = np.arange(len(self.chances[0]))
        sums = []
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
        """Law by point, with the shift by a point's absent labels taken as normal."""
        patterns, pattern = np.unique(np.isnan(codes), axis=0, return_inverse=True)
        k = len(self.chances[0])
        d = len(self.normals.scales)
        means, spreads = (np.tensordot(patterns, x, 1) for x in zip(*self._moments, strict=True))
        logs = np.zeros((k, len(codes)))
        shifts = np.zeros((k, len(codes), d))
        for chances, effects, code in zip(self.chances, self.effects, codes.T, strict=True):
            known = np.nan_to_num(code).astype(int)
            logs += np.where(code >= 0, np.log(chances[:, known]), 0)
            shifts += effects[:, known] * (code >= 0)[:, None]
        wide = self.normals.widened(
            np.tile(np.arange(k), len(patterns)), means.reshape(-1, d), spreads.reshape(-1, d, d)
        )
        law, point = np.indices(logs.shape).reshape(2, -1)
        order = np.argsort(own := pattern[point] * k + law, kind="stable")
        law, point = law[order], point[order]
        logs[law, point] += wide.log_pairs(numbers, own[order], point, shifts[law, point])
        return logs

    def log_density(self, points: Cells) -> Array:
        (numbers, codes) = self._split(points)
        needed = points.needed
        result = np.zeros((len(self.chances[0]), len(points)))
        is_masked = isinstance(needed, np.ndarray)
        left = np.asarray(~np.isnan(numbers.values).all(axis=1))  # the rest feel no effect
        for chances, own in zip(self.chances, codes[~left].T, strict=True):
            result[:, ~left] += np.log(chances[:, np.nan_to_num(own).astype(int)]) * (own >= 0)
        is_long = combinations(codes, [x.shape[1] for x in self.chances]) > FEW_TERMS
        rough = np.flatnonzero(left & is_long & (needed is False))
        rough = rough[np.lexsort(np.isnan(codes[rough]).T)]
        patterns = np.cumsum(np.diff(np.isnan(codes[rough]), axis=0, prepend=False).any(axis=1))
        held = patterns * len(result) * len(self.normals.scales) ** 2 // _NUMBERS_AT_ONCE
        for some in np.split(rough, np.flatnonzero(np.diff(held)) + 1) if len(rough) else ():
            result[:, some] = self._log_roughly(replace(numbers[some], needed=False), codes[some])
        left[rough] = False
        for alike in _groups(np.nan_to_num(codes, nan=-1), left):
            if len(alike) >= _MANY_POINTS:
                mask = np.asarray(needed)[:, alike] if is_masked else needed
                result[:, alike] = self._log_alike(numbers[alike], codes[alike[:1]], mask)
                left[alike] = False
        law, point = np.nonzero(
            np.broadcast_to(left, result.shape) & (needed if is_masked else True)
        )
        if len(law):
            terms = (self._thinned(numbers, x)[0] for x in self._terms(codes, law, point))
            result[law, point] = np.concatenate(
                [log_sums(x.pair, self._log_terms(numbers, x)) for x in terms]
            )
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        (numbers, codes) = self._split(points)
        scales = self.normals.scales
        runs = []
        done = 0
        for whole in self._terms(codes, law, point):
            terms, shares = self._thinned(numbers, whole)
            nodes, term = self._nodes(numbers, terms, range(len(scales)), FOR_MEAN)
            count = int(terms.pair.max(initial=-1)) + 1
            found = means_of(nodes, scales, np.isnan(numbers.values[point[done : done + count]]))
            is_few = np.isnan(shares[starts_of(whole.pair)])[nodes.pair]
            weights = np.append(nodes.weight * is_few, np.nan_to_num(shares))
            pairs = np.append(nodes.pair, whole.pair)
            for chances, code, every in zip(self.chances, terms.codes, whole.codes, strict=True):
                places = np.append(code[term], every)
                size = chances.shape[1]
                sums = np.bincount(pairs * size + places, weights, count * size)
                found.append(sums.reshape(count, size))
            runs.append(found)
            done += count
        return [np.concatenate(column) for column in zip(*runs, strict=True)]

    def column(self, c: int, points: Cells) -> ColumnLaws:
        (numbers, codes) = self._split(points)
        size = (len(self.chances[0]), len(points))
        parts = list[Nodes]()
        for terms in self._terms(codes, *np.indices(size).reshape(2, -1)):
            nodes = self._nodes(numbers, terms, [c], FOR_DENSITY)[0]
            parts.append(replace(nodes, pair=nodes.pair + (parts[-1].pair[-1] + 1 if parts else 0)))
        return MixedColumn(Nodes.joined(parts), size, self.normals.scales[c])

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        (numbers, codes) = self._split(points)
        rows = []
        for whole in self._terms(codes, law, point):
            terms = self._thinned(numbers, whole, rng)[0]
            at = choose(terms.pair, self._log_terms(numbers, terms), rng)
            drawn = self.normals.draws(
                numbers, terms.law[at], terms.point[at], rng, terms.shifts[at]
            )
            rows.append(np.column_stack([drawn, *(code[at] for code in terms.codes)]))
        return np.concatenate(rows)

    def _term_of_each_particle(self, numbers: Cells, terms: _Terms, even: Quasirandom) -> Array:
        """Return places among the terms, pair by particle, in proportion to their weights."""
        logs = self._log_terms(replace(numbers, needed=False), terms)
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), -1e12)
        shares = np.exp(logs - log_sums(terms.pair, logs)[terms.pair])
        counts = np.bincount(terms.pair)
        ends = np.cumsum(counts)[:, None]
        levels = np.arange(len(counts))[:, None] + even.uniform()
        return np.clip(np.cumsum(shares).searchsorted(levels), ends - counts[:, None], ends - 1)

    def _particles_of_run(
        self, numbers: Cells, terms: _Terms, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        scales = self.normals.scales
        term = self._term_of_each_particle(numbers, terms, even)
        found = {c: terms.codes[c - len(scales)][term] * 1.0 for c in wanted if c >= len(scales)}
        if numeric := [c for c in wanted if c < len(scales)]:
            each = self.normals.moments(numbers, terms.law, terms.point, numeric, terms.shifts)
            first = starts_of(terms.pair)  # labels shift the mean, and leave the spread
            noise = Moments(each.mean[first], each.shape[first], each.df[first]).noise(even)
            for at, c in enumerate(numeric):
                found[c] = scales[c].value(each.mean[term, at] + noise[:, at])
        return found

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        numbers, codes = self._split(points)
        runs = []
        done = 0
        first_axis = even.axes_used
        for terms in self._terms(codes, law, point):
            count = int(terms.pair[-1]) + 1
            own = Quasirandom(even.sets[done : done + count], even.count, first_axis)
            runs.append(self._particles_of_run(numbers, terms, wanted, own))
            even.axes_used = own.axes_used
            done += count
        return {c: np.concatenate([run[c] for run in runs]) for c in wanted}
