"""A follower's entries in the trace's atoms, from one regression that all clusters share.

They are exact for a sum of real columns, and otherwise near. No result function depends on them.

A *target* is each numeric column, and then each category that follows from numbers.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_oas._types import Array, Numeric, Values
from pymc_oas.kernels.table.followers.shown import Shown
from pymc_oas.tables.completing import deduce

_THINNEST = 1e-3  # of a follower's spread: with any less error, a covariance would be singular
_LEAST_VARIANCE = 1e-200  # of a follower that is constant, so that it can still be divided by
_SPARE_ROWS = 3  # that a regression needs, beyond one for each input
_FAR = 1e6  # stands for an open end, where infinity would give NaN


@dataclass(frozen=True)
class Regression:
    """The regression of the followers on the core, with a row for each target that follows.

    A trace of format 3 has a row for every target.
    """

    slopes: Array  # on the core's variates
    by_level: Array  # and on the core's levels
    offsets: Array
    noise: Array  # variances


def targets_of(shown: Shown) -> list[int]:
    """Return the column of each target."""
    numeric = shown.whole.numeric
    return numeric + [c for c in shown.computed_labels if c not in numeric]


def _least_squares(target: Array, inputs: Array) -> tuple[float, Array, float]:
    """Return the offset, the weights and the variance left. Too few rows give weights of 0."""
    is_complete = ~np.isnan(target) & ~np.isnan(inputs).any(axis=1)
    variance = max(float(np.nanvar(target)), _LEAST_VARIANCE)
    if is_complete.sum() < inputs.shape[1] + _SPARE_ROWS:
        return float(np.nanmean(target)), np.zeros(inputs.shape[1]), variance

    target = target[is_complete]
    inputs = inputs[is_complete]
    centres = inputs.mean(axis=0)
    # An infinite spread gives a constant input a weight of 0.
    spreads = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
    standardised = (inputs - centres) / spreads
    weights = np.linalg.lstsq(standardised, target - target.mean())[0] / spreads
    offset = float(target.mean() - centres @ weights)
    left = np.mean((target - offset - inputs @ weights) ** 2)
    return offset, weights, max(float(left), _THINNEST**2 * variance)


def _leaves(shown: Shown, c: int) -> list[int]:
    """Return the columns that a follower comes from, with no follower of numbers among them."""
    if c not in shown.free.relation_of:
        return [c]
    leaves: set[int] = set()
    for source in shown.free.relation_of[c].sources:
        leaves.update(_leaves(shown, source))
    return sorted(leaves)


def _inputs(shown: Shown, c: int) -> Array:
    """Return the inputs of a follower's regression, one to a row.

    Each is a linear combination, with weights on the core's variates and then on its levels.
    """
    core = shown.core
    variates = len(core.numeric)
    levels = len(shown.spread_chances)
    of_variate = np.eye(variates, variates + levels)
    of_level = np.eye(levels, variates + levels, k=variates)
    inputs = []
    for leaf in _leaves(shown, c):
        own = shown.in_core[leaf]
        if own in core.numeric:
            inputs.append(of_variate[core.numeric.index(own)])
        else:  # its labels are numbers, and each of the core's levels gives one of them
            leaf_levels = shown.spread_chances[:, shown.levels[leaf]]
            number_by_level = leaf_levels @ shown.free.columns[leaf].numbers
            inputs.append(number_by_level @ of_level)
        if own in core.spikes.at:  # each spike is an input of its own
            hidden = len(core.schema.kept) + core.spikes.at.index(own)
            inputs.extend(of_level[shown.core_levels[hidden][1:]])
    return np.array(inputs)


def _design(shown: Shown, core_rows: Array, inputs: Array) -> Array:
    """Return the values of `inputs`, as row by input. At a spike, a variate counts at its mean."""
    core = shown.core
    wide = core.spikes.spread(core_rows)
    variates = core.variates(core_rows)
    for at, c in enumerate(core.numeric):
        is_spike = np.isnan(variates[:, at]) & ~np.isnan(core_rows[:, c])
        if is_spike.any():
            variates[is_spike, at] = np.nanmean(variates[:, at])

    design = np.zeros((len(wide), len(inputs)))
    for at, weights in enumerate(inputs):
        on_variates, on_levels = np.split(weights, [len(core.numeric)])
        # Only the columns that bear on an input are read, so gaps in the others do no harm.
        design[:, at] += variates[:, np.flatnonzero(on_variates)].sum(axis=1)
        for c, levels in shown.core_levels.items():
            by_code = on_levels[levels]
            if by_code.any():
                codes = np.nan_to_num(wide[:, c], nan=-1).astype(int)
                design[:, at] += np.append(by_code, np.nan)[codes]  # a gap takes the NaN
    return design


def fit_regression(shown: Shown, rows: Array) -> Regression:
    """Return the regression of each follower on the core, fitted to these rows."""
    free = shown.free
    core = shown.core
    rows = deduce(free.schema, rows)
    core_rows = free.core_rows(rows)
    followers = [c for c in targets_of(shown) if c in free.relation_of]
    weights = np.zeros((len(followers), len(core.numeric) + len(shown.spread_chances)))
    offsets = np.zeros(len(followers))
    noise = np.zeros(len(followers))
    for at, c in enumerate(followers):
        column = free.columns[c]
        inputs = _inputs(shown, c)
        target = column.as_numbers(rows[:, c]) if column.levels else column.scale.centre(rows[:, c])
        design = _design(shown, core_rows, inputs)
        offsets[at], of_inputs, noise[at] = _least_squares(target, design)
        weights[at] = of_inputs @ inputs
    slopes, by_level = np.hsplit(weights, [len(core.numeric)])
    return Regression(slopes, by_level, offsets, noise)


def _of_followers(recorded: Regression, shown: Shown, follows: Array) -> Regression:
    """Return a regression as a trace records it, with only the rows of targets that follow."""
    count = len(recorded.offsets)
    has_every_target = count == len(follows)
    rows = follows if has_every_target else slice(None)
    # A record does not keep the shape of a matrix with no rows.
    slopes = recorded.slopes.reshape(count, len(shown.core.numeric))
    by_level = recorded.by_level.reshape(count, len(shown.spread_chances))
    return Regression(slopes[rows], by_level[rows], recorded.offsets[rows], recorded.noise[rows])


def _normal_cdf(z: Numeric) -> Numeric:
    return special.ndtr(z) if isinstance(z, np.ndarray) else pt.erfc(-z / np.sqrt(2)) / 2


@dataclass(frozen=True)
class _Intervals:
    """The levels of the computed labels. Each is an interval of one target."""

    targets: list[int]
    lower: Array
    upper: Array
    placing: Array  # interval by level of the whole's `p`: 1 for its own

    def chances(self, mean: Numeric, spread: Numeric) -> Numeric:
        """Return the levels' chances, in their places of the whole's `p`, for normal targets."""
        below_upper, below_lower = (
            _normal_cdf((edge - mean[:, self.targets]) / spread[:, self.targets])
            for edge in (self.upper, self.lower)
        )
        return (below_upper - below_lower) @ self.placing


def _intervals_of(shown: Shown) -> _Intervals:
    """Return the interval of each level of each computed label."""
    targets = targets_of(shown)
    own_targets: list[int] = []
    places: list[int] = []
    edges = [np.empty((0, 2))]
    for c in shown.computed_labels:
        column = shown.free.columns[c]
        # An ordinal column's scale has its cuts. Any other is cut halfway between its numbers.
        numbers = np.sort(column.numbers)
        cuts = getattr(column.scale, "cuts", (numbers[1:] + numbers[:-1]) / 2)
        edges.append(np.column_stack([[-_FAR, *cuts], [*cuts, _FAR]]))
        levels = shown.levels[c]
        if c in shown.free.relation_of:
            levels = levels[np.argsort(column.numbers)]
        places += levels.tolist()
        own_targets += [targets.index(c)] * len(column.levels)
    lower, upper = np.concatenate(edges).T
    placing = np.eye(shown.spread_chances.shape[1])[places]
    return _Intervals(own_targets, lower, upper, placing)


class Extension:
    """The function from the core's atoms to the trace's. It suits arrays and tensors."""

    def __init__(self, shown: Shown, regression: Regression, is_full: bool) -> None:
        follows = np.array([c in shown.free.relation_of for c in targets_of(shown)], bool)
        regression = _of_followers(regression, shown, follows)
        self._shown = shown
        self._regression = regression
        self._is_full = is_full
        # Each target's place among the core's variates and then the followers.
        self._order = np.argsort(np.argsort(follows, kind="stable"))
        # The levels of each of the core's categories that bears on some follower.
        self._acting = [
            levels for levels in shown.core.level_columns if regression.by_level[:, levels].any()
        ]
        self._intervals = _intervals_of(shown)

    def _follower_moments(self, atoms: Values) -> tuple[Numeric, Numeric]:
        """Return each follower's mean, and its variance beyond that of the core's variates."""
        regression = self._regression
        mean = regression.offsets
        if "mu" in atoms:
            mean = mean + atoms["mu"] @ regression.slopes.T
        if "p" in atoms:
            mean = mean + atoms["p"] @ regression.by_level.T
        variance = regression.noise + 0 * mean  # in the mean's shape, and a tensor if that is
        for levels in self._acting:
            chances = atoms["p"][:, levels]
            shifts = regression.by_level[:, levels].T
            # `abs` undoes rounding error. Around the sum, it also keeps PyTensor from making one
            # addition of all terms, of which it can take only 32.
            variance = abs(variance + chances @ shifts**2 - (chances @ shifts) ** 2)
        return mean, variance

    def _by_target(self, of_core: Numeric | None, of_followers: Numeric) -> Numeric:
        """Return a column for each target, from those of the core's variates and the followers."""
        if of_core is None:
            return of_followers
        join = np.concatenate if isinstance(of_core, np.ndarray) else pt.concatenate
        return join([of_core, of_followers], axis=1)[:, self._order]

    def _covariance(self, atoms: Values, noise: Numeric) -> Numeric:
        """Return the covariance of all targets. `noise` is the followers' own variance."""
        identity = np.eye(len(self._order))
        if "cov" not in atoms:
            return noise[:, None] * identity
        of_followers = self._regression.slopes
        of_core = np.eye(of_followers.shape[1])
        slopes = np.vstack([of_core, of_followers])[self._order]
        noise = self._by_target(0 * atoms["mu"], noise)
        return noise[:, None] * identity + slopes @ atoms["cov"] @ slopes.T

    def __call__(self, atoms: Values) -> dict[str, Numeric]:
        """Return every part of an atom that the trace may have, from the core's parts."""
        count = len(self._shown.whole.numeric)  # the first so many targets are the numeric columns
        mean, variance = self._follower_moments(atoms)
        mean = self._by_target(atoms.get("mu"), mean)
        found = {"mu": mean[:, :count]}

        if self._is_full:
            covariance = self._covariance(atoms, variance)
            found["cov"] = covariance[:, :count, :count]
            diagonal = np.arange(len(self._order))
            variance = covariance[:, diagonal, diagonal]
        elif "sigma" in atoms:
            of_core = atoms["sigma"] ** 2
            of_followers = variance + of_core @ self._regression.slopes.T**2
            variance = self._by_target(of_core, of_followers)
        spread = variance**0.5
        found["sigma"] = spread[:, :count]

        found["p"] = atoms["p"] @ self._shown.spread_chances if "p" in atoms else 0
        if self._intervals.targets:
            found["p"] = found["p"] + self._intervals.chances(mean, spread)
        return found
