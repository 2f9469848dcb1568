"""The spread of a unit's rows about their own line or levels, which all units share.

Its covariance is inverse Wishart, or has independent inverse gamma variances. Each pivot, a
column's variance given those before it, is kept above a floor. Without one, rounded columns that
rise together, as age and year do, would let it shrink without end.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_oas._types import Array, Values
from pymc_oas.engine.numerics.draws import Random, gamma_below, normal
from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, gram, invert, square
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, fill
from pymc_oas.engine.runtime.lanes import LANES, load, padded, store
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Matrix, Struct
from pymc_oas.inputs.hyperpriors import NumericHyperprior
from pymc_oas.kernels.normal.bound import as_square
from pymc_oas.kernels.normal.wishart_learning import AT_THE_FLOOR

DEGREES = 2.0  # of a table's prior, for one column. A full covariance has one more for each other


class Within(Struct):
    """The covariance, its prior, and what the rows say of it whatever their units' vectors are."""

    covariance: Matrix
    is_full: bool
    degrees: float
    prior_scales: Floats
    floors: Floats
    # The rows that went into a reading, about that reading: their products, and their degrees.
    scatter: Matrix
    free_rows: float
    # Scratch.
    total: Matrix
    factor: Matrix
    residual: Floats

    def __init__(self, size: int, is_full: bool) -> None:
        super().__init__(covariance=square(size), is_full=is_full)
        self.set(prior_scales=np.zeros(size), floors=np.zeros(size))
        self.scatter = square(size)
        self.set(total=square(size), factor=square(size), residual=np.zeros(padded(size)))

    def configure(self, covariance: Array) -> None:
        """Set the covariance."""
        self.read()[:] = as_square("The spread within units", covariance, len(covariance))

    def read(self) -> Array:
        """Return a view of the covariance, without its padding."""
        return self.covariance[:, : len(self.covariance)]


@inline
def add_products(within: Within, weight: float, products: Matrix) -> None:
    """Add to a matrix the outer product of `residual` with itself, times a weight."""
    residual = within.residual
    for r in range(len(products)):
        row = products[r]
        factor = weight * residual[r]
        for at in range(0, len(row), LANES):
            store(row, at, load(row, at) + factor * load(residual, at))


@compiled
def log_density_of_scatter(within: Within) -> float:
    """Return the part of the rows' log likelihood that their readings leave out."""
    d = len(within.floors)
    precision = within.total
    copy_matrix(within.covariance, precision)
    half_log_determinant = invert(precision, within.factor)
    total = -within.free_rows * (half_log_determinant + d * HALF_LOG_TWO_PI)
    for r in range(d):
        for c in range(d):
            total -= precision[r, c] * within.scatter[r, c] / 2
    return total


@inline
def _draw_root(within: Within, rng: Random, r: int, degrees: float, scale: float) -> float:
    """Draw the root of a chi-square so small that `scale` over it is above pivot r's floor."""
    ceiling = scale / (2 * within.floors[r]) if within.floors[r] > 0 else math.inf
    return math.sqrt(2 * gamma_below(rng, degrees / 2, ceiling))


@compiled
def draw_covariance(within: Within, rng: Random, rows: float) -> None:
    """Draw the covariance, given the products of so many rows' residuals in `total`."""
    d = len(within.floors)
    factor = within.total
    degrees = within.degrees + rows
    for r in range(d):
        factor[r, r] += within.prior_scales[r]
    if not within.is_full:
        for r in range(d):
            root = _draw_root(within, rng, r, degrees, factor[r, r])
            within.covariance[r, r] = factor[r, r] / root**2
        return
    # Bartlett's decomposition has independent pivots, so floors are easy.
    cholesky(factor)
    for r in range(d - 1, -1, -1):
        root = _draw_root(within, rng, r, degrees - d + r + 1, factor[r, r] ** 2)
        for later in range(r + 1, d):
            noise = normal(rng)
            for c in range(later, d):
                factor[r, c] += noise * factor[later, c]
        for c in range(r, d):
            factor[r, c] /= root
    gram(factor, within.covariance, False)


@inline
def clear(matrix: Matrix) -> None:
    """Set all entries to 0."""
    for r in range(len(matrix)):
        fill(matrix[r], 0.0)


def degrees_of(size: int, is_full: bool) -> float:
    """Return the degrees of freedom of a table's prior, for so many columns that vary."""
    return DEGREES + size - 1 if is_full else DEGREES


@dataclass(frozen=True)
class WithinPrior(NumericHyperprior):
    """The prior of the spread within a table's units.

    With two dims the value is a covariance. With one, it is the standard deviations.
    """

    @property
    def needs(self) -> tuple[str, ...]:
        return "within_scale", "within_floor"

    @property
    def _is_full(self) -> bool:
        return len(self.shape) == 2

    def _pivot_laws(self, values: Values) -> tuple[Array, Array]:
        """Return the shape of each pivot's gamma variate, and the chance that its floor is met."""
        size = self.shape[0]
        earlier_columns = np.arange(size) if self._is_full else np.zeros(size)
        shapes = (DEGREES + earlier_columns) / 2
        ceilings = values["within_scale"] / (2 * values["within_floor"])
        return shapes, special.gammainc(shapes, ceilings)

    def typical(self, values: Values) -> Array:
        variances = np.maximum(values["within_scale"], values["within_floor"]) * DEGREES
        return np.diag(variances) if self._is_full else np.sqrt(variances)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        shapes, chances = self._pivot_laws(values)
        levels = chances * rng.random(len(shapes))
        roots = np.sqrt(2 * special.gammaincinv(shapes, levels))
        spreads = np.sqrt(values["within_scale"])
        if not self._is_full:
            return np.asarray(spreads / roots)
        bartlett = np.triu(rng.standard_normal(self.shape), 1) + np.diag(roots)
        factor = np.linalg.solve(bartlett, np.diag(spreads))
        return np.asarray(factor.T @ factor)

    def log_density(self, value: Array, values: Values) -> float:
        scales = values["within_scale"]
        if self._is_full:
            if np.linalg.eigvalsh(value)[0] <= 0:
                return -np.inf
            pivots = np.diag(np.linalg.cholesky(value)) ** 2
            degrees = degrees_of(len(value), is_full=True)
            without_floors = stats.invwishart.logpdf(value, degrees, np.diag(scales))
        else:
            pivots = np.maximum(value, 0) ** 2
            of_variances = stats.invgamma.logpdf(pivots, DEGREES / 2, scale=scales / 2)
            without_floors = np.sum(of_variances + np.log(2 * np.abs(value)))
        if np.any(pivots < values["within_floor"] * AT_THE_FLOOR):
            return -np.inf
        _, chances = self._pivot_laws(values)
        return float(without_floors - np.log(chances).sum())
