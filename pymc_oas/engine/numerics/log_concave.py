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


class LogConcave(Struct):
    """An unnormalised density. A subclass adds its parameters."""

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
    """The mode, and `at` there. Newton's method, which doubles or bisects where that is slow."""
    low = -INF
    high = INF
    last = INF
    reach = 2.0
    for _ in range(_SEARCHES):
        value, slope, bend = density.at(x)
        step = slope / bend
        if bend > 0 and slope * step < 1e-9:
            return x, value, slope, bend
        low, high = (x, high) if slope > 0 else (low, x)
        if not (abs(step) < min(0.7 * last, reach) and low < x + step < high):
            step = (low + high) / 2 - x if high - low < INF else math.copysign(reach, slope)
            reach *= 2
        x = x + step
        last = abs(step)
    raise FloatingPointError(OUT_OF_RANGE)


@compiled
def _find_shoulder(
    density: LogConcave, mode: float, peak: float, offset: float
) -> tuple[float, float, float]:
    """A point on the side of `offset` where the log density is down by about 1. Also its slope."""
    near = 0.0
    far = INF
    for _ in range(_SEARCHES):
        value, slope, _bend = density.at(mode + offset)
        if 0.4 < peak - value < 2.5:
            return mode + offset, value, slope
        near, far = (offset, far) if peak - value <= 0.4 else (near, offset)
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
    density.left_height, density.right_height = left_value - density.top, right_value - density.top


@compiled
def draw_enclosed(density: LogConcave, rng: Random) -> float:
    """A draw by rejection from the envelope, which must be current."""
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
    """The log of the density's integral, by the trapezoid rule, to about 1e-12.

    Nodes thin out away from `knee`, so a long tail is cheap. The density may turn sharply only
    there and at its mode.
    """
    mode, peak, _, bend = _find_mode(density, knee)
    centre = math.asinh((mode - knee) / 2)
    step = min(0.05, 1 / (6 * math.cosh(centre) * math.sqrt(bend)))
    total = math.cosh(centre)
    for direction in (-step, step):
        for node in range(1, TRIES):
            shift = math.sinh(centre + node * direction)
            term = math.exp(density.at(knee + 2 * shift)[0] - peak) * math.hypot(1.0, shift)
            if not term > 1e-16 * total:
                break
            total += term
    return peak + math.log(2 * step * total)
