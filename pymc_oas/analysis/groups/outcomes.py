"""Each group's mean of a column that was not fitted.

Averaging by label mixes the groups wherever a label is wrong, and so shrinks their differences. If
the column bears on the fitted ones only through the group, a row's expected value is instead
sum_g r_g mean_g, where r are its responsibilities. That is solved for the means in each draw, by
regression, with a Bayesian bootstrap for the column's own noise. The correction of Bolck, Croon
and Hagenaars (2004) solves the same equation, with labels as instrumental variables.
"""

import numpy as np
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.matching import Matching
from pymc_oas.analysis.groups.outside import Outcome
from pymc_oas.analysis.groups.responsibilities import Block

_DRAWS = 1000  # at most, in a result
# A draw that lacks a group says next to nothing of its difference from the others, and dividing by
# that would give any number. These are the least information, in rows, that is divided by.
_LEAST_INFORMATION = 0.25  # for the first solution
_LEAST_FOR_A_STEP = 10.0  # for the step that corrects it
_FEWEST_ROWS = 0.5  # a group gets NaN if it expects fewer rows with a value


class _Equations:
    """The equations `left @ means = right` of each draw, for one outcome and set of instruments.

    The means are less the table's, to which a group so falls back in a draw that lacks it.
    """

    def __init__(self, outcome: Outcome, draws: int, groups: int) -> None:
        self._seen = outcome.seen
        self._offsets = outcome.offsets
        self.left = np.zeros((draws, groups, groups))
        self.right = np.zeros((draws, groups, self._offsets.shape[1]))

    def add(self, block: Block, instruments: Array, chances: Array) -> None:
        """Add a block's rows. `instruments` and `chances` are draw by group by row."""
        instruments = instruments * self._seen[block.rows]
        self.left[block.draws] += instruments @ chances.swapaxes(1, 2)
        in_any_group = chances.sum(axis=1, keepdims=True)
        self.right[block.draws] += (instruments * in_any_group) @ self._offsets[block.rows]


def _damped_inverse(matrices: Array, least: float) -> Array:
    """Return the inverses of symmetric matrices, with their eigenvalues raised to this least."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors / np.maximum(values, least)[:, None] @ vectors.swapaxes(1, 2))


def _solve(own: _Equations, averaged: _Equations, known: Array) -> Array:
    """Return the known groups' means, as draw by group by entry.

    With a draw's own r as the instruments, its noise shrinks the differences. With the memberships,
    it inflates them about as much, and the equations can be singular. So this solves the first, and
    takes half a step toward the second.
    """
    own_left = own.left[:, known[:, None], known]
    averaged_left = averaged.left[:, known[:, None], known]
    means = _damped_inverse(own_left, _LEAST_INFORMATION) @ own.right[:, known]
    misfit = averaged.right[:, known] - averaged_left @ means
    step = _damped_inverse(own_left, _LEAST_FOR_A_STEP) @ misfit
    return np.asarray(means + step / 2)


def _by_group(matching: Matching, block: Block) -> Array:
    """Return a block's responsibilities, summed within groups, as draw by group by row."""
    shares = matching.shares[block.components].toarray()
    draw_of = matching.draw_of[block.components]
    ends = np.flatnonzero(np.diff(draw_of)) + 1
    pairs = zip(np.split(shares, ends), np.split(block.chances, ends), strict=True)
    return np.array([own_shares.T @ chances for own_shares, chances in pairs])


def _as_shares(estimates: Array) -> Array:
    """Return the nearest points, along the last axis, that are not negative and add up to 1."""
    falling = -np.sort(-estimates, axis=-1)
    excess = (np.cumsum(falling, axis=-1) - 1) / np.arange(1, falling.shape[-1] + 1)
    return np.asarray(np.maximum(estimates - excess.max(axis=-1, keepdims=True), 0))


def _estimate(grouping: Grouping, outcomes: list[Outcome]) -> tuple[Matching, list[Array]]:
    """Return the draws that were used, and each outcome's means, as draw by group by entry."""
    matching, blocks = grouping.matching.for_rows(progressbar=False, wanted=_DRAWS)
    shape = len(matching.fit), len(grouping)
    systems = [(_Equations(x, *shape), _Equations(x, *shape)) for x in outcomes]
    rng = np.random.default_rng(0)
    for block in blocks:
        chances = _by_group(matching, block)
        bootstrap = rng.standard_exponential((len(chances), 1, chances.shape[2]))
        by_draw = bootstrap * chances
        by_memberships = bootstrap * grouping.memberships[:, block.rows]
        for own, averaged in systems:
            own.add(block, by_draw, chances)
            averaged.add(block, by_memberships, chances)
    estimates = []
    for outcome, (own, averaged) in zip(outcomes, systems, strict=True):
        known = np.flatnonzero(grouping.memberships @ outcome.seen >= _FEWEST_ROWS)
        means = np.full(own.right.shape, np.nan)
        means[:, known] = outcome.centre + _solve(own, averaged, known)
        estimates.append(means)
    return matching, estimates


def means_by_group(grouping: Grouping, outcomes: list[Outcome]) -> xr.Dataset:
    """Return a variable for each outcome: the groups' means, or their shares of each label."""
    matching, estimates = _estimate(grouping, outcomes)
    variables = {}
    for outcome, means in zip(outcomes, estimates, strict=True):
        has_a_value = np.bincount(grouping.labels[outcome.seen], minlength=len(grouping)) > 0
        means[:, ~has_a_value] = np.nan
        coords = {"cluster": grouping.names}
        if outcome.labels is not None:
            coords[outcome.dim] = outcome.labels
            values = _as_shares(means)
        elif outcome.is_binary:
            values = np.clip(means[..., 0], 0, 1)
        else:
            values = means[..., 0]
        variables[outcome.name] = matching.places.by_draw(values, tuple(coords), **coords)
    return xr.Dataset(variables)
