"""Which rows belong to one person, firm or site."""

import functools
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pymc_oas._types import Array

UNIT = "unit"  # the coordinate that says whose each row is


@dataclass(frozen=True, eq=False)
class Units:
    """The units of some rows. They are numbered from 0, in order of appearance."""

    codes: Array  # each row's unit
    labels: pd.Index  # each unit's label
    name: Hashable | None = None  # of the column, or the level of the index, that they came from

    @classmethod
    def of_codes(cls, codes: Array) -> Self:
        """Return units that have no labels but their numbers."""
        return cls(codes, pd.RangeIndex(codes.max() + 1))

    def __len__(self) -> int:
        return len(self.labels)

    @functools.cached_property
    def sizes(self) -> Array:
        """The number of rows that each unit has."""
        return np.bincount(self.codes, minlength=len(self))

    @functools.cached_property
    def order(self) -> Array:
        """The rows, sorted by unit."""
        return np.argsort(self.codes, kind="stable")

    @functools.cached_property
    def starts(self) -> Array:
        """Where each unit's rows begin in `order`, and last how many rows there are."""
        return np.append(0, np.cumsum(self.sizes))

    @functools.cached_property
    def first_rows(self) -> Array:
        """The position of each unit's first row."""
        return np.asarray(self.order[self.starts[:-1]])

    def select(self, which: Array | slice) -> tuple[Array, "Units"]:
        """Return the positions of some units' rows, and those units numbered afresh."""
        sizes = self.sizes[which]
        codes = np.repeat(np.arange(len(sizes)), sizes)
        new_starts = np.cumsum(sizes) - sizes
        old_starts = self.starts[:-1][which]
        places = np.arange(len(codes)) + (old_starts - new_starts)[codes]
        return self.order[places], Units(codes, self.labels[which])

    def _reduced(self, how: np.ufunc, values: Array) -> Array:
        """Return each unit's reduction by `how` of an array whose first axis is the rows."""
        return np.asarray(how.reduceat(values[self.order], self.starts[:-1]))

    def sums(self, values: Array) -> Array:
        """Return each unit's sum of an array whose first axis is the rows."""
        return self._reduced(np.add, np.asarray(values, float))

    def largest(self, values: Array) -> Array:
        """Return each unit's largest value in each column, or NaN where it has only gaps."""
        return self._reduced(np.fmax, values)

    def means(self, values: Array) -> Array:
        """Return each unit's mean in each column, or NaN where it has only gaps."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self.sums(np.nan_to_num(values)) / self.sums(~np.isnan(values)))

    def vary(self, values: Array) -> Array:
        """Return, for each unit and each column, whether two of its rows differ there."""
        return np.asarray(self.largest(values) > self._reduced(np.fmin, values))

    def constant_columns(self, rows: Array) -> list[int]:
        """Return the columns in which no unit has two different values."""
        return list(np.flatnonzero(~self.vary(rows).any(axis=0)).tolist())

    def counted_once(self, rows: Array, constant: list[int]) -> Array:
        """Return the rows with each unit's value of the constant columns in its first row alone."""
        once = np.array(rows, float)
        once[:, constant] = np.nan
        once[self.first_rows[:, None], constant] = self.largest(rows[:, constant])
        return once

    def with_constants(self, rows: Array, constant: list[int]) -> Array:
        """Return the rows with each unit's value of the constant columns in all of its rows."""
        filled = np.array(rows, float)
        filled[:, constant] = self.largest(rows[:, constant])[self.codes]
        return filled
