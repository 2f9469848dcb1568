"""Labels that one category fixes: a code's name, a shop's city, or a category's dummies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pymc_oas._types import Array


def distinct_rows(rows: Array) -> tuple[Array, Array]:
    """Return the place of the first row of each kind, and each row's kind.

    It compares bytes, which is much quicker than `np.unique` along an axis.
    """
    rows = np.ascontiguousarray(rows)
    as_bytes = rows.view(np.dtype((np.void, rows.itemsize * rows.shape[1]))).ravel()
    _, first, kind = np.unique(as_bytes, return_index=True, return_inverse=True)
    return first, kind


@dataclass(frozen=True)
class Recoding:
    """A category, and the columns whose labels are a function of it."""

    source: int | None  # among the kept columns. None for dummies, as no column holds the category
    followers: tuple[int, ...]
    codes: tuple[tuple[int, ...], ...]  # each follower's code, at each level of the category

    @classmethod
    def of_dummies(cls, columns: Sequence[int], has_rest: bool) -> Self:
        """Return the category with a level for each dummy, and with a last one if none is set."""
        levels = len(columns) + 1 if has_rest else len(columns)
        codes = np.eye(len(columns), levels, dtype=int)
        return cls(None, tuple(columns), tuple(map(tuple, codes.tolist())))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        """Return the recoding that `dataclasses.asdict` made this record of."""
        return cls(record["source"], record["followers"], record["codes"])

    @property
    def size(self) -> int:
        """The number of the category's levels."""
        return len(self.codes[0])

    @property
    def members(self) -> list[int]:
        """All columns that tell of the category."""
        return [*self.followers] if self.source is None else [*self.followers, self.source]

    @property
    def member_codes(self) -> Array:
        """The code that each of the `members` has at each level, as member by level."""
        own = [] if self.source is None else [range(self.size)]
        return np.array([*self.codes, *own], float)

    def conflicts(self, rows: Array) -> Array:
        """Return, row by level, how many of the row's labels speak against that level."""
        counts = np.zeros((len(rows), self.size), int)
        for seen, codes in zip(rows[:, self.members].T, self.member_codes, strict=True):
            counts += (seen[:, None] != codes) & ~np.isnan(seen[:, None])
        return counts

    def allowed(self, rows: Array) -> Array:
        """Return, row by level, whether the row may have that level.

        A new row may contradict itself. It then has those levels that it contradicts least.
        """
        conflicts = self.conflicts(rows)
        return np.asarray(conflicts == conflicts.min(axis=1, keepdims=True))

    def allowed_by_pattern(self, rows: Array) -> tuple[Array, Array]:
        """Return `allowed` for each distinct pattern of labels, and each row's pattern."""
        labels = np.nan_to_num(rows[:, self.members], nan=-1).astype(np.int16)
        first, pattern = distinct_rows(labels)
        return self.allowed(rows[first]), pattern

    def level_in(self, rows: Array) -> Array:
        """Return each row's level, or NaN where it has a choice."""
        allowed, pattern = self.allowed_by_pattern(rows)
        level_of_pattern = np.where(allowed.sum(axis=1) == 1, allowed.argmax(axis=1), np.nan)
        return level_of_pattern[pattern]

    def choices(self, rows: Array) -> Array:
        """Return how many levels each row may have."""
        allowed, pattern = self.allowed_by_pattern(rows)
        return np.asarray(allowed.sum(axis=1)[pattern])

    def is_partly_known(self, rows: Array) -> Array:
        """Return which rows rule some levels out, but leave more than one."""
        choices = self.choices(rows)
        return np.asarray((choices > 1) & (choices < self.size))

    def filled(self, rows: Array, levels: Array) -> Array:
        """Return the rows, with the gaps that these levels fill. A level may be NaN."""
        unknown = np.full(len(self.members), np.nan)
        codes_by_level = np.vstack([self.member_codes.T, unknown])  # NaN takes the last row
        implied = codes_by_level[np.nan_to_num(levels, nan=-1).astype(int)]
        seen = rows[:, self.members]
        rows = rows.copy()
        rows[:, self.members] = np.where(np.isnan(seen), implied, seen)
        return rows

    def level_chances(self, chances: Sequence[Array]) -> Array:
        """Return the chance of each level, on a last axis.

        `chances` has, for each kept column, the chances of its labels on a last axis.
        """
        if self.source is not None:
            return chances[self.source]
        of_dummies = np.stack([chances[c][..., 1] for c in self.followers], axis=-1)
        total = chances[self.followers[0]].sum(axis=-1, keepdims=True)
        rest = np.maximum(total - of_dummies.sum(axis=-1, keepdims=True), 0)
        return np.concatenate([of_dummies, rest], axis=-1)[..., : self.size]
