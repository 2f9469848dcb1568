"""What a column must gain from the clusters, beyond its idle law, before it counts as relevant.

The idle laws are plain, so that they are conjugate. Clusters could beat them with no groups in the
data, in two ways. The prior of the subset charges for both.

- An idle law has a weak prior, and pays for learning its parameters. The clusters' base is centred
  on the data, and pays less. So the fee is what the idle law loses against its true parameters.
  But the base must learn a clear correlation too, so a column gets a little back for those.
- A column that is flat, skewed or heavy-tailed fits better as several normal humps than as one. So
  the fee is what the best law with one hump would gain.
"""

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.kernels.table.arrangement import level_slices
from pymc_oas.kernels.table.standardised import CLEAR_CORRELATION, standardised
from pymc_oas.tables.humps import gain_of_one_hump, shapes_of
from pymc_oas.tables.schema import Schema

IDLE_ROWS = 2.0  # the weight of the idle numbers' prior, in rows
IDLE_COUNT = 1.0  # that of an idle category's, for each of its labels
_RIDGE = 1e-6  # of each variance, so that the prior's scale is never singular
_REBATE = 1.5  # for each clear correlation of a column
_MOST_REBATES = 4  # for one column
_LEAST_DIP = 0.1  # between humps that waive the fee for a shape
_BY_CHANCE = 0.5  # what fitting a parameter gains over its true value
_LEAST_LENGTH = 1e-300  # so that a column of zeros stays one


def idle_covariance(z: Array, spread: Array) -> Array:
    """Return the centre of the idle numbers' prior: nearly the columns' own covariance.

    `z` has the standardised numbers, and `spread` what they were divided by.
    """
    filled = np.nan_to_num(z)
    n, d = z.shape
    correlation = (filled.T @ filled + np.eye(d)) / (n + 1)
    np.fill_diagonal(correlation, np.maximum(np.diag(correlation), 1) + _RIDGE)
    return np.asarray(correlation * spread * spread[:, None])


def size_fees(n: int, d: int) -> Array:
    """Return, for 0 to d numeric columns, what their idle law loses by learning from n rows."""
    counts = np.arange(d + 1)
    degrees = IDLE_ROWS + counts
    # The evidence, and the greatest likelihood, of rows whose covariance is the identity.
    gammas = special.gammaln((degrees[1:] + n) / 2) - special.gammaln(degrees[1:] / 2)
    evidence = np.append(0, np.cumsum(gammas))
    evidence += counts / 2 * (degrees * np.log(IDLE_ROWS) - (degrees + n) * np.log(IDLE_ROWS + n))
    evidence += counts / 2 * (np.log(IDLE_ROWS / (IDLE_ROWS + n)) - n * np.log(np.pi))
    greatest = -counts * n / 2 * (np.log(2 * np.pi) + 1)
    parameters = counts * (counts + 3) / 2
    return np.asarray(np.maximum(greatest - _BY_CHANCE * parameters - evidence, 0))


def _clear_correlations(z: Array) -> Array:
    """Return whether each two columns are correlated beyond doubt."""
    filled = np.nan_to_num(z)
    unit = filled / np.maximum(np.linalg.norm(filled, axis=0), _LEAST_LENGTH)
    is_clear = np.abs(unit.T @ unit) * np.sqrt(len(z)) > CLEAR_CORRELATION
    np.fill_diagonal(is_clear, False)
    return np.asarray(is_clear)


def _residuals(z: Array, is_clear: Array) -> Array:
    """Return each column less its regression on those that it is clearly correlated with."""
    filled = np.nan_to_num(z)
    products = filled.T @ filled
    residuals = z.copy()
    for c, others in enumerate(is_clear):
        slopes = np.linalg.lstsq(products[np.ix_(others, others)], products[others, c])[0]
        residuals[:, c] -= filled[:, others] @ slopes
    return residuals


def column_fees(z: Array) -> Array:
    """Return the fee of each standardised column: that for its shape, less its rebates.

    A shape that other columns explain, or several humps do, costs nothing.
    """
    is_clear = _clear_correlations(z)
    shapes = shapes_of(z)
    of_shape = np.minimum(shapes.one_hump, gain_of_one_hump(_residuals(z, is_clear)))
    # A hump of a few outliers has no dip.
    has_several_humps = (shapes.several > shapes.one_hump) & (shapes.dip > _LEAST_DIP)
    of_shape[has_several_humps] = 0.0
    rebates = _REBATE * np.minimum(is_clear.sum(axis=1), _MOST_REBATES)
    return np.asarray(of_shape - rebates)


def of_numbers(schema: Schema, candidates: int, rows: Array) -> dict[str, Array]:
    """Return what selection takes from the numeric columns. Only the first few may be relevant."""
    z, spread = standardised(schema, rows)
    fees = column_fees(z)
    fees[candidates:] = np.inf
    return {
        "idle_scale": IDLE_ROWS * idle_covariance(z, spread),
        "numeric_fees": fees,
        "size_fees": size_fees(*z.shape),
        "fee_rows": np.array(len(z)),
    }


def of_labels(schema: Schema, frequencies: Array, rows: Array) -> dict[str, Array]:
    """Return what each category's idle law loses against its frequencies."""
    fees = []
    for codes, levels in zip(rows.T, level_slices(schema.kept), strict=True):
        own = frequencies[levels]
        counts = np.bincount(codes[codes >= 0].astype(int), minlength=len(own))
        prior = IDLE_COUNT * len(own) * own
        evidence = np.sum(special.gammaln(prior + counts) - special.gammaln(prior))
        evidence -= special.gammaln(prior.sum() + counts.sum()) - special.gammaln(prior.sum())
        fees.append(counts @ np.log(own) - evidence)
    return {"label_fees": np.array(fees)}
