"""The predictive density at new points, alone or given some of their columns."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, ColumnKey, TableLike, Trace, Values
from pymc_oas.analysis.densities.points import Points, exact_points, points_at
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.tables.frames import Frame, is_table
from pymc_oas.tables.labels import name_rows


def log_density_at(fit: Fit, points: Points, progressbar: bool = True) -> Array:
    """Return the log of each draw's predictive density, as draw by point."""
    result = np.empty((len(fit), len(points)))
    for draws, where in points.visit("Density", progressbar):
        result[draws, where] = points.log_mixture(draws)
    return result


def only(rows: Array, columns: list[int]) -> Array:
    """Return the rows with their values in these columns, and gaps in all others."""
    is_kept = np.isin(np.arange(rows.shape[1]), columns)
    return np.where(is_kept, rows, np.nan)


def check_conditions(fit: Fit, argument: str, rows: Array) -> None:
    """Refuse values that their columns never take."""
    for column, values in zip(fit.schema.kept, rows.T, strict=True):
        column.check_condition(argument, values)


def check_possible(argument: str, log_density: Array) -> None:
    """Refuse to condition on a point of density zero. `log_density` is draw by point."""
    is_impossible = ~np.all(np.isfinite(log_density), axis=0)
    if is_impossible.any():
        raise ValueError(
            f"`{argument}` lies so far from the data in {name_rows(is_impossible)} that its "
            "density is zero. Check the values and their units."
        )


def _log_margin(fit: Fit, margins: Array, covariates: Values, progressbar: bool) -> Array:
    """Return the log density of the cells that are conditioned on, as draw by point."""
    place = np.arange(len(margins))
    if not covariates:  # a grid often shares one condition, which is then weighed only once
        comparable = np.nan_to_num(margins, nan=np.inf)
        _, first, place = np.unique(comparable, return_index=True, return_inverse=True, axis=0)
        margins = margins[first]
    points = exact_points("`given`", fit, margins, covariates)
    return log_density_at(fit, points, progressbar)[:, place]


def conditional_log_density(
    fit: Fit, rows: Array, given: list[int], covariates: Values, progressbar: bool = True
) -> Array:
    """Return the log density of the rows' other cells given some columns, as draw by point."""
    log_density = log_density_at(fit, points_at(fit, rows, covariates), progressbar)
    if given:
        log_margin = _log_margin(fit, only(rows, given), covariates, progressbar)
        check_possible("at", log_margin)
        log_density -= log_margin
    return log_density


def point_labels(
    fit: Fit, frame: Frame | None, rows: Array, by_value: bool = True
) -> dict[str, Array]:
    """Return a coordinate for the dim "point": a DataFrame's index, or else the positions.

    With `by_value`, the points of a vector are labelled by their own values.
    """
    if by_value and fit.schema.is_vector:
        column = fit.schema.kept[0]
        is_encoded = column.levels or column.clock
        labels = fit.schema.decode(rows) if is_encoded else rows[:, 0]
    elif frame is None:
        labels = np.arange(len(rows))
    else:
        labels = frame.point_labels
    return {"point": labels}


def read_given(fit: Fit, rows: Array, given: ColumnKey | Sequence[ColumnKey] | None) -> list[int]:
    """Return the positions of the columns of `rows` that the argument `given` names."""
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
    idata: Trace,
    at: TableLike,
    *,
    given: ColumnKey | Sequence[ColumnKey] | None = None,
    log: bool = False,
    covariates: TableLike | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the density of a new observation, under each posterior draw.

    It sums over the occupied components, and adds the leftover mass times the prior predictive
    density. Its mean over chains and draws is the posterior predictive density.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    at : array-like or table
        The points, one per row, in the form of the data. Cells that are NaN, and named columns
        that are absent, are integrated out. Counts and categories have probabilities.
    given : name or list of names, optional
        The columns of `at` to condition on. The density is then that of the others, in each draw
        by itself. For the predictive conditional, weight the draws by the density of those columns.
    log : bool, default False
        Return its logarithm, which does not round to 0 in many columns or far from the data.
    covariates : array-like or dict, optional
        The covariates at the points, if the kernel has any: one row for each, or one for all.
        Give several covariates as a dict by name.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    DataArray with dims (chain, draw, point)
        The density at each point under each draw.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> density = oas.density(idata, np.linspace(5, 40, 100))
    >>> density.dims
    ('chain', 'draw', 'point')
    >>> density.mean(["chain", "draw"]).shape
    (100,)
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("at", at)
    columns = read_given(fit, rows, given)
    by_key = read_covariates(fit, covariates, len(rows), frame)
    values = conditional_log_density(fit, rows, columns, by_key, progressbar)
    if not log:
        np.exp(values, out=values)
    return fit.by_draw(values, ("point",), **point_labels(fit, frame, rows))
