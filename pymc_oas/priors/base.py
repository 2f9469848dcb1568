"""What a prior on the weights provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from pymc_oas._types import Numeric, Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.inputs.hyperpriors import Hyperprior
from pymc_oas.inputs.parameters import Family
from pymc_oas.priors.counts import Count, FixedCount

Native = TypeVar("Native", bound=interfaces.Prior)

_EXACT_INTEGERS = 2**53  # below this, a float holds every integer


class Prior(Family, ABC, Generic[Native]):
    """Base of the priors on the weights. `Native` is the class of the compiled form."""

    # Whether the weights have a known law in order of appearance (Section 3.1 of the paper).
    size_biased: ClassVar[bool] = False
    # Numbers through which the weights inform random hyperparameters. See `summarise`.
    summary_names: ClassVar[tuple[str, ...]] = ()
    count: Count = FixedCount(np.inf)
    # The hyperparameters that the compiled sweep samples, each after any that its law depends on.
    learned: Mapping[str, Hyperprior] = {}

    def _learn(self, name: str, hyperprior: Hyperprior) -> None:
        """Learn a hyperparameter, if asked to and it was left out."""
        if self.learns and name not in self.parameters:
            self.learned = {**self.learned, name: hyperprior}

    def read_learned(self, native: Native) -> Values:
        """Return the compiled form's current values of at least the learned hyperparameters."""
        return {}

    @property
    def has_sticks(self) -> bool:
        """Whether the weights can be sampled in a fixed order (Section 3.2)."""
        return True

    @property
    def has_urn(self) -> bool:
        """Whether the compiled form has an `urn`, which the marginal sampler needs."""
        return self.size_biased

    def inputs(self) -> dict[str, Numeric]:
        """Return every hyperparameter by name, those of m among them."""
        return self.parameters | self.count.parameters

    @abstractmethod
    def build(self, slots: int, indexed: bool) -> Native:
        """Return the compiled form for so many clusters, without its hyperparameters.

        If `indexed`, it holds sticks in a fixed order. Only a prior that has both forms heeds that.
        """

    @abstractmethod
    def configure(self, native: Native, values: Values, n: int) -> None:
        """Give the compiled form these hyperparameters, for n rows."""

    @abstractmethod
    def adopt(self, native: Native, rng: Random, clusters: Clusters, values: Values) -> None:
        """Complete a state that has only its partition, m and occupied weights."""

    @abstractmethod
    def follow(self, native: Native, rng: Random, clusters: Clusters, values: Values) -> None:
        """Bring hidden state in line with hyperparameters that another step has changed."""

    @abstractmethod
    def summarise(self, native: Native, clusters: Clusters) -> list[float]:
        """Return the weights' sufficient statistics for the hyperparameters.

        They come in the order of `summary_names`. Unlike the sticks they have a fixed size, and
        unlike the weights they cannot underflow.
        """

    @abstractmethod
    def logp(
        self, values: Values, weights: Tensor, m: Tensor | None, summary: Tensor | None
    ) -> Tensor:
        """Return the log density of the partition and weights, less the sum of log p over rows.

        `weights` are the occupied ones. `m` is None if infinite. `summary` is what `summarise`
        gives, or None if no hyperparameter is random.
        """


def positive_function(label: str, function: Callable[[Any], Any]) -> Callable[[float], float]:
    """Wrap the user's function of an integer so that compiled code can trust its results.

    `label` names the argument in an error.
    """

    def checked(j: float) -> float:
        result = function(int(j) if j < _EXACT_INTEGERS else j)
        try:
            value = float(result)
        except (TypeError, ValueError):
            raise TypeError(f"{label} must return a number, but returned {result!r}.") from None
        if not 0 < value < np.inf:
            raise ValueError(f"{label} must be positive and finite, but is {value} at {j:.0f}.")
        return value

    return checked
