"""A table's kernel with effects, bound, and their prior."""

import functools
import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.hyperpriors import Hyperprior, LogNormalAbove
from pymc_oas.kernels.categorical.bound import Chances
from pymc_oas.kernels.laws import Independent, Laws
from pymc_oas.kernels.normal.laws import Elliptical
from pymc_oas.kernels.table.bound import Mixed
from pymc_oas.kernels.table.effects.laws import MOST_TERMS, ShiftedLaws, combinations
from pymc_oas.kernels.table.effects.native import with_effects
from pymc_oas.kernels.table.effects.state import Shifted
from pymc_oas.kernels.table.effects.uncorrelated import Uncorrelated

EFFECT_DIMS = {"effect_scale": ("categorical", "numeric"), "effects": ("level", "numeric")}
_SCALE_MEDIAN, _SCALE_SPREAD = 0.2, 1.25  # in a numeric column's standard deviations
_OF_OWN_SPIKE = 1e-6  # a column is a gap at its spike, so no row could tell that effect


@dataclass(frozen=True)
class _Effects(Hyperprior):
    """Independent normal variates, less each category's mean by its frequencies."""

    category: tuple[int, ...]  # of each level
    frequencies: tuple[float, ...]
    shares: tuple[tuple[float, ...], ...]  # category by numeric column: of its spread, as the unit

    @property
    def needs(self) -> tuple[str, ...]:
        return "effect_scale", "variance"

    @property
    def _members(self) -> Array:
        return (np.array(self.category) == np.arange(len(self.shares))[:, None]).astype(float)

    def _spreads(self, values: Values) -> Tensor:
        return values["effect_scale"] * np.array(self.shares) * values["variance"] ** 0.5

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        raw = self._members.T @ self._spreads(values) * rng.standard_normal(self.shape)
        return np.asarray(raw - self._members.T @ (self._members * self.frequencies) @ raw)

    def start(self, values: Values) -> Tensor:
        return np.zeros(self.shape)

    def logp(self, value: Tensor, values: Values) -> Tensor:
        """Of the contrasts, in an orthonormal basis."""
        members, spreads = self._members, self._spreads(values)
        sizes = members.sum(axis=1, keepdims=True)
        squares = pt.dot(members, value**2) - pt.dot(members, value) ** 2 / sizes
        return -(squares / spreads**2 / 2 + (sizes - 1) * (pt.log(spreads) + HALF_LOG_TWO_PI)).sum()


class WithEffects(Mixed):
    """The atoms' `mu` is the mean at the columns' own frequencies of the labels."""

    tag = "TableKernel, with effects"
    title = "TableKernel"

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return ("effects",)

    @functools.cached_property
    def _shares(self) -> Array:
        shares = np.ones((len(self.labelled), len(self.numeric)))
        for hidden, c in enumerate(self.spikes.at, len(self.labelled) - len(self.spikes.at)):
            shares[hidden, self.numeric.index(c)] = _OF_OWN_SPIKE
        return shares

    def effect_laws(self) -> dict[str, Hyperprior]:
        """Return the priors of the effects' scales, and of the effects."""
        category = [
            c for c, own in enumerate(self.level_columns) for _ in range(own.start, own.stop)
        ]
        scales = LogNormalAbove(
            _SCALE_MEDIAN, _SCALE_SPREAD, dims=EFFECT_DIMS["effect_scale"], shape=self._shares.shape
        )
        effects = _Effects(
            tuple(category),
            tuple(self.frequencies),
            tuple(map(tuple, self._shares)),
            dims=EFFECT_DIMS["effects"],
            shape=(len(category), len(self.numeric)),
        )
        return {"effect_scale": scales, "effects": effects}

    def _shifts(self, codes: Array, effects: Array) -> Array:
        """By row, of the labels that are there. `effects` has a first axis, of one for each."""
        total = np.zeros((len(codes), len(self.numeric)))
        for own, code in zip(self.level_columns, codes.T, strict=True):
            seen = np.flatnonzero(code >= 0)
            total[seen] += effects[seen, own.start + code[seen].astype(int)]
        return total

    def over_labels(self, atoms: Values) -> Values:
        whole, effects = {name: np.array(atoms[name]) for name in self.atom_dims}, atoms["effects"]
        for own in self.level_columns:
            chances = atoms["p"][:, own, None]
            mean = np.sum(chances * effects[:, own], axis=1)
            roots = np.sqrt(chances) * (effects[:, own] - mean[:, None])
            whole["mu"] += mean
            if "cov" in whole:
                whole["cov"] += roots.swapaxes(1, 2) @ roots
            else:
                whole["sigma"] = np.sqrt(whole["sigma"] ** 2 + np.sum(roots**2, axis=1))
        return whole

    def draw_wide(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        codes = self.labels.draw_rows(values, atoms, rng)
        shifted = {**atoms, "mu": atoms["mu"] + self._shifts(codes, atoms["effects"])}
        return self.assemble([self.normals.draw_rows(values, shifted, rng), codes])

    def build(self) -> Shifted:
        native = with_effects(self.normals.build(), self.labels.build())
        native.scale_prior.set(centre=math.log(_SCALE_MEDIAN), spread=_SCALE_SPREAD)
        return native

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        assert isinstance(native, Shifted)
        super().configure(native, values)
        native.configure(
            values["effects"], values["effect_scale"], self._shares * np.sqrt(values["variance"])
        )

    def read_learned(self, native: interfaces.Kernel) -> Values:
        assert isinstance(native, Shifted)
        return {
            **super().read_learned(native),
            "effects": native.effects,
            "effect_scale": native.scales,
        }

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        numbers, codes = np.hsplit(super().engine_rows(native, values, rows), [len(self.numeric)])
        effects = np.broadcast_to(values["effects"], (len(rows), *values["effects"].shape))
        return np.hstack(
            [numbers - self._shifts(codes, effects), codes, numbers, np.full(codes.shape, 0.5)]
        )

    def engine_column(self, c: int) -> int:
        """A number itself comes after the residuals and the labels."""
        return super().engine_column(c) + (len(self.wide.kept) if c in self.numeric else 0)

    @property
    def first_level_column(self) -> int:
        return len(self.wide.kept) + len(self.numeric)

    def bounds(self, rows: Array) -> tuple[Array, Array, float]:
        """The residuals carry those of the numbers."""
        numbers, codes = self.variates(rows), self.spikes.spread(rows)[:, self.labelled]
        low, high, log_jacobian = super().bounds(rows) or (numbers, numbers, 0.0)
        lower, upper = (
            np.nan_to_num(
                np.hstack([x, codes] * 2), nan=sign * np.inf, neginf=-np.inf, posinf=np.inf
            )
            for x, sign in ((low, -1), (high, 1))
        )
        # With an open end, a missing label's level counts in the deviance at its draw.
        lower[:, -codes.shape[1] :], upper[:, -codes.shape[1] :] = (
            0.0,
            np.where(np.isnan(codes), np.inf, 0.0),
        )
        return lower, upper, log_jacobian

    def terms(self, rows: Array) -> Array:
        sizes = [own.stop - own.start for own in self.level_columns]
        return np.minimum(
            combinations(self.spikes.spread(rows)[:, self.labelled], sizes), MOST_TERMS
        )

    def _shifted(self, normals: Laws, labels: Chances, effects: Array) -> Laws:
        """A category with no effect, such as a copy of another, need not be summed over."""
        acts = [effects[:, own].any() for own in self.level_columns]
        on, off = np.flatnonzero(acts).tolist(), np.flatnonzero(np.logical_not(acts)).tolist()
        parts = normals.parts if isinstance(normals, Independent) else [([], normals)]
        own = [laws for _, laws in parts if isinstance(laws, Elliptical)]
        shifted = ShiftedLaws(
            own[0] if len(own) == 1 else Uncorrelated(own),
            [labels.columns[c] for c in on],
            [effects[:, self.level_columns[c]] for c in on],
        )
        parts = [
            (self.numeric + [self.labelled[c] for c in on], shifted if on else normals),
            ([self.labelled[c] for c in off], Chances([labels.columns[c] for c in off])),
        ]
        return Independent([part for part in parts if part[0]])

    def wide_laws(self, atoms: Values) -> Laws:
        return self._shifted(self.normals.laws(atoms), self.labels.laws(atoms), atoms["effects"])

    def wide_base_laws(self, values: Values) -> Laws:
        return self._shifted(
            self.normals.base_laws(values), self.labels.base_laws(values), values["effects"]
        )
