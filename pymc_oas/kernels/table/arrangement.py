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
    """The spikes of some columns, each with a hidden label that says which spike a value is at.

    The hidden labels follow all the table's own columns. Their code 0 is any other value.
    """

    columns: Sequence[Column]

    @functools.cached_property
    def at(self) -> list[int]:
        """The columns that have spikes."""
        return [c for c, column in enumerate(self.columns) if column.spikes]

    @property
    def hidden(self) -> list[Column]:
        """The hidden category of each column that has spikes."""
        categories = []
        for c in self.at:
            column = self.columns[c]
            spikes = [f"{spike:.12g}" for spike in column.spikes]
            categories.append(Column(column.name, "category", levels=("other", *spikes)))
        return categories

    def spread(self, rows: Array) -> Array:
        """Return the wide rows: with a gap at each spike, and then the hidden labels."""
        codes = [self.columns[c].spike_of(rows[:, c]) for c in self.at]
        wide = np.column_stack([rows, *codes]).astype(float)
        for c, own in zip(self.at, codes, strict=True):
            wide[own > 0, c] = np.nan
        return wide

    def gather(self, wide: Array, with_codes: bool) -> Array:
        """Return the table's own rows from complete wide ones. This undoes `spread`.

        A spike may be a code for a missing value, such as -999. Unless `with_codes` is true, such
        a cell keeps the number that the wide row has.
        """
        count = len(self.columns)
        rows = wide[:, :count].copy()
        for c, hidden_labels in zip(self.at, wide[:, count:].T, strict=True):
            column = self.columns[c]
            for label, spike in enumerate(column.spikes, 1):
                if with_codes or spike not in column.codes:
                    rows[hidden_labels == label, c] = spike
        return rows

    def shares(self, c: int, chances: Array) -> tuple[Array, Array, Array]:
        """Return the chance of no spike, and what the spikes add to the mean and the mean square.

        `chances` are those of column c's hidden label, as law by level. A code for a missing value
        counts as no spike, as in `gather`.
        """
        column = self.columns[c]
        spikes = np.array(column.spikes)
        is_a_value = ~np.isin(spikes, column.codes)
        of_spikes = chances[:, 1:] * is_a_value
        return 1 - of_spikes.sum(axis=1), of_spikes @ spikes, of_spikes @ spikes**2


@dataclass(frozen=True, eq=False)
class Arrangement:
    """A table's columns, sorted into numbers and labels. They go by their places in a wide row."""

    schema: Schema

    @functools.cached_property
    def spikes(self) -> Spikes:
        """The spikes of the table's columns."""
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
