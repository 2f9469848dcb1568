"""The update of each column's regression on the directions, given complete rows.

The prior is conjugate and the directions are the same for every column, so one factor serves all.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.draws import Random, fill_normal, gamma
from pymc_oas.engine.numerics.linalg import cholesky, dot, invert_factor, square
from pymc_oas.engine.numerics.special import copy, fill
from pymc_oas.engine.runtime.lanes import padded
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix, Struct
from pymc_oas.kernels.table.directions.measures import (
    TILE,
    Measures,
    add_products,
    follow_loadings,
    multiply_in_fours,
)
from pymc_oas.kernels.table.directions.priors import NOISE_SHAPE


class Regressions(Struct):
    """The regressions' prior, and scratch. The regressors are the directions, and last a 1."""

    centres: Floats  # of the columns
    noise_scales: Floats
    prior_precisions: Floats  # of each regressor's coefficients, for a noise of 1

    regressors: Matrix  # for a tile of rows
    gram: Matrix
    inverse: Matrix  # of the transpose of its factor
    transposed: Matrix  # that inverse
    products: Matrix  # column by regressor
    white: Matrix  # likewise, the coefficients times the factor
    squares: Floats  # each column's sum of them, about its centre
    noise: Floats  # standard normal draws, for one column

    def __init__(self, columns: int, directions: int) -> None:
        size = directions + 1
        super().__init__(
            centres=np.zeros(columns),
            noise_scales=np.zeros(columns),
            prior_precisions=np.zeros(size),
        )
        self.regressors = reserve((TILE, padded(size)))
        self.set(gram=square(size), inverse=square(size), transposed=square(size))
        by_column = (padded(columns, 4), padded(size))  # as `multiply_in_fours` needs
        self.products = reserve(by_column)
        self.white = reserve(by_column)
        self.squares = np.zeros(columns)
        self.noise = np.zeros(padded(size))


@vectorised
def _read_row(fit: Regressions, row: Floats, out: Floats) -> None:
    """Write a row's numbers less their centres, and add their squares to `squares`."""
    centres = fit.centres
    squares = fit.squares
    for c in range(len(out)):
        out[c] = row[c] - centres[c]
        squares[c] += out[c] * out[c]


@compiled
def _sum_products(fit: Regressions, work: Measures, rows: Matrix, cells: Ints) -> None:
    """Fill `squares`, `products` and `gram` from all rows. The last takes in the prior."""
    size = len(cells)
    fill(fit.squares, 0.0)
    for c in range(len(fit.products)):
        fill(fit.products[c], 0.0)
    for a in range(size + 1):
        fill(fit.gram[a], 0.0)
        fit.gram[a, a] = fit.prior_precisions[a]
    for start in range(0, len(rows), TILE):
        count = min(TILE, len(rows) - start)
        for b in range(count):
            row = rows[start + b]
            _read_row(fit, row, work.filled[b])
            for a in range(size):
                fit.regressors[b, a] = row[cells[a]] - work.centre[a]
            fit.regressors[b, size] = 1.0
        add_products(work.filled[:count], len(fit.centres), fit.regressors, fit.products)
        add_products(fit.regressors[:count], size + 1, fit.regressors, fit.gram)


@compiled
def draw_loadings(fit: Regressions, work: Measures, rng: Random, rows: Matrix, cells: Ints) -> None:
    """Draw the noise, the loadings and the offset of every column that is no direction itself.

    `cells` are the places of the directions in a row.
    """
    size = len(cells)
    _sum_products(fit, work, rows, cells)
    cholesky(fit.gram)
    invert_factor(fit.gram, fit.inverse)
    for a in range(size + 1):
        for b in range(size + 1):
            fit.transposed[a, b] = fit.inverse[b, a]
    multiply_in_fours(fit.products, fit.transposed, fit.white)

    n_normals = (size + 2) & -2  # size + 1, rounded up to the even count that `fill_normal` needs
    for c in range(len(fit.centres)):
        if work.noise[c] > 0:
            white = fit.white[c][: size + 1]
            unexplained = max(fit.squares[c] - dot(white, white), 0.0)
            scale = fit.noise_scales[c] + unexplained / 2
            work.noise[c] = math.sqrt(scale / gamma(rng, NOISE_SHAPE + len(rows) / 2))
            fill_normal(rng, fit.noise[:n_normals])
            for a in range(size + 1):
                white[a] += work.noise[c] * fit.noise[a]

    coefficients = fit.products
    multiply_in_fours(fit.white, fit.inverse, coefficients)
    for c in range(len(fit.centres)):
        if work.noise[c] > 0:
            copy(coefficients[c][:size], work.loadings[c])
            work.offsets[c] = fit.centres[c] + coefficients[c, size]
    follow_loadings(work)
