"""The Dirichlet and Pitman-Yor processes."""

import math
from typing import ClassVar

import numpy as np

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range
from pymc_oas.priors.learning import Concentration, Discount, learning_form
from pymc_oas.priors.size_biased import SizeBiasedPrior, Urn, UrnOrSticks


@compiled
def _find_log_v(urn: Urn, m: float, k: int) -> float:
    """Return log V(k), without a factor that is free of k."""
    total = 0.0
    for j in range(1, k):
        total += math.log(urn.concentration + j * urn.discount)
    return total


class _InfinitePrior(SizeBiasedPrior):
    """Base of the Pitman-Yor process, and of the Dirichlet process, whose discount is 0."""

    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        return values.get("discount", 0.0), values["concentration"]

    def _configure_urn(self, urn: Urn, values: Values) -> None:
        discount, concentration = self._two_parameters(values, None)
        urn.set(discount=discount, concentration=concentration, find_log_v=_find_log_v)

    def build(self, slots: int, indexed: bool) -> UrnOrSticks:
        if self.learned:
            return learning_form(slots, indexed, self.learned)
        return super().build(slots, indexed)

    def configure(self, native: UrnOrSticks, values: Values, n: int) -> None:
        super().configure(native, values, n)
        if self.learned:
            discount, concentration = self._two_parameters(values, None)
            native.learner.set(discount=discount, concentration=concentration)

    def read_learned(self, native: UrnOrSticks) -> Values:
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

    Examples
    --------
    With a concentration of 1, 82 rows form five clusters on average, a priori.

    >>> law = oas.prior_n_clusters(oas.DirichletProcess(1), n=82, random_seed=1)
    >>> round(float((law * law["n_clusters"]).sum()))
    5

    A concentration that is learned goes into the trace.

    >>> prior = oas.DirichletProcess(learn=True)
    >>> with pm.Model():
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_concentration"].dims
    ('chain', 'draw')
    """

    ranges: ClassVar = {"concentration": POSITIVE}

    def __init__(self, concentration: Parameter | None = None, *, learn: bool = False) -> None:
        if concentration is None and not learn:
            concentration = 1.0
        super().__init__(concentration=concentration, learn=learn)
        if concentration is not None:
            self._accept("concentration", concentration)
        self._learn("concentration", Concentration())


class PitmanYor(_InfinitePrior):
    """The Pitman-Yor process: the j-th stick is Beta(1 - discount, concentration + j discount).

    Parameters
    ----------
    discount : float or PyMC variable
        At least 0 and below 1. The number of clusters grows as n to this power. 0 gives the
        Dirichlet process.
    concentration : float or PyMC variable
        Greater than minus the discount. Larger values give more clusters.
    learn : bool, default False
        If true, the discount and the concentration may each be left out, and are then sampled: the
        concentration under an Exponential(1) prior, and the discount as half a Beta(1, 4) variate.

    See Also
    --------
    concentration_for : The concentration that gives a wanted number of clusters.

    Examples
    --------
    Under this prior, 82 rows form nine clusters on average.

    >>> law = oas.prior_n_clusters(oas.PitmanYor(0.3, 0.7), n=82, random_seed=1)
    >>> round(float((law * law["n_clusters"]).sum()))
    9
    """

    ranges: ClassVar = {
        "discount": Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "concentration": REAL,
    }

    def __init__(
        self,
        discount: Parameter | None = None,
        concentration: Parameter | None = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(discount=discount, concentration=concentration, learn=learn)
        hyperpriors = {"discount": Discount(), "concentration": Concentration()}
        for name, hyperprior in hyperpriors.items():
            if self.arguments[name] is not None:
                self._accept(name, self.arguments[name])
            elif not learn:
                raise TypeError(f"PitmanYor needs `{name}`. Give it, or pass learn=True.")
            self._learn(name, hyperprior)
        fixed = {name: x for name, x in self.parameters.items() if isinstance(x, np.ndarray)}
        self.check(fixed)
        if discount is None and fixed.get("concentration", 0) < 0:
            raise ValueError("With a learned discount, `concentration` must be at least 0.")

    def check(self, values: Values) -> None:
        super().check(values)
        # Either may be absent, if it is random. Its stand-in then passes if any value could.
        concentration = values.get("concentration", 1)
        discount = values.get("discount", 1)
        if not np.all(concentration > -discount):
            raise ValueError(
                "`concentration` of PitmanYor must be greater than minus the discount, "
                f"but is {values['concentration']}. Raise it."
            )
