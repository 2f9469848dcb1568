"""The centres and covariances of sets of rows, in the numeric columns."""

import functools

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.responsibilities import obstacle_to_weighing
from pymc_oas.analysis.groups.row_sample import RowSample

_MOST_COLUMNS = 40  # a covariance of more would be slow, and noisy
_LEAST_MASS = 1e-9  # keeps a divisor from 0
_RIDGE = 1e-4  # added to each variance, since a cluster may be flat in some direction


def _numeric_columns(fit: Fit) -> Array:
    """Return the numeric columns that have a spread of their own, on the kernel's scales."""
    no_columns = np.empty((len(fit.row_index), 0))
    if obstacle_to_weighing(fit):
        recorded = fit.data.get(fit.name, no_columns)
        is_whole = len(recorded) == len(no_columns) and recorded.size > 0
        return recorded.reshape(len(recorded), -1).astype(float) if is_whole else no_columns
    if fit.kernel.covariates(fit.some_values(), fit.n):  # clusters then lie about lines or rates
        return no_columns
    followers = fit.schema.followers
    columns = [no_columns]
    for c, column in enumerate(fit.schema.kept):
        if column.kind != "category" and c not in followers:
            values = fit.rows[:, c]
            off_spikes = np.where(column.spike_of(values), np.nan, values)
            columns.append(column.scale.centre(off_spikes))
    return np.column_stack(columns)


def standardised_rows(fit: Fit, sample: RowSample) -> Array:
    """Return the sampled rows' numeric columns, each with mean 0 and variance 1. Gaps are NaN."""
    rows = _numeric_columns(fit)[sample.positions]
    varies = np.fmax.reduce(rows, axis=0) > np.fmin.reduce(rows, axis=0)
    columns = np.flatnonzero(varies)
    rows = rows[:, columns[evenly_spaced(len(columns), _MOST_COLUMNS)]]
    return np.asarray((rows - np.nanmean(rows, axis=0)) / np.nanstd(rows, axis=0))


class Shape:
    """The centre, covariance and kurtosis of some rows, each counted by its mass."""

    def __init__(self, rows: Array, masses: Array) -> None:
        self._rows = rows
        self._masses = masses
        self.size = float(masses.sum())

    @functools.cached_property
    def centre(self) -> Array:
        """The mean. In a column that none of the rows has, it is that of the table."""
        seen = self._masses @ ~np.isnan(self._rows)
        return np.asarray(self._masses @ np.nan_to_num(self._rows) / np.maximum(seen, _LEAST_MASS))

    @functools.cached_property
    def covariance(self) -> Array:
        """The covariance of the rows, with each gap taken to lie at the centre."""
        offsets = np.nan_to_num(self._rows - self.centre)
        scatter = (offsets.T * self._masses) @ offsets
        return np.asarray(scatter / self.size + _RIDGE * np.eye(len(scatter)))

    @functools.cached_property
    def flatness(self) -> float:
        """The share by which Mardia's kurtosis falls short of a normal sample's, or below 0."""
        d = len(self.centre)
        n = self.size
        if d == 0 or n <= d + 1:
            return 0.0
        offsets = np.nan_to_num(self._rows - self.centre)
        squares = np.sum(offsets @ np.linalg.inv(self.covariance) * offsets, axis=1)
        mean_square = np.average(squares, weights=self._masses)
        if mean_square == 0:
            return 0.0
        kurtosis = np.average(squares**2, weights=self._masses) / mean_square**2
        if_normal = (d + 2) / d * (n - 1) / (n + 1)
        return float(1 - kurtosis / if_normal)

    def unlikeness(self, other: "Shape") -> float:
        """Return the Bhattacharyya distance that two normal laws would have with one centre.

        What it would be by chance, for two samples of one law, is taken off.
        """
        pooled = (self.covariance + other.covariance) / 2
        log_own = np.linalg.slogdet(self.covariance)[1]
        log_other = np.linalg.slogdet(other.covariance)[1]
        distance = np.linalg.slogdet(pooled)[1] / 2 - (log_own + log_other) / 4
        d = len(pooled)
        by_chance = d * (d + 1) / 16 * (1 / self.size + 1 / other.size)
        return float(max(distance - by_chance, 0))


def distances_between(shapes: list[Shape]) -> Array:
    """Return the Mahalanobis distance between each two centres, under the pooled covariance."""
    sizes = np.array([shape.size for shape in shapes])
    covariances = np.array([shape.covariance for shape in shapes])
    pooled = np.tensordot(sizes / sizes.sum(), covariances, axes=1)
    centres = np.array([shape.centre for shape in shapes])
    whitened = np.linalg.solve(np.linalg.cholesky(pooled), centres.T).T
    return np.asarray(np.linalg.norm(whitened[:, None] - whitened, axis=2))
