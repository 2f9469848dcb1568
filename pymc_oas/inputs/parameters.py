"""Hyperparameters: numbers or PyMC variables, each with a range."""

import numbers
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, TypeGuard

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters
from pytensor.graph.basic import Variable

from pymc_oas._types import Array, Numeric, Tensor, Values
from pymc_oas.graph.values import random_inputs, refuse_named_axes

_MOST_VALUES_SHOWN = 6  # of an array in a repr or a message. A larger one shows only its shape
# What a hyperparameter may be, by the most dimensions that it may have.
_ALLOWED_FORMS = ("a scalar", "a scalar or a vector", "a scalar, a vector or a matrix")


@dataclass(frozen=True)
class Range:
    """The values that a hyperparameter may take. The test suits arrays and tensors alike."""

    description: str
    contains: Callable[[Numeric], Numeric]


REAL = Range("finite", lambda x: abs(x) < np.inf)
POSITIVE = Range("positive and finite", lambda x: (x > 0) & (x < np.inf))
FRACTION = Range("between 0 and 1, exclusive", lambda x: (x > 0) & (x < 1))


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def whole_number(argument: str, value: object, least: int = 1) -> int:
    """Return a count that the user passed as an int, or refuse it. `argument` is its name."""
    if _is_number(value) and least <= value < np.inf and value == int(value):
        return int(value)
    raise ValueError(f"`{argument}` must be a whole number of at least {least}, not {value!r}.")


def real_number(argument: str, value: object) -> float:
    """Return a number that the user passed as a float, or refuse it. `argument` is its name."""
    if not _is_number(value):
        raise TypeError(f"`{argument}` must be a number, not {value!r}.")
    return float(value)


def tails(prob: float) -> tuple[float, float]:
    """Return the levels of the two quantiles that bound an equal-tailed interval of this mass."""
    if not 0 < real_number("prob", prob) < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return (1 - prob) / 2, (1 + prob) / 2


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line."""
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and frame.f_globals["__name__"].startswith("pymc_oas"):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def describe(value: Any) -> str:
    """Return a short form of an argument, for a repr or a message."""
    if isinstance(value, Variable):
        if value.name or value.owner is None:
            return str(value.name or value)
        op = value.owner.op
        return f"<{op._print_name[0]}>" if hasattr(op, "_print_name") else "<expression>"
    if isinstance(value, np.ndarray) or hasattr(value, "shape"):
        if np.size(value) <= _MOST_VALUES_SHOWN:
            return str(np.asarray(value).tolist())
        return f"<array of shape {np.shape(value)}>"
    return getattr(value, "__name__", None) or repr(value)


class Ranged:
    """Something with hyperparameters that must lie in ranges."""

    ranges: ClassVar[Mapping[str, Range]] = {}

    @property
    def title(self) -> str:
        """The name that the user knows it by."""
        return type(self).__name__

    def check(self, values: Values) -> None:
        """Refuse any of these values that is out of range."""
        for name, valid in self.ranges.items():
            if name in values and not np.all(valid.contains(values[name])):
                raise ValueError(
                    f"`{name}` of {self.title} must be {valid.description}, "
                    f"but is {describe(values[name])}. Change it, or its hyperprior."
                )

    def _within_range(self, logp: Tensor, values: Values, *conditions: Tensor) -> Tensor:
        """Return `logp`, made -inf if a hyperparameter is out of range or a condition fails."""
        tests = [valid.contains(values[k]) for k, valid in self.ranges.items() if k in values]
        return check_parameters(logp, *tests, *conditions, msg=f"{self.title} in range")


def _as_floats(label: str, value: object) -> Array:
    """Return a user's numbers as an array of floats. `label` names them if they are refused."""
    try:
        value = np.asarray(value)
        if value.dtype.kind in "iuf":
            return value.astype(float)
    except ValueError:  # as for ragged lists
        pass
    raise TypeError(f"{label} must be numeric or a PyMC variable, not {value!s}.")


class Family(Ranged):
    """A prior or a kernel as the user declared it. Only `__init__` sets anything."""

    def __init__(self, **arguments: Any) -> None:
        for name, value in arguments.items():
            refuse_named_axes(name, value)
        self.learns = arguments.pop("learn", False)
        if not isinstance(self.learns, bool | np.bool_):
            raise TypeError(f"`learn` must be True or False, not {self.learns!r}.")
        self.arguments = arguments  # as the user gave them
        self.parameters: dict[str, Numeric] = {}  # the hyperparameters among them, once accepted

    def __repr__(self) -> str:
        given = [f"{k}={describe(v)}" for k, v in self.arguments.items() if v is not None]
        if self.learns:
            given.append("learn=True")
        return f"{self.title}({', '.join(given)})"

    def _accept_given(self, **ndims: int) -> None:
        """Accept each of these arguments that is not None, with at most so many dimensions."""
        for name, ndim in ndims.items():
            if self.arguments[name] is not None:
                self._accept(name, self.arguments[name], ndim)

    def _accept(self, name: str, value: object, ndim: int = 0) -> None:
        """Check a hyperparameter of at most this many dimensions, and store it in `parameters`."""
        label = f"`{name}` of {self.title}"
        if isinstance(value, Variable):
            if any(rv.name is None for rv in random_inputs([value])):
                raise TypeError(
                    f"{label} is an unnamed `.dist()`. For a hyperprior, pass a model variable, "
                    f'such as pm.Gamma("{name}", 2, 1).'
                )
            parameter = pt.cast(value, "float64")
        else:
            parameter = _as_floats(label, value)
            self.check({name: parameter})
        if parameter.ndim > ndim:
            raise ValueError(
                f"{label} must be {_ALLOWED_FORMS[ndim]}, but has {parameter.ndim} dimension(s)."
            )
        self.parameters[name] = parameter
