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
    """That of the trace's atoms."""

    rated: tuple[int, ...] = ()  # ordinal columns that are shown as categories too

    @functools.cached_property
    def spikes(self) -> Spikes:
        """A follower's spikes come of its sources', and have no labels of their own."""
        followers = self.schema.followers
        kept = enumerate(self.schema.kept)
        return Spikes([replace(x, spikes=()) if c in followers else x for c, x in kept])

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
    """Columns go by their places in the whole's wide rows, or else in the core's."""

    free: FreeColumns
    whole: Whole
    core: Arrangement

    @functools.cached_property
    def in_core(self) -> dict[int, int]:
        """The core's column for each of the whole's that it has, or that one of its own fixes."""
        places = self.free.places
        kept = len(self.free.schema.kept)
        found = {c: places.index(c) for c in places if c < kept}
        found |= {c: places.index(place) for c, (place, _) in self.free.recoded.items()}
        return found | {kept + n: len(places) + n for n in range(len(self.whole.spikes.at))}

    @functools.cached_property
    def levels(self) -> dict[int, Array]:
        """The places in the whole's `p`."""
        return levels_by_column(self.whole)

    @functools.cached_property
    def core_levels(self) -> dict[int, Array]:
        """The places in the core's `p`."""
        return levels_by_column(self.core)

    @functools.cached_property
    def computed_labels(self) -> list[int]:
        """The whole's labelled columns whose chances come from a number's mean and variance."""
        return [c for c in self.whole.labelled if self.in_core.get(c) not in self.core_levels]

    @functools.cached_property
    def own_numeric(self) -> Array:
        """The places in the whole's `mu` of the core's."""
        return np.flatnonzero(np.isin(self.whole.numeric, self.free.places))

    @property
    def _shape(self) -> tuple[int, int]:
        return sum(map(len, self.core_levels.values())), sum(map(len, self.levels.values()))

    @functools.cached_property
    def spread_chances(self) -> Array:
        """Core's level by whole's: 1 where the first gives the second."""
        matrix = np.zeros(self._shape)
        for c, levels in self.levels.items():
            if c not in self.computed_labels:
                codes = self.free.recoded[c][1] if c in self.free.recoded else slice(None)
                matrix[self.core_levels[self.in_core[c]], levels[codes]] = 1
        return matrix

    @functools.cached_property
    def gather_chances(self) -> Array:
        """Whole's level by core's: the inverse of `spread_chances`."""
        matrix = np.zeros(self._shape[::-1])
        for c, levels in self.levels.items():
            if c not in self.computed_labels and c not in self.free.recoded:
                matrix[levels, self.core_levels[self.in_core[c]]] = 1
        for dummies, own in self.dummies:
            unset, is_set = np.transpose([self.levels[c] for c in dummies])
            matrix[is_set, own[: len(dummies)]] = 1
            if len(own) > len(dummies):  # none is set where the first is not, nor any other
                matrix[unset[0], own[-1]] = 1
                matrix[is_set[1:], own[-1]] = -1
        return matrix

    @property
    def dummies(self) -> list[tuple[list[int], Array]]:
        """Each set of dummies, with the places in the core's `p` of its category."""
        sets = [list(x.followers) for x in self.free.schema.recodings if x.source is None]
        return [(own, self.core_levels[self.in_core[own[0]]]) for own in sets]
