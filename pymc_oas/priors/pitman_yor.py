"""The Dirichlet and Pitman-Yor processes."""

import math
from typing import Any, ClassVar

import numpy as np

from pymc_oas.engine.runtime.native import compiled
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range, Values
from pymc_oas.priors.size_biased import SizeBiasedPrior, Urn


@compiled
def _find_log_v(urn: Urn, m: float, k: int) -> float:
    total = 0.0
    for j in range(1, k):
        total += math.log(urn.concentration + j * urn.discount)
    return total


class _InfinitePrior(SizeBiasedPrior):
    def _two_parameters(self, values: Values, m: Any) -> tuple[Any, Any]:
        return values.get("discount", 0.0), values["concentration"]

    def _configure_urn(self, urn: Urn, values: Values) -> None:
        discount, concentration = self._two_parameters(values, None)
        urn.set(discount=discount, concentration=concentration, find_log_v=_find_log_v)


class DirichletProcess(_InfinitePrior):
    """The Dirichlet process: sticks Beta(1, concentration).

    Parameters
    ----------
    concentration : float or PyMC variable, default 1
        Positive. Among n rows, about concentration * log(1 + n / concentration) clusters are
        expected a priori.

    See Also
    --------
    concentration_for : The concentration that gives a wanted number of clusters.
    """

    _ranges: ClassVar = {"concentration": POSITIVE}

    def __init__(self, concentration: Any = 1.0) -> None:
        super().__init__(concentration=concentration)
        self._accept("concentration", concentration)


class PitmanYor(_InfinitePrior):
    """The Pitman-Yor process: the j-th stick is Beta(1 - discount, concentration + j discount).

    Parameters
    ----------
    discount : float or PyMC variable
        At least 0 and below 1. The number of clusters grows as n to this power.
    concentration : float or PyMC variable
        Greater than minus the discount.
    """

    _ranges: ClassVar = {
        "discount": Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "concentration": REAL,
    }

    def __init__(self, discount: Any, concentration: Any) -> None:
        super().__init__(discount=discount, concentration=concentration)
        self._accept("discount", discount)
        self._accept("concentration", concentration)
        self._check({k: v for k, v in self._parameters.items() if isinstance(v, np.ndarray)})

    def _check(self, values: Values) -> None:
        super()._check(values)
        if not np.all(values.get("concentration", 1) > -values.get("discount", 1)):
            raise ValueError(
                "`concentration` of PitmanYor must be greater than minus the discount, "
                f"but is {values['concentration']}. Raise it."
            )
