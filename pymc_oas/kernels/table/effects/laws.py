"""The laws of a row whose labels shift its numbers. Absent labels are summed over, term by term."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.log_sums import sum_logs
from pymc_oas.kernels.laws import FEW_TERMS, Cells, ColumnLaws, Laws
from pymc_oas.kernels.nodes import Nodes, choose, log_sums, starts_of
from pymc_oas.kernels.normal.column_laws import MixedColumn
from pymc_oas.kernels.normal.laws import FOR_DENSITY, FOR_MEAN, Elliptical, Moments, means_of
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table.effects.terms import LabelSums, Terms, in_runs, picks
from pymc_oas.kernels.table.effects.uncorrelated import Uncorrelated

_PICKS = 3  # of a pair's many terms, by their rough weights, for all that takes more than those
_LEAST_LOG = -1e12  # of a term's weight, so that terms get shares even if all are impossible
_MANY_POINTS = 8  # with the same labels, from which each combination is worth a law of its own


def _equal_rows(keys: Array, among: Array) -> list[Array]:
    """Return the places of each set of equal rows of `keys`, within the mask `among`."""
    places = np.flatnonzero(among)
    distinct, which = np.unique(keys[places], axis=0, return_inverse=True)
    return [places[which == number] for number in range(len(distinct))]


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

    @functools.cached_property
    def _sums(self) -> LabelSums:
        return LabelSums(self.chances, self.effects)

    def _nodes(
        self, numbers: Cells, terms: Terms, wanted: Sequence[int], count: int
    ) -> tuple[Nodes, Array]:
        """Return the nodes of the wanted columns for the terms' pairs, and each node's term."""
        nodes = self.normals.nodes(numbers, terms.law, terms.point, wanted, count, terms.shifts)
        term = nodes.pair  # the normal laws took each term as a pair
        logs = nodes.log_weight + terms.log_chance[term]
        return replace(nodes, pair=terms.pair[term], log_weight=logs), term

    def _log_terms(self, numbers: Cells, terms: Terms) -> Array:
        """Return the log density of each term's labels together with its point's numbers."""
        of_numbers = self.normals.log_pairs(numbers, terms.law, terms.point, terms.shifts)
        return np.asarray(terms.log_chance + of_numbers)

    def _rough_shares(self, numbers: Cells, terms: Terms, pair: Array) -> Array:
        """Return about each term's share of its pair's sum. `pair` must skip no number."""
        logs = self._log_terms(replace(numbers, needed=False), terms)
        logs = np.maximum(np.nan_to_num(logs, nan=-np.inf), _LEAST_LOG)
        return np.asarray(np.exp(logs - log_sums(pair, logs)[pair]))

    def _thinned(
        self, numbers: Cells, terms: Terms, rng: np.random.Generator | None = None
    ) -> tuple[Terms, Array]:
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
        offsets = self._sums.offsets(0)[long.law[starts_of(among_long)], None]
        if rng is not None:
            offsets = rng.random(offsets.shape)
        places = picks(shares[at], counts[is_long], (np.arange(_PICKS) + offsets) / _PICKS)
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
            known = np.nan_to_num(code).astype(int)
            total += np.where(is_known, np.log(chances[:, known]), 0)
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
        return in_runs(points, np.cumsum(is_a_new_pattern) * numbers_of_a_pattern)

    def _log_alike(self, numbers: Cells, codes: Array, needed: Array | bool) -> Array:
        """Return the log density of points that all have this one row of labels.

        Each term is then a law of its own, which weighs all the points at once.
        """
        law = np.arange(self._n_laws)
        width = max(len(numbers), self._n_numbers**2)
        sums = []
        for terms in self._sums.terms(codes, law, np.zeros_like(law), width):
            needed_of_terms = needed[terms.law] if isinstance(needed, np.ndarray) else needed
            shifted = self.normals.shifted(terms.law, terms.shifts)
            logs = shifted.log_density(replace(numbers, needed=needed_of_terms))
            sums.append(sum_logs(logs + terms.log_chance[:, None], np.bincount(terms.pair)))
        return np.vstack(sums)

    def _log_pairs(self, numbers: Cells, codes: Array, law: Array, point: Array) -> Array:
        """Return the log density for pairs of a law and a point, as a sum of each pair's terms."""
        sums = []
        for whole in self._sums.terms(codes, law, point):
            terms, _ = self._thinned(numbers, whole)
            sums.append(log_sums(terms.pair, self._log_terms(numbers, terms)))
        return np.concatenate(sums)

    def log_density(self, points: Cells) -> Array:
        """Return the log density as law by point, each point's in the cheapest way that serves."""
        numbers, codes = self._split(points)
        needed = points.needed
        result = np.zeros((self._n_laws, len(points)))

        # Without numbers, absent labels sum to 1.
        has_no_number = np.asarray(np.isnan(numbers.values).all(axis=1))
        result[:, has_no_number] = self._log_labels_alone(codes[has_no_number])
        is_left = ~has_no_number

        # If no result need be close, a long sum gives way to one normal law.
        if needed is False:
            rough = np.flatnonzero(is_left & (self._sums.count(codes) > FEW_TERMS))
            for run in self._runs_by_pattern(codes, rough):
                result[:, run] = self._log_roughly(replace(numbers[run], needed=False), codes[run])
            is_left[rough] = False

        # Many points with the same labels share their terms.
        for alike in _equal_rows(np.nan_to_num(codes, nan=-1), is_left):
            if len(alike) >= _MANY_POINTS:
                own_needed = needed[:, alike] if isinstance(needed, np.ndarray) else needed
                result[:, alike] = self._log_alike(numbers[alike], codes[alike[:1]], own_needed)
                is_left[alike] = False

        # The rest are summed pair by pair, where a mask does not excuse them.
        is_wanted = np.broadcast_to(is_left, result.shape)
        if isinstance(needed, np.ndarray):
            is_wanted = is_wanted & needed
        law, point = np.nonzero(is_wanted)
        if len(law):
            result[law, point] = self._log_pairs(numbers, codes, law, point)
        return result

    # The gaps.

    def _means_of_run(self, numbers: Cells, whole: Terms, point: Array) -> list[Array]:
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
        for terms in self._sums.terms(codes, law, point):
            count = int(terms.pair.max(initial=-1)) + 1
            runs.append(self._means_of_run(numbers, terms, point[done : done + count]))
            done += count
        return [np.concatenate(column) for column in zip(*runs, strict=True)]

    def column(self, c: int, points: Cells) -> ColumnLaws:
        numbers, codes = self._split(points)
        size = (self._n_laws, len(points))
        law, point = np.indices(size).reshape(2, -1)
        parts: list[Nodes] = []
        for terms in self._sums.terms(codes, law, point):
            nodes, _ = self._nodes(numbers, terms, [c], FOR_DENSITY)
            done = parts[-1].pair[-1] + 1 if parts else 0  # each run counts its pairs from 0
            parts.append(replace(nodes, pair=nodes.pair + done))
        return MixedColumn(Nodes.joined(parts), size, self.normals.scales[c])

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        numbers, codes = self._split(points)
        rows = []
        for whole in self._sums.terms(codes, law, point):
            terms, _ = self._thinned(numbers, whole, rng)
            chosen = terms[choose(terms.pair, self._log_terms(numbers, terms), rng)]
            drawn = self.normals.draws(numbers, chosen.law, chosen.point, rng, chosen.shifts)
            rows.append(np.column_stack([drawn, *chosen.codes]))
        return np.concatenate(rows)

    def _particles_of_run(
        self, numbers: Cells, terms: Terms, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        """Return `particles` for one run's terms."""
        scales = self.normals.scales
        d = len(scales)
        # Each particle takes a term, in proportion to its weight, and has that term's labels.
        shares = self._rough_shares(numbers, terms, terms.pair)
        term = picks(shares, np.bincount(terms.pair), even.uniform())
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
        for terms in self._sums.terms(codes, law, point):
            count = int(terms.pair[-1]) + 1
            own = Quasirandom(even.sets[done : done + count], even.count, first_axis)
            runs.append(self._particles_of_run(numbers, terms, wanted, own))
            even.axes_used = own.axes_used
            done += count
        return {c: np.concatenate([run[c] for run in runs]) for c in wanted}
