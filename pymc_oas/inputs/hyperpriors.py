"""The weak priors of learned hyperparameters: their draws, densities and starting values.

The compiled families hold the same laws, as targets for their updates.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.ops import call

_OWN_VALUE = ""  # the key of a hyperparameter's own value, among those that its law needs


@dataclass(frozen=True, kw_only=True)
class Hyperprior(ABC):
    """The law of one hyperparameter, given some others."""

    dims: tuple[str, ...] = ()
    shape: tuple[int, ...] = ()
    dtype: str = "float64"

    @property
    def needs(self) -> tuple[str, ...]:
        """The hyperparameters that the law depends on."""
        return ()

    @abstractmethod
    def draw(self, values: Values, rng: np.random.Generator) -> Array | float:
        """Return a random value, given the `values` of those that the law needs."""

    @abstractmethod
    def start(self, values: Values) -> Tensor:
        """Return a typical value to start from. `values` may hold numbers or tensors."""

    @abstractmethod
    def logp(self, value: Tensor, values: Values) -> Tensor:
        """Return the symbolic log density at a value."""


class NumericHyperprior(Hyperprior):
    """A hyperprior written for arrays. No gradient passes through it, and none is needed."""

    @abstractmethod
    def typical(self, values: Values) -> Array | float:
        """Return a value to start from."""

    @abstractmethod
    def log_density(self, value: Array, values: Values) -> float:
        """Return the log density at a value."""

    def start(self, values: Values) -> Tensor:
        needed = {key: values[key] for key in self.needs}
        return call(self.typical, needed, pt.TensorType(self.dtype, self.shape))

    def logp(self, value: Tensor, values: Values) -> Tensor:
        needed = {key: values[key] for key in self.needs}
        return call(self._log_density_of_inputs, {_OWN_VALUE: value, **needed}, pt.dscalar)

    def _log_density_of_inputs(self, inputs: Values) -> float:
        return self.log_density(inputs[_OWN_VALUE], inputs)


@dataclass(frozen=True)
class Computed(NumericHyperprior):
    """A function of other hyperparameters, which the trace shows beside them."""

    function: Callable[[Values], Array]
    inputs: tuple[str, ...]

    @property
    def needs(self) -> tuple[str, ...]:
        return self.inputs

    def typical(self, values: Values) -> Array:
        return self.function(values)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        return self.function(values)

    def log_density(self, value: Array, values: Values) -> float:
        return 0.0


def where_positive(excess: Tensor, logp: Callable[[Tensor], Tensor]) -> Tensor:
    """Return the sum of `logp(excess)`, or -inf if any entry of `excess` is not positive."""
    valid = excess > 0
    harmless = pt.switch(valid, excess, 1.0)  # or the gradient would be NaN
    return pt.switch(valid, logp(harmless), -np.inf).sum()


@dataclass(frozen=True)
class LogNormalAbove(Hyperprior):
    """The law of `least` plus a log-normal variate.

    The variate's median is `median` times the hyperparameters that `per` names, and `spread` is the
    standard deviation of its log.
    """

    median: float
    spread: float = 1.5
    least: float = 0.0
    per: tuple[str, ...] = ()

    @property
    def needs(self) -> tuple[str, ...]:
        return self.per

    def _median(self, values: Values) -> Tensor:
        return math.prod((values[name] for name in self.per), start=self.median)

    def draw(self, values: Values, rng: np.random.Generator) -> Array | float:
        return self.least + self._median(values) * rng.lognormal(0, self.spread, self.shape)

    def start(self, values: Values) -> Tensor:
        return np.full(self.shape, self.least) + self._median(values)

    def logp(self, value: Tensor, values: Values) -> Tensor:
        def logp(x: Tensor) -> Tensor:
            z = pt.log(x / self._median(values)) / self.spread
            return -(z**2) / 2 - pt.log(x * self.spread * math.sqrt(2 * math.pi))

        return where_positive(value - self.least, logp)

    def fields(self) -> dict[str, float]:
        """Return the fields of the `LogNormal` that holds this law in compiled code."""
        return {"least": self.least, "centre": math.log(self.median), "spread": self.spread}
