"""The density of a unit's rows, with its latent vector integrated out, under eight laws at once.

Under a law the vector is normal, and each row is a linear function of it plus normal noise. The
rows are taken in turn, as in a Kalman filter: a row's cells are appended to the vector, and then
conditioned away one by one. That needs no inverse, so a column may have no noise at all.

An interval is taken by its mean and variance (Mendell and Elston, 1974), which is close but not
exact. Only results meet intervals. The sampler hands over exact cells and gaps.
"""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.numerics.intervals import normal_interval
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, log_lanes
from pymc_oas.engine.runtime.lanes import LANES, Lanes, if_above, load, padded, splat, store, sum_of
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct

_TINY = 1e-300  # stands for a variance of 0, which cannot be divided by
_LEAST_PIVOT = 1e-12  # as a share of its variance. A smaller one is rounding error
_NARROW = 1.0  # standard deviations. Such an interval counts as its centre, with more noise


class Readings(Struct):
    """What is known of some units. A reading is one row, or the mean of several."""

    starts: Ints  # of each unit's readings, and the end of the last
    lower: Matrix  # reading by cell. A gap has NaN
    upper: Matrix
    counts: Floats  # of the rows in each
    # With covariates, a reading is one cell. With none, it has a cell for each entry of the vector.
    design: Matrix

    def __init__(
        self, starts: Array, lower: Array, upper: Array, design: Array | None = None
    ) -> None:
        super().__init__(starts=starts.astype(np.int64))
        self.set(lower=np.ascontiguousarray(lower), upper=np.ascontiguousarray(upper))
        self.counts = np.ones(len(lower))
        self.design = np.empty((0, 0)) if design is None else np.ascontiguousarray(design)


class Filter(Struct):
    """Some laws of a unit's vector, and the scratch to condition eight of them at once.

    Law j lies in lane j % LANES of group j // LANES. Matrices are held row after row.
    """

    size: int  # of the vector
    # The laws, by group.
    means: Matrix
    covariances: Matrix
    noises: Matrix  # the covariance of a row's cells given the vector
    # The law of the vector and, after it, of the cells at hand. Only the lower triangle is kept.
    mean: Floats
    joint: Matrix
    cells: Ints  # which those are
    moments: Matrix  # of one interval, by lane

    def __init__(self, size: int) -> None:
        super().__init__(size=size)
        self.mean = reserve(2 * size * LANES)
        self.joint = reserve((2 * size, 2 * size * LANES))
        self.cells = np.zeros(size, np.int64)
        self.moments = reserve((3, LANES))

    def make_room(self, laws: int) -> None:
        """Allow for so many laws."""
        groups = padded(laws) // LANES
        self.means = reserve((groups, self.size * LANES))
        self.covariances = reserve((groups, self.size**2 * LANES))
        self.noises = reserve((groups, self.size**2 * LANES))

    def hold(self, means: Array, covariances: Array, noises: Array) -> None:
        """Take some laws. The last is repeated to fill its group."""
        self.means = _in_lanes(means)
        self.covariances = _in_lanes(covariances)
        self.noises = _in_lanes(noises)


def _in_lanes(values: Array) -> Array:
    """Return a row for each group of laws, with their entries side by side in lanes."""
    laws = np.minimum(np.arange(padded(len(values))), len(values) - 1)
    filled = values[laws]
    by_group = filled.reshape(len(filled) // LANES, LANES, -1).swapaxes(1, 2)
    return np.array(by_group.reshape(len(by_group), -1), float, order="C")


@compiled
def _append_cells(work: Filter, readings: Readings, r: int, noise: Floats) -> int:
    """Append the cells of a table's reading that are no gaps, and return how many."""
    d = work.size
    cells = work.cells
    joint = work.joint
    lower, upper = readings.lower[r], readings.upper[r]
    count = 0
    # Intervals come first, and so are conditioned on last, when the most is known of them.
    for c in range(d):
        if lower[c] < upper[c]:
            cells[count] = c
            count += 1
    for c in range(d):
        if lower[c] == upper[c]:
            cells[count] = c
            count += 1
    share = 1 / readings.counts[r]
    for a in range(count):
        c = cells[a]
        row = joint[d + a]
        store(work.mean, (d + a) * LANES, load(work.mean, c * LANES))
        for other in range(d):
            store(row, other * LANES, load(joint[max(c, other)], min(c, other) * LANES))
        for b in range(a + 1):
            own_noise = share * load(noise, (c * d + cells[b]) * LANES)
            store(row, (d + b) * LANES, load(row, cells[b] * LANES) + own_noise)
    return count


@inline
def _append_response(work: Filter, readings: Readings, r: int, noise: Floats) -> int:
    """Append the one cell of a regression's reading, unless it is a gap. Return how many."""
    if math.isnan(readings.lower[r, 0]):
        return 0
    d = work.size
    x = readings.design[r]
    joint = work.joint
    mean = splat(0.0)
    variance = load(noise, 0)
    for c in range(d):
        covariance = splat(0.0)
        for other in range(d):
            covariance += x[other] * load(joint[max(c, other)], min(c, other) * LANES)
        store(joint[d], c * LANES, covariance)
        mean += x[c] * load(work.mean, c * LANES)
        variance += x[c] * covariance
    store(work.mean, d * LANES, mean)
    store(joint[d], d * LANES, variance)
    work.cells[0] = 0
    return 1


@compiled
def _take_interval(work: Filter, last: int, lower: float, upper: float) -> None:
    """Write in `moments` the last cell's log probability of an interval, its pull and its gain.

    Another entry's mean moves by the pull times its covariance with the cell. The gain is the
    precision that is won.
    """
    moments = work.moments
    for lane in range(LANES):
        mean = work.mean[last * LANES + lane]
        spread = math.sqrt(max(work.joint[last, last * LANES + lane], _TINY))
        low, high = (lower - mean) / spread, (upper - mean) / spread
        log_chance, z, z_variance = normal_interval(low, high)
        moments[0, lane] = log_chance
        moments[1, lane] = z / spread
        moments[2, lane] = (1 - z_variance) / spread**2


@inline
def _condition(work: Filter, first: int, last: int, lower: float, upper: float) -> Lanes:
    """Return the last cell's log density or log probability, and condition others on that cell.

    Only entries from `first` on are kept current.
    """
    mean = work.mean
    joint = work.joint
    with_last = work.joint[last]
    variance = load(with_last, last * LANES)
    width = upper - lower
    is_wide = False  # under any of the laws
    if width > 0:
        wide_lanes = if_above(variance, (width / _NARROW) ** 2, 0.0, splat(1.0))
        is_wide = sum_of(wide_lanes) > 0
    if is_wide:
        _take_interval(work, last, lower, upper)
        log_density = load(work.moments[0], 0)
        pull = load(work.moments[1], 0)
        gain = load(work.moments[2], 0)
    else:
        # The cell counts as its centre, with the variance of a uniform law over its width.
        variance = if_above(variance, _TINY, variance, _TINY) + width * width / 12
        residual = (lower + width / 2) - load(mean, last * LANES)
        gain = 1 / variance
        pull = residual * gain
        constant = (math.log(width) if width > 0 else 0.0) - HALF_LOG_TWO_PI
        log_density = constant - 0.5 * (residual * pull + log_lanes(variance))
    for r in range(first, last):
        covariance = load(with_last, r * LANES)
        row = joint[r]
        store(mean, r * LANES, load(mean, r * LANES) + covariance * pull)
        slope = covariance * gain
        for c in range(first, r + 1):
            store(row, c * LANES, load(row, c * LANES) - slope * load(with_last, c * LANES))
    return log_density


@compiled
def weigh_unit(work: Filter, readings: Readings, unit: int, group: int, keeps: bool) -> Lanes:
    """Return the log density of a unit's readings under a group of laws.

    If it `keeps`, `mean` and `joint` then begin with the vector's law given the readings.
    """
    d = work.size
    noise = work.noises[group]
    for r in range(d):
        store(work.mean, r * LANES, load(work.means[group], r * LANES))
        for c in range(r + 1):
            store(work.joint[r], c * LANES, load(work.covariances[group], (r * d + c) * LANES))
    total = splat(0.0)
    end = readings.starts[unit + 1]
    for r in range(readings.starts[unit], end):
        if len(readings.design):
            count = _append_response(work, readings, r, noise)
        else:
            count = _append_cells(work, readings, r, noise)
        needs_vector = keeps or r < end - 1
        first = 0 if needs_vector else d
        for a in range(count - 1, -1, -1):
            c = work.cells[a]
            total += _condition(work, first, d + a, readings.lower[r, c], readings.upper[r, c])
    return total


@entry
def _weigh_all(work: Filter, readings: Readings, out: Matrix) -> None:
    """Write the log density of each unit's readings, as unit by law. The laws are `padded`."""
    for group in range(len(work.means)):
        for unit in range(len(out)):
            store(out[unit], group * LANES, weigh_unit(work, readings, unit, group, False))


@entry
def _condition_each(work: Filter, readings: Readings, means: Matrix, covariances: Matrix) -> None:
    """Write the moments of each unit's vector given its readings. Unit j has law j."""
    d = work.size
    for unit in range(len(means)):
        weigh_unit(work, readings, unit, unit // LANES, True)
        lane = unit % LANES
        for r in range(d):
            means[unit, r] = work.mean[r * LANES + lane]
            for c in range(d):
                covariances[unit, r * d + c] = work.joint[max(r, c), min(r, c) * LANES + lane]


def log_densities(readings: Readings, means: Array, covariances: Array, noises: Array) -> Array:
    """Return the log density of each unit's readings under each law, as law by unit.

    A law has the vector's mean and covariance, and the covariance of a row's cells given that.
    """
    work = Filter(means.shape[1])
    work.hold(means, covariances, noises)
    out = np.empty((len(readings.starts) - 1, padded(len(means))))
    _weigh_all(work, readings, out)
    by_unit = np.where(np.isnan(out), -INF, out)[:, : len(means)]
    return np.ascontiguousarray(by_unit.T)


def draw_vectors(
    readings: Readings, means: Array, covariances: Array, noises: Array, rng: np.random.Generator
) -> Array:
    """Return a draw of each unit's vector given its readings. There is one law for each unit."""
    count, d = means.shape
    work = Filter(d)
    work.hold(means, covariances, noises)
    given_means = np.empty((count, d))
    given_covariances = np.empty((count, d * d))
    _condition_each(work, readings, given_means, given_covariances)
    return given_means + normal_offsets(given_covariances.reshape(count, d, d), rng)


def normal_offsets(covariances: Array, rng: np.random.Generator) -> Array:
    """Return a normal draw about 0 for each covariance. They may be singular."""
    left = np.array(covariances, float)  # given the columns that have been drawn
    offsets = np.zeros(left.shape[:2])
    least = _LEAST_PIVOT * np.abs(np.diagonal(covariances, 0, 1, 2))
    for c in range(left.shape[1]):
        pivots = left[:, c, c]
        # A column with no variance left gets an infinite root, and so adds nothing.
        roots = np.sqrt(np.where(pivots > least[:, c], pivots, np.inf))
        slopes = left[:, c, c:] / roots[:, None]
        offsets[:, c:] += slopes * rng.standard_normal((len(left), 1))
        left[:, c:, c:] -= slopes[:, :, None] * slopes[:, None]
    return offsets
