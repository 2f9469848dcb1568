"""The occupied components of all draws."""

from collections.abc import Iterator

import numpy as np

from pymc_oas._types import Array, Values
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
        self.draw_of = np.repeat(np.arange(len(fit)), self.sizes)
        self._kernel = fit.kernel
        self._shared = {key: fit.hyperparameters()[1][key] for key in fit.kernel.shared_keys}
        self.numbers_each = fit.kernel.atom_size + sum(x[0].size for x in self._shared.values())

    def shared(self, draws: Array) -> Values:
        """What the clusters have in common, in each of these draws."""
        return {key: values[draws] for key, values in self._shared.items()}

    def named(self, which: Array | slice) -> Values:
        """Some components' atoms by part, each with what its draw's clusters share."""
        return {**self._kernel.split(self.atoms[which]), **self.shared(self.draw_of[which])}

    def of(self, draws: slice) -> slice:
        """Where the components of these draws lie."""
        return slice(self.starts[draws.start], self.starts[draws.stop])

    def runs(self, most: int) -> Iterator[slice]:
        """Runs of draws that have about this many components at most."""
        step = max(1, int(most / self.sizes.mean()))
        for start in range(0, len(self.sizes), step):
            yield slice(start, min(start + step, len(self.sizes)))
