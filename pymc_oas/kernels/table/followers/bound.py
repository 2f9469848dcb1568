"""A table's kernel, bound, where the trace shows more columns than the mixture is on."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.ties import Ties
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Laws
from pymc_oas.kernels.nodes import scrambled
from pymc_oas.kernels.profiles import Profile
from pymc_oas.kernels.quasirandom import SETS
from pymc_oas.kernels.table.bound import PSEUDO_COUNT, Mixed
from pymc_oas.kernels.table.effects.bound import WithEffects
from pymc_oas.kernels.table.followers import summaries
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.hyperparameters import (
    OF_LABELS,
    LabelHyperparameters,
    ShownHyperprior,
)
from pymc_oas.kernels.table.followers.laws import FOR_POINTS, FollowerLaws
from pymc_oas.kernels.table.followers.recoded import RecodedLaws, count_completions
from pymc_oas.kernels.table.followers.regression import Extension, Regression, fit_regression
from pymc_oas.kernels.table.followers.shown import Shown, Whole
from pymc_oas.kernels.table.followers.ties import TiedRows
from pymc_oas.kernels.table.profiles import Margins, profile_of
from pymc_oas.tables.completing import deduce, reconcile
from pymc_oas.tables.recodings import Recoding

_EM_STEPS = 50
_TERMS_OF_A_TIE = 8  # that cost about as much as a tied row's particles
_LEAST_CHANCE = 1e-16  # of no dummy being set, which the trace holds only as a difference


def _level_frequencies(recoding: Recoding, rows: Array) -> Array:
    """Return those of a category, where a row may only narrow its level down."""
    allowed, pattern = recoding.allowed_by_pattern(rows)
    repeats = np.bincount(pattern) * ~allowed.all(axis=1)
    frequencies = np.full(recoding.size, 1 / recoding.size)
    for _ in range(_EM_STEPS):
        counts = (repeats / (allowed @ frequencies)) @ allowed * frequencies + PSEUDO_COUNT
        frequencies = counts / counts.sum()
    return frequencies


@dataclass(frozen=True, eq=False)
class Related(CompiledKernel[interfaces.Kernel]):
    """The engine samples its `core`. Four of its fields are those of a `Regression`."""

    covariance: str = "full"
    frequencies: list[float] = field(default_factory=list)  # of each level that the trace shows
    slopes: Array = field(default_factory=lambda: np.empty(0))
    by_level: Array = field(default_factory=lambda: np.empty(0))
    offsets: Array = field(default_factory=lambda: np.empty(0))
    noise: Array = field(default_factory=lambda: np.empty(0))
    has_effects: bool = False  # whether the trace has, though they may all be 0
    rated: tuple[int, ...] = ()  # ordinal columns that the trace shows as categories too
    shows_sigma: bool = False  # beside `cov`, where ratings have joined a lone numeric column

    tag = "TableKernel, with relations"
    title = "TableKernel"

    # The parts.

    @functools.cached_property
    def free(self) -> FreeColumns:
        """Which columns the mixture is on."""
        return FreeColumns(self.schema)

    @functools.cached_property
    def shown(self) -> Shown:
        """Where the trace has the core's entries."""
        whole = Whole(self.schema, {}, self.covariance, self.frequencies, self.rated)
        return Shown(self.free, whole, Mixed(self.free.core_schema, {}, self.covariance))

    @functools.cached_property
    def view(self) -> LabelHyperparameters:
        """Where it has the core's hyperparameters."""
        return LabelHyperparameters(self.shown, self.frequencies @ self.shown.gather_chances)

    @functools.cached_property
    def core(self) -> Mixed:
        """The kernel that the engine samples."""
        learned: dict[str, Hyperprior] = {}
        for name, law in self.learned.items():
            if (own := law.law if isinstance(law, ShownHyperprior) else law) is not None:
                learned[name] = own
        family = WithEffects if self.has_effects and self.shown.core.labelled else Mixed
        frequencies = self.view.core_frequencies.tolist()
        return family(self.free.core_schema, learned, self.covariance, frequencies)

    @functools.cached_property
    def extension(self) -> Extension:
        """What gives the trace's atoms from the core's."""
        # A record does not keep the shape of a matrix with no rows.
        slopes = self.slopes.reshape(len(self.offsets), len(self.core.numeric))
        by_level = self.by_level.reshape(len(self.offsets), len(self.core.frequencies))
        return Extension(self.shown, Regression(slopes, by_level, self.offsets, self.noise))

    def fitted_to(self, rows: Array) -> Self:
        """Return the kernel with the frequencies and the regression of these rows."""
        shown, rows = self.shown, deduce(self.schema, rows)
        core_rows = self.free.core_rows(rows)
        of_core = np.array(shown.core.fitted_to(core_rows).frequencies)
        for place, recoding in self.free.categories.items():
            if recoding.source is None or recoding.is_partly_known(rows).any():
                own = shown.core_levels[self.free.places.index(place)]
                of_core[own] = _level_frequencies(recoding, rows)
        frequencies = of_core @ shown.spread_chances
        observed = np.array(shown.whole.fitted_to(rows).frequencies)
        for c in shown.computed_labels:
            frequencies[shown.levels[c]] = observed[shown.levels[c]]
        regression = fit_regression(shown, rows, core_rows)
        return replace(self, frequencies=frequencies.tolist(), **vars(regression))

    # The atoms.

    @property
    def dim_prefix(self) -> str:
        """Of the hyperparameters' dims, which lack the numbers that follow, and the copies."""
        lacks_numbers = len(self.shown.core.numeric) < len(self.shown.whole.numeric)
        return "free_" if lacks_numbers or self.view.listed != self.shown.whole.labelled else ""

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        dims = self.shown.whole.atom_dims
        return {"mu": dims["mu"], "sigma": dims["mu"], **dims} if self.shows_sigma else dims

    @property
    def coords(self) -> Mapping[str, Array]:
        whole = self.shown.whole
        own = dict(self.core.normals.coords) if self.core.numeric else {}
        if self.view.listed:
            own["categorical"] = whole.wide.select(self.view.listed).labels
        if self.has_effects:
            own["level"] = whole.coords["level"][self.view.listed_levels]
        return {**whole.coords, **{self.dim_prefix + dim: x for dim, x in own.items()}}

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return self.core.shared_keys

    @property
    def atom_size(self) -> int:
        return self.core.atom_size

    @property
    def splits_into_views(self) -> bool:
        return False

    def split(self, flat: Array | Tensor) -> Values:
        parts = self.extension(self.core.split(flat))
        return {name: parts[name] for name in self.atom_dims}

    def _of_core(self, atoms: Values) -> Values:
        """Return the core's atoms, with what its clusters share."""
        numeric = self.shown.own_numeric
        found = dict(self.view.of_core({k: atoms[k] for k in self.shared_keys if k in atoms}))
        for name in self.core.atom_dims:
            if name == "p":
                found[name] = atoms[name] @ self.shown.gather_chances
            else:
                own = atoms[name][:, numeric]
                found[name] = own[:, :, numeric] if name == "cov" else own
        if self.shown.dummies:
            is_a_difference = (self.shown.gather_chances < 0).any(axis=0)
            found["p"] = abs(found["p"]) + _LEAST_CHANCE * is_a_difference
        return found

    def join(self, atoms: Values) -> Array:
        return self.core.join(self._of_core(atoms))

    def _margins(self, core_atoms: Values) -> Margins:
        laws = self._follower_laws(self.core.laws(core_atoms), core_atoms)
        return summaries.margins(self.free, self.core.margins(core_atoms), laws)

    def profile(self, atoms: Values) -> Profile:
        return profile_of(self.schema.kept, self._margins(self._of_core(atoms)))

    def in_user_units(self, atoms: Values) -> Values:
        core_atoms = self._of_core(atoms)
        parts = summaries.in_user_units(
            self.shown,
            self.core.in_user_units(core_atoms),
            self._margins(core_atoms),
            self.extension({**core_atoms, **self.core.over_labels(core_atoms)}),
        )
        return {name: parts[name] for name in self.atom_dims}

    def as_centres(self, rows: Array) -> Values:
        return self.shown.whole.as_centres(rows)

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.core.atom_logp(self.view.of_core(values), self._of_core(atoms))

    # The rows.

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_intervals(self) -> bool:
        return True

    def notes(self) -> list[str]:
        return self.shown.whole.notes()

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        free, spikes = self.free, self.core.spikes
        wide = self.core.draw_wide(values, self._of_core(atoms), rng)
        rows = np.full((len(wide), len(free.columns)), np.nan)
        rows[:, free.places] = spikes.gather(wide, with_codes=False)
        kept = len(self.schema.kept)
        rows = free.with_followers(rows)
        all_are_free = np.ones((len(rows), kept), bool)
        rows[:, :kept] = reconcile(self.schema, rows[:, :kept], all_are_free, rng)
        # A follower has its value though a source is recorded as a code for a missing one.
        recorded = np.full(rows.shape, np.nan)
        recorded[:, free.places] = spikes.gather(wide, with_codes=True)
        is_code = free.is_unknown(recorded) & ~np.isnan(recorded)
        return np.where(is_code, recorded, rows)[:, :kept]

    def terms(self, rows: Array) -> Array:
        widened = self.free.widen(deduce(self.schema, rows))
        of_ties = np.where(self.free.ties(widened).any(axis=1), _TERMS_OF_A_TIE, 1)
        of_core = self.core.terms(widened[:, self.free.places])
        return np.asarray(of_core * count_completions(self.free, rows) * of_ties)

    def particles_for(self, c: int, rows: Array) -> int:
        widened = self.free.widen(deduce(self.schema, rows, recorded=False))
        is_closed = c in self.free.places and np.isnan(widened[:, c]).all()
        return 1 if is_closed and not self.free.ties(widened).any() else FOR_POINTS

    def _follower_laws(self, core: Laws, by_law: Values) -> FollowerLaws:
        """`by_law` has numbers with a first axis, by which the laws take different particles."""
        numbers = sum(np.reshape(x, (len(x), -1))[:, 0] for x in by_law.values())
        sets = np.nan_to_num(scrambled(np.asarray(numbers))) * SETS
        return FollowerLaws(self.free, core, sets.astype(int) % SETS)

    def laws(self, atoms: Values) -> Laws:
        core_atoms = self._of_core(atoms)
        return RecodedLaws(self.free, self._follower_laws(self.core.laws(core_atoms), core_atoms))

    def base_laws(self, values: Values) -> Laws:
        values = self.view.of_core(values)
        return RecodedLaws(self.free, self._follower_laws(self.core.base_laws(values), values))

    # The compiled form.

    def build(self) -> interfaces.Kernel:
        return self.core.build()

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        self.core.configure(native, self.view.of_core(values))

    def read_learned(self, native: interfaces.Kernel) -> Values:
        values = self.core.read_learned(native)
        return {**values, **{x: self.view.show(x, values) for x in OF_LABELS if x in self.learned}}

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        return self.core.engine_rows(native, self.view.of_core(values), self.free.core_rows(rows))

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        return self.core.bounds(self.free.core_rows(rows))

    def ties(self, values: Values, rows: Array, is_gap: Array) -> tuple[Ties, Array] | None:
        tied = TiedRows(self.free, self.core, rows)
        if not len(tied.rows):
            return None
        start = self.core.engine_rows(interfaces.Kernel(), self.view.of_core(values), tied.start())
        return tied.for_engine(is_gap), start

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        return self.core.refit_factors(self.view.of_core(values), self.free.core_rows(rows), labels)
