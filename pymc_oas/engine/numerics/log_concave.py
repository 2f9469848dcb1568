"""Exact draws from a log-concave density on the line, and its integral."""

import math
from collections.abc import Callable

from pymc_oas.engine.numerics.draws import Random, uniform
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Struct

# Rejection takes a few tries, unless its inputs have overflowed. Then it stops with an error.
TRIES = 10_000_000
OUT_OF_RANGE = (
    "The prior's hyperparameters are too extreme for floating point. Choose a more moderate "
    "`concentration` or `discount`, or narrow their hyperpriors."
)
_SEARCHES = 2200  # enough to double, or halve, across the range of a float

_MODE_TOLERANCE = 1e-9  # twice what the log density could still gain by Newton's step
_SLOW_SHRINKAGE = 0.7  # Newton's steps are too slow unless each is under this share of the last
# A shoulder lies where the log density is down from its peak by an amount between these.
_LEAST_FALL, _MOST_FALL = 0.4, 2.5

# The trapezoid rule.
_LONGEST_STEP = 0.05
_NEGLIGIBLE = 1e-16  # a term's share of the sum, at which a tail ends


class LogConcave(Struct):
    """An unnormalised log-concave density, and its envelope. A subclass adds its parameters."""

    # The log density, its slope, and minus its second derivative.
    at: Callable[[float], tuple[float, float, float]]
    # The envelope: flat between two points, and their tangents beyond. Heights are from `top`.
    top: float
    left: float
    left_height: float
    left_slope: float
    right: float
    right_height: float
    right_slope: float


@compiled
def _find_mode(density: LogConcave, x: float) -> tuple[float, float, float, float]:
    """Return the mode, searched for from x, and the three values of `at` there.

    It is Newton's method. Where that is slow, it bisects the bracket, or doubles its reach until
    there is one.
    """
    low, high = -INF, INF
    last_step = INF
    reach = 2.0
    for _ in range(_SEARCHES):
        value, slope, bend = density.at(x)
        step = slope / bend
        if bend > 0 and slope * step < _MODE_TOLERANCE:
            return x, value, slope, bend
        if slope > 0:
            low = x
        else:
            high = x
        longest = min(_SLOW_SHRINKAGE * last_step, reach)
        if not (abs(step) < longest and low < x + step < high):
            is_bracketed = high - low < INF
            step = (low + high) / 2 - x if is_bracketed else math.copysign(reach, slope)
            reach *= 2
        x += step
        last_step = abs(step)
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def _find_shoulder(
    density: LogConcave, mode: float, peak: float, offset: float
) -> tuple[float, float, float]:
    """Return a point where the log density is about 1 below its peak, and its value and slope.

    The search starts at `mode + offset`, and stays on that side of the mode.
    """
    near, far = 0.0, INF  # offsets that are known to be too near and too far
    for _ in range(_SEARCHES):
        value, slope, _bend = density.at(mode + offset)
        fall = peak - value
        if _LEAST_FALL < fall < _MOST_FALL:
            return mode + offset, value, slope
        if fall <= _LEAST_FALL:
            near = offset
        else:
            far = offset
        offset = 2 * offset if far == INF else (near + far) / 2
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def enclose(density: LogConcave, guess: float) -> None:
    """Fit the envelope. The guess of the mode affects only the time that takes."""
    mode, peak, slope, bend = _find_mode(density, guess)
    offset = math.sqrt(2 / bend)
    density.left, left_value, density.left_slope = _find_shoulder(density, mode, peak, -offset)
    density.right, right_value, density.right_slope = _find_shoulder(density, mode, peak, offset)
    # The tangent makes this a bound although the mode is inexact.
    density.top = peak + max(slope * (density.left - mode), slope * (density.right - mode))
    density.left_height = left_value - density.top
    density.right_height = right_value - density.top


@compiled
def draw_enclosed(density: LogConcave, rng: Random) -> float:
    """Return a draw from the density, by rejection from its envelope, which must be current."""
    # The envelope's masses: of its flat part, and of the tails below and above that.
    width = density.right - density.left
    below = math.exp(density.left_height) / density.left_slope
    above = math.exp(density.right_height) / -density.right_slope
    for _ in range(TRIES):
        place = uniform(rng) * (below + width + above) - below
        x = density.left + place
        height = 0.0
        if place < 0:
            fall = math.log(uniform(rng))
            x = density.left + fall / density.left_slope
            height = density.left_height + fall
        elif place > width:
            fall = math.log(uniform(rng))
            x = density.right + fall / density.right_slope
            height = density.right_height + fall
        if uniform(rng) < math.exp(density.at(x)[0] - density.top - height):
            return x
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def log_integral(density: LogConcave, knee: float) -> float:
    """Return the log of the density's integral, by the trapezoid rule, to about 1e-12.

    Nodes thin out away from `knee`, so a long tail is cheap. The density may turn sharply only
    there and at its mode.
    """
    mode, peak, _, bend = _find_mode(density, knee)
    # The nodes are evenly spaced in u, where x = knee + 2 sinh(u). One lies at the mode, and near
    # it there are at least three to a standard deviation.
    centre = math.asinh((mode - knee) / 2)
    step = min(_LONGEST_STEP, 1 / (6 * math.cosh(centre) * math.sqrt(bend)))
    total = math.cosh(centre)
    for direction in (-step, step):
        for node in range(1, TRIES):
            shift = math.sinh(centre + node * direction)
            term = math.exp(density.at(knee + 2 * shift)[0] - peak) * math.hypot(1.0, shift)
            if not term > _NEGLIGIBLE * total:
                break
            total += term
    return peak + math.log(2 * step * total)
