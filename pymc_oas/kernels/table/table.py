"""A table's kernel, bound: what a trace records of it, and the blocks that this stands for."""

import functools
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.table.arrangement import Arrangement
from pymc_oas.kernels.table.block import Around, Block
from pymc_oas.kernels.table.effects.block import Effects
from pymc_oas.kernels.table.followers.block import Followers, frequencies_with_followers
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.hyperparameters import LabelHyperparameters, core_laws
from pymc_oas.kernels.table.followers.regression import Regression, fit_regression
from pymc_oas.kernels.table.followers.shown import Shown, Whole
from pymc_oas.kernels.table.labels import Labels
from pymc_oas.kernels.table.notes import note_on_reading
from pymc_oas.kernels.table.numbers import DiagonalNumbers, FullNumbers
from pymc_oas.kernels.table.product import Part, Product
from pymc_oas.kernels.table.spikes import Spiked


def _no_numbers() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class Table(Around):
    """`TableKernel`, bound. The *core* is the columns that follow from no others."""

    covariance: str = "full"
    frequencies: list[float] = field(default_factory=list)  # of each level that the trace shows
    smoothing: float | None = None
    has_effects: bool = False  # whether the trace has, though they may all be 0
    rated: tuple[int, ...] = ()  # ordinal columns that the trace shows as categories too
    shows_sigma: bool = False  # beside `cov`, where ratings have joined a lone numeric column
    # The followers' `Regression`.
    slopes: Array = field(default_factory=_no_numbers)
    by_level: Array = field(default_factory=_no_numbers)
    offsets: Array = field(default_factory=_no_numbers)
    noise: Array = field(default_factory=_no_numbers)

    tag = "TableKernel"
    title = "TableKernel"

    @property
    def _shows_more_than_the_core(self) -> bool:
        return bool(self.schema.followers or len(self.rated))

    @property
    def _spreads(self) -> tuple[str, ...]:
        if self.covariance != "full":
            return ("sigma",)
        return ("sigma", "cov") if self.shows_sigma else ("cov",)

    @functools.cached_property
    def _shown(self) -> Shown:
        free = FreeColumns(self.schema)
        return Shown(free, Whole(self.schema, self.rated), Arrangement(free.core_schema))

    @functools.cached_property
    def core(self) -> Arrangement:
        """That of the columns which the mixture is on."""
        return self._shown.core if self._shows_more_than_the_core else Arrangement(self.schema)

    def core_rows(self, rows: Array) -> Array:
        """Return the core's columns of some rows."""
        return self._shown.free.core_rows(rows) if self._shows_more_than_the_core else rows

    def fitted_to(self, rows: Array) -> Self:
        """Return the kernel with the frequencies and the regression of these rows."""
        if not self._shows_more_than_the_core:
            return replace(self, frequencies=self.core.frequencies_in(rows))
        frequencies = frequencies_with_followers(self._shown, rows)
        return replace(self, frequencies=frequencies, **vars(fit_regression(self._shown, rows)))

    # The blocks, from the inside out.

    def _numbers(self) -> Block:
        family = FullNumbers if self.covariance == "full" else DiagonalNumbers
        return family(self.core.numbers, self.learned, smoothing=self.smoothing)

    def _of_core(self, frequencies: list[float]) -> Spiked:
        core = self.core
        learned = core_laws(self.learned)
        parts = []
        if core.numeric:
            parts.append(Part(core.numeric, self._numbers()))
        if core.labelled:
            parts.append(Part(core.labelled, Labels(core.labels, learned, frequencies)))
        if self.has_effects and core.labelled:
            product: Block = Effects(core.wide, learned, parts, arranged=core)
        else:
            product = Product(core.wide, learned, parts)
        return Spiked(core.schema, learned, arranged=core, wide=product)

    @functools.cached_property
    def inner(self) -> Block:
        if not self._shows_more_than_the_core:
            return self._of_core(self.frequencies)
        view = LabelHyperparameters(self._shown, self.frequencies @ self._shown.gather_chances)
        return Followers(
            self.schema,
            self.learned,
            view=view,
            core=self._of_core(view.core_frequencies.tolist()),
            regression=Regression(self.slopes, self.by_level, self.offsets, self.noise),
            has_effects=self.has_effects,
            spreads=self._spreads,
        )

    # What only a whole table answers.

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_intervals(self) -> bool:
        return True

    def notes(self) -> list[str]:
        of_model = []
        if self.covariance == "diagonal" and len(self.core.numeric) > 1:
            of_model.append("The covariance is diagonal.")
        return [note_on_reading(self.schema, of_model)]


# Traces of format 3 have two more tags.


@dataclass(frozen=True, eq=False)
class _SavedWithEffects(Table):
    has_effects: bool = True

    tag = "TableKernel, with effects"


class _SavedWithRelations(Table):
    tag = "TableKernel, with relations"
