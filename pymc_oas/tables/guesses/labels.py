"""Categories that tell nothing of their own: labels that another fixes, and dummies."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.codebook.following import cross_table
from pymc_oas.tables.codebook.formulas import Dummies

_BY_CHANCE = 1e-6  # that unrelated columns would fit so, with all those that were tried counted
_FEWEST_OUTSIDE = 6  # rows outside the commonest pair of labels, for two that are one to one
_FIRST_ROWS = 200  # which rule out most pairs quickly
_COMPLETE_ROWS = 12  # that all have a dummy set, from which every row is taken to have one
_NEARLY_ALL = 0.9  # the least sum of the dummies' shares for that


def _log_chance_of_fixing(counts: Array) -> float:
    """Return the log chance that labels dealt at random give each level's rows just one.

    `counts` is the cross table, as level of the source by label of the follower.
    """
    shares = counts.sum(axis=0) / counts.sum()
    level_sizes = counts.sum(axis=1)[counts.any(axis=1)]
    logs = np.log(shares[shares > 0]) * level_sizes[:, None]  # level by label
    return float(np.logaddexp.reduce(logs, axis=1).sum())


def is_one_to_one(counts: Array) -> bool:
    """Return whether, in a cross table, each label of either column goes with just one other."""
    return all(np.all(np.count_nonzero(counts, axis=axis) == 1) for axis in (0, 1))


def fixes(source: Array, follower: Array, sizes: tuple[int, int], tried: int) -> bool:
    """Return whether one category's codes fix another's, in more rows than chance explains.

    `sizes` are their numbers of levels, and `tried` is the number of pairs that are put to this.
    """
    for rows in (slice(_FIRST_ROWS), slice(None)):
        counts = cross_table(source[rows], follower[rows], sizes)
        if np.count_nonzero(counts, axis=1).max() > 1:
            return False
    if is_one_to_one(counts) and counts.sum() - counts.max() >= _FEWEST_OUTSIDE:
        return True
    return bool(counts.any()) and _log_chance_of_fixing(counts) < math.log(_BY_CHANCE / tried)


def guess_fixed_labels(
    codes: Mapping[int, Array], sizes: Mapping[int, int], may_follow: Collection[int]
) -> dict[int, int]:
    """Return the source of each category that another fixes. No source follows in its turn."""
    # A source has at least its follower's levels. Of two alike, the later one follows.
    order = sorted(codes, key=lambda c: (-sizes[c], c in may_follow, c))
    order = [c for c in order if sizes[c] > 1]
    tried = len(order) ** 2
    sources: list[int] = []
    found = {}
    for c in order:
        if c in may_follow:
            for source in reversed(sources):  # the fewest levels first
                if fixes(codes[source], codes[c], (sizes[source], sizes[c]), tried):
                    found[c] = source
                    break
        if c not in found:
            sources.append(c)
    return found


class _Binaries:
    """Columns of two labels, in the table's order. The second label is the one that is set."""

    def __init__(self, rows: Array) -> None:
        self.rows = rows
        is_set = (rows == 1).astype(np.float32)
        is_seen = (~np.isnan(rows)).astype(np.float32)
        self.are_exclusive = is_set.T @ is_set == 0
        self.shares = is_set.sum(axis=0) / is_seen.sum(axis=0)
        self._set_beside = is_set.T @ is_seen  # rows where one is set and the other is seen

    def log_chance(self, members: Sequence[int]) -> float:
        """Return the log chance that no row has two of these set, were the columns independent."""
        members = sorted(members, key=lambda c: -self.shares[c])
        total = 0.0
        for place, c in enumerate(members[1:], 1):
            earlier = members[:place]
            rows_set = self._set_beside[c, c]
            # The chance that an earlier column is set, in a row where this one is.
            taken = self.shares[earlier] @ self._set_beside[c, earlier] / max(rows_set, 1)
            total += rows_set * math.log(max(1 - taken, 1 / len(self.rows)))
        return total

    def grown(self, seed: int, candidates: Sequence[int], stops: bool) -> list[int]:
        """Return the seed with each candidate in turn that excludes all taken before it.

        With `stops`, the first candidate that does not ends the search.
        """
        members = [seed]
        fits = self.are_exclusive[seed].copy()
        for c in candidates:
            if fits[c]:
                members.append(c)
                fits &= self.are_exclusive[c]
            elif stops:
                break
        return members

    def likeliest_set(self, free: list[int]) -> list[int]:
        """Return the exclusive columns that chance explains least, or none if it explains all."""
        best: list[int] = []
        least = math.log(_BY_CHANCE)
        by_share = sorted(free, key=lambda c: -self.shares[c])
        for place, seed in enumerate(free):
            # Dummies mostly stand side by side. Scattered ones could be picked in many more ways.
            run = self.grown(seed, free[place + 1 :], stops=True)
            scattered = self.grown(seed, by_share, stops=False)
            for members, choices in ((run, 1), (scattered, len(scattered))):
                if len(members) < 2:
                    continue
                log_ways_to_pick = choices * math.log(len(self.shares))
                log_chance = self.log_chance(members) + log_ways_to_pick
                if log_chance < least:
                    best = sorted(members)
                    least = log_chance
        return best

    def has_rest(self, members: Sequence[int]) -> bool:
        """Return whether a row may have none set, as where the first level was dropped."""
        number_set = self.rows[:, members].sum(axis=1)
        if np.any(number_set == 0) or np.sum(number_set == 1) < _COMPLETE_ROWS:
            return True
        return bool(self.shares[members].sum() < _NEARLY_ALL)


def guess_dummies(codes: Mapping[int, Array]) -> list[Dummies]:
    """Return the sets of these columns, which have two labels each, that are one category."""
    if len(codes) < 2:
        return []
    columns = list(codes)
    binaries = _Binaries(np.column_stack(list(codes.values())))
    free = [c for c, share in enumerate(binaries.shares) if share > 0]
    found = []
    while members := binaries.likeliest_set(free):
        found.append(Dummies(tuple(columns[c] for c in members), binaries.has_rest(members)))
        free = [c for c in free if c not in members]
    return found
