"""Evenly spread numbers, from which a law gives the particles that stand for it."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.stats import qmc

from pymc_oas._types import Array

MOST_PARTICLES = 1024  # for one pair of a law and a point
SETS = 16  # of points. Laws take different ones, so that their errors average out
_AXES = 128  # after so many they are used again, with the next set of points
_MARGIN = 1e-9  # keeps the points off 0 and 1, whose normal scores are infinite


@functools.cache
def _points() -> Array:
    """Return Sobol's points, axis by point. Each run of a power of two is evenly spread."""
    sobol = qmc.Sobol(_AXES, seed=np.random.default_rng(0))
    points = np.ascontiguousarray(sobol.random(SETS * MOST_PARTICLES).T)
    return points.clip(_MARGIN, 1 - _MARGIN)


@functools.cache
def _normal_scores(axis: int) -> Array:
    """Return one axis of the points, as quantiles of the standard normal law."""
    return np.asarray(special.ndtri(_points()[axis]))


@dataclass
class Quasirandom:
    """A stand-in for a random generator. Each call gives a further axis, as pair by particle."""

    sets: Array  # which set of points each pair takes
    count: int  # of particles for each pair. A power of two
    axes_used: int = 0

    def _next(self, is_normal: bool) -> Array:
        rounds, axis = divmod(self.axes_used, _AXES)
        self.axes_used += 1
        numbers = _normal_scores(axis) if is_normal else _points()[axis]
        by_set = numbers.reshape(-1, self.count)
        return by_set[(self.sets + rounds) % SETS]

    def uniform(self) -> Array:
        """Return numbers between 0 and 1."""
        return self._next(is_normal=False)

    def normal(self) -> Array:
        """Return standard normal numbers."""
        return self._next(is_normal=True)
