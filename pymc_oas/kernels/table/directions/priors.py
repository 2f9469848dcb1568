"""The priors of each column's regression on the directions, which are conjugate.

An own column is a direction itself, so its entries are fixed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from pymc_oas._types import Array, Values
from pymc_oas.inputs.hyperpriors import NumericHyperprior

NOISE_SHAPE = 1.0  # of the inverse gamma law of a column's noise variance
NOISE_SHARE = 0.1  # of the column's variance, which is that law's scale
OFFSET_SPREAD = 10.0  # in the noise's standard deviations


@dataclass(frozen=True, eq=False)
class _OfColumns(NumericHyperprior):
    """A prior with an entry for each column. `first` is its start, for standardised columns."""

    own: list[int]
    first: Array

    @property
    def _is_outer(self) -> Array:
        """Which columns are not own ones, and so have a regression to learn."""
        return ~np.isin(np.arange(self.shape[0]), self.own)


class Noise(_OfColumns):
    """Each column's standard deviation about its regression."""

    @property
    def needs(self) -> tuple[str, ...]:
        return ("column_variance",)

    def typical(self, values: Values) -> Array:
        return np.asarray(np.sqrt(self.first * values["column_variance"]))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        scales = NOISE_SHARE * values["column_variance"]
        variances = scales / rng.gamma(NOISE_SHAPE, size=self.shape)
        return np.asarray(np.sqrt(variances) * self._is_outer)

    def log_density(self, value: Array, values: Values) -> float:
        noise = value[self._is_outer]
        scales = NOISE_SHARE * values["column_variance"][self._is_outer]
        logs = stats.invgamma.logpdf(noise**2, NOISE_SHAPE, scale=scales) + np.log(2 * noise)
        return float(logs.sum())


class Offsets(_OfColumns):
    """Each column's mean where the directions are at their centre."""

    @property
    def needs(self) -> tuple[str, ...]:
        return "column_mean", "noise"

    def typical(self, values: Values) -> Array:
        return np.asarray(values["column_mean"])

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(values["column_mean"], OFFSET_SPREAD * values["noise"]))

    def log_density(self, value: Array, values: Values) -> float:
        offsets = (value - values["column_mean"])[self._is_outer]
        spreads = OFFSET_SPREAD * values["noise"][self._is_outer]
        return float(stats.norm.logpdf(offsets, 0, spreads).sum())


def direction_units(values: Values, own: list[int]) -> Array:
    """Return each direction's unit: an own column's standard deviation, or else 1."""
    units = np.ones(len(values["loading_spreads"]))
    units[: len(own)] = np.sqrt(values["column_variance"][own])
    return units


class Loadings(_OfColumns):
    """How far each direction moves each column. They are normal, in proportion to its noise."""

    @property
    def needs(self) -> tuple[str, ...]:
        return "column_variance", "loading_spreads", "noise"

    def _spreads(self, values: Values) -> Array:
        """Return the prior's standard deviations, as column by direction."""
        of_directions = values["loading_spreads"] / direction_units(values, self.own)
        return np.asarray(values["noise"][:, None] * of_directions)

    def typical(self, values: Values) -> Array:
        of_columns = np.sqrt(values["column_variance"])[:, None]
        return np.asarray(self.first * of_columns / direction_units(values, self.own))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        loadings = rng.normal(0, self._spreads(values))
        loadings[self.own, np.arange(len(self.own))] = 1.0
        return np.asarray(loadings)

    def log_density(self, value: Array, values: Values) -> float:
        is_outer = self._is_outer
        return float(stats.norm.logpdf(value[is_outer], 0, self._spreads(values)[is_outer]).sum())
