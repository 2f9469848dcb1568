"""What the priors with weights in a fixed order share (Section 3.2 of the paper)."""

from abc import abstractmethod
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters, Sticks, always_confirm, keep_count
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.sticks import draw_next_index
from pymc_oas.priors.base import Prior

_SPARE_SLOTS = 4  # in the scratch, for clusters that are only proposed


class StickStore(Sticks):
    """Room for the most sticks allowed. Memory is taken only as they are drawn."""

    def __init__(self, slots: int, **fields: Any) -> None:
        super().__init__(draw_next=draw_next_index, draw_count=keep_count, confirm=always_confirm)
        self.indexed = True
        self.log_v = reserve(MAX_STICKS + 1)
        self.log_tail = reserve(MAX_STICKS + 1)
        self.held = reserve(max(MAX_STICKS, slots) + 1)
        self.by_index = np.zeros(slots + _SPARE_SLOTS, np.int64)
        self.gaps = np.zeros(len(self.by_index) + 1)  # one before each index, and one after all
        self.set(**fields)

    def logs(self, count: int) -> tuple[Array, Array]:
        """Return log v and log(1 - v) for the first `count` sticks."""
        return self.log_v[:count], np.diff(self.log_tail[: count + 1])


def reach(clusters: Clusters) -> int:
    """Return how many sticks the occupied components depend on: the paper's largest alpha."""
    return int(clusters.index[: clusters.k].max(initial=-1)) + 1


@entry
def _draw_weights(sticks: Sticks, rng: Random, clusters: Clusters) -> None:
    """Call the sticks' own `draw_weights` from Python."""
    sticks.draw_weights(rng, clusters)


Store = TypeVar("Store", bound=StickStore)


class IndexedPrior(Prior[Store]):
    """A stick-breaking prior whose weights have no known law in order of appearance."""

    @abstractmethod
    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        """Return the log density of the sticks up to the last occupied one, from their summary."""

    def adopt(self, native: Store, rng: Random, clusters: Clusters, values: Values) -> None:
        by_size = np.argsort(-clusters.counts[: clusters.k], kind="stable")
        clusters.index[by_size] = np.arange(clusters.k)
        native.size = 0
        _draw_weights(native, rng, clusters)

    def follow(self, native: Store, rng: Random, clusters: Clusters, values: Values) -> None:
        # Later sticks are not in the model's logp, and were drawn under the old hyperparameters.
        native.size = min(native.size, reach(clusters))

    def logp(
        self, values: Values, weights: Tensor, m: Tensor | None, summary: Tensor | None
    ) -> Tensor:
        if summary is None:  # the sticks' density is then a constant to every other step
            return pt.zeros(())
        return self._within_range(self._log_sticks(values, summary), values)
