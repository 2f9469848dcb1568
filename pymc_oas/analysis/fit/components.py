"""The occupied components of all draws."""

from collections.abc import Iterator

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit


def log_of(weights: Array) -> Array:
    """The logarithm, with no warning at 0."""
    with np.errstate(divide="ignore"):
        return np.log(weights)


class Components:
    """The occupied components of all draws, one after another."""

    def __init__(self, fit: Fit) -> None:
        weights, self.leftover = fit.weights()
        self.occupied = ~np.isnan(weights)
        self.weights, self.atoms = weights[self.occupied], fit.atoms(self.occupied)
        self.log_weights, self.sizes = log_of(self.weights), self.occupied.sum(axis=1)
        self.starts = np.append(0, np.cumsum(self.sizes))

    def of(self, draws: slice) -> slice:
        """Where the components of these draws lie."""
        return slice(self.starts[draws.start], self.starts[draws.stop])

    def runs(self, most: int) -> Iterator[slice]:
        """Runs of draws that have about this many components at most."""
        step = max(1, int(most / self.sizes.mean()))
        for start in range(0, len(self.sizes), step):
            yield slice(start, min(start + step, len(self.sizes)))
