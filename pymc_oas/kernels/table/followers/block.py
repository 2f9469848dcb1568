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

_EM_STEPS = 50
_TERMS_OF_A_TIE = 8  # that cost about as much as a tied row's particles
_LEAST_CHANCE = 1e-16  # of no dummy being set, which the trace holds only as a difference
# The dims that the core and the trace's atoms both have, though not with the same labels.
_COMMON_DIMS = ("numeric", "numeric_bis", "categorical", "level")


def _level_frequencies(recoding: Recoding, rows: Array) -> Array:
    """Return those of a category, where a row may only narrow its level down."""
    allowed, pattern = recoding.allowed_by_pattern(rows)
    repeats = np.bincount(pattern) * ~allowed.all(axis=1)
    frequencies = np.full(recoding.size, 1 / recoding.size)
    for _ in range(_EM_STEPS):
        counts = (repeats / (allowed @ frequencies)) @ allowed * frequencies + PSEUDO_COUNT
        frequencies = counts / counts.sum()
    return frequencies


def frequencies_with_followers(shown: Shown, rows: Array) -> list[float]:
    """Return the frequency of each level that the trace shows."""
    free = shown.free
    rows = deduce(free.schema, rows)
    of_core = np.array(shown.core.frequencies_in(free.core_rows(rows)))
    for place, recoding in free.categories.items():
        if recoding.source is None or recoding.is_partly_known(rows).any():
            own = shown.core_levels[free.places.index(place)]
            of_core[own] = _level_frequencies(recoding, rows)
    frequencies = of_core @ shown.spread_chances
    observed = np.array(shown.whole.frequencies_in(rows))
    for c in shown.computed_labels:
        frequencies[shown.levels[c]] = observed[shown.levels[c]]
    return list(frequencies.tolist())


@dataclass(frozen=True, eq=False, kw_only=True)
class Followers(Around):
    """The engine samples its `core`, and the other columns are functions of that."""

    core: Spiked
    view: LabelHyperparameters  # where the trace has the core's hyperparameters
    regression: Regression
    has_effects: bool  # whether the trace has, though the core may have no labels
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
        return Extension(self._shown, self.regression, is_full="cov" in self.spreads)

    def inner_rows(self, rows: Array) -> Array:
        return self._free.core_rows(rows)

    def inner_values(self, values: Values) -> Values:
        return self.view.of_core(values)

    # The hyperparameters.

    @functools.cached_property
    def _dim_prefix(self) -> str:
        """Of the hyperparameters' dims, which lack the numbers that follow, and the copies."""
        lacks_numbers = len(self._shown.core.numeric) < len(self._shown.whole.numeric)
        lacks_labels = self.view.listed != self._shown.whole.labelled
        return "free_" if lacks_numbers or lacks_labels else ""

    def _in_trace(self, dim: str) -> str:
        """Return the trace's name for one of the core's dims."""
        return self._dim_prefix + dim if dim in _COMMON_DIMS else dim

    def _shown_laws(self, of_core: Mapping[str, Hyperprior]) -> dict[str, Hyperprior]:
        """Return the core's priors, with the labels' own for all entries that the trace has."""
        laws = {name: law for name, law in of_core.items() if name not in OF_LABELS}
        dims: dict[str, tuple[str, ...]] = {"alpha": ALPHA_DIMS} if self.view.listed else {}
        dims |= EFFECT_DIMS if self.has_effects else {}
        for name, own in dims.items():
            shape = self.view.shape(name)
            laws[name] = ShownHyperprior(name, of_core.get(name), self.view, dims=own, shape=shape)
        return laws

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        of_core = copy.copy(hyper)
        of_core.learned = {}
        super().settle(of_core, own_rows)
        for name, law in self._shown_laws(of_core.learned).items():
            hyper.learn(name, replace(law, dims=tuple(map(self._in_trace, law.dims))))

    def read_learned(self, native: interfaces.Kernel) -> Values:
        values = self.core.read_learned(native)
        return {**values, **{x: self.view.show(x, values) for x in OF_LABELS if x in self.learned}}

    # The atoms.

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        whole = self._shown.whole
        dims: dict[str, tuple[str, ...]] = {}
        if whole.numeric:
            of_spreads = {"sigma": ("numeric",), "cov": ("numeric", "numeric_bis")}
            dims = {"mu": ("numeric",)} | {name: of_spreads[name] for name in self.spreads}
        dims |= self.core.atom_dims
        return dims | ({"p": ("level",)} if whole.labelled else {})

    @property
    def coords(self) -> Mapping[str, Array]:
        whole = self._shown.whole
        of_atoms: dict[str, Array] = {}
        if whole.numeric:
            of_atoms = dict.fromkeys(self.atom_dims[self.spreads[-1]], whole.numbers.labels)
        if whole.labelled:
            of_atoms |= Labels(whole.labels).coords
        own = {dim: x for dim, x in self.core.coords.items() if dim not in ("categorical", "level")}
        if self.view.listed:
            own["categorical"] = whole.wide.select(self.view.listed).labels
        if self.has_effects:
            own["level"] = of_atoms["level"][self.view.listed_levels]
        return of_atoms | {self._in_trace(dim): labels for dim, labels in own.items()}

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
        free = self._free
        widened = free.widen(deduce(self.schema, rows))
        of_ties = np.where(free.ties(widened).any(axis=1), _TERMS_OF_A_TIE, 1)
        of_core = self.core.terms(widened[:, free.places])
        return np.asarray(of_core * count_completions(free, rows) * of_ties)

    def particles_for(self, c: int, rows: Array) -> int:
        free = self._free
        widened = free.widen(deduce(self.schema, rows, recorded=False))
        is_closed = c in free.places and np.isnan(widened[:, c]).all()
        return 1 if is_closed and not free.ties(widened).any() else FOR_POINTS

    def _follower_laws(self, core: Laws, by_law: Values) -> FollowerLaws:
        """`by_law` has numbers with a first axis, by which the laws take different particles."""
        numbers = sum(np.reshape(x, (len(x), -1))[:, 0] for x in by_law.values())
        sets = np.nan_to_num(scrambled(np.asarray(numbers))) * SETS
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
