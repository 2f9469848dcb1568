"""Cells of new rows that the reading has no place for."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_oas._types import Array
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema


@dataclass(frozen=True)
class Strangers:
    """Labels that the data never had, and negative numbers in a column on the log scale."""

    frame: Frame
    labels: Array  # row by column of the frame
    numbers: Array

    @classmethod
    def of(cls, schema: Schema, frame: Frame) -> "Strangers":
        """Find them."""
        labels, numbers = np.zeros((2, *frame.cells.shape), bool)
        for column, place in zip(schema.kept, schema.places_in(frame), strict=True):
            if place is not None and column.levels and not column.constant:
                labels[:, place] = column.codes_in(frame, place) == -1
            elif place is not None and column.scale.log:
                values = column.encode(frame, place)
                numbers[:, place] = (values < 0) & ~np.isin(values, column.spikes)
        return cls(frame, labels, numbers)

    def examples(self) -> dict[Hashable, object]:
        """One from each column that has any."""
        found, cells = self.labels | self.numbers, self.frame.cells
        places = np.flatnonzero(found.any(axis=0))
        return {self.frame.names[c]: cells.iloc[found[:, c], c].tolist()[0] for c in places}

    def as_gaps(self) -> pd.DataFrame:
        """The table without them."""
        cells, found = self.frame.cells.copy(), self.labels | self.numbers
        for c in np.flatnonzero(found.any(axis=0)):
            column = cells.iloc[:, c]
            cells.isetitem(
                c, column.astype(object if column.dtype == bool else column.dtype).mask(found[:, c])
            )
        return cells

    def with_numbers(self, filled: pd.DataFrame) -> pd.DataFrame:
        """A filled table, with those numbers put back."""
        for c in np.flatnonzero(self.numbers.any(axis=0)):
            own = self.frame.cells.iloc[:, c].to_numpy()
            filled.isetitem(c, filled.iloc[:, c].mask(self.numbers[:, c], own))
        return filled
