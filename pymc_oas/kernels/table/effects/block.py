"""The block of numbers that labels shift, and the prior of those effects."""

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
from pymc_oas.kernels.engine_rows import CellBounds
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.laws import Independent, Laws
from pymc_oas.kernels.normal.laws import Elliptical
from pymc_oas.kernels.table.arrangement import Arrangement
from pymc_oas.kernels.table.block import OwnRows
from pymc_oas.kernels.table.directions.laws import MeasuredLaws
from pymc_oas.kernels.table.effects.laws import ShiftedLaws
from pymc_oas.kernels.table.effects.native import with_effects
from pymc_oas.kernels.table.effects.state import Shifted
from pymc_oas.kernels.table.effects.terms import MOST_TERMS, combinations
from pymc_oas.kernels.table.effects.uncorrelated import Uncorrelated
from pymc_oas.kernels.table.labels import Labels
from pymc_oas.kernels.table.numbers import Numbers
from pymc_oas.kernels.table.product import Product

EFFECT_DIMS = {"effect_scale": ("categorical", "numeric"), "effects": ("level", "numeric")}
# The log-normal prior of `effect_scale`.
_SCALE_MEDIAN = 0.2  # in a numeric column's standard deviations
_SCALE_SPREAD = 1.25
# The unit of a hidden label's effect on its own column. That is a gap at its spike, so no row could
# tell that effect.
_OF_OWN_SPIKE = 1e-6
_FIRST_LEVEL = 0.5  # that each label's level starts at: the middle of (0, 1)


@dataclass(frozen=True)
class _Effects(Hyperprior):
    """The effects' prior: independent normal variates, less each category's weighted mean.

    The weights are the category's frequencies.
    """

    category: tuple[int, ...]  # of each level
    frequencies: tuple[float, ...]
    shares: tuple[tuple[float, ...], ...]  # category by numeric column: of its spread, as the unit
    variance_key: str

    @property
    def needs(self) -> tuple[str, ...]:
        return "effect_scale", self.variance_key

    @property
    def _members(self) -> Array:
        """Category by level: 1 where the level is one of the category's."""
        categories = np.arange(len(self.shares))
        return (np.array(self.category) == categories[:, None]).astype(float)

    def _spreads(self, values: Values) -> Tensor:
        """Return the standard deviation of the effects, as category by numeric column."""
        return values["effect_scale"] * np.array(self.shares) * values[self.variance_key] ** 0.5

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        members = self._members
        spread_by_level = members.T @ self._spreads(values)
        raw = spread_by_level * rng.standard_normal(self.shape)
        averaging = members.T @ (members * self.frequencies)  # gives each level its category's mean
        return np.asarray(raw - averaging @ raw)

    def start(self, values: Values) -> Tensor:
        return np.zeros(self.shape)

    def logp(self, value: Tensor, values: Values) -> Tensor:
        """Return the log density of the contrasts between levels, in an orthonormal basis."""
        members = self._members
        spreads = self._spreads(values)
        sizes = members.sum(axis=1, keepdims=True)
        squares = pt.dot(members, value**2) - pt.dot(members, value) ** 2 / sizes
        misfits = squares / spreads**2 / 2
        log_normalisers = (sizes - 1) * (pt.log(spreads) + HALF_LOG_TWO_PI)
        return -(misfits + log_normalisers).sum()


@dataclass(frozen=True, eq=False, kw_only=True)
class Effects(Product):
    """A product of numbers and labels in which the labels shift the numbers.

    The atoms' `mu` is the mean at the columns' own frequencies of labels. `state.py` says what the
    engine holds of each row.
    """

    arranged: Arrangement

    @property
    def _numbers(self) -> Numbers:
        numbers = self.parts[0].block
        assert isinstance(numbers, Numbers)
        return numbers

    @property
    def _labels(self) -> Labels:
        labels = self.parts[1].block
        assert isinstance(labels, Labels)
        return labels

    @property
    def shared_keys(self) -> tuple[str, ...]:
        return (*super().shared_keys, "effects")

    @functools.cached_property
    def _shares(self) -> Array:
        """Category by numeric column: the unit of the effects, in the column's spread."""
        arranged = self.arranged
        shares = np.ones((len(arranged.labelled), len(arranged.numeric)))
        first_hidden = len(arranged.labelled) - len(arranged.spikes.at)
        for hidden, c in enumerate(arranged.spikes.at, first_hidden):
            shares[hidden, arranged.numeric.index(c)] = _OF_OWN_SPIKE
        return shares

    def settle(self, hyper: Hyperparameters, own_rows: OwnRows) -> None:
        super().settle(hyper, own_rows)
        columns = enumerate(self.arranged.labels.kept)
        category = tuple(c for c, column in columns for _ in column.levels)
        scales = LogNormalAbove(
            _SCALE_MEDIAN, _SCALE_SPREAD, dims=EFFECT_DIMS["effect_scale"], shape=self._shares.shape
        )
        effects = _Effects(
            category=category,
            frequencies=tuple(self._labels.frequencies),
            shares=tuple(map(tuple, self._shares)),
            variance_key=self._numbers.variance_key,
            dims=EFFECT_DIMS["effects"],
            shape=(len(category), len(self.arranged.numeric)),
        )
        hyper.learn("effect_scale", scales)
        hyper.learn("effects", effects)

    def _shifts(self, codes: Array, effects: Array) -> Array:
        """Return each row's shift by the labels that it has, as row by numeric column.

        `effects` is row by level by numeric column.
        """
        total = np.zeros((len(codes), len(self.arranged.numeric)))
        for levels, code in zip(self.arranged.level_columns, codes.T, strict=True):
            seen = np.flatnonzero(code >= 0)
            total[seen] += effects[seen, levels.start + code[seen].astype(int)]
        return total

    def moments(self, atoms: Values) -> Values:
        whole = {name: np.array(part) for name, part in super().moments(atoms).items()}
        effects = atoms["effects"]
        # Each category adds the mean and the covariance of its shift.
        for levels in self.arranged.level_columns:
            chances = atoms["p"][:, levels, None]
            mean = np.sum(chances * effects[:, levels], axis=1)
            roots = np.sqrt(chances) * (effects[:, levels] - mean[:, None])
            whole["mu"] += mean
            if "cov" in whole:
                whole["cov"] += roots.swapaxes(1, 2) @ roots
            else:
                whole["sigma"] = np.sqrt(whole["sigma"] ** 2 + np.sum(roots**2, axis=1))
        return whole

    # The rows.

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        codes = self._labels.draw_rows(values, atoms, rng)
        shifts = self._shifts(codes, atoms["effects"])
        return self._in_order([self._numbers.draw_shifted(values, atoms, shifts, rng), codes])

    def terms(self, rows: Array) -> Array:
        sizes = [len(column.levels) for column in self.arranged.labels.kept]
        return np.minimum(combinations(rows[:, self.arranged.labelled], sizes), MOST_TERMS)

    def _shifted(self, normals: Laws, labels: Chances, effects: Array) -> Laws:
        """Return the laws of a whole row. A category with no effect need not be summed over."""
        arranged = self.arranged
        acts = [effects[:, own].any() for own in arranged.level_columns]
        acting = np.flatnonzero(acts).tolist()
        others = np.flatnonzero(np.logical_not(acts)).tolist()
        if acting:
            normals = ShiftedLaws(
                _ready_to_shift(normals),
                [labels.columns[c] for c in acting],
                [effects[:, arranged.level_columns[c]] for c in acting],
            )
        parts = [(arranged.numeric + [arranged.labelled[c] for c in acting], normals)]
        if others:
            chances = Chances([labels.columns[c] for c in others])
            parts.append(([arranged.labelled[c] for c in others], chances))
        return Independent(parts)

    def laws(self, atoms: Values) -> Laws:
        return self._shifted(self._numbers.laws(atoms), self._labels.laws(atoms), atoms["effects"])

    def base_laws(self, values: Values) -> Laws:
        normals = self._numbers.base_laws(values)
        return self._shifted(normals, self._labels.base_laws(values), values["effects"])

    # The compiled form.

    def build(self) -> Shifted:
        native = with_effects(self._numbers.build(), self._labels.build())
        native.scale_prior.set(centre=math.log(_SCALE_MEDIAN), spread=_SCALE_SPREAD)
        return native

    def configure(self, native: interfaces.Kernel, values: Values) -> None:
        assert isinstance(native, Shifted)
        super().configure(native, values)
        units = self._shares * np.sqrt(values[self._numbers.variance_key])
        native.configure(values["effects"], values["effect_scale"], units)

    def read_learned(self, native: interfaces.Kernel) -> Values:
        assert isinstance(native, Shifted)
        own = {"effects": native.effects, "effect_scale": native.scales}
        return {**super().read_learned(native), **own}

    def engine_rows(self, native: interfaces.Kernel, values: Values, rows: Array) -> Array:
        cells = self._numbers.engine_rows(None, values, rows[:, self.arranged.numeric])
        numbers, latent = np.hsplit(cells, [len(self.arranged.numeric)])
        labels = self.parts[1]
        codes = labels.block.engine_rows(None, values, labels.rows_of(rows))
        effects = np.broadcast_to(values["effects"], (len(rows), *values["effects"].shape))
        residuals = numbers - self._shifts(codes, effects)
        levels = np.full(codes.shape, _FIRST_LEVEL)
        return np.hstack([residuals, latent, codes, numbers, levels])

    def bounds(self, rows: Array) -> CellBounds:
        """Return bounds on all the engine's cells. A residual carries those of its number."""
        numbers = rows[:, self.arranged.numeric]
        codes = rows[:, self.arranged.labelled]
        count = numbers.shape[1]  # the numbers' bounds may go on to latent cells
        # Without bounds, each number is its own variate.
        low, high, log_jacobian = self._numbers.bounds(numbers) or (numbers, numbers, 0.0)
        # With an open end, a missing label's level counts in the deviance at its draw.
        low_levels = np.zeros(codes.shape)
        high_levels = np.where(np.isnan(codes), np.inf, 0.0)

        low = np.hstack([low, codes, low[:, :count], low_levels])
        high = np.hstack([high, codes, high[:, :count], high_levels])
        lower = np.where(np.isnan(low), -np.inf, low)
        upper = np.where(np.isnan(high), np.inf, high)
        return lower, upper, log_jacobian

    @property
    def engine_width(self) -> int:
        return self.first_level_column + len(self.arranged.labelled)

    def engine_cells(self, c: int) -> list[int]:
        cells = super().engine_cells(c)
        if c in self.arranged.labelled:
            return cells
        # The product's own cell has the residual. The number itself comes after the labels.
        of_number = super().engine_width + self.arranged.numeric.index(c)
        return [of_number, *cells]

    @property
    def first_level_column(self) -> int:
        return super().engine_width + len(self.arranged.numeric)


def _ready_to_shift(normals: Laws) -> Elliptical | Uncorrelated:
    """Return the same laws in a form that takes a shift for each pair of a law and a point."""
    if isinstance(normals, MeasuredLaws):
        return normals.dense()
    parts = [laws for _, laws in normals.parts] if isinstance(normals, Independent) else [normals]
    own = [laws for laws in parts if isinstance(laws, Elliptical)]
    return own[0] if len(own) == 1 else Uncorrelated(own)
