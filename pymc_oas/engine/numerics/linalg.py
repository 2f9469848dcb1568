"""Small matrix algebra in place. Each row of a matrix is `padded`, and a block's to `WIDE`.

A factor U of A is upper triangular, with A = U'U.
"""

import math

from pymc_oas.engine.numerics.special import copy, log
from pymc_oas.engine.runtime.lanes import (
    LANES,
    WIDE,
    load,
    load_wide,
    padded,
    splat,
    splat_wide,
    store,
    zero_before,
)
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline, reordering
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix

_LEAST_PIVOT = 1e-15  # as a share of its diagonal entry. A smaller one is only rounding error
# A running product spares logarithms. It is logged and begun anew once it leaves this range.
_LEAST_PRODUCT, _MOST_PRODUCT = 1e-100, 1e100


def square(size: int) -> Matrix:
    """Return a square matrix of zeros, with its rows padded."""
    return reserve((size, padded(size)))


def moments_size(columns: int) -> int:
    """Return how many statistics `add_moments` keeps for so many columns."""
    return LANES + (1 + columns) * padded(columns)


@compiled
def cholesky(matrix: Matrix) -> float:
    """Replace a matrix by its factor, and return half its log determinant.

    Only the upper part is read. The matrices are positive definite by construction, so a pivot that
    is lost to rounding is floored.
    """
    total = 0.0
    product = 1.0
    for r in range(len(matrix)):
        row = matrix[r]
        pivot = matrix[r, r]
        floor = _LEAST_PIVOT * pivot
        for i in range(r):
            pivot -= matrix[i, r] * matrix[i, r]
        root = math.sqrt(max(pivot, floor))
        for at in range(0, len(row), LANES):
            value = load(row, at)
            if at + LANES > r:  # else all these lanes lie below the diagonal, and become 0
                for i in range(r):
                    value -= matrix[i, r] * load(matrix[i], at)
            # Beyond a floored pivot lies only rounding error, which must not be blown up.
            scale = 1 / root if pivot > floor else 0.0
            store(row, at, zero_before(value * scale, r - at))
        row[r] = root
        product *= root
        if not _LEAST_PRODUCT < product < _MOST_PRODUCT:
            total += math.log(product)
            product = 1.0
    return total + log(product)


@compiled
def distances(factor: Matrix, centre: Floats, block: Matrix, out: Floats, white: Matrix) -> None:
    """Fill `out` with each row's squared Mahalanobis distance from a centre.

    `factor` is that of the covariance. `white` is scratch, with one more row than `factor`.
    """
    for at in range(0, len(out), WIDE):
        total = splat_wide(0.0)
        for r in range(len(factor)):
            value = load_wide(block[r], at) - centre[r]
            for c in range(r):
                value -= factor[c, r] * load_wide(white[c], 0)
            value *= 1 / factor[r, r]
            store(white[r], 0, value)
            total += value * value
        if at + WIDE <= len(out):
            store(out, at, total)
        else:
            # `out` has no room for all the lanes, so they go by way of the scratch.
            spare = white[len(factor)]
            store(spare, 0, total)
            copy(spare[: len(out) - at], out[at:])


@compiled
def invert_factor(factor: Matrix, inverse: Matrix) -> None:
    """Fill `inverse` with the inverse of U', for a factor U. It is lower triangular."""
    for r in range(len(factor)):
        for at in range(0, factor.shape[1], LANES):
            value = splat(0.0)
            for c in range(at, r):
                value += factor[c, r] * load(inverse[c], at)
            store(inverse[r], at, value * (-1 / factor[r, r]))
        inverse[r, r] = 1 / factor[r, r]


@compiled
def multiply(left: Matrix, right: Matrix, out: Matrix, width: int) -> None:
    """Fill the first `width` columns of `out` with those of the product of two matrices."""
    for at in range(0, width, LANES):
        for r in range(len(left)):
            value = splat(0.0)
            for c in range(len(right)):
                value += left[r, c] * load(right[c], at)
            store(out[r], at, value)


@compiled
def gram(root: Matrix, out: Matrix, added: bool) -> None:
    """Write root' root into `out`, or add it to what `out` holds if `added` is true."""
    for at in range(0, root.shape[1], LANES):
        for r in range(len(root)):
            value = load(out[r], at) if added else splat(0.0)
            for i in range(len(root)):
                value += root[i, r] * load(root[i], at)
            store(out[r], at, value)


@compiled
def invert(matrix: Matrix, scratch: Matrix) -> float:
    """Replace a positive definite matrix by its inverse. Return half its former log determinant."""
    half_log_determinant = cholesky(matrix)
    invert_factor(matrix, scratch)
    gram(scratch, matrix, False)
    return half_log_determinant


@inline
def copy_matrix(source: Matrix, target: Matrix) -> None:
    """Copy a matrix into one of its shape."""
    for r in range(len(source)):
        for at in range(0, source.shape[1], LANES):
            store(target[r], at, load(source[r], at))


@compiled
def add_moments(
    block: Matrix, centre: Floats, labels: Labels, statistics: Matrix, centred: Matrix
) -> None:
    """Add each row of a block, less a centre, to the statistics that its label picks.

    Those are the count, then the sums, and then the upper part of the products. The sums start at
    `LANES`, on a cache line. `centred` is scratch for `LANES` rows.
    """
    columns = len(block)
    width = centred.shape[1]
    for start in range(0, len(labels), LANES):
        size = min(LANES, len(labels) - start)
        for c in range(columns):
            values = block[c][start:]
            shift = centre[c]
            for b in range(size):
                centred[b, c] = values[b] - shift
        for b in range(size):
            target = statistics[labels[start + b]]
            row = centred[b]
            target[0] += 1
            for at in range(0, width, LANES):
                values_at = load(row, at)
                store(target, LANES + at, load(target, LANES + at) + values_at)
                for r in range(min(columns, at + LANES)):
                    place = LANES + (1 + r) * width + at
                    store(target, place, load(target, place) + row[r] * values_at)


@reordering
def dot(a: Floats, b: Floats) -> float:
    """Return the dot product of two vectors, over the length of the second."""
    total = 0.0
    for c in range(len(b)):
        total += a[c] * b[c]
    return total
