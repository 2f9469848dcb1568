"""Learning the inverse gamma base of the variances, with the atoms integrated out.

Each column's scale b0 / a0 is a floor plus an exponential variate. a0 moves with the scales held,
since the data say much more about them than about b0.
"""

import math

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.slicing import LogNormal, Slicer, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import log, log_rising
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Matrix

# The widths of the slices, in logarithms: a few standard deviations of each prior.
_SCALE_WIDTH = 3.0
_SHAPE_WIDTH = 4.0
_LEAST_EXCESS = 1e-12  # of a scale over its floor, as a share of that. Rounding may leave it none


class InverseGammas(interfaces.Kernel):
    """Base of the kernels whose sigma^2 is InverseGamma(a0, b0), with a b0 for each column."""

    lam0: float
    a0: float
    b0: Floats
    lam0_prior: LogNormal
    a0_prior: LogNormal
    learns_scale: bool
    floor: Floats  # of each column's scale
    mean_scale: Floats  # of what it has beyond that, under the prior
    slicer: Slicer

    def __init__(self, columns: int) -> None:
        super().__init__(lam0_prior=LogNormal(), a0_prior=LogNormal(), slicer=Slicer())
        self.b0 = np.zeros(columns)
        self.floor = np.zeros(columns)
        self.mean_scale = np.zeros(columns)


@compiled
def _log_fit(statistics: Matrix, squares: Matrix, c: int, a0: float, b0: float) -> float:
    """Return the terms of column c's log marginal likelihood that hold b0."""
    total = 0.0
    log_b0 = log(b0)
    for j in range(len(statistics)):
        total += a0 * log_b0 - (a0 + statistics[j, 0] / 2) * log(b0 + squares[j, c] / 2)
    return total


@compiled
def _scale_target(
    kernel: InverseGammas, statistics: Matrix, squares: Matrix, c: int, u: float
) -> float:
    """Set column c's scale to its floor plus e^u, and return the log posterior density of u."""
    kernel.b0[c] = kernel.a0 * (kernel.floor[c] + math.exp(u))
    fit = _log_fit(statistics, squares, c, kernel.a0, kernel.b0[c])
    return fit + u - math.exp(u) / kernel.mean_scale[c]


@compiled
def _shape_target(kernel: InverseGammas, statistics: Matrix, squares: Matrix, u: float) -> float:
    """Return the log posterior density of u, where a0 is its least value plus e^u."""
    a0 = kernel.a0_prior.least + math.exp(u)
    total = log_density_of(kernel.a0_prior, u)
    growth = a0 / kernel.a0 if kernel.learns_scale else 1.0
    for c in range(len(kernel.b0)):
        total += _log_fit(statistics, squares, c, a0, growth * kernel.b0[c])
    for j in range(len(statistics)):
        total += len(kernel.b0) * log_rising(a0, statistics[j, 0] / 2)
    return total


@compiled
def learn_variances(
    kernel: InverseGammas, rng: Random, statistics: Matrix, squares: Matrix
) -> None:
    """Update b0 and a0. `squares` is cluster by column: twice what the rows add to b0."""
    slicer = kernel.slicer
    if kernel.learns_scale:
        for c in range(len(kernel.b0)):
            excess = kernel.b0[c] / kernel.a0 - kernel.floor[c]
            u = math.log(max(excess, _LEAST_EXCESS * kernel.floor[c]))
            begin(slicer, rng, u, _SCALE_WIDTH, _scale_target(kernel, statistics, squares, c, u))
            while rejects(slicer, rng, _scale_target(kernel, statistics, squares, c, slicer.x)):
                pass
    if kernel.a0_prior.spread:
        u = math.log(kernel.a0 - kernel.a0_prior.least)
        begin(slicer, rng, u, _SHAPE_WIDTH, _shape_target(kernel, statistics, squares, u))
        while rejects(slicer, rng, _shape_target(kernel, statistics, squares, slicer.x)):
            pass
        a0 = kernel.a0_prior.least + math.exp(slicer.x)
        if kernel.learns_scale:
            for c in range(len(kernel.b0)):
                kernel.b0[c] *= a0 / kernel.a0
        kernel.a0 = a0
