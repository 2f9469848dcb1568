"""A table's kernel, bound: what a trace records of it, and the blocks that this stands for."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.arrangement import Arrangement
from pymc_oas.kernels.table.block import Around, Block
from pymc_oas.kernels.table.directions.block import (
    DIM,
    Directions,
    default_smoothing,
    schema_of_directions,
)
from pymc_oas.kernels.table.effects.block import Effects
from pymc_oas.kernels.table.followers.block import Followers, frequencies_with_followers
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.hyperparameters import LabelHyperparameters, core_laws
from pymc_oas.kernels.table.followers.regression import Regression, fit_regression
from pymc_oas.kernels.table.followers.shown import Shown, Whole
from pymc_oas.kernels.table.habits import LabelsOfUnits
from pymc_oas.kernels.table.labels import Labels
from pymc_oas.kernels.table.levels import NumbersOfUnits
from pymc_oas.kernels.table.notes import note_on_reading, of_constants, of_directions
from pymc_oas.kernels.table.numbers import DiagonalNumbers, FullNumbers
from pymc_oas.kernels.table.product import Part, Product
from pymc_oas.kernels.table.selection.block import Selection
from pymc_oas.kernels.table.selection.labels import SelectedLabels
from pymc_oas.kernels.table.selection.numbers import SelectedNumbers
from pymc_oas.kernels.table.spikes import Spiked
from pymc_oas.kernels.table.standardised import standardised
from pymc_oas.tables.schema import Schema


def _no_numbers() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Table(Around):
    """`TableKernel`, bound. The *core* is the columns that follow from no others."""

    covariance: str = "full"
    frequencies: list[float] = field(default_factory=list)  # of each level that the trace shows
    smoothing: float | None = None
    has_effects: bool = False  # whether the trace has effects, though they may all be 0
    rated: tuple[int, ...] = ()  # ordinal columns that the trace shows as categories too
    shows_sigma: bool = False  # beside `cov`, where ratings have joined a lone numeric column
    selects: bool = False
    # A wide table's directions. The first are some of the core's numeric columns themselves.
    own_columns: tuple[int, ...] = ()
    latent: int = 0
    # With units: the columns of the core's wide rows in which each unit has one value.
    has_units: bool = False
    constant: tuple[int, ...] = ()
    # The followers' `Regression`.
    slopes: Array = field(default_factory=_no_numbers)
    by_level: Array = field(default_factory=_no_numbers)
    offsets: Array = field(default_factory=_no_numbers)
    noise: Array = field(default_factory=_no_numbers)

    tag = "TableKernel"
    title = "TableKernel"

    @property
    def _shows_more_than_the_core(self) -> bool:
        """Whether the trace has entries for followers, or shows ratings as categories too."""
        return bool(self.schema.followers or len(self.rated))

    @property
    def _spreads(self) -> tuple[str, ...]:
        """The parts of the trace's atoms that give the spread of the numbers."""
        if self.covariance != "full":
            return ("sigma",)
        return ("sigma", "cov") if self.shows_sigma else ("cov",)

    @functools.cached_property
    def _shown(self) -> Shown:
        """The maps between the core's columns and those that the trace shows."""
        free = FreeColumns(self.schema)
        return Shown(free, Whole(self.schema, self.rated), Arrangement(free.core_schema))

    @functools.cached_property
    def core(self) -> Arrangement:
        """The arrangement of the columns that the mixture is on."""
        return self._shown.core if self._shows_more_than_the_core else Arrangement(self.schema)

    def core_rows(self, rows: Array) -> Array:
        """Return the core's columns of some rows."""
        return self._shown.free.core_rows(rows) if self._shows_more_than_the_core else rows

    def wide_rows(self, rows: Array) -> Array:
        """Return the core's columns with a gap at each spike, and then the hidden labels."""
        return self.core.spikes.spread(self.core_rows(rows))

    def standardised_numbers(self, rows: Array) -> Array:
        """Return the core's numeric columns on a common scale, with a gap at each spike."""
        z, _ = standardised(self.core.numbers, self.wide_rows(rows)[:, self.core.numeric])
        return z

    def fitted_to(self, rows: Array) -> Self:
        """Return the kernel with the frequencies and the regression of these rows."""
        if not self._shows_more_than_the_core:
            return replace(self, frequencies=self.core.frequencies_in(rows))
        frequencies = frequencies_with_followers(self._shown, rows)
        regression = fit_regression(self._shown, rows)
        return replace(self, frequencies=frequencies, **vars(regression))

    # The blocks, from the inside out.

    @property
    def has_directions(self) -> bool:
        """Whether the mixture is on some directions, and not on all numeric columns."""
        return len(self.own_columns) + self.latent > 0

    def _correlated(self, schema: Schema, dim: str, columns: int) -> FullNumbers:
        """Return the block of these numbers, of which the first `columns` are the table's own."""
        if self.selects:
            return SelectedNumbers(schema, self.learned, dim, self.smoothing, columns)
        smoothing: float | Array | None = self.smoothing
        if self.has_directions and smoothing is None:
            smoothing = default_smoothing(columns, self.latent)
        return FullNumbers(schema, self.learned, dim, smoothing)

    def _constant_among(self, columns: list[int]) -> list[int]:
        """Return the places among these columns of those in which each unit has one value."""
        return [place for place, c in enumerate(columns) if c in self.constant]

    @functools.cached_property
    def _numbers(self) -> Block:
        """The block of the core's numeric columns."""
        numbers = self.core.numbers
        if self.has_directions:
            own = list(self.own_columns)
            directions = schema_of_directions(numbers, own, self.latent)
            inner = self._correlated(directions, DIM, len(own))
            return Directions(numbers, self.learned, inner=inner, own_columns=own)
        plain: FullNumbers | DiagonalNumbers
        if self.covariance == "full":
            plain = self._correlated(numbers, "numeric", len(numbers.kept))
        else:
            plain = DiagonalNumbers(numbers, self.learned, smoothing=self.smoothing)
        if not self.has_units:
            return plain
        constant = self._constant_among(self.core.numeric)
        return NumbersOfUnits(numbers, self.learned, levels=plain, constant=constant)

    @functools.cached_property
    def _numeric_parts(self) -> list[int | None]:
        """The core's column for each number that the clusters act on, or None for a latent one."""
        if not self.has_directions:
            return list(self.core.numeric)
        own = [self.core.numeric[c] for c in self.own_columns]
        latent = [None] * self.latent
        return [*own, *latent]

    def _labels(self, frequencies: list[float]) -> Labels:
        """Return the block of the core's categories, whose levels have these frequencies."""
        learned = core_laws(self.learned)
        if self.selects:
            return SelectedLabels(self.core.labels, learned, frequencies, len(self._numeric_parts))
        if self.has_units:
            constant = self._constant_among(self.core.labelled)
            return LabelsOfUnits(self.core.labels, learned, frequencies, constant)
        return Labels(self.core.labels, learned, frequencies)

    def _of_core(self, frequencies: list[float]) -> Spiked:
        """Return the block of all the core's columns. `frequencies` are those of its levels."""
        core = self.core
        parts = []
        if core.numeric:
            parts.append(Part(core.numeric, self._numbers))
        if core.labelled:
            parts.append(Part(core.labelled, self._labels(frequencies)))
        if self.has_effects and core.labelled:
            product: Block = Effects(core.wide, parts=parts, arranged=core)
        else:
            product = Product(core.wide, parts=parts)
        return Spiked(core.schema, arranged=core, wide=product)

    def _of_all_columns(self) -> Block:
        """Return the block of the core and of any columns that follow from it."""
        if not self._shows_more_than_the_core:
            return self._of_core(self.frequencies)
        core_frequencies = self.frequencies @ self._shown.gather_chances
        return Followers(
            self.schema,
            self.learned,
            view=LabelHyperparameters(self._shown, core_frequencies),
            core=self._of_core(core_frequencies.tolist()),
            regression=Regression(self.slopes, self.by_level, self.offsets, self.noise),
            has_effects=self.has_effects,
            spreads=self._spreads,
        )

    @functools.cached_property
    def inner(self) -> Block:
        table = self._of_all_columns()
        if not self.selects:
            return table
        parts = [*self._numeric_parts, *self.core.labelled]
        return Selection(self.schema, self.learned, table=table, free=self._shown.free, parts=parts)

    # What only a whole table answers.

    @property
    def summary_dims(self) -> Mapping[str, tuple[str, ...]]:
        # The directions turn from draw to draw, so their own atoms mean nothing when pooled.
        return {name: dims for name, dims in self.atom_dims.items() if DIM not in dims}

    @property
    def nuisances(self) -> tuple[str, ...]:
        names = []
        if self.has_directions:
            names += ["direction_psi0", "psi0_df", "offsets", "loadings", "noise"]
        if self.selects:
            names += ["relevant_parts", "idle_mu", "idle_slopes", "idle_cov", "idle_p"]
        if self.has_units:
            names.append("within_cov")
        return tuple(names)

    @property
    def has_levels(self) -> bool:
        return self.has_units

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_intervals(self) -> bool:
        return True

    def notes(self) -> list[str]:
        of_model = []
        if self.has_directions:
            own = [str(self.core.numbers.kept[c].name) for c in self.own_columns]
            of_model += of_directions(own, self.latent, self.selects)
        elif self.covariance == "diagonal" and len(self.core.numeric) > 1:
            of_model.append("The covariance is diagonal.")
        if self.has_units:
            names = [str(self.core.wide.kept[c].name) for c in self.constant]
            distinct = list(dict.fromkeys(names))  # a hidden label has the name of its column
            of_model += of_constants(distinct)
        return [note_on_reading(self.schema, of_model)]


# Traces of format 3 have two more tags.


@dataclass(frozen=True, eq=False)
class _SavedWithEffects(Table):
    has_effects: bool = True

    tag = "TableKernel, with effects"


class _SavedWithRelations(Table):
    tag = "TableKernel, with relations"
