"""The terms of a sum over absent labels.

A *term* is one combination of a point's absent labels, under one law.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.nodes import lattice, scrambled

MOST_TERMS = 233  # beyond so many combinations, as many are picked by their chances
_NUMBERS_AT_ONCE = 2**20  # in a run of terms, which bounds the memory


def combinations(codes: Array, sizes: Sequence[int]) -> Array:
    """Return how many combinations each row's absent labels have.

    `sizes` has each category's number of levels. A count above `MOST_TERMS` may be too low.
    """
    capped = np.minimum(sizes, 2.0 * MOST_TERMS)
    choices = np.where(np.isnan(codes), capped, 1)
    return np.asarray(choices.prod(axis=1))


def in_runs(places: Array, numbers_so_far: Array) -> list[Array]:
    """Return the places in runs that each hold about `_NUMBERS_AT_ONCE` numbers.

    `numbers_so_far` says how many all the places hold, up to and with each one.
    """
    run = numbers_so_far // _NUMBERS_AT_ONCE
    return np.split(places, np.flatnonzero(np.diff(run)) + 1)


def picks(shares: Array, counts: Array, fractions: Array) -> Array:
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
class Terms:
    """The terms of some pairs of a law and a point. Each array has an entry for each term."""

    pair: Array  # sorted, and counted from 0
    law: Array
    point: Array
    codes: list[Array]  # for each category, its label
    log_chance: Array  # of those labels, or the weight of a term that stands for others
    shifts: Array  # term by numeric column

    def __getitem__(self, which: Array) -> "Terms":
        return Terms(
            pair=self.pair[which],
            law=self.law[which],
            point=self.point[which],
            codes=[code[which] for code in self.codes],
            log_chance=self.log_chance[which],
            shifts=self.shifts[which],
        )


@dataclass(frozen=True)
class LabelSums:
    """The categories of some laws, which list the terms of any points."""

    chances: Sequence[Array]  # for each category, law by level
    effects: Sequence[Array]  # and law by level by numeric column

    @property
    def _n_numbers(self) -> int:
        return int(self.effects[0].shape[-1])

    def count(self, codes: Array) -> Array:
        """Return how many combinations each point's absent labels have."""
        return combinations(codes, [chances.shape[1] for chances in self.chances])

    def offsets(self, c: int) -> Array:
        """Return a number in (0, 1) for each law, as good as random but the same in every call."""
        return scrambled(self.effects[c][:, 0].sum(axis=1))

    def terms(self, codes: Array, law: Array, point: Array, width: int = 0) -> Iterator[Terms]:
        """Yield the terms of one run of the pairs after another.

        `width` is how many numbers the caller will hold for each term.
        """
        of_points = self.count(codes)
        counts = np.minimum(of_points, MOST_TERMS).astype(int)[point]  # of each pair's terms
        width = max(self._n_numbers + len(self.chances), width)
        for run in in_runs(np.arange(len(law)), np.cumsum(counts) * width):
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
    ) -> Terms:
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
                levels = (on_lattice + self.offsets(c)[law[picked]]) % 1
                code[picked] = self._labels_at(c, law[picked], levels)

            logs = np.log(chances)[law, code]
            logs[picked] = 0.0  # the chance of such a label is in how often it is picked
            log_chance += logs
            shifts += effects[law, code]
            all_codes.append(code)
        return Terms(pair, law, point, all_codes, log_chance, shifts)
