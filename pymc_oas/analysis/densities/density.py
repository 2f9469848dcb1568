"""The predictive density, at new points and with each observed row left out."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.points import Points, exact_points, points_at
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.tables.frames import Frame, is_table
from pymc_oas.tables.labels import name_rows


def log_density_at(fit: Fit, points: Points, progressbar: bool = True) -> Array:
    """The predictive density, draw by point."""
    result = np.empty((len(fit), len(points)))
    for draws, where in points.visit("Density", progressbar):
        result[draws, where] = points.log_mixture(draws)
    return result


def only(rows: Array, columns: list[int]) -> Array:
    """The rows with gaps in all other columns."""
    return np.where(np.isin(np.arange(rows.shape[1]), columns), rows, np.nan)


def check_conditions(fit: Fit, argument: str, rows: Array) -> None:
    """Refuse values that their columns never take."""
    for column, values in zip(fit.schema.kept, rows.T, strict=True):
        column.check_condition(argument, values)


def check_possible(argument: str, log_density: Array) -> None:
    """Nothing can be conditioned on values of density zero."""
    if (impossible := ~np.all(np.isfinite(log_density), axis=0)).any():
        raise ValueError(
            f"`{argument}` lies so far from the data in {name_rows(impossible)} that its density "
            "is zero. Check the values and their units."
        )


def conditional_log_density(
    fit: Fit, rows: Array, given: list[int], covariates: Values, progressbar: bool = True
) -> Array:
    """Draw by point: that of the rows' other cells, given those in some columns."""
    log_density = log_density_at(fit, points_at(fit, rows, covariates), progressbar)
    if given:
        margins = only(rows, given)
        inverse = np.arange(len(rows))
        if not covariates:  # often a grid shares one condition
            _, first, inverse = np.unique(
                np.nan_to_num(margins, nan=np.inf), return_index=True, return_inverse=True, axis=0
            )
            margins = margins[first]
        points = exact_points("`given`", fit, margins, covariates)
        log_margin = log_density_at(fit, points, progressbar)[:, inverse]
        check_possible("at", log_margin)
        log_density -= log_margin
    return log_density


def point_labels(
    fit: Fit, frame: Frame | None, rows: Array, by_value: bool = True
) -> dict[str, Array]:
    """A coordinate for the dim "point": a DataFrame's index, or values that are one number each."""
    if by_value and fit.schema.is_vector:
        return {
            "point": fit.schema.decode(rows)
            if fit.schema.kept[0].levels or fit.schema.kept[0].clock
            else rows[:, 0]
        }
    return {"point": np.arange(len(rows)) if frame is None else frame.point_labels}


def read_given(fit: Fit, rows: Array, given: Any) -> list[int]:
    """The positions of the columns to condition on."""
    if is_table(given):
        raise TypeError("`given` names columns. Put their values in `at`, beside the others.")
    columns = [] if given is None else fit.schema.find("given", given)
    is_absent = np.asarray(np.isnan(rows).all(axis=0))
    if absent := [fit.schema.titles[c] for c in columns if is_absent[c]]:
        raise ValueError(f"`given` names {absent}, of which `at` has no value. Add them to it.")
    if columns and len(columns) == np.sum(~is_absent):
        raise ValueError("`given` names every column of `at`. Add the one whose law you want.")
    check_conditions(fit, "at", only(rows, columns))
    return columns


def density(
    idata: Any,
    at: Any,
    *,
    given: Any = None,
    log: bool = False,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The density of a new observation, under each posterior draw.

    It sums over the occupied components, and adds the leftover mass times the prior predictive
    density. Its mean over chains and draws is the posterior predictive density.

    Parameters
    ----------
    idata : InferenceData or DataTree
    at : array-like
        The points, one per row, in the form of the data. Cells that are NaN, and named columns
        that are absent, are integrated out. Counts and categories have probabilities.
    given : name or list of names, optional
        The columns of `at` to condition on. The density is then that of the others, in each draw
        by itself. For the predictive conditional, weight the draws by the density of those columns.
    log : bool, default False
        Return its logarithm, which does not round to 0 in many columns or far from the data.
    covariates : array-like or dict, optional
        Needed if the kernel has any: one row for each point, or one for all. Give several by name.
    var_name : str, optional
        The mixture. By default the only one.
    model : pm.Model, optional
        By default the one in context. Only a `CustomKernel`, or format 1 or 2, needs it.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    DataArray with dims (chain, draw, point)
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("at", at)
    columns = read_given(fit, rows, given)
    covariates = read_covariates(fit, covariates, len(rows), frame)
    values = conditional_log_density(fit, rows, columns, covariates, progressbar)
    values = values if log else np.exp(values, out=values)
    return fit.by_draw(values, ("point",), **point_labels(fit, frame, rows))
