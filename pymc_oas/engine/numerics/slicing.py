"""Slice sampling of one number (Neal, 2003), for the hyperparameters that are learned.

The caller evaluates the target, so it needs no callback:

    begin(slicer, rng, x, width, target(x))
    while rejects(slicer, rng, target(slicer.x)):
        pass

The last point evaluated is the one accepted, so the target may leave its results in place.
"""

import math

from pymc_oas.engine.numerics.draws import Random, uniform
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Struct

_MOST_TRIES = 100  # by then the interval has shrunk to the current value


class Slicer(Struct):
    """An interval that shrinks toward the current value."""

    x: float  # the point to try next
    origin: float  # the current value
    low: float
    high: float
    level: float  # the slice is where the log density is above this
    tries: int


@compiled
def begin(slicer: Slicer, rng: Random, x: float, width: float, log_density: float) -> None:
    """Draw a slice under x, which has this log density, and a first point to try.

    The width of the first interval must not depend on x.
    """
    slicer.origin = x
    slicer.level = log_density + math.log(uniform(rng))
    slicer.tries = 0
    slicer.low = x - width * uniform(rng)
    slicer.high = slicer.low + width
    slicer.x = slicer.low + width * uniform(rng)


@compiled
def rejects(slicer: Slicer, rng: Random, log_density: float) -> bool:
    """Return whether `slicer.x`, with this log density, is outside the slice.

    If it is, shrink the interval and choose another point.
    """
    if log_density > slicer.level or slicer.tries == _MOST_TRIES:
        return False
    if slicer.x < slicer.origin:
        slicer.low = slicer.x
    else:
        slicer.high = slicer.x
    slicer.tries += 1
    slicer.x = slicer.low + (slicer.high - slicer.low) * uniform(rng)
    if slicer.tries == _MOST_TRIES:
        slicer.x = slicer.origin
    return True


class LogNormal(Struct):
    """The hyperprior of `least` + e^u, for a normal u. With a spread of 0, it is not learned."""

    least: float
    centre: float
    spread: float


@inline
def log_density_of(prior: LogNormal, u: float) -> float:
    """Return the hyperprior's log density of u, up to a constant."""
    z = (u - prior.centre) / prior.spread
    return -z * z / 2
