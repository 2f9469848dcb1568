"""The predictive density, at new points and with each observed row left out."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas.analysis.components import Components, log_of
from pymc_oas.analysis.covariates import read_covariates
from pymc_oas.analysis.points import Points, exact_points, observed_points, points_at
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, name_rows, storable
from pymc_oas.inputs.parameters import Values


def log_density_at(trace: Trace, points: Points, progressbar: bool = True) -> Array:
    """The predictive density, draw by point."""
    result = np.empty((len(trace), len(points)))
    for draws, where in points.visit("Density", progressbar):
        result[draws, where] = points.log_mixture(draws)
    return result


def only(rows: Array, columns: list[int]) -> Array:
    """The rows with gaps in all other columns."""
    kept = np.full((len(rows), rows[0].size), np.nan)
    kept[:, columns] = rows.reshape(len(rows), -1)[:, columns]
    return kept.reshape(rows.shape)


def check_possible(argument: str, log_density: Array) -> None:
    """Nothing can be conditioned on values of density zero."""
    if (impossible := ~np.all(np.isfinite(log_density), axis=0)).any():
        raise ValueError(
            f"`{argument}` has values that its columns cannot take, in {name_rows(impossible)}: a "
            "negative value of a positive column, or a fraction of a count. Change them."
        )


def conditional_density(
    trace: Trace, rows: Array, given: list[int], covariates: Values, progressbar: bool = True
) -> Array:
    """Draw by point: the density of the rows' other cells, given those in some columns."""
    log_density = log_density_at(trace, points_at(trace, rows, covariates), progressbar)
    if given:
        margins, inverse = only(rows, given), np.arange(len(rows))
        if not covariates:  # often a grid shares one condition
            _, first, inverse = np.unique(
                np.nan_to_num(margins, nan=np.inf), return_index=True, return_inverse=True, axis=0
            )
            margins = margins[first]
        points = exact_points("`given`", trace, margins, covariates)
        log_margin = log_density_at(trace, points, progressbar)[:, inverse]
        check_possible("at", log_margin)
        log_density -= log_margin
    return np.exp(log_density, out=log_density)


def point_labels(trace: Trace, rows: Array, given: Any) -> dict[str, Any]:
    """A coordinate for the dim "point": a DataFrame's index, or values that are one number each."""
    if rows.ndim == 1:
        return {"point": trace.kernel._decode(rows) if trace.kernel._levels(0) else rows}
    is_frame = isinstance(given, pd.DataFrame)
    return {"point": storable(given.index) if is_frame else np.arange(len(rows))}


def read_given(trace: Trace, rows: Array, given: Any) -> list[int]:
    """The positions of the columns to condition on."""
    if isinstance(given, Mapping) or hasattr(given, "columns"):
        raise TypeError("`given` names columns. Put their values in `at`, beside the others.")
    columns = [] if given is None else trace.find_columns("given", given)
    is_absent = np.all(np.isnan(rows.reshape(len(rows), -1)), axis=0)
    if absent := [trace.column_names[c] for c in columns if is_absent[c]]:
        raise ValueError(f"`given` names {absent}, of which `at` has no value. Add them to it.")
    if columns and len(columns) == np.sum(~is_absent):
        raise ValueError("`given` names every column of `at`. Add the one whose law you want.")
    return columns


def density(
    idata: Any,
    at: Any,
    *,
    given: Any = None,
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
        The columns of `at` to condition on. The density is then that of the others.
    covariates : array-like or dict, optional
        Needed if the kernel has any: one row for each point, or one for all. Give several by name.
    var_name : str, optional
        The mixture. By default the only one.
    model : pm.Model, optional
        By default the one in context.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    DataArray with dims (chain, draw, point)
    """
    trace = Trace(idata, var_name, model)
    rows = trace.kernel._read_rows("at", at)
    columns, covariates = (
        read_given(trace, rows, given),
        read_covariates(trace, covariates, len(rows)),
    )
    values = conditional_density(trace, rows, columns, covariates, progressbar)
    return trace.by_draw(values, ("point",), **point_labels(trace, rows, at))


def _singletons(trace: Trace, parts: Components) -> Array:
    """For each component, its row if it has only one, else -1."""
    alone = np.full(len(parts.weights), -1)
    for start, labels in zip(parts.starts, trace["allocation"], strict=False):
        rows = np.flatnonzero((np.bincount(labels) == 1)[labels])
        alone[start + labels[rows].astype(int)] = rows
    return alone


def _log_alone(points: Points, atoms: Array, columns: Array, log_new: Array) -> Array:
    """For each singleton, the log density of its row in a new cluster, which `log_new` estimates.

    If that is an average over draws from the base, the singleton's own atom must be one of them,
    as in Neal's Algorithm 8. Leave-one-out is then exact however few they are.
    """
    if points.base_atoms is None or not len(atoms):
        return log_new
    own = points.log_densities(atoms)[np.arange(len(atoms)), columns]
    return np.logaddexp(points.log_new(spare=1)[0, columns], own - math.log(len(points.base_atoms)))


def compute_log_likelihood(
    idata: Any,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Any:
    """Add the pointwise log likelihood that ``az.loo`` and ``az.compare`` need.

    Each row's allocation is integrated out, and a row that is alone returns its cluster's weight
    to the leftover mass. ``pm.compute_log_likelihood`` conditions on the row's own cluster, which
    makes leave-one-out unstable and too hopeful.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Changed in place. Other variables in its ``log_likelihood`` group are kept.
    var_name, model, progressbar
        As in `density`.

    Returns
    -------
    idata
    """
    trace = Trace(idata, var_name, model)
    if trace.site.latent:
        raise ValueError(
            f"The mixture {trace.name!r} is latent, so it has no likelihood. "
            "For the observed variables, use pm.compute_log_likelihood."
        )
    points = observed_points(trace)
    parts, result = points.parts, np.empty((len(trace), len(points)))
    alone, draw_of = _singletons(trace, parts), np.repeat(np.arange(len(trace)), parts.sizes)
    for draws, where in points.visit("Log likelihood", progressbar):
        own, log_new = (
            parts.of(draws),
            np.broadcast_to(points.log_new(), result[draws, where].shape),
        )
        new = log_of(parts.leftover[draws, None]) + log_new
        j = own.start + np.flatnonzero((alone[own] >= where.start) & (alone[own] < where.stop))
        at = draw_of[j] - draws.start, alone[j] - where.start
        freed = log_of(parts.leftover[draw_of[j]] + parts.weights[j])
        new[at] = freed + _log_alone(points, parts.atoms[j], at[1], log_new[at])
        others = points.log_sums(
            parts.atoms[own], parts.log_weights[own], parts.sizes[draws], alone[own]
        )
        result[draws, where] = np.logaddexp(others, new)
    index = trace.row_index
    values = trace.by_draw(result, (str(index.name),), **{str(index.name): index.values})
    group = _compat.get_group(idata, "log_likelihood")
    group = xr.Dataset() if group is None else group
    _compat.set_group(idata, "log_likelihood", group.assign({trace.name: values}))
    return idata
