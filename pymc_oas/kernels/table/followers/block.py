"""The block of a table whose trace shows more columns than the mixture is on."""

import copy
import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.ties import Ties
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Laws
from pymc_oas.kernels.nodes import scrambled
from pymc_oas.kernels.profiles import Profile
from pymc_oas.kernels.quasirandom import SETS
from pymc_oas.kernels.table import summaries as of_any_table
from pymc_oas.kernels.table.arrangement import PSEUDO_COUNT
from pymc_oas.kernels.table.block import Around, OwnRows
from pymc_oas.kernels.table.effects.block import EFFECT_DIMS
from pymc_oas.kernels.table.followers import summaries
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.hyperparameters import (
    OF_LABELS,
    LabelHyperparameters,
    ShownHyperprior,
)
from pymc_oas.kernels.table.followers.laws import FOR_POINTS, FollowerLaws
from pymc_oas.kernels.table.followers.recoded import RecodedLaws, count_completions
from pymc_oas.kernels.table.followers.regression import Extension, Regression
from pymc_oas.kernels.table.followers.shown import Shown
from pymc_oas.kernels.table.followers.ties import TiedRows
from pymc_oas.kernels.table.labels import ALPHA_DIMS, Labels
from pymc_oas.kernels.table.profiles import Margins, profile_of
from pymc_oas.kernels.table.spikes import Spiked
from pymc_oas.tables.completing import deduce, reconcile
from pymc_oas.tables.recodings import Recoding

_EM_STEPS = 50  # for the frequencies of a category that some rows only narrow down
_TERMS_OF_A_TIE = 8  # that cost about as much as a tied row's particles
_LEAST_CHANCE = 1e-16  # of no dummy being set, which the trace holds only as a difference
# The dims that the core and the trace's atoms both have, though not with the same labels.
_COMMON_DIMS = ("numeric", "numeric_bis", "categorical", "level")


def _level_frequencies(recoding: Recoding, rows: Array) -> Array:
    """Return the frequency of each level of a category that a row may only narrow down.

    It is found by EM: each row is shared among its possible levels by the frequencies so far.
    """
    allowed, pattern = recoding.allowed_by_pattern(rows)
    is_telling = ~allowed.all(axis=1)
    repeats = np.bincount(pattern) * is_telling
    frequencies = np.full(recoding.size, 1 / recoding.size)
    for _ in range(_EM_STEPS):
        chance_of_pattern = allowed @ frequencies
        expected = ((repeats / chance_of_pattern) @ allowed) * frequencies
        counts = expected + PSEUDO_COUNT
        frequencies = counts / counts.sum()
    return frequencies


def frequencies_with_followers(shown: Shown, rows: Array) -> list[float]:
    """Return the frequency of each level that the trace shows."""
    free = shown.free
    rows = deduce(free.schema, rows)
    of_core = np.array(shown.core.frequencies_in(free.core_rows(rows)))
    for place, recoding in free.categories.items():
        if recoding.source is None or recoding.is_partly_known(rows).any():
            levels = shown.core_levels[free.places.index(place)]
            of_core[levels] = _level_frequencies(recoding, rows)
    frequencies = of_core @ shown.spread_chances
    observed = np.array(shown.whole.frequencies_in(rows))
    for c in shown.computed_labels:
        frequencies[shown.levels[c]] = observed[shown.levels[c]]
    return list(frequencies.tolist())


@dataclass(frozen=True, eq=False, kw_only=True)
class Followers(Around):
    """A table's block in which the engine samples a `core`, and the other columns follow."""

    core: Spiked
    view: LabelHyperparameters  # where the trace has the core's hyperparameters
    regression: Regression
    has_effects: bool  # whether the trace has effects, though the core may have no labels
    spreads: tuple[str, ...]  # those that the trace has, of "sigma" and "cov"

    @property
    def inner(self) -> Spiked:
        return self.core

    @property
    def _shown(self) -> Shown:
        return self.view.shown

    @property
    def _free(self) -> FreeColumns:
        return self._shown.free

    @functools.cached_property
    def _extension(self) -> Extension:
        """The function from the core's atoms to the trace's."""
        return Extension(self._shown, self.regression, is_full="cov" in self.spreads)

    def inner_rows(self, rows: Array) -> Array:
        return self._free.core_rows(rows)

    def inner_values(self, values: Values) -> Values:
        return self.view.of_core(values)

    # The hyperparameters.

    @functools.cached_property
    def _dim_prefix(self) -> str:
        """The prefix of the hyperparameters' dims, if those lack some of the atoms' columns.

        They lack the numbers that follow from others, and the labels that are mere copies.
        """
        lacks_numbers = len(self._shown.core.numeric) < len(self._shown.whole.numeric)
        lacks_labels = self.view.listed != self._shown.whole.labelled
        return "free_" if lacks_numbers or lacks_labels else ""

    def _in_trace(self, dim: str) -> str:
        """Return the trace's name for one of the core's dims."""
        return self._dim_prefix + dim if dim in _COMMON_DIMS else dim

    def _shown_laws(self, of_core: Mapping[str, Hyperprior]) -> dict[str, Hyperprior]:
        """Return the core's priors, with the labels' own for all entries that the trace has."""
        dims_by_name: dict[str, tuple[str, ...]] = {}
        if self.view.listed:
            dims_by_name["alpha"] = ALPHA_DIMS
        if self.has_effects:
            dims_by_name |= EFFECT_DIMS

        laws = {name: law for name, law in of_core.items() if name not in OF_LABELS}
        for name, dims in dims_by_name.items():
            shape = self.view.shape(name)
            laws[name] = ShownHyperprior(name, of_core.get(name), self.view, dims=dims, shape=shape)
        return laws

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        # The copy shares the inputs, but collects the core's priors apart from the trace's.
        of_core = copy.copy(hyper)
        of_core.learned = {}
        super().settle(of_core, own_rows)
        for name, law in self._shown_laws(of_core.learned).items():
            dims = tuple(self._in_trace(dim) for dim in law.dims)
            hyper.learn(name, replace(law, dims=dims))

    def read_learned(self, native: interfaces.Kernel) -> Values:
        values = self.core.read_learned(native)
        shown = {name: self.view.show(name, values) for name in OF_LABELS if name in self.learned}
        return {**values, **shown}

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        whole = self._shown.whole
        dims: dict[str, tuple[str, ...]] = {}
        if whole.numeric:
            of_spreads = {"sigma": ("numeric",), "cov": ("numeric", "numeric_bis")}
            dims = {"mu": ("numeric",)} | {name: of_spreads[name] for name in self.spreads}
        dims |= self.core.atom_dims
        if whole.labelled:
            dims["p"] = ("level",)
        return dims

    @property
    def coords(self) -> Mapping[str, Array]:
        whole = self._shown.whole
        of_atoms: dict[str, Array] = {}
        if whole.numeric:
            of_atoms = dict.fromkeys(self.atom_dims[self.spreads[-1]], whole.numbers.labels)
        if whole.labelled:
            of_atoms |= Labels(whole.labels).coords

        # The hyperparameters have the core's dims, except for those of the labels.
        of_hyperparameters = {
            dim: labels
            for dim, labels in self.core.coords.items()
            if dim not in ("categorical", "level")
        }
        if self.view.listed:
            of_hyperparameters["categorical"] = whole.wide.select(self.view.listed).labels
        if self.has_effects:
            of_hyperparameters["level"] = of_atoms["level"][self.view.listed_levels]
        renamed = {self._in_trace(dim): labels for dim, labels in of_hyperparameters.items()}
        return of_atoms | renamed

    @property
    def shows_its_own_atoms(self) -> bool:
        return False

    def shown(self, atoms: Values, values: Values) -> Values:
        of_core = super().shown(atoms, values)
        parts = {**of_core, **self._extension(of_core)}
        return {name: parts[name] for name in self.atom_dims}

    def own(self, parts: Values) -> Values:
        shown = self._shown
        of_core = {name: parts[name] for name in self.core.atom_dims}
        for name in of_core.keys() & {"mu", "sigma", "cov"}:
            of_core[name] = of_core[name][:, shown.own_numeric]
        if "cov" in of_core:
            of_core["cov"] = of_core["cov"][:, :, shown.own_numeric]
        if "p" in of_core:
            of_core["p"] = of_core["p"] @ shown.gather_chances
        if shown.dummies:
            is_a_difference = (shown.gather_chances < 0).any(axis=0)
            of_core["p"] = abs(of_core["p"]) + _LEAST_CHANCE * is_a_difference
        return self.core.own(of_core)

    def _margins(self, core_atoms: Values) -> Margins:
        """Return each kept column's moments, or the chances of its labels, under each atom."""
        laws = self._follower_laws(self.core.laws(core_atoms), core_atoms)
        return summaries.margins(self._free, self.core.margins(core_atoms), laws)

    def profile(self, atoms: Values) -> Profile:
        return profile_of(self.schema.kept, self._margins(self.inner_values(atoms)))

    def moments(self, atoms: Values) -> Values:
        return self._extension(super().moments(atoms))

    def in_user_units(self, atoms: Values) -> Values:
        margins = self._margins(self.inner_values(atoms))
        of_core = super().in_user_units(atoms)
        parts = summaries.in_user_units(self._shown, of_core, margins, self.moments(atoms))
        return {name: part for name, part in parts.items() if name in self.atom_dims}

    # The rows.

    def as_centres(self, rows: Array) -> Values:
        return of_any_table.as_centres(self._shown.whole, rows)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        free = self._free
        spikes = self._shown.core.spikes
        wide = self.core.wide.draw_rows(values, self.inner_values(atoms), rng)
        rows = np.full((len(wide), len(free.columns)), np.nan)
        rows[:, free.places] = spikes.gather(wide, with_codes=False)
        rows = free.with_followers(rows)

        kept = len(self.schema.kept)
        all_are_free = np.ones((len(rows), kept), bool)
        rows[:, :kept] = reconcile(self.schema, rows[:, :kept], all_are_free, rng)

        # A follower has its value though a source is recorded as a code for a missing one.
        recorded = np.full(rows.shape, np.nan)
        recorded[:, free.places] = spikes.gather(wide, with_codes=True)
        is_code = free.is_unknown(recorded) & ~np.isnan(recorded)
        return np.where(is_code, recorded, rows)[:, :kept]

    def terms(self, rows: Array) -> Array:
        free = self._free
        widened = free.widen(deduce(self.schema, rows))
        of_ties = np.where(free.ties(widened).any(axis=1), _TERMS_OF_A_TIE, 1)
        of_core = self.core.terms(widened[:, free.places])
        return np.asarray(of_core * count_completions(free, rows) * of_ties)

    def particles_for(self, c: int, rows: Array) -> int:
        free = self._free
        widened = free.widen(deduce(self.schema, rows, recorded=False))
        is_a_free_gap = c in free.places and np.isnan(widened[:, c]).all()
        has_closed_form = is_a_free_gap and not free.ties(widened).any()
        return 1 if has_closed_form else FOR_POINTS

    def _follower_laws(self, core: Laws, by_law: Values) -> FollowerLaws:
        """Return the laws of a widened row, from those of the core's.

        `by_law` are the atoms or the hyperparameters of those laws. Each law picks its set of
        quasirandom points by them, and so takes the same set in every call.
        """
        first_entries = (np.reshape(part, (len(part), -1))[:, 0] for part in by_law.values())
        fingerprints = np.asarray(sum(first_entries))
        sets = np.nan_to_num(scrambled(fingerprints)) * SETS
        return FollowerLaws(self._free, core, sets.astype(int) % SETS)

    def laws(self, atoms: Values) -> Laws:
        atoms = self.inner_values(atoms)
        return RecodedLaws(self._free, self._follower_laws(self.core.laws(atoms), atoms))

    def base_laws(self, values: Values) -> Laws:
        values = self.inner_values(values)
        return RecodedLaws(self._free, self._follower_laws(self.core.base_laws(values), values))

    def ties(self, values: Values, rows: Array, is_gap: Array) -> tuple[Ties, Array] | None:
        tied = TiedRows(self._free, self.core, rows)
        if not len(tied.rows):
            return None
        start = self.core.engine_rows(interfaces.Kernel(), self.inner_values(values), tied.start())
        return tied.for_engine(is_gap), start
