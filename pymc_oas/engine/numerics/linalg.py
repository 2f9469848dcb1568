"""Small triangular algebra in place, for the kernels with a matrix in their posterior."""

import math

import numpy as np

from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix


@compiled
def cholesky(matrix: Matrix) -> float:
    """Replace the lower triangle by its Cholesky factor, and return half the log determinant.

    The matrices are positive definite by construction, so a pivot lost to rounding is floored.
    """
    half_log_determinant = 0.0
    for r in range(len(matrix)):
        floor = 1e-15 * matrix[r, r]
        for c in range(r + 1):
            value = matrix[r, c]
            for j in range(c):
                value -= matrix[r, j] * matrix[c, j]
            matrix[r, c] = value / matrix[c, c] if c < r else math.sqrt(max(value, floor))
        half_log_determinant += math.log(matrix[r, r])
    return half_log_determinant


@compiled
def whiten(factor: Matrix, centre: Floats, block: Matrix, size: int, white: Matrix) -> None:
    """Solve factor @ white = block - centre, for `size` rows of a block."""
    for r in range(len(factor)):
        source, target, shift = block[r], white[r][:size], centre[r]
        for b in range(len(target)):
            target[b] = source[b] - shift
        for c in range(r):
            entry, solved = factor[r, c], white[c]
            for b in range(len(target)):
                target[b] -= entry * solved[b]
        scale = 1 / factor[r, r]
        for b in range(len(target)):
            target[b] *= scale


@compiled
def sum_squares(white: Matrix, out: Floats) -> None:
    """Each row's squared length."""
    for b in range(len(out)):
        out[b] = 0.0
    for r in range(len(white)):
        values = white[r]
        for b in range(len(out)):
            out[b] += values[b] * values[b]


@compiled
def add_moments(
    block: Matrix, centre: Floats, labels: Labels, statistics: Matrix, row: Floats
) -> None:
    """Add the count, then the sums, then the lower triangle of the products, about a centre."""
    columns = len(block)
    for b in range(len(labels)):
        target, at = statistics[np.uint32(labels[b])], 1 + columns
        target[0] += 1
        for r in range(columns):
            value = row[r] = block[r, b] - centre[r]
            target[1 + r] += value
            products = target[at : at + r + 1]
            for c in range(len(products)):
                products[c] += value * row[c]
            at += r + 1


@compiled
def read_products(statistics: Floats, matrix: Matrix) -> None:
    """Copy the products that `add_moments` summed into a lower triangle."""
    at = 1 + len(matrix)
    for r in range(len(matrix)):
        for c in range(r + 1):
            matrix[r, c] = statistics[at + c]
        at += r + 1
