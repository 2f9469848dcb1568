"""A follower's entries in the trace's atoms, from one regression that all clusters share.

They are exact for a sum of real columns, and otherwise near. No result function depends on them.

A *target* is each numeric column, and then each category that follows from numbers.
"""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy import special

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.kernels.table.followers.shown import Shown
from pymc_oas.tables.completing import deduce

_THINNEST = 1e-3  # of a follower's spread: with any less error, a covariance would be singular
_SPARE_ROWS = 3
_FAR = 1e6  # stands for an open end, where infinity would give NaN


@dataclass(frozen=True)
class Regression:
    """It has a row for each target that follows from others. Format 3 has one for every target."""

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
    variance = max(float(np.nanvar(target)), 1e-200)
    if is_complete.sum() < inputs.shape[1] + _SPARE_ROWS:
        return float(np.nanmean(target)), np.zeros(inputs.shape[1]), variance
    target = target[is_complete]
    inputs = inputs[is_complete]
    centres = inputs.mean(axis=0)
    spreads = np.where(np.ptp(inputs, axis=0) > 0, inputs.std(axis=0), np.inf)
    weights = np.linalg.lstsq((inputs - centres) / spreads, target - target.mean())[0] / spreads
    offset = float(target.mean() - centres @ weights)
    left = np.mean((target - offset - inputs @ weights) ** 2)
    return offset, weights, max(float(left), _THINNEST**2 * variance)


def _leaves(shown: Shown, c: int) -> list[int]:
    """Return the columns that a follower comes from, with no follower of numbers among them."""
    if c not in shown.free.relation_of:
        return [c]
    return sorted(
        {x for source in shown.free.relation_of[c].sources for x in _leaves(shown, source)}
    )


def _inputs(shown: Shown, c: int) -> Array:
    """Return combinations of the core's variates and levels, as rows, that bear on a follower."""
    core = shown.core
    columns = shown.free.columns
    variates = len(core.numeric)
    levels = len(shown.spread_chances)
    of_level = np.eye(levels, variates + levels, variates)
    inputs = []
    for leaf in _leaves(shown, c):
        own = shown.in_core[leaf]
        if own in core.numeric:
            inputs.append(np.eye(1, variates + levels, core.numeric.index(own))[0])
        else:
            inputs.append(
                shown.spread_chances[:, shown.levels[leaf]] @ columns[leaf].numbers @ of_level
            )
        if own in core.spikes.at:
            hidden = len(core.schema.kept) + core.spikes.at.index(own)
            inputs.extend(of_level[shown.core_levels[hidden][1:]])
    return np.array(inputs)


def _design(shown: Shown, core_rows: Array, inputs: Array) -> Array:
    """Return those combinations in each row. At a spike, a variate counts at its mean."""
    core = shown.core
    wide = core.spikes.spread(core_rows)
    variates = core.variates(core_rows)
    for at, c in enumerate(core.numeric):
        is_spike = np.isnan(variates[:, at]) & ~np.isnan(core_rows[:, c])
        if is_spike.any():
            variates[is_spike, at] = np.nanmean(variates[:, at])
    design = np.zeros((len(wide), len(inputs)))
    for own, weights in zip(design.T, inputs, strict=True):
        own += variates[:, np.flatnonzero(weights[: len(core.numeric)])].sum(axis=1)
        for c, levels in shown.core_levels.items():
            if (by_code := weights[len(core.numeric) + levels]).any():
                own += np.append(by_code, np.nan)[np.nan_to_num(wide[:, c], nan=-1).astype(int)]
    return design


def fit_regression(shown: Shown, rows: Array) -> Regression:
    """Return it for these rows."""
    free = shown.free
    core = shown.core
    rows = deduce(free.schema, rows)
    core_rows = free.core_rows(rows)
    followers = [c for c in targets_of(shown) if c in free.relation_of]
    weights = np.zeros((len(followers), len(core.numeric) + len(shown.spread_chances)))
    offsets, noise = np.zeros((2, len(followers)))
    for at, c in enumerate(followers):
        column = free.columns[c]
        inputs = _inputs(shown, c)
        target = column.as_numbers(rows[:, c]) if column.levels else column.scale.centre(rows[:, c])
        offsets[at], own, noise[at] = _least_squares(target, _design(shown, core_rows, inputs))
        weights[at] = own @ inputs
    slopes, by_level = np.hsplit(weights, [len(core.numeric)])
    return Regression(slopes, by_level, offsets, noise)


def _of_followers(recorded: Regression, shown: Shown, follows: Array) -> Regression:
    """Return a regression as a trace records it, with only the rows of targets that follow."""
    count = len(recorded.offsets)
    rows = follows if count == len(follows) else slice(None)
    # A record does not keep the shape of a matrix with no rows.
    slopes = recorded.slopes.reshape(count, len(shown.core.numeric))
    by_level = recorded.by_level.reshape(count, len(shown.spread_chances))
    return Regression(slopes[rows], by_level[rows], recorded.offsets[rows], recorded.noise[rows])


def _normal_cdf(z: Array | Tensor) -> Array | Tensor:
    return special.ndtr(z) if isinstance(z, np.ndarray) else pt.erfc(-z / np.sqrt(2)) / 2


class Extension:
    """Gives the trace's atoms from the core's. It suits arrays and tensors."""

    def __init__(self, shown: Shown, regression: Regression, is_full: bool) -> None:
        targets = targets_of(shown)
        follows = np.array([c in shown.free.relation_of for c in targets], bool)
        regression = _of_followers(regression, shown, follows)
        self._shown = shown
        self._regression = regression
        self._is_full = is_full
        # Of each target, among the core's variates and then the followers.
        self._order = np.argsort(np.argsort(follows, kind="stable"))
        self._acting = [x for x in shown.core.level_columns if regression.by_level[:, x].any()]
        # Each level of a computed label is an interval of one target.
        self._rows, places, edges = list[int](), list[int](), [np.empty((0, 2))]
        for c in shown.computed_labels:
            column = shown.free.columns[c]
            order = np.argsort(column.numbers) if c in shown.free.relation_of else slice(None)
            numbers = np.sort(column.numbers)
            cuts = getattr(column.scale, "cuts", (numbers[1:] + numbers[:-1]) / 2)
            edges.append(np.column_stack([[-_FAR, *cuts], [*cuts, _FAR]]))
            places += shown.levels[c][order].tolist()
            self._rows += [targets.index(c)] * len(column.levels)
        self._lower, self._upper = np.concatenate(edges).T
        self._placing = np.eye(shown.spread_chances.shape[1])[places]

    def _of_followers(self, atoms: Values) -> tuple[Array | Tensor, Array | Tensor]:
        """Return each follower's mean, and its variance beyond that of the core's variates."""
        regression = self._regression
        mean = regression.offsets
        if "mu" in atoms:
            mean = mean + atoms["mu"] @ regression.slopes.T
        if "p" in atoms:
            mean = mean + atoms["p"] @ regression.by_level.T
        variance = regression.noise + 0 * mean
        for levels in self._acting:
            chances = atoms["p"][:, levels]
            shifts = regression.by_level[:, levels].T
            # `abs` undoes rounding error. Around the sum, it also keeps PyTensor from making one
            # addition of all terms, of which it can take only 32.
            variance = abs(variance + chances @ shifts**2 - (chances @ shifts) ** 2)
        return mean, variance

    def _by_target(self, of_core: Array | Tensor | None, of_followers: Array | Tensor) -> Tensor:
        """Return a column for each target, from those of the core's variates and the followers."""
        if of_core is None:
            return of_followers
        join = np.concatenate if isinstance(of_core, np.ndarray) else pt.concatenate
        return join([of_core, of_followers], axis=1)[:, self._order]

    def _covariance(self, atoms: Values, noise: Array | Tensor) -> Array | Tensor:
        """Return that of all targets."""
        identity = np.eye(len(self._order))
        if "cov" not in atoms:
            return noise[:, None] * identity
        slopes = self._regression.slopes
        slopes = np.vstack([np.eye(slopes.shape[1]), slopes])[self._order]
        noise = self._by_target(0 * atoms["mu"], noise)
        return noise[:, None] * identity + slopes @ atoms["cov"] @ slopes.T

    def __call__(self, atoms: Values) -> dict[str, Array | Tensor]:
        """Return every part that the trace may have."""
        count = len(self._shown.whole.numeric)
        mean, variance = self._of_followers(atoms)
        mean = self._by_target(atoms.get("mu"), mean)
        found = {"mu": mean[:, :count]}
        if self._is_full:
            covariance = self._covariance(atoms, variance)
            found["cov"] = covariance[:, :count, :count]
            diagonal = np.arange(len(self._order))
            variance = covariance[:, diagonal, diagonal]
        elif "sigma" in atoms:
            of_core = atoms["sigma"] ** 2
            variance = self._by_target(of_core, variance + of_core @ self._regression.slopes.T**2)
        spread = variance**0.5
        found["sigma"] = spread[:, :count]
        found["p"] = atoms["p"] @ self._shown.spread_chances if "p" in atoms else 0
        if self._rows:
            upper, lower = (
                _normal_cdf((edge - mean[:, self._rows]) / spread[:, self._rows])
                for edge in (self._upper, self._lower)
            )
            found["p"] = found["p"] + (upper - lower) @ self._placing
        return found
