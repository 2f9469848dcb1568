"""A group's parameters in each draw, pooled over its components."""

import numpy as np
from scipy import sparse

from pymc_oas._types import Array, Values
from pymc_oas.analysis.fit.components import Components
from pymc_oas.analysis.fit.covariates import observed_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.angles import unwrapped
from pymc_oas.analysis.groups.matching import Matching

_MOST_NUMBERS = 20_000_000  # in the atoms of all draws. Beyond this the draws are thinned,
_FEWEST_DRAWS = 200  # but not below this


class Pool:
    """The members of each group in each draw. Every result is draw by group first."""

    def __init__(self, matching: Matching) -> None:
        few = Components(matching.drawn.thinned(1))
        numbers_in_a_draw = few.numbers_each * few.sizes.mean()
        affordable = int(_MOST_NUMBERS / numbers_in_a_draw)
        self.matching = matching.thinned(max(affordable, _FEWEST_DRAWS))
        self.fit = self.matching.fit
        self._parts = Components(self.fit)
        self._shape = len(self.fit), self.matching.count

        # A member is a component in a group. A cell is a group in a draw.
        shares = self.matching.shares.tocoo()
        self._component = shares.row
        self._group = shares.col
        self._cell = self._parts.draw_of[shares.row] * self.matching.count + shares.col
        masses = shares.data * self._parts.weights[shares.row]
        totals = np.bincount(self._cell, masses, np.prod(self._shape))
        self.weight = totals.reshape(self._shape)
        within_cell = masses / np.maximum(totals[self._cell], np.finfo(float).tiny)
        places = self._cell, np.arange(len(masses))
        self._average = sparse.csr_array((within_cell, places), (len(totals), len(masses)))

    @property
    def members(self) -> Values:
        """The atom of each member, as the kernel has it."""
        return self._parts.named(self._component)

    def mean(self, values: Array) -> Array:
        """Return each group's weighted mean in each draw, given a value for each member."""
        flat = self._average @ values.reshape(len(values), -1)
        return np.asarray(flat.reshape(*self._shape, *values.shape[1:]))

    def offsets(self, values: Array) -> Array:
        """Return each member's values less the mean of its group in its draw."""
        means = self.mean(values).reshape(np.prod(self._shape), *values.shape[1:])
        return np.asarray(values - means[self._cell])

    def atoms(self) -> dict[str, Array]:
        """Return each part of the groups' atoms, in the user's units.

        A part is its members' mean, but a spread also takes in how far their centres lie apart.
        """
        kernel = self.fit.kernel
        members = kernel.in_user_units(self.members)
        if not kernel.is_conjugate:
            members = unwrapped(self.fit, members, self._group)
        pooled = {name: self.mean(members[name]) for name in kernel.summary_dims}
        if kernel.is_conjugate:
            pooled |= self._spreads(members)
        return pooled

    def _spreads(self, members: Values) -> dict[str, Array]:
        """Return the groups' `cov` and `sigma`, where the members have those.

        A variance is the members' mean variance, plus that of their centres or regression lines.
        """
        is_regression = "beta" in members
        spreads = {}
        if "cov" in members:
            offsets = self.offsets(members["beta" if is_regression else "mu"])
            spreads["cov"] = self.mean(members["cov"] + offsets[:, None] * offsets[:, :, None])
        if "sigma" in members:
            if is_regression:
                squares = _mean_squares_of_lines(self.fit, self.offsets(members["beta"]))
            else:
                squares = self.offsets(members["mu"]) ** 2
            spreads["sigma"] = np.sqrt(self.mean(members["sigma"] ** 2 + squares))
        return spreads


def _mean_squares_of_lines(fit: Fit, coefficients: Array) -> Array:
    """Return the mean square of each line over the observed covariates."""
    X = observed_covariates(fit)["X"].reshape(fit.n, -1)
    second_moments = X.T @ X / len(X)
    return np.asarray(np.sum(coefficients @ second_moments * coefficients, axis=1))
