"""The occupied components of all draws."""

from collections.abc import Iterator

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.fit.fit import Fit


def log_of(weights: Array) -> Array:
    """Return the logarithm, with no warning at 0."""
    with np.errstate(divide="ignore"):
        return np.log(weights)


class Components:
    """The occupied components of all draws, one after another.

    `weights`, `log_weights`, `atoms` and `draw_of` have an entry for each component. `sizes`, which
    counts a draw's components, and `leftover` have one for each draw. The components of draw t lie
    from `starts[t]` to `starts[t + 1]`.
    """

    def __init__(self, fit: Fit) -> None:
        by_slot, self.leftover = fit.weights()
        is_occupied = ~np.isnan(by_slot)
        self.weights = by_slot[is_occupied]
        self.log_weights = log_of(self.weights)
        self.atoms = fit.atoms(is_occupied)
        self.sizes = is_occupied.sum(axis=1)
        self.starts = np.append(0, np.cumsum(self.sizes))
        self.draw_of = np.repeat(np.arange(len(fit)), self.sizes)
        self._kernel = fit.kernel
        self._shared = {key: fit.hyperparameters()[1][key] for key in fit.kernel.shared_keys}
        shared_size = sum(values[0].size for values in self._shared.values())
        self.numbers_each = fit.kernel.atom_size + shared_size  # that `named` gives a component

    def log_leftover(self, draws: slice) -> Array:
        """Return the log of these draws' leftover mass, as a column with a row for each."""
        return log_of(self.leftover[draws, None])

    def shared(self, draws: Array) -> Values:
        """Return the hyperparameters that the clusters have in common, in each of these draws."""
        return {key: values[draws] for key, values in self._shared.items()}

    def named(self, which: Array | slice) -> Values:
        """Return some components' atoms by part, each with what its draw's clusters share."""
        return {**self._kernel.split(self.atoms[which]), **self.shared(self.draw_of[which])}

    def of(self, draws: slice) -> slice:
        """Return where the components of these draws lie."""
        return slice(self.starts[draws.start], self.starts[draws.stop])

    def runs(self, most: int) -> Iterator[slice]:
        """Yield runs of draws, each of which has up to about `most` components."""
        step = max(1, int(most / self.sizes.mean()))
        for start in range(0, len(self.sizes), step):
            yield slice(start, min(start + step, len(self.sizes)))
