"""The distribution function and the quantiles of many mixtures of one number."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymc_oas.engine.numerics.special import INF, log_lanes
from pymc_oas.engine.numerics.tails import (
    is_any_above,
    larger,
    log_student_constant,
    normal_below,
    size_of,
    smaller,
    student_below,
)
from pymc_oas.engine.runtime.lanes import LANES, Lanes, if_above, load, padded, splat, store
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Ints, Matrix, Struct

TOLERANCE = 1e-10  # of a quantile's level, as a share of the smaller tail
RESOLUTION = 1e-15  # of the quantile itself, relative to its size
_ERROR_OF_A_TERM = 1e-12  # as a share of its mixture's mass below the value
_LEAST_ERROR = 1e-15  # a float can hold a term no better
MOST_STEPS = 2200  # enough to double a step up to the largest float, and to halve it again
TINY = 1e-300  # stands for 0 in a divisor or a logarithm

Numbers = NDArray[np.float64]  # of any shape and layout, unlike the arrays of compiled code


def _in_whole_lanes(values: Numbers, shape: tuple[int, ...]) -> Matrix:
    """Return the values in this shape, with their last column repeated to fill the lanes."""
    full = values if np.shape(values) == shape else np.broadcast_to(values, shape)
    spare = padded(shape[1]) - shape[1]
    if spare > 0:
        full = np.pad(full, ((0, 0), (0, spare)), mode="edge")
    return np.require(full, float, ["C", "W"])


class Terms(Struct):
    """Weighted laws, as law by point."""

    weights: Matrix
    locations: Matrix
    spreads: Matrix

    def __init__(self, weights: Numbers, locations: Numbers, spreads: Numbers) -> None:
        super().__init__(
            weights=_in_whole_lanes(weights, weights.shape),
            locations=_in_whole_lanes(locations, weights.shape),
            spreads=_in_whole_lanes(spreads, weights.shape),
        )


class Mixtures(Struct):
    """A mixture for each draw and point, of some normal terms and one of Student's t law."""

    points: int  # how many there are, before they are padded to whole lanes
    starts: Ints  # of each draw's normal terms, and the end of the last
    normals: Terms
    students: Terms
    dfs: Matrix

    def __init__(self, sizes: Ints, normals: Terms, students: Terms, dfs: Numbers) -> None:
        """Take `sizes[t]` normal terms and one Student term for draw t. `dfs` is draw by point."""
        super().__init__(normals=normals, students=students)
        self.starts = np.append(0, np.cumsum(sizes))
        self.points = dfs.shape[1]
        self.dfs = _in_whole_lanes(dfs, dfs.shape)

    def cdf(self, values: Numbers) -> Numbers:
        """Return the mass below these values, which broadcast against draw by point."""
        out = np.empty(self.dfs.shape)
        _write_masses(self, _in_whole_lanes(values, (len(out), self.points)), out)
        return out[:, : self.points]

    def quantile(self, level: float) -> Numbers:
        """Return the values with this mass below them, as draw by point."""
        # Only a small tail can be held to many digits. An upper one is the mirror's lower one.
        sign = 1.0 if level <= 0.5 else -1.0
        tail = min(level, 1 - level)
        out = np.empty(self.dfs.shape)
        _write_quantiles(self, sign, tail, float(special.ndtri(tail)), out)
        return sign * out[:, : self.points]


@compiled
def _mass_and_density(
    mixtures: Mixtures, draw: int, at: int, sign: float, log_constant: Lanes, values: Lanes
) -> tuple[Lanes, Lanes]:
    """Return the masses of eight mixtures below their values, and their densities there.

    They are one draw's, at the points from `at` on, and are mirrored if the sign is -1.
    `log_constant` is the `log_student_constant` of their degrees of freedom.
    """
    normals = mixtures.normals
    mass = splat(0.0)
    density = splat(0.0)
    for j in range(mixtures.starts[draw], mixtures.starts[draw + 1]):
        weight = load(normals.weights[j], at)
        if is_any_above(weight, splat(0.0)):
            inverse = 1 / load(normals.spreads[j], at)
            z = (values - sign * load(normals.locations[j], at)) * inverse
            below, height = normal_below(z)
            # A term with no weight must add 0, even if its law is NaN.
            mass += if_above(weight, 0.0, weight * below, 0.0)
            density += if_above(weight, 0.0, weight * height * inverse, 0.0)
    students = mixtures.students
    weight = load(students.weights[draw], at)
    inverse = 1 / load(students.spreads[draw], at)
    z = (values - sign * load(students.locations[draw], at)) * inverse
    # This term is slow, and mostly weighs so little that a few digits will do.
    error = larger(_ERROR_OF_A_TERM * mass / (weight + TINY), splat(_LEAST_ERROR))
    below, height = student_below(z, load(mixtures.dfs[draw], at), log_constant, error)
    mass += if_above(weight, 0.0, weight * below, 0.0)
    density += if_above(weight, 0.0, weight * height * inverse, 0.0)
    return mass, density


@entry
def _write_masses(mixtures: Mixtures, values: Matrix, out: Matrix) -> None:
    """Fill `out`, draw by point, with each mixture's mass below its own value."""
    for draw in range(len(out)):
        for at in range(0, out.shape[1], LANES):
            log_constant = log_student_constant(load(mixtures.dfs[draw], at))
            own = load(values[draw], at)
            mass = _mass_and_density(mixtures, draw, at, 1.0, log_constant, own)[0]
            store(out[draw], at, smaller(mass, splat(1.0)))


@compiled
def _weighted_sums(terms: Terms, first: int, end: int, at: int) -> tuple[Lanes, Lanes]:
    """Return the weighted sums of the locations and of the spreads of terms `first` to `end`."""
    location = splat(0.0)
    spread = splat(0.0)
    for j in range(first, end):
        weight = load(terms.weights[j], at)
        location += if_above(weight, 0.0, weight * load(terms.locations[j], at), 0.0)
        spread += if_above(weight, 0.0, weight * load(terms.spreads[j], at), 0.0)
    return location, spread


@inline
def _next_value(value: Lanes, step: Lanes, reach: Lanes, low: Lanes, high: Lanes) -> Lanes:
    """Return the value after a step of at most `reach`, or the bracket's middle if it leaves it."""
    trial = value + smaller(larger(step, 0.0 - reach), reach)
    room = smaller(trial - low, high - trial)  # positive within the bracket
    return if_above(room, 0.0, trial, 0.5 * (low + high))


@compiled
def _solve(mixtures: Mixtures, draw: int, at: int, sign: float, level: float, z: float) -> Lanes:
    """Return the quantiles of eight mixtures, by Newton's method on the logarithm of the mass.

    z is the normal law's quantile. Each value that is tried becomes an end of a bracket.
    """
    # Start at the quantile of a normal law with the terms' mean location and mean spread.
    first, end = mixtures.starts[draw], mixtures.starts[draw + 1]
    normal_location, normal_spread = _weighted_sums(mixtures.normals, first, end, at)
    student_location, student_spread = _weighted_sums(mixtures.students, draw, draw + 1, at)
    spread = normal_spread + student_spread
    value = sign * (normal_location + student_location) + z * spread
    log_constant = log_student_constant(load(mixtures.dfs[draw], at))
    low, high = splat(-INF), splat(INF)
    reach = spread
    for _ in range(MOST_STEPS):
        mass, density = _mass_and_density(mixtures, draw, at, sign, log_constant, value)
        mass = larger(mass, splat(TINY))
        excess = log_lanes(mass) - math.log(level)
        low = if_above(excess, 0.0, low, value)
        high = if_above(excess, 0.0, value, high)
        step = 0.0 - excess * mass / larger(density, splat(TINY))
        # A lane is done once its level is met, or once floats are too coarse to come nearer.
        least_step = RESOLUTION * (size_of(value) + spread)
        room = smaller(size_of(step), high - low) - least_step
        work_left = smaller(size_of(excess) - TOLERANCE, room)
        if not is_any_above(work_left, splat(0.0)):
            break
        # Within a bracket, a long step is worse than halving it.
        reach = smaller(2 * reach + least_step, 0.5 * (high - low))
        value = if_above(work_left, 0.0, _next_value(value, step, reach, low, high), value)
    return value


@entry
def _write_quantiles(mixtures: Mixtures, sign: float, level: float, z: float, out: Matrix) -> None:
    """Fill `out`, draw by point, with each mixture's quantile, as `_solve` finds it."""
    for draw in range(len(out)):
        for at in range(0, out.shape[1], LANES):
            store(out[draw], at, _solve(mixtures, draw, at, sign, level, z))
