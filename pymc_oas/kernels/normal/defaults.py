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
# the second is an eigenvalue of the correlation matrix
_MANY_COLUMNS = 10
_COLLINEAR = 0.01


def centre_and_spread(values: Array) -> tuple[Array, Array]:
    """Each column's mean and standard deviation, with far outliers pulled in first.

    Without that, one outlier would set a scale on which all other rows look alike.
    """
    low, high = np.nanquantile(values, [0.1, 0.9], axis=0)
    reach = np.where(high > low, 3 * (high - low), np.inf)
    clipped = np.clip(values, low - reach, high + reach)
    least = np.nanmin(clipped, axis=0)
    constant = least == np.nanmax(clipped, axis=0)
    centre = np.where(constant, least, np.nanmean(clipped, axis=0))
    # Any spread gives a constant column the same clustering. This one survives rounding.
    fallback = np.where(centre == 0, 1, np.abs(centre))
    return centre, np.where(constant, fallback, np.nanstd(clipped, axis=0))


def ties_of(column: Array) -> tuple[Array, Array]:
    """For each distinct value, how often it occurs, and its distance to the nearest other."""
    distinct, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    return counts, np.minimum(gaps[:-1], gaps[1:]) if len(distinct) > 1 else np.zeros(1)


def scaled_defaults(rows: Array) -> dict[str, Array]:
    """The hyperparameters of the normal families that follow the data's units."""
    centre, spread = centre_and_spread(rows)
    if np.any(spread < 1e-140):
        raise ValueError("`observed` varies by less than 1e-140, too little to square. Rescale it.")
    variance = DEFAULT_VARIANCE_SHARE * spread**2
    return {"mu0": centre, "psi0": variance, "b0": variance / 2}


def _full_defaults(rows: Array) -> dict[str, Array]:
    """A wider scale: the inverse Wishart favours thin ellipsoids, and would split round groups."""
    defaults = scaled_defaults(rows)
    return defaults | {"psi0": 3 * defaults["psi0"]}


def scale_floors(rows: Array, variance: Array) -> Array:
    """The least scale of each column: the variance of its rounding, if that is not tiny.

    Ties, and constant or collinear columns, would otherwise make the posterior improper.
    """
    floors = []
    for column in rows.reshape(len(rows), -1).T:
        counts, gaps = ties_of(column)
        floors.append(np.median(np.repeat(gaps, counts)) ** 2 / 12)
    return np.clip(np.reshape(floors, np.shape(variance)), 1e-6 * variance, 0.05 * variance)


def learning_scales(
    rows: Array, smoothing: float | Array | None = 0.0, is_full: bool = False
) -> dict[str, Array]:
    """What the prior of a learned scale takes from the data. `smoothing` may be the default."""
    defaults = scaled_defaults(rows)
    variance = defaults["psi0"] / DEFAULT_VARIANCE_SHARE
    if smoothing is None:
        shares = default_shares((rows - defaults["mu0"]) / np.sqrt(variance), is_full)
    else:
        shares = np.array(smoothing**2)
    return {
        "variance": variance,
        "floor": np.maximum(scale_floors(rows, variance), shares * variance),
    }


def _mostly_spikes(column: Array) -> bool:
    """Whether, for most rows, a cluster on their value alone would beat a smooth density."""
    counts, gaps = ties_of(column)
    if len(counts) in (1, len(column)):
        return False
    b0 = scaled_defaults(column)["b0"]
    halves = counts / 2
    gain = special.gammaln(DEFAULT_SHAPE + halves) + halves * np.log(gaps**2 / (2 * np.pi * b0))
    gain += np.log(DEFAULT_PRECISION / counts**3) / 2
    return bool(counts[(gain > 0) & (counts >= 10)].sum() > counts.sum() / 2)


def warn_of_ties(schema: Schema, rows: Array) -> None:
    """For data that were given no resolution."""
    if tied := [
        x.name for x, values in zip(schema.kept, rows.T, strict=True) if _mostly_spikes(values)
    ]:
        where = "" if schema.is_vector else f" in the column(s) {tied}"
        warn(
            f"The values of `observed`{where} are so tied that each could become a cluster. If "
            "they are rounded, give the width as `resolution`. If they are labels, use TableKernel."
        )


def _warn_if_poor(rows: Array) -> None:
    """Where the fixed scale is known to split groups, or to merge them."""
    centre, spread = centre_and_spread(rows)
    varied = np.nan_to_num((rows - centre) / spread)[:, np.nanmax(rows, 0) > np.nanmin(rows, 0)]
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
    """a0 and b0 of one column, and others of `scaled_defaults`."""
    hyper.learn("a0", A0_PRIOR)
    hyper.fix(a0=DEFAULT_SHAPE)
    if hyper.observed is not None:
        hyper.learn("b0", IndependentScales("a0"))
    hyper.scale(functools.partial(_of_one_column, scaled_defaults), *also, "b0")
    if "b0" in hyper.learned:
        hyper.scale(functools.partial(_of_one_column, learning_scales), "variance", "floor")


def settle_precision(hyper: Hyperparameters) -> None:
    """lam0."""
    hyper.learn("lam0", LAM0_PRIOR)
    hyper.fix(lam0=DEFAULT_PRECISION)


def settle_matrix(
    hyper: Hyperparameters,
    d: int,
    dims: Sequence[str],
    variates: Callable[[Array], Array],
    smoothing: float | Array | None = 0.0,
) -> None:
    """All of several columns, with two `dims` for a full covariance and one for a diagonal."""
    is_full = len(dims) == 2

    def on_scale(defaults: Defaults) -> Defaults:
        return functools.partial(_of_variates, defaults, variates)

    settle_precision(hyper)
    hyper.learn("nu0", degrees_of_freedom(d if is_full else 1))
    hyper.fix(nu0=2 * DEFAULT_SHAPE + (d - 1 if is_full else 0))
    if hyper.observed is not None and hyper.lacks("psi0"):
        if is_full:
            hyper.learn("psi0_df", degrees_of_freedom(d, OF_RHO))
            hyper.learn("psi0", WishartScale(dims=tuple(dims), shape=(d, d)))
        else:
            hyper.learn("psi0", IndependentScales("nu0", dims=tuple(dims), shape=(d,)))
        if "psi0" in hyper.learned:
            hyper.scale(
                on_scale(functools.partial(learning_scales, smoothing=smoothing, is_full=is_full)),
                "variance",
                "floor",
            )
        elif is_full:
            _warn_if_poor(hyper.observed.values)
    hyper.scale(on_scale(_full_defaults if is_full else scaled_defaults), "mu0", "psi0")
