"""How far each column is from normal, and whether that is by its shape or by several humps.

Every figure is a gain in log likelihood over the best normal law. All columns are fitted at once,
and may have gaps.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from pymc_oas._types import Array

_FEWEST_ROWS = 20  # from which a column's shape can be told
_OF_A_NORMAL = -np.log(2 * np.pi * math.e) / 2  # the mean log density of standardised values
_FAR = 3  # an outlier is so many times the range of the middle eight tenths beyond either end of it

# One hump, as a histogram.
_NARROWEST_BIN = 0.02  # in standard deviations, so that ties gain little
_BY_CHANCE = 1.2  # times the log of the rows: what a histogram gains on normal values

# Several humps, as a mixture.
_POINTS = 100  # quantiles, which stand for a column's values in the fit
_EM_STEPS = 60
_FIRST_CUTS = ((0.5,), (0.15,), (0.85,), (1 / 3, 2 / 3))  # shares of the rows, to start each fit
_PARAMETERS_OF_A_HUMP = 2  # its share and its mean
_THINNEST_HUMP = 0.1  # in standard deviations
_LEAST_SHARE = 0.05  # of the rows, in a hump that counts
_FEWEST_IN_A_HUMP = 6  # rows, for it to count
_GRID = np.linspace(0, 1, 41)  # where a dip is looked for, from the first hump to the last

_DOUBT = 3  # times what one hump gains beyond several, which counts against a column's promise
_LEAST_GAIN = 15.0  # of several humps, for a column to show groups beyond doubt
_LEAST_DIP = 0.4  # and the share by which the density must fall between them


def _bin_edges(n: int) -> Array:
    """Return ranks from 0 to n. Bins double in size from each end, up to twice the root of n."""
    largest = 2 * round(n**0.5)
    lower_tail = [0, *(2**power for power in range(1, largest.bit_length()))]
    upper_tail = [n - rank for rank in lower_tail]
    in_a_tail = lower_tail[-1]
    inner_bins = max(round((n - 2 * in_a_tail) / largest), 1)
    inner = np.linspace(in_a_tail, n - in_a_tail, inner_bins + 1).round().astype(int)
    return np.unique([*lower_tail, *inner, *upper_tail])


def _best_rising(counts: Array, widths: Array) -> Array:
    """Return, for the first 0, 1, ... bins, the log likelihood of the best rising histogram.

    Its last step is the densest run of bins that ends there. `widths` is bin by column.
    """
    rows = np.append(0, np.cumsum(counts))
    lengths = np.vstack([np.zeros(widths.shape[1]), np.cumsum(widths, axis=0)])
    columns = np.arange(widths.shape[1])
    best = np.zeros(lengths.shape)
    for end in range(1, len(rows)):
        densities = (rows[end] - rows[:end, None]) / (lengths[end] - lengths[:end])
        start = densities.argmax(axis=0)
        last_step = (rows[end] - rows[start]) * np.log(densities[start, columns] / rows[-1])
        best[end] = best[start, columns] + last_step
    return best


def _gain_of_one_hump(ranked: Array) -> Array:
    """Return the gain of the best histogram that rises and then falls, for each sorted column."""
    n = len(ranked)
    # An edge lies midway between two values, or as far beyond the last as the next is within.
    between = (ranked[1:] + ranked[:-1]) / 2
    places = np.vstack([2 * ranked[0] - between[0], between, 2 * ranked[-1] - between[-1]])
    edges = _bin_edges(n)
    counts = np.diff(edges)
    widths = np.maximum(np.diff(places[edges], axis=0), _NARROWEST_BIN)
    rising = _best_rising(counts, widths)
    falling = _best_rising(counts[::-1], widths[::-1])[::-1]
    fit = (rising + falling).max(axis=0)
    return np.asarray(fit - n * _OF_A_NORMAL - _BY_CHANCE * np.log(n))


@dataclass(frozen=True)
class _Humps:
    """Normal laws of one variance, mixed. Arrays are hump by column."""

    shares: Array
    means: Array
    variance: Array

    def log_terms(self, points: Array) -> Array:
        """Return each hump's share times its density, as hump by point by column."""
        squares = (points - self.means[:, None]) ** 2 / self.variance
        return np.asarray(
            np.log(self.shares[:, None]) - (squares + np.log(2 * np.pi * self.variance)) / 2
        )

    def dip(self, n: int) -> Array:
        """Return how far the density falls between two humps, as a share of the lower one."""
        least = max(_LEAST_SHARE, _FEWEST_IN_A_HUMP / n)
        counted = np.where(self.shares >= least, self.means, np.nan)
        first = np.nanmin(counted, axis=0)
        last = np.nanmax(counted, axis=0)
        points = first + _GRID[:, None] * (last - first)
        density = np.exp(self.log_terms(points)).sum(axis=0)
        peak_before = np.maximum.accumulate(density)
        peak_after = np.maximum.accumulate(density[::-1])[::-1]
        lower_peak = np.minimum(peak_before, peak_after)
        return np.asarray(1 - (density / lower_peak).min(axis=0))


def _fit_humps(points: Array, cuts: tuple[float, ...]) -> _Humps:
    """Return humps fitted by EM to sorted points, which are first parted at the shares `cuts`."""
    first_hump = np.searchsorted(cuts, (np.arange(len(points)) + 0.5) / len(points))
    is_member = first_hump == np.arange(len(cuts) + 1)[:, None]
    chances = is_member[:, :, None] * np.ones(points.shape[1])  # hump by point by column
    for _ in range(_EM_STEPS):
        sizes = chances.sum(axis=1) + 1e-9
        means = (chances * points).sum(axis=1) / sizes
        variance = np.mean(points**2, axis=0) - np.sum(sizes * means**2, axis=0) / len(points)
        humps = _Humps(sizes / len(points), means, np.maximum(variance, _THINNEST_HUMP**2))
        chances = special.softmax(humps.log_terms(points), axis=0)
    return humps


def _ranked(values: Array) -> tuple[Array, Array]:
    """Return the columns sorted and standardised, and the share of each that is there.

    The values of a column with gaps are stretched over all rows. The share is 0 for a column that
    is constant, or has too few values to tell its shape.
    """
    counts = np.sum(~np.isnan(values), axis=0)
    places = np.linspace(0, np.maximum(counts - 1, 0), len(values))
    ordered = np.nan_to_num(np.sort(values, axis=0))
    below = np.take_along_axis(ordered, np.floor(places).astype(int), axis=0)
    above = np.take_along_axis(ordered, np.ceil(places).astype(int), axis=0)
    ranked = below + (above - below) * (places % 1)
    spread = ranked.std(axis=0)
    can_tell = (counts >= _FEWEST_ROWS) & (spread > 0)
    ranked = (ranked - ranked.mean(axis=0)) / np.where(can_tell, spread, np.inf)
    return ranked, np.where(can_tell, counts / len(values), 0.0)


def without_outliers(values: Array) -> Array:
    """Return the columns with a gap for each far value, beside which no humps would show."""
    low, high = pd.DataFrame(values).quantile([0.1, 0.9]).to_numpy()
    reach = np.where(high > low, _FAR * (high - low), np.inf)
    return np.where((values < low - reach) | (values > high + reach), np.nan, values)


def gain_of_one_hump(values: Array) -> Array:
    """Return each column's gain under the best law with one hump, of any shape."""
    if len(values) < _FEWEST_ROWS:
        return np.zeros(values.shape[1])
    ranked, share = _ranked(values)
    return np.asarray(np.maximum(_gain_of_one_hump(ranked), 0) * share)


@dataclass(frozen=True)
class Shapes:
    """What each column shows by itself."""

    one_hump: Array  # the gain of the best law with one hump, of any shape
    several: Array  # that of two or three normal humps, less one for each further parameter
    dip: Array  # between those humps, from 0 to 1

    @property
    def with_groups(self) -> list[int]:
        """The columns that show groups beyond doubt, the clearest first."""
        gains_enough = self.several > np.maximum(self.one_hump, _LEAST_GAIN)
        shows_groups = gains_enough & (self.dip > _LEAST_DIP)
        clearest_first = np.argsort(-self.several, kind="stable").tolist()
        return [c for c in clearest_first if shows_groups[c]]

    @property
    def promise(self) -> Array:
        """A score for showing groups: the gain of several humps, unless one explains it."""
        return np.asarray(self.several - _DOUBT * np.maximum(self.one_hump - self.several, 0))


def shapes_of(values: Array) -> Shapes:
    """Return how well one hump, and several, fit each column of a matrix."""
    n, count = values.shape
    several = np.zeros(count)
    dip = np.zeros(count)
    if n < _FEWEST_ROWS:
        return Shapes(np.zeros(count), several, dip)
    ranked, share = _ranked(values)
    even_ranks = ((np.arange(_POINTS) + 0.5) * n / _POINTS).astype(int)
    points = ranked[even_ranks]
    for cuts in _FIRST_CUTS:
        humps = _fit_humps(points, cuts)
        fit = special.logsumexp(humps.log_terms(ranked), axis=0).sum(axis=0)
        gain = (fit - n * _OF_A_NORMAL) * share - _PARAMETERS_OF_A_HUMP * len(cuts)
        dip = np.where(gain > several, humps.dip(n), dip)
        several = np.maximum(gain, several)
    return Shapes(gain_of_one_hump(values), several, dip)
