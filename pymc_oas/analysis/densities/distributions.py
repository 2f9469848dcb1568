"""The distribution function and quantiles of one column, alone or given others."""

from collections.abc import Sequence

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, ColumnKey, TableLike, Trace, Values
from pymc_oas.analysis.densities.column_mixtures import mixtures_at
from pymc_oas.analysis.densities.density import (
    check_conditions,
    only,
    point_labels,
    read_given,
)
from pymc_oas.analysis.densities.points import ExactPoints, exact_points
from pymc_oas.analysis.fit.covariates import count_rows, read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.kernels.normal.laws import FOR_COLUMN
from pymc_oas.tables.frames import Frame, read_vector

_NODES_PER_PAIR = 4  # so many nodes or particles count as one pair, toward what is held at once


def _conditions(call: str, fit: Fit, target: int, rows: Array, covariates: Values) -> ExactPoints:
    """Return the rows as points to condition the column `target` on. `call` is for an error."""
    points = exact_points(call, fit, rows, covariates)
    nodes_per_term = np.where(points.intervals, FOR_COLUMN / _NODES_PER_PAIR, 1)
    nodes = np.mean(points.kernel.terms(rows) * nodes_per_term)
    particles = points.kernel.particles_for(target, rows) / _NODES_PER_PAIR
    points.nodes_each = max(nodes, particles)
    return points


def _check_numeric(fit: Fit, c: int) -> None:
    """Refuse a categorical column, which has no distribution function."""
    column = fit.schema.kept[c]
    if column.kind == "category":
        lacks = "the model ignores their order" if column.is_ordered else "its values have no order"
        raise ValueError(
            f"The column {fit.schema.titles[c]!r} is read as categorical, so {lacks}. For their "
            'probabilities, use oas.density. To give them one, sample with its kind as "ordinal" '
            "in TableKernel."
        )


def _column_of_cdf(fit: Fit, rows: Array, conditions: list[int]) -> int:
    """Return the one column in which the rows have values, other than those conditioned on."""
    present = np.flatnonzero(~np.isnan(rows).all(axis=0)).tolist()
    free: list[int] = [c for c in present if c not in conditions]
    if len(free) != 1:
        raise ValueError(
            f"`at` must have one column that is not in `given`, but has "
            f"{[fit.schema.titles[c] for c in free]}. Drop the others, or name them in `given`."
        )
    _check_numeric(fit, free[0])
    return free[0]


def cdf(
    idata: Trace,
    at: TableLike,
    *,
    given: ColumnKey | Sequence[ColumnKey] | None = None,
    covariates: TableLike | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the probability that a new value is at most this, under each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    at : array-like or table
        The points, one per row, in the form of the data. Apart from the columns in `given`, just
        one may have values, and it must be numeric. The others are integrated out.
    given : name or list of names, optional
        The columns of `at` to condition on. Each draw then answers by itself. For the predictive
        conditional, weight the draws by the `density` of those columns.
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
        The distribution function at each point under each draw.

    Examples
    --------
    A wait of 70 minutes or less is likelier after a short eruption than after a long one.

    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> at = {"waiting": [70, 70], "eruptions": [2.0, 4.5]}
    >>> chances = oas.cdf(idata, at, given="eruptions")
    >>> after_short, after_long = chances.mean(["chain", "draw"]).values
    >>> bool(after_short > after_long)
    True
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("at", at)
    conditions = read_given(fit, rows, given)
    target = _column_of_cdf(fit, rows, conditions)
    by_key = read_covariates(fit, covariates, len(rows), frame)
    points = _conditions("oas.cdf", fit, target, only(rows, conditions), by_key)
    result = np.empty((len(fit), len(rows)))
    for draws, where in points.visit("Distribution", progressbar):
        mixtures = mixtures_at(points, draws, target, "at")
        result[draws, where] = mixtures.cdf(rows[where, target])
    return fit.by_draw(result, ("point",), **point_labels(fit, frame, rows))


def _read_levels(q: object) -> Array:
    """Return the argument `q` as a vector, after a check."""
    levels = read_vector("q", q)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"`q` must hold levels strictly between 0 and 1, such as 0.5, not {q!r}.")
    return levels


def _read_conditions(
    fit: Fit, given: TableLike | None, covariates: TableLike | None
) -> tuple[Frame | None, Array, dict[str, Array]]:
    """Return the rows to condition on, as they came and as the model holds them, and covariates.

    If none are given, there is a row of gaps for each row of the covariates.
    """
    is_list_of_names = isinstance(given, list) and all(isinstance(x, str) for x in given)
    if isinstance(given, str) or is_list_of_names:
        raise TypeError('`given` is a table of the rows to condition on, such as {"x": [0, 1]}.')
    if given is None:
        by_key = read_covariates(fit, covariates, None)
        return None, np.full((count_rows(by_key), len(fit.schema.kept)), np.nan), by_key
    frame, rows = fit.read("given", given)
    return frame, rows, read_covariates(fit, covariates, len(rows), frame)


def _column_of_quantile(fit: Fit, rows: Array, column: ColumnKey | None) -> int:
    """Return the position of `column`, or by default of the one numeric column that rows lack."""
    if column is None:
        absent = np.flatnonzero(np.isnan(rows).all(axis=0)).tolist()
        chosen: list[int] = [c for c in absent if fit.schema.kept[c].kind != "category"]
    else:
        chosen = fit.schema.find("column", column)
    if len(chosen) != 1:
        raise ValueError(
            f"`column` must name one of the numeric columns among {fit.schema.titles}."
        )
    _check_numeric(fit, chosen[0])
    return chosen[0]


def _quantiles(points: ExactPoints, target: int, levels: Array, progressbar: bool) -> Array:
    """Return a column's quantiles in the user's terms, as draw by point by level."""
    column = points.fit.schema.kept[target]
    values = np.empty((len(points.fit), len(points), len(levels)))
    for draws, where in points.visit("Quantiles", progressbar):
        mixtures = mixtures_at(points, draws, target, "given")
        for i, level in enumerate(levels):
            values[draws, where, i] = mixtures.quantile(level, column)
    is_encoded = column.levels or column.clock
    return column.decode(values) if is_encoded else values


def quantile(
    idata: Trace,
    q: float | Sequence[float] | Array,
    *,
    column: ColumnKey | None = None,
    given: TableLike | None = None,
    covariates: TableLike | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return quantiles of a new value, under each posterior draw.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    q : float or sequence of floats
        The levels, strictly between 0 and 1.
    column : name or position, optional
        The numeric column whose quantiles you want. By default the only one that `given` lacks.
    given : table, optional
        The rows to condition on, with any of the other columns. Each draw then answers by itself.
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
    DataArray
        Its dims are chain and draw, then `point` if there are rows of `given` or `covariates`,
        then `q` if that is a sequence.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> oas.quantile(idata, 0.5, column="waiting").dims
    ('chain', 'draw')
    >>> oas.quantile(idata, [0.1, 0.9], column="waiting", given={"eruptions": [2.0, 4.5]}).dims
    ('chain', 'draw', 'point', 'q')
    """
    fit = Fit(idata, var_name, model)
    levels = _read_levels(q)
    frame, rows, by_key = _read_conditions(fit, given, covariates)
    target = _column_of_quantile(fit, rows, column)
    conditions = only(rows, [c for c in range(len(fit.schema.kept)) if c != target])
    check_conditions(fit, "given", conditions)
    points = _conditions("oas.quantile", fit, target, conditions, by_key)
    values = _quantiles(points, target, levels, progressbar)

    labels = point_labels(fit, frame, rows, by_value=False)
    result = fit.by_draw(values, ("point", "q"), q=levels, **labels)
    if given is None and not by_key:
        result = result.isel(point=0, drop=True)
    if np.ndim(q) == 0:
        result = result.isel(q=0)
    return result
