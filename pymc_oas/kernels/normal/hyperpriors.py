"""The priors of the normal families' learned scales. Both need `variance` and `floor` by column."""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas import _compat
from pymc_oas._types import Array, Tensor, Values
from pymc_oas.inputs.hyperpriors import Hyperprior, LogNormalAbove, where_positive
from pymc_oas.kernels.normal.wishart_learning import AT_THE_FLOOR

LAM0_PRIOR = LogNormalAbove(0.1)
A0_PRIOR = LogNormalAbove(1.0, least=0.5)
OF_NU0 = 1.5  # the log-normal spread of nu0, the degrees of freedom of a cluster's covariance
OF_RHO = 2.0  # the log-normal spread of rho, the degrees of freedom of psi0
MEAN_SHARE = 0.5  # of a column's variance: the mean of an independent column's scale
TYPICAL_SHARE = 0.2  # of a column's variance: the scale of the inverse gamma under a Wishart scale


def degrees_of_freedom(d: int, spread: float = OF_NU0) -> LogNormalAbove:
    """Return a prior on degrees of freedom above d. At d, a new row's density would be Cauchy."""
    return LogNormalAbove(d + 1.0, spread, least=d)


@dataclass(frozen=True)
class IndependentScales(Hyperprior):
    """The prior of each column's scale, where the columns are independent.

    A scale is the column's floor plus an exponential variate, multiplied by the hyperparameter
    that `times` names.
    """

    times: str

    @property
    def needs(self) -> tuple[str, ...]:
        return self.times, "variance", "floor"

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        excess = rng.exponential(MEAN_SHARE * values["variance"])
        return values[self.times] * (values["floor"] + excess)

    def start(self, values: Values) -> Tensor:
        return values[self.times] * (values["floor"] + TYPICAL_SHARE * values["variance"])

    def logp(self, value: Tensor, values: Values) -> Tensor:
        mean = values[self.times] * MEAN_SHARE * values["variance"]
        excess = value - values[self.times] * values["floor"]
        return where_positive(excess, lambda x: -x / mean - pt.log(mean))


@dataclass(frozen=True)
class WishartScale(Hyperprior):
    """The prior of a full scale matrix, psi0 = nu0 M. `wishart_learning.py` describes it."""

    @property
    def needs(self) -> tuple[str, ...]:
        return "nu0", "psi0_df", "variance", "floor"

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        d = self.shape[0]
        rho = values["psi0_df"]
        bartlett = np.tril(rng.standard_normal((d, d)))
        means = np.empty(d)
        for c, variance in enumerate(values["variance"]):
            # Draw the column's mean and its chi-square until their pivot is above the floor.
            means[c] = 0.0
            square = 0.0
            while means[c] * square / rho <= values["floor"][c]:
                means[c] = TYPICAL_SHARE * variance / rng.exponential()
                square = rng.chisquare(rho - c)
            bartlett[c, c] = math.sqrt(square)
        root = np.sqrt(means / rho)[:, None] * bartlett
        return values["nu0"] * root @ root.T

    def start(self, values: Values) -> Tensor:
        typical = values["floor"] + TYPICAL_SHARE * values["variance"]
        return np.eye(self.shape[0]) * values["nu0"] * typical

    def logp(self, value: Tensor, values: Values) -> Tensor:
        d = self.shape[0]
        nu0, rho, variance, floor = (values[name] for name in self.needs)
        typical = TYPICAL_SHARE * variance
        columns = np.arange(d)
        pivots = pt.diagonal(_compat.linalg.cholesky(value)) ** 2 / nu0
        # Each column's terms of the Wishart density, with its mean integrated out.
        each = (rho - d - 1) / 2 * pt.log(pivots) + rho / 2 * pt.log(rho / 2) + pt.log(typical)
        each += pt.gammaln(1 + rho / 2) - pt.gammaln((rho - columns) / 2)
        each -= (1 + rho / 2) * pt.log(typical + rho * pt.diagonal(value) / nu0 / 2)
        # The chance that the pivot is above its floor.
        each -= pt.log1mexp((columns - rho) / 2 * pt.log1p(2 * typical / (rho * floor)))
        log_jacobian = d * (d + 1) / 2 * pt.log(nu0)  # from M to psi0
        total = each.sum() - d * (d - 1) / 4 * math.log(math.pi) - log_jacobian
        is_above_floor = (pivots > floor * AT_THE_FLOOR).all()
        return pt.switch(is_above_floor, total, -np.inf)
