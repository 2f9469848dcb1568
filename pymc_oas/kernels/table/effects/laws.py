"""The laws of a row whose labels shift its numbers. Absent labels are summed over.

A *term* of such a sum is one combination of a point's absent labels, under one law.
"""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.kernels.laws import FEW_TERMS, Cells, ColumnLaws, Laws
from pymc_oas.kernels.nodes import Nodes, choose, lattice, log_sums, scrambled, starts_of
from pymc_oas.kernels.normal.column_laws import MixedColumn
from pymc_oas.kernels.normal.laws import FOR_DENSITY, FOR_MEAN, Elliptical, Moments, means_of
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table.effects.uncorrelated import Uncorrelated

MOST_TERMS = 233  # beyond so many combinations, as many are picked by their chances
_PICKS = 3  # of a pair's many terms, by their rough weights, for all that takes more than those
_NUMBERS_AT_ONCE = 2**20  # in a run of terms, which bounds the memory
_LEAST_LOG = -1e12  # of a term's weight, so that terms get shares even if all are impossible
_MANY_POINTS = 8  # with the same labels, from which each combination is worth a law of its own


def combinations(codes: Array, sizes: Sequence[int]) -> Array:
    """Return how many combinations each row's absent labels have.

    `sizes` has each category's number of levels. A count above `MOST_TERMS` may be too low.
    """
    capped = np.minimum(sizes, 2.0 * MOST_TERMS)
    choices = np.where(np.isnan(codes), capped, 1)
    return np.asarray(choices.cumprod(axis=1).max(axis=1))


def _groups(keys: Array, among: Array) -> list[Array]:
    """Return the places of each set of equal rows of `keys`, within the mask `among`."""
    places = np.flatnonzero(among)
    distinct, which = np.unique(keys[places], axis=0, return_inverse=True)
    return [places[which == number] for number in range(len(distinct))]


def _runs(places: Array, numbers_so_far: Array) -> list[Array]:
    """Return the places in runs that each hold about `_NUMBERS_AT_ONCE` numbers.

    `numbers_so_far` says how many all the places hold, up to and with each one.
    """
    run = numbers_so_far // _NUMBERS_AT_ONCE
    return np.split(places, np.flatnonzero(np.diff(run)) + 1)


def _picks(shares: Array, counts: Array, fractions: Array) -> Array:
    """Return the places of the terms that lie at these fractions of each pair's cumulated shares.

    The pairs have `counts` terms in turn, and each pair's shares add up to 1. `fractions` and the
    result are pair by pick.
    """
    levels = np.arange(len(counts))[:, None] + fractions
    places = np.cumsum(shares).searchsorted(levels)
    ends = np.cumsum(counts)[:, None]
    # Rounding could carry a pick into the terms of a neighbouring pair.
    return np.asarray(np.clip(places, ends - counts[:, None], ends - 1))


@dataclass(frozen=True)
class _Terms:
    """The terms of some pairs of a law and a point. Each array has an entry for each term."""

    pair: Array  # sorted, and counted from 0
    law: Array
    point: Array
    codes: list[Array]  # for each category, its label
    log_chance: Array  # of those labels, or the weight of a term that stands for others
    shifts: Array  # term by numeric column

    def __getitem__(self, which: Array) -> "_Terms":
        return _Terms(
            pair=self.pair[which],
            law=self.law[which],
            point=self.point[which],
            codes=[code[which] for code in self.codes],
            log_chance=self.log_chance[which],
            shifts=self.shifts[which],
        )


@dataclass
class ShiftedLaws(Laws):
    """The laws of a point that has the numbers, and then the labels that shift them."""

    normals: Elliptical | Uncorrelated
    chances: Sequence[Array]  # for each category, law by level
    effects: Sequence[Array]  # and law by level by numeric column

    @property
    def _n_laws(self) -> int:
        return len(self.chances[0])

    @property
    def _n_numbers(self) -> int:
        return len(self.normals.scales)

    def _split(self, points: Cells) -> tuple[Cells, Array]:
        """Return the points' numbers, and the codes of their labels."""
        d = self._n_numbers
        return points.columns(list(range(d))), points.values[:, d:]

    # The terms.

    def _combinations(self, codes: Array) -> Array:
        """Return how many combinations each point's absent labels have."""
        return combinations(codes, [chances.shape[1] for chances in self.chances])

    def _offsets(self, c: int) -> Array:
        """Return a number in (0, 1) for each law, as good as random but the same in every call."""
        return scrambled(self.effects[c][:, 0].sum(axis=1))

    def _terms(self, codes: Array, law: Array, point: Array, width: int = 0) -> Iterator[_Terms]:
        """Yield the terms of one run of the pairs after another.

        `width` is how many numbers the caller will hold for each term.
        """
        of_points = self._combinations(codes)
        counts = np.minimum(of_points, MOST_TERMS).astype(int)[point]  # of each pair's terms
        width = max(self._n_numbers + len(self.chances), width)
        for run in _runs(np.arange(len(law)), np.cumsum(counts) * width):
            own_counts = counts[run]
            pair = np.arange(len(run)).repeat(own_counts)
            first_of_pair = np.cumsum(own_counts) - own_counts
            number = np.arange(len(pair)) - first_of_pair[pair]
            own_law = law[run][pair]
            own_point = point[run][pair]
            is_picked = of_points[own_point] > MOST_TERMS
            yield self._combine(codes, pair, own_law, own_point, number, is_picked)

    def _labels_at(self, c: int, law: Array, levels: Array) -> Array:
        """Return the labels of category c at these levels of each law's cumulated chances."""
        chances = self.chances[c]
        size = chances.shape[1]
        # The sums of law j run from j to j + 1, so that one search serves all laws.
        ends = np.cumsum(chances, axis=1) + np.arange(len(chances))[:, None]
        places = ends.ravel().searchsorted(levels + law)
        return np.asarray(np.clip(places - size * law, 0, size - 1))

    def _combine(
        self, codes: Array, pair: Array, law: Array, point: Array, number: Array, is_picked: Array
    ) -> _Terms:
        """Return terms with all their labels. Each array but `codes` has an entry for each term.

        `number` counts the terms within a pair, and its digits are the absent labels. But where a
        point has too many combinations, a term `is_picked`: its number is that of a point of a
        lattice, which picks the labels by their chances.
        """
        even_levels = lattice(MOST_TERMS, len(self.chances))
        lattice_axis = np.cumsum(np.isnan(codes), axis=1) - 1  # of each point's absent labels
        digits = number.copy()
        log_chance = np.where(is_picked, -np.log(MOST_TERMS), 0.0)
        shifts = np.zeros((len(law), self._n_numbers))
        all_codes = []
        for c, (chances, effects) in enumerate(zip(self.chances, self.effects, strict=True)):
            code = np.nan_to_num(codes[:, c], nan=-1).astype(int)[point]
            is_absent = code < 0
            counted = np.flatnonzero(is_absent & ~is_picked)
            picked = np.flatnonzero(is_absent & is_picked)
            digits[counted], code[counted] = np.divmod(digits[counted], chances.shape[1])
            if len(picked):
                on_lattice = even_levels[number[picked], lattice_axis[point[picked], c]]
                levels = (on_lattice + self._offsets(c)[law[picked]]) % 1
                code[picked] = self._labels_at(c, law[picked], levels)

            logs = np.log(chances)[law, code]
            logs[picked] = 0.0  # the chance of such a label is in how often it is picked
            log_chance += logs
            shifts += effects[law, code]
            all_codes.append(code)
        return _Terms(pair, law, point, all_codes, log_chance, shifts)

    def _nodes(
        self, numbers: Cells, terms: _Terms, wanted: Sequence[int], count: int
    ) -> tuple[Nodes, Array]:
        """Return the nodes of the wanted columns for the terms' pairs, and each node's term."""
        nodes = self.normals.nodes(numbers, terms.law, terms.point, wanted, count, terms.shifts)
        term = nodes.pair  # the normal laws took each term as a pair
        logs = nodes.log_weight + terms.log_chance[term]
        return replace(nodes, pair=terms.pair[term], log_weight=logs), term

    def _log_terms(self, numbers: Cells, terms: _Terms) -> Array:
        """Return the log density of each term's labels together with its point's numbers."""
        of_numbers = self.normals.log_pairs(numbers, terms.law, terms.point, terms.shifts)
        return np.asarray(terms.log_chance + of_numbers)

    def _rough_shares(self, numbers: Cells, terms: _Terms, pair: Array) -> Array:
        """Return about each term's share of its pair's sum. `pair` must skip no number."""
        logs = self._log_terms(replace(numbers, needed=False), terms)
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), _LEAST_LOG)
        return np.asarray(np.exp(logs - log_sums(pair, logs)[pair]))

    def _thinned(
        self, numbers: Cells, terms: _Terms, rng: np.random.Generator | None = None
    ) -> tuple[_Terms, Array]:
        """Return few terms for each pair, whose sum has the same mean, and the old terms' shares.

        A pair with few terms keeps them all, and their shares are NaN. The others' are rough.
        """
        counts = np.bincount(terms.pair)
        shares = np.full(len(terms.pair), np.nan)
        is_long = counts > FEW_TERMS
        if not is_long.any():
            return terms, shares

        at = np.flatnonzero(is_long[terms.pair])
        long = terms[at]
        among_long = np.cumsum(is_long)[long.pair] - 1  # their pairs, counted anew
        shares[at] = self._rough_shares(numbers, long, among_long)

        # The picks lie evenly along a pair's cumulated shares, after one offset.
        offsets = self._offsets(0)[long.law[starts_of(among_long)], None]
        if rng is not None:
            offsets = rng.random(offsets.shape)
        places = _picks(shares[at], counts[is_long], (np.arange(_PICKS) + offsets) / _PICKS)
        times_picked = np.bincount(at[places.ravel()], minlength=len(shares))

        which = np.flatnonzero((times_picked > 0) | np.isnan(shares))
        kept = terms[which]
        times = times_picked[which]
        weights = np.where(times > 0, times / _PICKS / shares[which], 1)
        return replace(kept, log_chance=kept.log_chance + np.log(weights)), shares

    # The density, in four ways. Each result is law by point, unless it is for pairs.

    def _log_labels_alone(self, codes: Array) -> Array:
        """Return the log density of points that have no number, and so feel no effect."""
        total = np.zeros((self._n_laws, len(codes)))
        for chances, code in zip(self.chances, codes.T, strict=True):
            is_known = code >= 0
            total += np.log(chances[:, np.nan_to_num(code).astype(int)]) * is_known
        return total

    @functools.cached_property
    def _shift_moments(self) -> tuple[list[Array], list[Array]]:
        """The mean of each category's shift under each law, and likewise its covariance."""
        means = []
        covariances = []
        for chances, effects in zip(self.chances, self.effects, strict=True):
            mean = np.einsum("lv,lva->la", chances, effects)
            roots = np.sqrt(chances)[..., None] * (effects - mean[:, None])
            means.append(mean)
            covariances.append(roots.swapaxes(1, 2) @ roots)
        return means, covariances

    def _log_roughly(self, numbers: Cells, codes: Array) -> Array:
        """Return the log density with the shift by a point's absent labels taken as normal."""
        k = self._n_laws
        d = self._n_numbers
        # The labels that are known give their chances and their shifts.
        logs = np.zeros((k, len(codes)))
        shifts = np.zeros((k, len(codes), d))
        for chances, effects, code in zip(self.chances, self.effects, codes.T, strict=True):
            is_known = code >= 0
            known = np.nan_to_num(code).astype(int)
            logs += np.where(is_known, np.log(chances[:, known]), 0)
            shifts += effects[:, known] * is_known[:, None]

        # Each pattern of absent labels widens each law, and so makes k laws of its own.
        patterns, pattern = np.unique(np.isnan(codes), axis=0, return_inverse=True)
        means, covariances = self._shift_moments
        added_means = np.tensordot(patterns, means, 1).reshape(-1, d)
        added_covariances = np.tensordot(patterns, covariances, 1).reshape(-1, d, d)
        each_law = np.tile(np.arange(k), len(patterns))
        widened = self.normals.widened(each_law, added_means, added_covariances)

        law, point = np.indices(logs.shape).reshape(2, -1)
        widened_law = pattern[point] * k + law
        order = np.argsort(widened_law, kind="stable")  # pairs must be sorted by their laws
        law, point = law[order], point[order]
        own_shifts = shifts[law, point]
        logs[law, point] += widened.log_pairs(numbers, widened_law[order], point, own_shifts)
        return logs

    def _runs_by_pattern(self, codes: Array, points: Array) -> list[Array]:
        """Return these points in runs, in each of which `_log_roughly` has few enough patterns."""
        if not len(points):
            return []
        points = points[np.lexsort(np.isnan(codes[points]).T)]
        is_a_new_pattern = np.diff(np.isnan(codes[points]), axis=0, prepend=False).any(axis=1)
        numbers_of_a_pattern = self._n_laws * self._n_numbers**2
        return _runs(points, np.cumsum(is_a_new_pattern) * numbers_of_a_pattern)

    def _log_alike(self, numbers: Cells, codes: Array, needed: Array | bool) -> Array:
        """Return the log density of points that all have this one row of labels.

        Each term is then a law of its own, which weighs all the points at once.
        """
        law = np.arange(self._n_laws)
        width = max(len(numbers), self._n_numbers**2)
        sums = []
        for terms in self._terms(codes, law, np.zeros_like(law), width):
            needed_of_terms = needed[terms.law] if isinstance(needed, np.ndarray) else needed
            shifted = self.normals.shifted(terms.law, terms.shifts)
            logs = shifted.log_density(replace(numbers, needed=needed_of_terms))
            sums.append(sum_logs(logs + terms.log_chance[:, None], np.bincount(terms.pair)))
        return np.vstack(sums)

    def _log_pairs(self, numbers: Cells, codes: Array, law: Array, point: Array) -> Array:
        """Return the log density for pairs of a law and a point, as a sum of each pair's terms."""
        sums = []
        for whole in self._terms(codes, law, point):
            terms, _ = self._thinned(numbers, whole)
            sums.append(log_sums(terms.pair, self._log_terms(numbers, terms)))
        return np.concatenate(sums)

    def log_density(self, points: Cells) -> Array:
        numbers, codes = self._split(points)
        needed = points.needed
        result = np.zeros((self._n_laws, len(points)))

        has_no_number = np.asarray(np.isnan(numbers.values).all(axis=1))
        result[:, has_no_number] = self._log_labels_alone(codes[has_no_number])
        is_left = ~has_no_number

        if needed is False:
            rough = np.flatnonzero(is_left & (self._combinations(codes) > FEW_TERMS))
            for run in self._runs_by_pattern(codes, rough):
                result[:, run] = self._log_roughly(replace(numbers[run], needed=False), codes[run])
            is_left[rough] = False

        for alike in _groups(np.nan_to_num(codes, nan=-1), is_left):
            if len(alike) >= _MANY_POINTS:
                own_needed = needed[:, alike] if isinstance(needed, np.ndarray) else needed
                result[:, alike] = self._log_alike(numbers[alike], codes[alike[:1]], own_needed)
                is_left[alike] = False

        is_wanted = np.broadcast_to(is_left, result.shape)
        if isinstance(needed, np.ndarray):
            is_wanted = is_wanted & needed
        law, point = np.nonzero(is_wanted)
        if len(law):
            result[law, point] = self._log_pairs(numbers, codes, law, point)
        return result

    # The gaps.

    def _means_of_run(self, numbers: Cells, whole: _Terms, point: Array) -> list[Array]:
        """Return `means` for one run's terms. `point` has the point of each of its pairs."""
        scales = self.normals.scales
        terms, shares = self._thinned(numbers, whole)
        nodes, term = self._nodes(numbers, terms, range(len(scales)), FOR_MEAN)
        found = means_of(nodes, scales, np.isnan(numbers.values[point]))

        # The labels' chances come from the nodes of a pair that kept all its terms. For any other
        # pair, they come from the rough shares of all the terms that it had.
        kept_all = np.isnan(shares[starts_of(whole.pair)])
        weights = np.append(nodes.weight * kept_all[nodes.pair], np.nan_to_num(shares))
        pairs = np.append(nodes.pair, whole.pair)
        for chances, of_kept, of_all in zip(self.chances, terms.codes, whole.codes, strict=True):
            labels = np.append(of_kept[term], of_all)
            size = chances.shape[1]
            sums = np.bincount(pairs * size + labels, weights, minlength=len(point) * size)
            found.append(sums.reshape(len(point), size))
        return found

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        numbers, codes = self._split(points)
        runs = []
        done = 0
        for terms in self._terms(codes, law, point):
            count = int(terms.pair.max(initial=-1)) + 1
            runs.append(self._means_of_run(numbers, terms, point[done : done + count]))
            done += count
        return [np.concatenate(column) for column in zip(*runs, strict=True)]

    def column(self, c: int, points: Cells) -> ColumnLaws:
        numbers, codes = self._split(points)
        size = (self._n_laws, len(points))
        law, point = np.indices(size).reshape(2, -1)
        parts: list[Nodes] = []
        for terms in self._terms(codes, law, point):
            nodes, _ = self._nodes(numbers, terms, [c], FOR_DENSITY)
            done = parts[-1].pair[-1] + 1 if parts else 0  # each run counts its pairs from 0
            parts.append(replace(nodes, pair=nodes.pair + done))
        return MixedColumn(Nodes.joined(parts), size, self.normals.scales[c])

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        numbers, codes = self._split(points)
        rows = []
        for whole in self._terms(codes, law, point):
            terms, _ = self._thinned(numbers, whole, rng)
            chosen = terms[choose(terms.pair, self._log_terms(numbers, terms), rng)]
            drawn = self.normals.draws(numbers, chosen.law, chosen.point, rng, chosen.shifts)
            rows.append(np.column_stack([drawn, *chosen.codes]))
        return np.concatenate(rows)

    def _particles_of_run(
        self, numbers: Cells, terms: _Terms, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        """Return `particles` for one run's terms."""
        scales = self.normals.scales
        d = len(scales)
        # Each particle takes a term, in proportion to its weight, and has that term's labels.
        shares = self._rough_shares(numbers, terms, terms.pair)
        term = _picks(shares, np.bincount(terms.pair), even.uniform())
        found = {c: terms.codes[c - d][term].astype(float) for c in wanted if c >= d}

        numeric = [c for c in wanted if c < d]
        if numeric:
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
        first_axis = even.axes_used  # every run takes the same axes, for its own pairs
        for terms in self._terms(codes, law, point):
            count = int(terms.pair[-1]) + 1
            own = Quasirandom(even.sets[done : done + count], even.count, first_axis)
            runs.append(self._particles_of_run(numbers, terms, wanted, own))
            even.axes_used = own.axes_used
            done += count
        return {c: np.concatenate([run[c] for run in runs]) for c in wanted}
