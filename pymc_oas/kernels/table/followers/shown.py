"""Where the trace shows each column, and how its entries come from the free columns'.

A trace has an entry of `mu` for every numeric column and one of `p` for every label, whatever the
mixture is on. So a program that reads it need not know what was found to follow from what.
"""

import functools
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.arrangement import Arrangement, Spikes
from pymc_oas.kernels.table.followers.free import FreeColumns


@dataclass(frozen=True, eq=False)
class Whole(Arrangement):
    """The arrangement of all the columns that the trace's atoms show."""

    rated: tuple[int, ...] = ()  # ordinal columns that are shown as categories too

    @functools.cached_property
    def spikes(self) -> Spikes:
        """The free columns' spikes. A follower's come of its sources', and need no labels."""
        columns = list(self.schema.kept)
        for c in self.schema.followers:
            columns[c] = replace(columns[c], spikes=())
        return Spikes(columns)

    @functools.cached_property
    def labelled(self) -> list[int]:
        columns = enumerate(self.wide.kept)
        return [c for c, column in columns if column.kind == "category" or c in self.rated]


def levels_by_column(arranged: Arrangement) -> dict[int, Array]:
    """Return the places in `p` of each labelled column's levels."""
    pairs = zip(arranged.labelled, arranged.level_columns, strict=True)
    return {c: np.arange(own.start, own.stop) for c, own in pairs}


@dataclass(frozen=True, eq=False)
class Shown:
    """The maps between the core's columns and levels and those of the trace's atoms.

    Columns go by their places in the whole's wide rows, or else in the core's.
    """

    free: FreeColumns
    whole: Whole
    core: Arrangement

    @functools.cached_property
    def in_core(self) -> dict[int, int]:
        """The core's column for each of the whole's that it has, or that one of its own fixes."""
        places = self.free.places
        kept = len(self.free.schema.kept)
        found = {c: places.index(c) for c in places if c < kept}
        for c, (category, _) in self.free.recoded.items():
            found[c] = places.index(category)
        for hidden in range(len(self.whole.spikes.at)):  # the spikes' labels come last in both
            found[kept + hidden] = len(places) + hidden
        return found

    @functools.cached_property
    def levels(self) -> dict[int, Array]:
        """The places of each labelled column's levels in the whole's `p`."""
        return levels_by_column(self.whole)

    @functools.cached_property
    def core_levels(self) -> dict[int, Array]:
        """The places of each of the core's labelled columns' levels in the core's `p`."""
        return levels_by_column(self.core)

    @functools.cached_property
    def computed_labels(self) -> list[int]:
        """The whole's labelled columns whose chances come from a number's mean and variance."""
        return [c for c in self.whole.labelled if self.in_core.get(c) not in self.core_levels]

    @functools.cached_property
    def own_numeric(self) -> Array:
        """The places of the core's numeric columns in the whole's `mu`."""
        return np.flatnonzero(np.isin(self.whole.numeric, self.free.places))

    @property
    def _level_counts(self) -> tuple[int, int]:
        """How many levels the core has, and how many the whole has."""
        of_core = sum(len(levels) for levels in self.core_levels.values())
        of_whole = sum(len(levels) for levels in self.levels.values())
        return of_core, of_whole

    @functools.cached_property
    def spread_chances(self) -> Array:
        """The matrix from the core's `p` to the whole's: 1 where one level gives the other."""
        matrix = np.zeros(self._level_counts)
        for c, levels in self.levels.items():
            if c in self.computed_labels:
                continue
            if c in self.free.recoded:
                _, codes = self.free.recoded[c]
                levels = levels[codes]
            matrix[self.core_levels[self.in_core[c]], levels] = 1
        return matrix

    @functools.cached_property
    def gather_chances(self) -> Array:
        """The matrix from the whole's `p` to the core's. It undoes `spread_chances`."""
        of_core, of_whole = self._level_counts
        matrix = np.zeros((of_whole, of_core))
        for c, levels in self.levels.items():
            if c not in self.computed_labels and c not in self.free.recoded:
                matrix[levels, self.core_levels[self.in_core[c]]] = 1
        for dummies, own in self.dummies:
            unset, is_set = np.transpose([self.levels[c] for c in dummies])
            matrix[is_set, own[: len(dummies)]] = 1
            if len(own) > len(dummies):
                # The last level is that of none being set. Its chance is that of the first dummy
                # being unset, less those of the others being set.
                matrix[unset[0], own[-1]] = 1
                matrix[is_set[1:], own[-1]] = -1
        return matrix

    @property
    def dummies(self) -> list[tuple[list[int], Array]]:
        """Each set of dummies, with the places in the core's `p` of its category."""
        found = []
        for recoding in self.free.schema.recodings:
            if recoding.source is None:
                category = self.in_core[recoding.followers[0]]
                found.append((list(recoding.followers), self.core_levels[category]))
        return found
