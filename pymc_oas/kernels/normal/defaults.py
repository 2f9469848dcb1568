"""The hyperparameters of the normal families that the user leaves out."""

import functools
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.kernels.hyperparameters import Defaults, Hyperparameters
from pymc_oas.kernels.normal.hyperpriors import (
    A0_PRIOR,
    LAM0_PRIOR,
    OF_RHO,
    IndependentScales,
    WishartScale,
    degrees_of_freedom,
)
from pymc_oas.kernels.normal.smoothing import default_shares
from pymc_oas.tables.schema import Schema

# A cluster's expected variance is a tenth of the data's, on a prior as weak as has a mean, and
# cluster means spread about as widely as the data do.
DEFAULT_SHAPE = 1.5
DEFAULT_VARIANCE_SHARE = 0.1
DEFAULT_PRECISION = 0.05
_WIDER_IF_FULL = 3  # the inverse Wishart favours thin ellipsoids, and would split round groups

_OUTLIER_REACH = 3  # times the distance between the outer deciles. Values beyond are pulled in
_LEAST_SPREAD = 1e-140  # the square of a smaller one comes too near the least float
# The range of the floor of a scale, as shares of its column's variance.
_LEAST_FLOOR = 1e-6
_MOST_FLOOR = 0.05

# What earns a warning.
_FEWEST_TIES = 10  # of one value, for it to count as a spike
_MANY_COLUMNS = 10  # for a fixed psi0
_COLLINEAR = 0.01  # the least eigenvalue of the correlation matrix


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """Return each column's mean and standard deviation, with far outliers pulled in first.

    Without that, one outlier would set a scale on which all other rows look alike.
    """
    low, high = np.nanquantile(values, [0.1, 0.9], axis=0)
    reach = np.where(high > low, _OUTLIER_REACH * (high - low), np.inf)
    clipped = np.clip(values, low - reach, high + reach)
    least = np.nanmin(clipped, axis=0)
    is_constant = least == np.nanmax(clipped, axis=0)
    centre = np.where(is_constant, least, np.nanmean(clipped, axis=0))
    # Any spread gives a constant column the same clustering. This one survives rounding.
    fallback = np.where(centre == 0, 1, np.abs(centre))
    return centre, np.where(is_constant, fallback, np.nanstd(clipped, axis=0))


def ties_of(column: Array) -> tuple[Array, Array]:
    """Return how often each distinct value occurs, and its distance to the nearest other."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    if len(distinct) <= 1:
        return counts, np.zeros(1)
    steps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return counts, np.minimum(steps[:-1], steps[1:])


def scaled_defaults(rows: Array) -> dict[str, Array]:
    """Return the defaults that follow the data's units: mu0, and psi0 or b0 by column."""
    centre, spread = centre_and_spread(rows)
    if np.any(spread < _LEAST_SPREAD):
        raise ValueError("`observed` varies by less than 1e-140, too little to square. Rescale it.")
    variance = DEFAULT_VARIANCE_SHARE * spread**2
    return {"mu0": centre, "psi0": variance, "b0": variance / 2}


def _full_defaults(rows: Array) -> dict[str, Array]:
    """Return `scaled_defaults` for a full covariance, which needs a wider psi0."""
    defaults = scaled_defaults(rows)
    return defaults | {"psi0": _WIDER_IF_FULL * defaults["psi0"]}


def scale_floors(rows: Array, variance: Array) -> Array:
    """Return the least scale of each column: the variance of its rounding, if that is not tiny.

    Ties, and constant or collinear columns, would otherwise make the posterior improper.
    """
    floors = []
    for column in rows.reshape(len(rows), -1).T:
        counts, distances = ties_of(column)
        width = np.median(np.repeat(distances, counts))
        floors.append(width**2 / 12)  # the variance of a uniform law
    by_column = np.reshape(floors, np.shape(variance))
    return np.clip(by_column, _LEAST_FLOOR * variance, _MOST_FLOOR * variance)


def learning_scales(
    rows: Array, smoothing: float | Array | None = 0.0, is_full: bool = False
) -> dict[str, Array]:
    """Return each column's `variance` and `floor`, which the prior of a learned scale needs.

    `smoothing` raises the floor to that share of a column's spread. None asks for its default.
    """
    defaults = scaled_defaults(rows)
    variance = defaults["psi0"] / DEFAULT_VARIANCE_SHARE
    if smoothing is None:
        standardised = (rows - defaults["mu0"]) / np.sqrt(variance)
        shares = default_shares(standardised, is_full)
    else:
        shares = np.array(smoothing**2)
    floor = np.maximum(scale_floors(rows, variance), shares * variance)
    return {"variance": variance, "floor": floor}


def _mostly_spikes(column: Array) -> bool:
    """Return whether, for most rows, a cluster on their value alone would beat a smooth density."""
    counts, distances = ties_of(column)
    if len(counts) in (1, len(column)):  # it is constant, or has no ties
        return False
    b0 = scaled_defaults(column)["b0"]
    halves = counts / 2
    # Roughly the log Bayes factor of such a cluster, under the default base.
    log_widths = halves * np.log(distances**2 / (2 * np.pi * b0))
    gain = special.gammaln(DEFAULT_SHAPE + halves) + log_widths
    gain += np.log(DEFAULT_PRECISION / counts**3) / 2
    is_spike = (gain > 0) & (counts >= _FEWEST_TIES)
    return bool(counts[is_spike].sum() > counts.sum() / 2)


def warn_of_ties(schema: Schema, rows: Array) -> None:
    """Warn of columns, given no resolution, in which each tied value could become a cluster."""
    columns = zip(schema.kept, rows.T, strict=True)
    tied = [column.name for column, values in columns if _mostly_spikes(values)]
    if tied:
        where = "" if schema.is_vector else f" in the column(s) {tied}"
        warn(
            f"The values of `observed`{where} are so tied that each could become a cluster. If "
            "they are rounded, give the width as `resolution`. If they are labels, use TableKernel."
        )


def _warn_if_poor(rows: Array) -> None:
    """Warn of data on which the fixed psi0 is known to split groups, or to merge them."""
    centre, spread = centre_and_spread(rows)
    standardised = np.nan_to_num((rows - centre) / spread)
    varies = np.nanmax(rows, 0) > np.nanmin(rows, 0)
    varied = standardised[:, varies]
    n, d = varied.shape
    if d >= _MANY_COLUMNS:
        cause = f"{d} columns"
    elif 1 < d < n - 1 and np.linalg.eigvalsh(np.corrcoef(varied.T))[0] < _COLLINEAR:
        cause = "nearly collinear columns"
    else:
        return
    warn(f"With {cause}, the default `psi0` of MvNormalKernel often fits badly. Pass learn=True.")


def _of_one_column(defaults: Defaults, rows: Array) -> Mapping[str, Array]:
    return defaults(rows[:, 0])


def _of_variates(
    defaults: Defaults, variates: Callable[[Array], Array], rows: Array
) -> Mapping[str, Array]:
    return defaults(variates(rows))


def settle_variance(hyper: Hyperparameters, *also: str) -> None:
    """Settle a0 and b0 for one column, and `also` any other names from `scaled_defaults`."""
    hyper.learn("a0", A0_PRIOR)
    hyper.fix(a0=DEFAULT_SHAPE)
    if hyper.observed is not None:
        hyper.learn("b0", IndependentScales("a0"))
    hyper.scale(functools.partial(_of_one_column, scaled_defaults), *also, "b0")
    if "b0" in hyper.learned:
        hyper.scale(functools.partial(_of_one_column, learning_scales), "variance", "floor")


def settle_precision(hyper: Hyperparameters) -> None:
    """Settle lam0, which says how many rows mu0 is worth."""
    hyper.learn("lam0", LAM0_PRIOR)
    hyper.fix(lam0=DEFAULT_PRECISION)


def settle_matrix(
    hyper: Hyperparameters,
    d: int,
    dims: Sequence[str],
    variates: Callable[[Array], Array],
    smoothing: float | Array | None = 0.0,
) -> None:
    """Settle mu0, lam0, nu0 and psi0 for d columns.

    `dims` are those of psi0: two for a full covariance, and one for a diagonal. `variates` puts the
    rows on their normal scales. `smoothing` raises the floor of a learned psi0.
    """
    is_full = len(dims) == 2

    def on_scale(defaults: Defaults) -> Defaults:
        return functools.partial(_of_variates, defaults, variates)

    settle_precision(hyper)
    joint_columns = d if is_full else 1
    hyper.learn("nu0", degrees_of_freedom(joint_columns))
    hyper.fix(nu0=2 * DEFAULT_SHAPE + (joint_columns - 1))
    if hyper.observed is not None and hyper.lacks("psi0"):
        if is_full:
            hyper.learn("psi0_df", degrees_of_freedom(d, OF_RHO))
            hyper.learn("psi0", WishartScale(dims=tuple(dims), shape=(d, d)))
        else:
            hyper.learn("psi0", IndependentScales("nu0", dims=tuple(dims), shape=(d,)))
        if "psi0" in hyper.learned:
            scales = functools.partial(learning_scales, smoothing=smoothing, is_full=is_full)
            hyper.scale(on_scale(scales), "variance", "floor")
        elif is_full:
            _warn_if_poor(hyper.observed.values)
    hyper.scale(on_scale(_full_defaults if is_full else scaled_defaults), "mu0", "psi0")
