"""Cells of new rows that the reading has no place for."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema


def _is_strange(column: Column, frame: Frame, place: int, as_points: bool) -> Array:
    """Return which cells of the frame's column at `place` the fitted column has no place for."""
    if column.levels:
        is_unknown = column.codes_in(frame, place) == -1
        return np.zeros(len(frame), bool) if column.constant else is_unknown
    values = column.encode(frame, place)
    values = np.where(column.spike_of(values) > 0, np.nan, values)
    if as_points:
        _, _, log_factor = column.scale.cells(values, recorded=False)
        return np.asarray(log_factor == -np.inf)
    return (values < 0) & column.scale.log


@dataclass(frozen=True)
class Strangers:
    """Labels that the data never had, and numbers that their column cannot take."""

    schema: Schema
    frame: Frame
    found: Array  # row by column of the frame

    @classmethod
    def of(cls, schema: Schema, frame: Frame, as_points: bool = False) -> "Strangers":
        """Return the strangers in a frame of new rows.

        As the points of a density, fewer numbers are possible than as recorded values: a count
        cannot be a fraction, and a column on the log scale may have no zeros.
        """
        found = np.zeros(frame.cells.shape, bool)
        for column, place in zip(schema.kept, schema.places_in(frame), strict=True):
            if place is not None:
                found[:, place] = _is_strange(column, frame, place, as_points)
        return cls(schema, frame, found)

    @property
    def _places(self) -> list[int]:
        """The frame's columns that have any strangers."""
        return list(np.flatnonzero(self.found.any(axis=0)).tolist())

    def examples(self) -> dict[Hashable, object]:
        """Return the first stranger of each column that has any, by the column's name."""
        cells = self.frame.cells
        names = self.frame.names
        return {names[c]: cells.iloc[self.found[:, c], c].tolist()[0] for c in self._places}

    def as_gaps(self) -> pd.DataFrame:
        """Return the table with a gap in the place of each stranger."""
        cells = self.frame.cells.copy()
        for c in self._places:
            column = cells.iloc[:, c]
            if column.dtype == bool:
                column = column.astype(object)
            cells.isetitem(c, column.mask(self.found[:, c]))
        return cells

    def put_back(self, filled: pd.DataFrame) -> pd.DataFrame:
        """Return a filled table with the strangers in their places again."""
        filled = filled.copy()
        for c in self._places:
            own = self.frame.cells.iloc[:, c]
            is_gap = own.isna().to_numpy()
            if is_gap.any():
                own = filled.iloc[:, c].mask(self.found[:, c], own.to_numpy())
            filled.isetitem(c, own)
        return filled

    def log_densities(self, fitted: Array) -> Array:
        """Return, for each row, a low but finite log density for its strangers.

        None of the n fitted rows had such a value, so it gets a chance of 1 / (n + 1). For a
        number, that is spread by a Cauchy law as wide as the column, so further values score lower.
        """
        total = -np.log(len(fitted) + 1) * self.found.sum(axis=1)
        places = self.schema.places_in(self.frame)
        for column, place, values in zip(self.schema.kept, places, fitted.T, strict=True):
            if place is not None and place in self._places and not column.levels:
                spread = np.nanstd(values) or 1.0
                distances = (column.encode(self.frame, place) - np.nanmedian(values)) / spread
                cauchy = -np.log(np.pi * spread) - 2 * np.log(np.hypot(1, distances))
                total += np.where(self.found[:, place], cauchy, 0)
        return np.asarray(total)
