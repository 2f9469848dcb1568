"""Following a mixture's inputs, such as its hyperparameters, while other steps move them."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.graph.values import Evaluator
from pymc_oas.model.declaration import Site

# PyMC's values by variable name. They are arrays, unless a user has put something else there.
Point: TypeAlias = Mapping[str, Any]


def _same(point: Point, remembered: Mapping[str, Array]) -> bool:
    """Return whether the point has these values. Its arrays may be copies, or have been edited."""
    for name, value in remembered.items():
        if np.asarray(point[name], value.dtype).tobytes() != value.tobytes():
            return False
    return True


class Watched:
    """Some tensors, computed again when the variables that they depend on have moved.

    Those that are `learned` move in the chain itself, so they are not watched, only read.
    """

    def __init__(
        self, site: Site, tensors: Mapping[str, Tensor], learned: Iterable[str] = ()
    ) -> None:
        model = site.model
        self._learned = {key: site.names[key] for key in learned}
        keys = [key for key in tensors if key not in self._learned]
        in_values = model.replace_rvs_by_values([tensors[key] for key in keys])
        self._evaluator = Evaluator(dict(zip(keys, in_values, strict=True)), model.value_vars)
        self.seen: dict[str, Array] = {}  # the variables' values, when last computed
        self.values: Values = {}  # the tensors' values

    def compute(self, point: Point) -> Values:
        """Compute and return the tensors' values at this point."""
        self.seen = {name: np.array(point[name]) for name in self._evaluator.input_names}
        self.values = self._evaluator(self.seen)
        return self.read_learned(point)

    def read_learned(self, point: Point) -> Values:
        """Take the learned values from this point, and return them with all the others."""
        learned = {key: np.array(point[name], float) for key, name in self._learned.items()}
        self.values = {**self.values, **learned}
        return self.values

    def moved(self, point: Point) -> bool:
        """Return whether the variables have moved, and if so compute the tensors again."""
        if _same(point, self.seen):
            return False
        self.compute(point)
        return True
