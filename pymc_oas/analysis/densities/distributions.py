"""The distribution function and quantiles of one column, alone or given others."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.column_mixtures import mixtures_at
from pymc_oas.analysis.densities.density import (
    check_conditions,
    only,
    point_labels,
    read_given,
)
from pymc_oas.analysis.densities.points import ExactPoints, exact_points
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.normal.laws import FOR_COLUMN
from pymc_oas.tables.frames import read_vector


def _conditions(call: str, fit: Fit, target: int, rows: Array, covariates: Values) -> ExactPoints:
    """Return the rows to condition one column on."""
    points = exact_points(call, fit, rows, covariates)
    nodes = np.mean(points.kernel.terms(rows) * np.where(points.intervals, FOR_COLUMN / 4, 1))
    points.nodes_each = max(nodes, points.kernel.particles_for(target, rows) / 4)
    return points


def _check_numeric(fit: Fit, c: int) -> None:
    if (column := fit.schema.kept[c]).kind == "category":
        lacks = "the model ignores their order" if column.is_ordered else "its values have no order"
        raise ValueError(
            f"The column {fit.schema.titles[c]!r} is read as categorical, so {lacks}. For their "
            'probabilities, use oas.density. To give them one, sample with its kind as "ordinal" '
            "in TableKernel."
        )


def cdf(
    idata: Any,
    at: Any,
    *,
    given: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The probability that a new value is at most this, under each posterior draw.

    With `given`, each draw answers by itself, as in `density`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    at : array-like
        As in `density`. It must have just one column that is not in `given`, and that numeric.
    given, covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray with dims (chain, draw, point)

    Examples
    --------
    >>> oas.cdf(idata, {"body_mass_g": [4000, 4000], "sex": ["female", "male"]}, given="sex")
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("at", at)
    conditions = read_given(fit, rows, given)
    free = [c for c in np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist() if c not in conditions]
    if len(free) != 1:
        raise ValueError(
            f"`at` must have one column that is not in `given`, but has "
            f"{[fit.schema.titles[c] for c in free]}. Drop the others, or name them in `given`."
        )
    _check_numeric(fit, free[0])
    covariates = read_covariates(fit, covariates, len(rows), frame)
    points = _conditions("oas.cdf", fit, free[0], only(rows, conditions), covariates)
    result = np.empty((len(fit), len(rows)))
    for draws, where in points.visit("Distribution", progressbar):
        mixtures = mixtures_at(points, draws, free[0], "at")
        result[draws, where] = mixtures.cdf(rows[where, free[0]])
    return fit.by_draw(result, ("point",), **point_labels(fit, frame, rows))


def quantile(
    idata: Any,
    q: Any,
    *,
    column: Any = None,
    given: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Quantiles of a new value, under each posterior draw.

    With `given`, each draw answers by itself, as in `density`.

    Parameters
    ----------
    idata : InferenceData or DataTree
    q : float or sequence of floats
        The levels, strictly between 0 and 1.
    column : name or position, optional
        By default the only numeric one that `given` lacks.
    given : table, optional
        The rows to condition on, with any of the other columns.
    covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray
        Its dims are chain and draw, then ``point`` if there are rows of `given` or `covariates`,
        then ``q`` if that is a sequence.

    Examples
    --------
    >>> oas.quantile(idata, [0.1, 0.5, 0.9], column="y", given={"x": np.linspace(-2, 2, 9)})
    """
    fit = Fit(idata, var_name, model)
    levels = read_vector("q", q)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"`q` must hold levels strictly between 0 and 1, such as 0.5, not {q!r}.")
    if isinstance(given, str) or (
        isinstance(given, list) and all(isinstance(x, str) for x in given)
    ):
        raise TypeError('`given` is a table of the rows to condition on, such as {"x": [0, 1]}.')
    kept = fit.schema.kept
    (frame, rows) = (None, None) if given is None else fit.read("given", given)
    by_key = read_covariates(fit, covariates, None if rows is None else len(rows), frame)
    if rows is None:
        rows = np.full((max(map(len, by_key.values()), default=1), len(kept)), np.nan)
    is_free = np.isnan(rows).all(axis=0)
    free = [c for c in np.flatnonzero(is_free).tolist() if kept[c].kind != "category"]
    chosen = free if column is None else fit.schema.find("column", column)
    if len(chosen) != 1:
        raise ValueError(
            f"`column` must name one of the numeric columns among {fit.schema.titles}."
        )
    _check_numeric(fit, target := chosen[0])
    others = [c for c in range(len(kept)) if c != target]
    check_conditions(fit, "given", only(rows, others))
    points = _conditions("oas.quantile", fit, target, only(rows, others), by_key)
    values = np.empty((len(fit), len(rows), len(levels)))
    for draws, where in points.visit("Quantiles", progressbar):
        mixtures = mixtures_at(points, draws, target, "given")
        for i, level in enumerate(levels):
            values[draws, where, i] = mixtures.quantile(level, kept[target])
    values = kept[target].decode(values) if kept[target].levels or kept[target].clock else values
    labels = point_labels(fit, frame, rows, by_value=False)
    result = fit.by_draw(values, ("point", "q"), q=levels, **labels)
    result = result.isel(point=0, drop=True) if given is None and not by_key else result
    return result if np.ndim(q) else result.isel(q=0)
