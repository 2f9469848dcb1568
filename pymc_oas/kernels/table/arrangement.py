"""Which of a table's columns are numbers and which are labels, once spikes are split off.

To the model, a column with spikes is two: a hidden label, and a number with a gap at each spike.
A *wide* row has the table's own columns, and then those hidden labels.
"""

import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.tables.columns import Column
from pymc_oas.tables.scales import by_column
from pymc_oas.tables.schema import Schema

PSEUDO_COUNT = 0.5  # for each label, in its column's frequencies


@dataclass(frozen=True)
class Spikes:
    """The hidden labels follow all the table's own columns. Their code 0 is any other value."""

    columns: Sequence[Column]

    @functools.cached_property
    def at(self) -> list[int]:
        """The columns that have spikes."""
        return [c for c, column in enumerate(self.columns) if column.spikes]

    @property
    def hidden(self) -> list[Column]:
        """A category for each."""
        own = (self.columns[c] for c in self.at)
        return [
            Column(x.name, "category", levels=("other", *(f"{s:.12g}" for s in x.spikes)))
            for x in own
        ]

    def spread(self, rows: Array) -> Array:
        """With the hidden labels."""
        codes = [self.columns[c].spike_of(rows[:, c]) for c in self.at]
        wide = np.column_stack([rows, *codes]).astype(float)
        for c, own in zip(self.at, codes, strict=True):
            wide[own > 0, c] = np.nan
        return wide

    def gather(self, wide: Array, with_codes: bool) -> Array:
        """The inverse, of complete rows. Without codes for a missing value, the number is shown."""
        rows = wide[:, : len(self.columns)].copy()
        for c, codes in zip(self.at, wide[:, len(self.columns) :].T, strict=True):
            for code, spike in enumerate(self.columns[c].spikes, 1):
                if with_codes or spike not in self.columns[c].codes:
                    rows[codes == code, c] = spike
        return rows

    def shares(self, c: int, chances: Array) -> tuple[Array, Array, Array]:
        """That of the other values, and what the spikes add to the mean and to the mean square.

        A code for a missing value counts among the other values, as in `gather`.
        """
        spikes = np.array(self.columns[c].spikes)
        own = chances[:, 1:] * ~np.isin(spikes, self.columns[c].codes)
        return 1 - own.sum(axis=1), own @ spikes, own @ spikes**2


@dataclass(frozen=True, eq=False)
class Arrangement:
    """Columns go by their places in a wide row."""

    schema: Schema

    @functools.cached_property
    def spikes(self) -> Spikes:
        """Of the columns."""
        return Spikes(self.schema.kept)

    @functools.cached_property
    def wide(self) -> Schema:
        """The schema of a wide row."""
        return Schema((*self.schema.kept, *self.spikes.hidden))

    @functools.cached_property
    def numeric(self) -> list[int]:
        """The columns that have a normal variate."""
        return [c for c, column in enumerate(self.wide.kept) if column.kind != "category"]

    @functools.cached_property
    def labelled(self) -> list[int]:
        """The columns that have a chance for each label."""
        return [c for c, column in enumerate(self.wide.kept) if column.kind == "category"]

    @functools.cached_property
    def numbers(self) -> Schema:
        """The schema of the numeric columns."""
        return self.wide.select(self.numeric)

    @functools.cached_property
    def labels(self) -> Schema:
        """The schema of the labelled columns."""
        return self.wide.select(self.labelled)

    @functools.cached_property
    def level_columns(self) -> list[slice]:
        """Where each labelled column's levels lie in `p`."""
        return level_slices(self.labels.kept)

    def variates(self, rows: Array) -> Array:
        """Return the numeric columns of the table's own rows, on their normal scales."""
        if not self.numeric:
            return rows[:, :0]
        scales = [column.scale for column in self.numbers.kept]
        return by_column("centre", scales, self.spikes.spread(rows)[:, self.numeric])

    def frequencies_in(self, rows: Array) -> list[float]:
        """Return the frequency of each level of `p` in the table's own rows."""
        wide = self.spikes.spread(rows)
        frequencies = []
        for c in self.labelled:
            codes = wide[wide[:, c] >= 0, c].astype(int)
            counts = np.bincount(codes, minlength=len(self.wide.kept[c].levels)) + PSEUDO_COUNT
            frequencies += (counts / counts.sum()).tolist()
        return frequencies


def level_slices(columns: Sequence[Column]) -> list[slice]:
    """Return where each column's levels lie, if they are laid end to end."""
    ends = np.cumsum([0, *(len(column.levels) for column in columns)]).tolist()
    return [slice(start, end) for start, end in itertools.pairwise(ends)]
