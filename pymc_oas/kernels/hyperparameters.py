"""Settling a kernel's hyperparameters: each is given, learned, fixed, or scaled to the data."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Numeric, Tensor, Values
from pymc_oas.graph.ops import call
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import Family
from pymc_oas.tables.units import Units

# A function from a matrix of data to the default of each of some hyperparameters.
Defaults = Callable[[Array], Mapping[str, Array]]


@dataclass(frozen=True)
class Data:
    """A matrix that defaults may be scaled to, and the `pm.Data` that it came from, if any."""

    values: Array
    source: Tensor | None = None


class Hyperparameters:
    """A kernel's hyperparameters, which it settles one by one while it is bound."""

    def __init__(self, declared: Family, observed: Data | None, units: Units | None = None) -> None:
        self.units = units
        # Those that are given, fixed or scaled to the data. Covariates count among them.
        self.inputs: dict[str, Numeric] = dict(declared.parameters)
        # Those that the compiled sweep samples, each after any that its law depends on.
        self.learned: dict[str, Hyperprior] = {}
        # Whether a default came from the observed rows, which `pm.observe` would leave stale.
        self.follows_data = False
        self.observed = observed
        self._title = declared.title
        self._learns = declared.learns

    def lacks(self, name: str) -> bool:
        """Return whether a hyperparameter is still to be settled."""
        return name not in self.inputs and name not in self.learned

    def learn(self, name: str, hyperprior: Hyperprior) -> None:
        """Learn a hyperparameter under this prior, if it was left out and the user asked to."""
        if self._learns and self.lacks(name):
            self.learned[name] = hyperprior

    def learn_all(self) -> None:
        """Make later calls of `learn` take effect, whatever the user asked for."""
        self._learns = True

    def fix(self, **defaults: float) -> None:
        """Give these values to those of the named hyperparameters that are still lacking."""
        for name, value in defaults.items():
            if self.lacks(name):
                self.inputs[name] = np.array(value, float)

    def scale(self, defaults: Defaults, *names: str, to: Data | None = None) -> None:
        """Compute those of the named hyperparameters that are lacking from data, by `defaults`.

        The data are the observed rows, unless `to` gives others. The values are computed anew
        whenever `pm.set_data` changes the data.
        """
        data = to or self.observed
        missing = [name for name in names if self.lacks(name)]
        if not missing:
            return
        if data is None:
            listed = " and ".join(f"`{name}`" for name in missing)
            raise ValueError(
                f"{self._title} scales {listed} to the observed data, and there are none to go "
                "by. Give the value(s) by name."
            )
        if to is None:
            self.follows_data = True
        remembered = _Remembered(defaults)
        for name in missing:
            value = np.asarray(remembered(data.values)[name], dtype=float)
            if data.source is not None:
                pick = functools.partial(remembered.pick, name)
                value = call(pick, {"data": data.source}, pt.TensorType("float64", value.shape))
            self.inputs[name] = value


class _Remembered:
    """A function of a matrix that keeps its last result, since NUTS asks at every step."""

    def __init__(self, function: Defaults) -> None:
        self.function = function
        self.last: tuple[Array, Mapping[str, Array]] | None = None  # the matrix, and its result

    def __call__(self, data: Array) -> Mapping[str, Array]:
        if self.last is None or not np.array_equal(self.last[0], data, equal_nan=True):
            self.last = data.copy(), self.function(data.astype(float))
        return self.last[1]

    def pick(self, name: str, inputs: Values) -> Array:
        """Return one entry of the result for `inputs["data"]`, which may be a vector."""
        data = inputs["data"]
        return self(data.reshape(len(data), -1))[name]
