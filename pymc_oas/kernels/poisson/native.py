"""The compiled Poisson-gamma model."""

import math

import numpy as np

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, gamma, poisson
from pymc_oas.engine.numerics.slicing import LogNormal, Slicer, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import INF, copy, log_rising
from pymc_oas.engine.runtime.native import compiled, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix

_SLICE_WIDTH = 4.0  # of the slice sampler's first interval for the log of a hyperparameter


class Poissons(interfaces.Kernel):
    """Independent Poisson columns, each with a mean per exposure, mu, that is Gamma(a0, b0).

    A row is its counts, then their exposures, then the part of its log likelihood free of mu. The
    statistics are the number of rows, then their sums.
    """

    a0: Floats
    b0: Floats
    a0_prior: LogNormal
    rate_prior: LogNormal  # of b0 / a0, over `typical_rate`
    typical_rate: Floats
    slicer: Slicer

    def __init__(self, columns: int) -> None:
        super().__init__(a0_prior=LogNormal(), rate_prior=LogNormal(), slicer=Slicer())
        self.set(a0=np.ones(columns), b0=np.ones(columns), typical_rate=np.ones(columns))
        self.make_conjugate(2 * columns + 1, atom_size=columns, statistics_size=2 + 2 * columns)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}


@vectorised
def _log_likelihood(kernel: Poissons, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    columns = len(kernel.a0)
    copy(block[2 * columns][: len(out)], out)
    for c in range(columns):
        mu = atom[c]
        log_mu = math.log(atom[c])
        y = block[c]
        exposure = block[columns + c]
        for b in range(len(out)):
            out[b] += (y[b] * log_mu - mu * exposure[b]) if y[b] >= 0 else 0.0  # a gap is NaN


@compiled
def _log_observed(kernel: Poissons, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    for j in range(len(atoms)):
        _log_likelihood(kernel, atoms[j], block, out[j][:size])


@compiled
def _accumulate(kernel: Poissons, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    for b in range(len(labels)):
        target = statistics[labels[b]]
        target[0] += 1
        for c in range(len(block)):
            target[1 + c] += block[c, b]


@inline
def _posterior(kernel: Poissons, statistics: Floats, c: int) -> tuple[float, float]:
    """Return the shape and the rate of the gamma posterior of mu, in column c."""
    shape = kernel.a0[c] + statistics[1 + c]
    rate = kernel.b0[c] + statistics[1 + len(kernel.a0) + c]
    return shape, rate


@compiled
def _draw_atom(kernel: Poissons, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    for c in range(len(kernel.a0)):
        shape, rate = _posterior(kernel, statistics, c)
        atom[c] = gamma(rng, shape) / rate


@compiled
def _log_column_marginal(kernel: Poissons, statistics: Floats, c: int) -> float:
    """Return the log marginal likelihood of column c, less the part that is free of mu."""
    total = statistics[1 + c]
    exposure = statistics[1 + len(kernel.a0) + c]
    shrinkage = kernel.a0[c] * math.log1p(exposure / kernel.b0[c])
    return log_rising(kernel.a0[c], total) - shrinkage - total * math.log(kernel.b0[c] + exposure)


@compiled
def _log_marginal(kernel: Poissons, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    total = statistics[1 + 2 * len(kernel.a0)]
    for c in range(len(kernel.a0)):
        total += _log_column_marginal(kernel, statistics, c)
    return total


@compiled
def _log_predictive(kernel: Poissons, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Put each row's log predictive density in `out`: a negative binomial in each column."""
    columns = len(kernel.a0)
    copy(block[2 * columns][: len(out)], out)
    for c in range(columns):
        shape, rate = _posterior(kernel, statistics, c)
        exposure = math.nan
        constant = 0.0
        slope = 0.0
        for b in range(len(out)):
            if block[columns + c, b] != exposure:  # often all are 1
                exposure = block[columns + c, b]
                constant = -shape * math.log1p(exposure / rate)
                slope = math.log(rate + exposure)
            out[b] += constant + log_rising(shape, block[c, b]) - block[c, b] * slope


@compiled
def _complete(
    kernel: Poissons,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Draw the missing counts.

    The last entry of a row stays as it is. It is the same for every cluster, so it cancels.
    """
    columns = len(kernel.a0)
    for i in range(len(labels)):
        for c in range(columns):
            if upper[i, c] == INF:
                rows[i, c] = poisson(rng, atoms[labels[i], c] * rows[i, columns + c])


@compiled
def _target(kernel: Poissons, statistics: Matrix, c: int, of_shape: bool, u: float) -> float:
    """Set a hyperparameter of column c from u, and return its log posterior, up to a constant.

    With `of_shape`, u is log a0. Otherwise it is the log of b0 / a0 over `typical_rate`.
    """
    if of_shape:
        a0 = math.exp(u)
        if kernel.rate_prior.spread:  # b0 is learned too, so the base's mean is held
            kernel.b0[c] *= a0 / kernel.a0[c]
        kernel.a0[c] = a0
        total = log_density_of(kernel.a0_prior, u)
    else:
        kernel.b0[c] = kernel.a0[c] * kernel.typical_rate[c] * math.exp(u)
        total = log_density_of(kernel.rate_prior, u)
    for j in range(len(statistics)):
        total += _log_column_marginal(kernel, statistics[j], c)
    return total


@compiled
def _learn(kernel: Poissons, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    slicer = kernel.slicer
    for c in range(len(kernel.a0)):
        for of_shape in (False, True):
            prior = kernel.a0_prior if of_shape else kernel.rate_prior
            if not prior.spread:  # it is not learned
                continue
            if of_shape:
                u = math.log(kernel.a0[c])
            else:
                u = math.log(kernel.b0[c] / kernel.a0[c] / kernel.typical_rate[c])
            begin(slicer, rng, u, _SLICE_WIDTH, _target(kernel, statistics, c, of_shape, u))
            while rejects(slicer, rng, _target(kernel, statistics, c, of_shape, slicer.x)):
                pass
