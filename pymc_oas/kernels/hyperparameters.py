"""Settling a kernel's hyperparameters: each is given, learned, fixed, or scaled to the data."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.ops import call
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import Family
from pymc_oas.tables.units import Units

Defaults = Callable[[Array], Mapping[str, Array]]


@dataclass(frozen=True)
class Data:
    """A matrix that defaults may be scaled to, and the `pm.Data` that it came from, if any."""

    values: Array
    source: Tensor | None = None


class Hyperparameters:
    """Filled in while a kernel is bound. Covariates count among the inputs."""

    def __init__(self, declared: Family, observed: Data | None, units: Units | None = None) -> None:
        self.units = units
        self.inputs: dict[str, Array | Tensor] = dict(declared.parameters)
        # Those that the compiled sweep samples, each after any that its law depends on.
        self.learned: dict[str, Hyperprior] = {}
        # Whether a default came from the observed rows, which `pm.observe` would leave stale.
        self.follows_data = False
        self.observed = observed
        self._title = declared.title
        self._learns = declared.learns

    def lacks(self, name: str) -> bool:
        """Whether a hyperparameter is still to be settled."""
        return name not in self.inputs and name not in self.learned

    def learn(self, name: str, hyperprior: Hyperprior) -> None:
        """Learn one that was left out, if the user asked for that."""
        if self._learns and self.lacks(name):
            self.learned[name] = hyperprior

    def learn_all(self) -> None:
        """From now on learn those that were left out, whatever the user asked for."""
        self._learns = True

    def fix(self, **defaults: float) -> None:
        """Give these values to those that are still lacking."""
        self.inputs |= {k: np.array(v, float) for k, v in defaults.items() if self.lacks(k)}

    def scale(self, defaults: Defaults, *names: str, to: Data | None = None) -> None:
        """Compute those that are lacking from data, anew whenever `pm.set_data` changes them.

        The data are the observed rows, unless others are named.
        """
        data = to or self.observed
        missing = [name for name in names if self.lacks(name)]
        if not missing:
            return
        if data is None:
            raise ValueError(
                f"{self._title} scales {' and '.join(f'`{k}`' for k in missing)} to the "
                "observed data, and there are none to go by. Give the value(s) by name."
            )
        self.follows_data |= to is None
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
        self.last: tuple[Array, Mapping[str, Array]] | None = None

    def __call__(self, data: Array) -> Mapping[str, Array]:
        if self.last is None or not np.array_equal(self.last[0], data, equal_nan=True):
            self.last = data.copy(), self.function(data.astype(float))
        return self.last[1]

    def pick(self, name: str, inputs: Values) -> Array:
        return self(inputs["data"].reshape(len(inputs["data"]), -1))[name]
