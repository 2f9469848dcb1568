"""What a prior on the weights provides."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.inputs.parameters import Family, Values
from pymc_oas.priors.counts import Count, FixedCount


class Prior(Family, ABC):
    """Base of the priors on the weights."""

    # Whether the weights have a known law in order of appearance (Section 3.1 of the paper).
    _size_biased: ClassVar[bool] = False
    # Numbers through which the weights inform random hyperparameters. See `_summarise`.
    _summary_names: ClassVar[tuple[str, ...]] = ()
    _count: Count = FixedCount(np.inf)

    @property
    def _has_sticks(self) -> bool:
        """Whether the weights can be sampled in a fixed order (Section 3.2)."""
        return True

    @property
    def _has_urn(self) -> bool:
        """Whether the compiled form has an `urn`, which the marginal sampler needs."""
        return self._size_biased

    def _inputs(self) -> dict[str, Any]:
        """Every hyperparameter, those of m among them."""
        return self._parameters | self._count._parameters

    @abstractmethod
    def _build(self, slots: int, indexed: bool) -> interfaces.Prior:
        """The compiled form, without its hyperparameters."""

    @abstractmethod
    def _configure(self, native: Any, values: Values, n: int) -> None:
        """Give the compiled form these hyperparameters, for n rows."""

    @abstractmethod
    def _adopt(self, native: Any, rng: Random, clusters: Clusters, values: Values) -> None:
        """Complete a state that has only its partition, m and occupied weights."""

    @abstractmethod
    def _follow(self, native: Any, rng: Random, clusters: Clusters, values: Values) -> None:
        """Bring hidden state in line with hyperparameters that another step has changed."""

    @abstractmethod
    def _summarise(self, native: Any, clusters: Clusters) -> list[float]:
        """Sufficient statistics of the weights for the hyperparameters.

        Unlike the sticks they have a fixed size, and unlike the weights they cannot underflow.
        """

    @abstractmethod
    def _logp(self, values: Values, weights: Any, m: Any, summary: Any) -> Any:
        """The log density of the partition and weights, less the sum of log p over the rows.

        `weights` are the occupied ones. `m` is None if infinite, and `summary` is None if no
        hyperparameter is random.
        """


def positive_function(label: str, function: Callable[[Any], Any]) -> Callable[[float], float]:
    """Wrap the user's function of an integer so that compiled code can trust its results."""

    def checked(j: float) -> float:
        result = function(int(j) if j < 2**53 else j)
        try:
            value = float(result)
        except (TypeError, ValueError):
            raise TypeError(f"{label} must return a number, but returned {result!r}.") from None
        if not 0 < value < np.inf:
            raise ValueError(f"{label} must be positive and finite, but is {value} at {j:.0f}.")
        return value

    return checked
