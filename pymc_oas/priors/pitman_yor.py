"""The Dirichlet and Pitman-Yor processes."""

import math
from typing import Any, ClassVar

import numpy as np

from pymc_oas._types import Tensor, Values
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range
from pymc_oas.priors.learning import Concentration, Discount, learning_form
from pymc_oas.priors.size_biased import SizeBiasedPrior, Urn


@compiled
def _find_log_v(urn: Urn, m: float, k: int) -> float:
    total = 0.0
    for j in range(1, k):
        total += math.log(urn.concentration + j * urn.discount)
    return total


class _InfinitePrior(SizeBiasedPrior):
    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        return values.get("discount", 0.0), values["concentration"]

    def _configure_urn(self, urn: Urn, values: Values) -> None:
        discount, concentration = self._two_parameters(values, None)
        urn.set(discount=discount, concentration=concentration, find_log_v=_find_log_v)

    def build(self, slots: int, indexed: bool) -> Any:
        if self.learned:
            return learning_form(slots, indexed, self.learned)
        return super().build(slots, indexed)

    def configure(self, native: Any, values: Values, n: int) -> None:
        super().configure(native, values, n)
        if self.learned:
            discount, concentration = self._two_parameters(values, None)
            native.learner.set(discount=discount, concentration=concentration)

    def read_learned(self, native: Any) -> Values:
        return {name: getattr(native.learner, name) for name in self.learned}


class DirichletProcess(_InfinitePrior):
    """The Dirichlet process: sticks Beta(1, concentration).

    Parameters
    ----------
    concentration : float or PyMC variable, default 1
        Positive. Among n rows, about concentration * log(1 + n / concentration) clusters are
        expected a priori.
    learn : bool, default False
        If true, a concentration that is left out is sampled, under an Exponential(1) prior.

    See Also
    --------
    concentration_for : The concentration that gives a wanted number of clusters.
    """

    ranges: ClassVar = {"concentration": POSITIVE}

    def __init__(self, concentration: Any = None, *, learn: bool = False) -> None:
        concentration = 1.0 if concentration is None and not learn else concentration
        super().__init__(concentration=concentration, learn=learn)
        if concentration is not None:
            self._accept("concentration", concentration)
        self._learn("concentration", Concentration())


class PitmanYor(_InfinitePrior):
    """The Pitman-Yor process: the j-th stick is Beta(1 - discount, concentration + j discount).

    Parameters
    ----------
    discount : float or PyMC variable
        At least 0 and below 1. The number of clusters grows as n to this power.
    concentration : float or PyMC variable
        Greater than minus the discount.
    learn : bool, default False
        If true, either may be left out, and is then sampled: the concentration under an
        Exponential(1) prior, and the discount as half a Beta(1, 4) variate.
    """

    ranges: ClassVar = {
        "discount": Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "concentration": REAL,
    }

    def __init__(
        self, discount: Any = None, concentration: Any = None, *, learn: bool = False
    ) -> None:
        super().__init__(discount=discount, concentration=concentration, learn=learn)
        for name, hyperprior in {"discount": Discount(), "concentration": Concentration()}.items():
            if self.arguments[name] is not None:
                self._accept(name, self.arguments[name])
            elif not learn:
                raise TypeError(f"PitmanYor needs `{name}`. Give it, or pass learn=True.")
            self._learn(name, hyperprior)
        fixed = {k: v for k, v in self.parameters.items() if isinstance(v, np.ndarray)}
        self.check(fixed)
        if discount is None and fixed.get("concentration", 0) < 0:
            raise ValueError("With a learned discount, `concentration` must be at least 0.")

    def check(self, values: Values) -> None:
        super().check(values)
        if not np.all(values.get("concentration", 1) > -values.get("discount", 1)):
            raise ValueError(
                "`concentration` of PitmanYor must be greater than minus the discount, "
                f"but is {values['concentration']}. Raise it."
            )
