"""Each group's mean of a column that was not fitted.

Averaging by label mixes the groups wherever a label is wrong, and so shrinks their differences. If
the column bears on the fitted ones only through the group, a row's expected value is instead
sum_g r_g mean_g, where r are its responsibilities. That is solved for the means in each draw, by
instrumental variables, with a Bayesian bootstrap for the column's own noise. The correction of
Bolck, Croon and Hagenaars (2004) is the same with labels as the instruments.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.matching import Matching
from pymc_oas.analysis.groups.outside import Outcome
from pymc_oas.analysis.groups.responsibilities import Block

_DRAWS = 1000
_FEWEST_ROWS = 0.5  # a group gets NaN if it expects fewer rows with a value


@dataclass
class _Equations:
    """For one outcome: `left @ means = right`."""

    seen: Array  # by row
    # Row by entry, less the table's mean, to which a group falls back in a draw that lacks it.
    values: Array
    left: Array  # draw by group by group
    right: Array  # draw by group by entry

    def add(self, block: Block, instruments: Array, chances: Array) -> None:
        """Count a block's rows. The last two are draw by group by row."""
        instruments = instruments * self.seen[block.rows]
        self.left[block.draws] += instruments @ chances.swapaxes(1, 2)
        in_any_group = chances.sum(axis=1, keepdims=True)
        self.right[block.draws] += (instruments * in_any_group) @ self.values[block.rows]

    def solve(self, memberships: Array) -> Array:
        """Return the means, as draw by group by entry."""
        known = np.flatnonzero(memberships @ self.seen >= _FEWEST_ROWS)
        means = np.full(self.right.shape, np.nan)
        left = self.left[:, known[:, None], known]
        means[:, known] = np.linalg.pinv(left) @ self.right[:, known]
        return means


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
    systems = []
    for outcome in outcomes:
        left, right = np.zeros((*shape, shape[1])), np.zeros((*shape, outcome.values.shape[1]))
        systems.append(_Equations(outcome.seen, outcome.offsets, left, right))
    rng = np.random.default_rng(0)
    for block in blocks:
        chances = _by_group(matching, block)
        bootstrap = rng.standard_exponential((len(chances), 1, chances.shape[2]))
        # The noise in a draw's r shrinks the differences if r is its own instrument, and inflates
        # them about as much if its posterior mean is. Halfway, the two cancel.
        instruments = bootstrap * (chances + grouping.memberships[:, block.rows]) / 2
        for system in systems:
            system.add(block, instruments, chances)
    pairs = zip(outcomes, systems, strict=True)
    return matching, [x.centre + system.solve(grouping.memberships) for x, system in pairs]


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
