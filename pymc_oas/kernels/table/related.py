"""A table in which some columns follow from others.

Along a relation the rows have no spread, so a larger cluster would be thinner there, and all would
merge. So the engine sees only the free columns. A follower's part of an atom is computed from the
rest, by one regression that all clusters share, and results treat it as any other column.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.profiles import Profile
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.kernels.table.effects.bound import WithEffects
from pymc_oas.tables.schema import Schema

_THINNEST = 1e-3  # of a follower's spread: any less error, and conditioning on it would lose digits


def _without_implied(schema: Schema, rows: Array) -> Array:
    """With a gap for each follower whose sources are all there, as it then tells nothing more."""
    fewer = rows.copy()
    for relation in schema.relations:
        fewer[~np.isnan(rows[:, relation.sources]).any(axis=1), relation.follower] = np.nan
    return fewer


@dataclass
class _RelatedLaws(Laws):
    schema: Schema
    whole: Laws

    def _telling(self, points: Cells) -> Cells:
        return replace(points, values=_without_implied(self.schema, points.values))

    def log_density(self, points: Cells) -> Array:
        total, columns = self.whole.log_density(self._telling(points)), self.schema.kept
        for relation in self.schema.relations:
            total += np.nan_to_num(relation.log_density(points.values, columns))
        return total

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        return self.whole.means(self._telling(points), law, point)

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        return self.whole.draws(self._telling(points), law, point, rng)

    def column(self, c: int, points: Cells) -> ColumnLaws:
        return self.whole.column(c, self._telling(points))


@dataclass(frozen=True, eq=False)
class Related(CompiledKernel[interfaces.Kernel]):
    """The regression takes the free variates, then the chances of the free columns' levels."""

    covariance: str = "full"
    frequencies: list[float] = field(default_factory=list)  # with the followers', as in `Mixed`
    slopes: Array = field(default_factory=lambda: np.empty(0))  # numeric column by free one
    by_level: Array = field(default_factory=lambda: np.empty(0))  # numeric column by free level
    offsets: Array = field(default_factory=lambda: np.empty(0))
    noise: Array = field(default_factory=lambda: np.empty(0))  # variances
    has_effects: bool = False

    tag = "TableKernel, with relations"
    title = "TableKernel"

    @property
    def _family(self) -> type[Mixed]:
        return WithEffects if self.has_effects else Mixed

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return self.core.shared_keys

    def _with_whole_effects(self, values: Values) -> Values:
        """A follower takes its sources' effects, and a copied label has none."""
        if not self.has_effects:
            return values
        whole = np.zeros((len(values["effects"]), len(self.frequencies), len(self.slopes)))
        whole[:, self._own[2]] = values["effects"] @ self.slopes.T
        return {**values, "effects": whole}

    @functools.cached_property
    def whole(self) -> Mixed:
        """The kernel that the trace's atoms are of."""
        return self._family(self.schema, {}, self.covariance, self.frequencies)

    @functools.cached_property
    def free(self) -> list[int]:
        """The columns that follow from none."""
        followers = {relation.follower for relation in self.schema.relations}
        return [c for c in range(len(self.schema.kept)) if c not in followers]

    @functools.cached_property
    def _own(self) -> tuple[Array, Array, Array]:
        """Where the free ones lie among the whole's numeric columns, categories and levels."""
        whole, free = (
            self.whole,
            [*self.free, *range(len(self.schema.kept), len(self.whole.wide.kept))],
        )
        levels = [c for c in whole.labelled for _ in whole.wide.kept[c].levels]
        numeric, labelled, own_levels = (
            np.flatnonzero(np.isin(x, free)) for x in (whole.numeric, whole.labelled, levels)
        )
        return numeric, labelled, own_levels

    @functools.cached_property
    def core(self) -> Mixed:
        """The kernel that the engine samples."""
        frequencies = [self.frequencies[i] for i in self._own[2]]
        return self._family(
            self.schema.select(self.free), self.learned, self.covariance, frequencies
        )

    @functools.cached_property
    def _level_sources(self) -> Array:
        """For each of the whole's levels, the free one that it is, or is a copy of."""
        whole, own = self.whole, self._own[2]
        sizes = [len(whole.wide.kept[c].levels) for c in whole.labelled]
        first, sources = (
            dict(zip(whole.labelled, np.cumsum([0, *sizes]), strict=False)),
            np.arange(sum(sizes)),
        )
        for relation in self.schema.relations:
            if codes := relation.terms[0].numbers:
                sources[first[relation.follower] + np.arange(len(codes))] = first[
                    relation.sources[0]
                ] + np.array(codes, int)
        return np.searchsorted(own, sources)

    def fitted_to(self, rows: Array) -> Self:
        """With each follower's variate regressed on the free columns that it comes from."""
        whole, core, rows = self.whole, self.core, self.schema.deduce(rows)
        variates = whole.variates(rows)
        slopes = np.eye(len(whole.numeric))[:, self._own[0]]
        effects, (offsets, noise) = (
            np.zeros((len(slopes), len(core.frequencies))),
            np.zeros((2, len(slopes))),
        )
        first = np.cumsum([0, *(len(core.wide.kept[c].levels) for c in core.labelled)])
        origins: dict[int, set[int]] = {c: {c} for c in self.free}
        for relation in self.schema.relations:
            origins[relation.follower] = set().union(*(origins[c] for c in relation.sources))
            if relation.follower not in whole.numeric:
                continue
            at, sources = whole.numeric.index(relation.follower), sorted(origins[relation.follower])
            inputs = (
                variates[:, whole.numeric.index(c)]
                if c in whole.numeric
                else self.schema.kept[c].as_numbers(rows[:, c])
                for c in sources
            )
            offsets[at], weights, noise[at] = _regression(
                variates[:, at], np.column_stack(list(inputs))
            )
            for c, weight in zip(map(self.free.index, sources), weights, strict=True):
                if c in core.numeric:
                    slopes[at, core.numeric.index(c)] = weight
                else:
                    numbers, start = core.schema.kept[c].numbers, first[core.labelled.index(c)]
                    effects[at, start : start + len(numbers)] = weight * np.array(numbers)
        return replace(self, slopes=slopes, by_level=effects, offsets=offsets, noise=noise)

    def _extended(self, atoms: Values) -> dict[str, Array | Tensor]:
        """From the core's parts. It suits arrays and tensors."""
        whole, shift, noise = {}, self.offsets, self.noise[None]
        if "p" in atoms:
            whole["p"] = atoms["p"][:, self._level_sources]
            for levels in self.core.level_columns if self.by_level.any() else ():
                chances, effects = atoms["p"][:, levels], self.by_level[:, levels].T
                shift, noise = (
                    shift + chances @ effects,
                    noise + abs(chances @ effects**2 - (chances @ effects) ** 2),
                )
        if "mu" in atoms:
            whole["mu"] = atoms["mu"] @ self.slopes.T + shift
        if "cov" in atoms:
            whole["cov"] = self.slopes @ atoms["cov"] @ self.slopes.T + noise[:, None] * np.eye(
                len(self.slopes)
            )
        elif "sigma" in atoms:
            whole["sigma"] = (atoms["sigma"] ** 2 @ self.slopes.T**2 + noise) ** 0.5
        return whole

    def _reduced(self, atoms: Values) -> dict[str, Array | Tensor]:
        numeric, _, levels = self._own
        own = {name: atoms[name][:, levels if name == "p" else numeric] for name in self.atom_dims}
        return own | ({"cov": own["cov"][:, :, numeric]} if "cov" in own else {})

    def _whole_base(self, values: Values) -> Values:
        """Hyperparameters with a first axis, as the whole would have them."""
        found, count = (
            dict(self._with_whole_effects(values)),
            len(values["nu0" if self.core.numeric else "alpha"]),
        )
        typical = {"p": np.tile(self.core.frequencies, (count, 1))} if self.core.labelled else {}
        if self.core.labelled:
            found["alpha"] = np.ones(
                (count, len(self.whole.labelled))
            )  # which a new row's law is free of
        if self.core.numeric:
            nu0 = values["nu0"].reshape(count, *[1] * (values["psi0"].ndim - 1))
            scale = values["psi0"] / nu0
            typical |= {"mu": values["mu0"]} | (
                {"cov": scale} if scale.ndim == 3 else {"sigma": scale**0.5}
            )
            typical = self._extended(typical)
            if scale.ndim == 3:  # so that a new row keeps its degrees of freedom
                found["nu0"] = values["nu0"] + len(self.slopes) - len(self.core.numeric)
            found |= {
                "mu0": typical["mu"],
                "psi0": nu0 * (typical["cov"] if scale.ndim == 3 else typical["sigma"] ** 2),
            }
        return found

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        return self.whole.atom_dims

    @property
    def coords(self) -> Mapping[str, Array]:
        free = {
            f"free_{dim}": x
            for dim, x in self.core.coords.items()
            if dim != "level" or self.has_effects
        }
        return {**self.whole.coords, **free}

    @property
    def atom_size(self) -> int:
        return self.core.atom_size

    @property
    def splits_into_views(self) -> bool:
        return False

    def split(self, flat: Array | Tensor) -> Values:
        return self._extended(self.core.split(flat))

    def join(self, atoms: Values) -> Array:
        return self.core.join(self._reduced(atoms))

    def in_user_units(self, atoms: Values) -> Values:
        return self.whole.in_user_units(self._with_whole_effects(atoms))

    def profile(self, atoms: Values) -> Profile:
        return self.whole.profile(self._with_whole_effects(atoms))

    def as_centres(self, rows: Array) -> Values:
        return self.whole.as_centres(rows)

    @property
    def is_discrete(self) -> bool:
        return False

    @property
    def has_intervals(self) -> bool:
        return True

    def notes(self) -> list[str]:
        return self.whole.notes()

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.core.atom_logp(values, self._reduced(atoms))

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.any_row_logp(values, rows, atoms)

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        rows = self.whole.draw_rows(values, self._with_whole_effects(atoms), rng)
        return self.schema.reconcile(rows, np.ones(rows.shape, bool))

    def build(self) -> interfaces.Kernel:
        return self.core.build()

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        self.core.configure(native, values)

    def read_learned(self, native: interfaces.Kernel) -> Values:
        return self.core.read_learned(native)

    def free_rows(self, rows: Array) -> Array:
        """As the core takes them."""
        return self.schema.deduce(rows)[:, self.free]

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        return self.core.engine_rows(native, values, self.free_rows(rows))

    def bounds(self, rows: Array) -> tuple[Array, Array, float] | None:
        return self.core.bounds(self.free_rows(rows))

    def terms(self, rows: Array) -> Array:
        return self.core.terms(rows[:, self.free])

    def refit_factors(self, values: Values, rows: Array, labels: Array) -> Array | None:
        return self.core.refit_factors(values, self.free_rows(rows), labels)

    def laws(self, atoms: Values) -> Laws:
        return _RelatedLaws(self.schema, self.whole.laws(self._with_whole_effects(atoms)))

    def base_laws(self, values: Values) -> Laws:
        return _RelatedLaws(self.schema, self.whole.base_laws(self._whole_base(values)))


def _regression(target: Array, inputs: Array) -> tuple[float, Array, float]:
    """The offset, the weights and the variance left. With too few complete rows, no weights."""
    seen = ~np.isnan(target) & ~np.isnan(inputs).any(axis=1)
    if seen.sum() < inputs.shape[1] + 3:
        return float(np.nanmean(target)), np.zeros(inputs.shape[1]), float(np.nanvar(target))
    centre, spread = inputs[seen].mean(axis=0), inputs[seen].std(axis=0)
    standard = (inputs[seen] - centre) / np.where(spread > 0, spread, np.inf)
    weights = np.linalg.lstsq(standard, own := target[seen] - target[seen].mean())[0]
    noise = max(np.mean((own - standard @ weights) ** 2), _THINNEST**2 * np.nanvar(target))
    weights /= np.where(spread > 0, spread, np.inf)
    return float(target[seen].mean() - centre @ weights), weights, float(noise)
