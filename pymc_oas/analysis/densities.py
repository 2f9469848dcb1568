"""The predictive density, at new points and with each observed row left out."""

import math
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas.analysis.points import Components, Points, log_of, read_covariates
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, storable
from pymc_oas.progress import WORTH_A_BAR, progress


def density_at(trace: Trace, points: Points, progressbar: bool = False) -> Array:
    """The predictive density, draw by point."""
    parts, result = Components(trace), np.empty((len(trace), len(points)))
    shown = progressbar and len(trace) * max(len(points), trace.n) > WORTH_A_BAR
    with progress("Density", result.size, shown) as advance:
        for draws, where in points.visit():
            own = parts.of(draws)
            occupied = points.log_sums(parts.atoms[own], parts.log_weights[own], parts.sizes[draws])
            new = parts.leftover[draws, None] * np.exp(points.log_prior_predictive())
            result[draws, where] = np.exp(occupied) + new
            advance(new.size)
    return result


def point_labels(trace: Trace, rows: Array, given: Any) -> dict[str, Any]:
    """A coordinate for the dim "point": a DataFrame's index, or values that are one number each."""
    if rows.ndim == 1:
        return {"point": trace.kernel._decode(rows)}
    is_frame = isinstance(given, pd.DataFrame)
    return {"point": storable(given.index) if is_frame else np.arange(len(rows))}


def density(
    idata: Any,
    at: Any,
    *,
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
        The points, one per row, in the form of the data.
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
    points = Points(trace, rows, read_covariates(trace, covariates, len(rows)))
    values = density_at(trace, points, progressbar)
    return trace.by_draw(values, ("point",), **point_labels(trace, rows, at))


def _singletons(trace: Trace, parts: Components) -> Array:
    """For each component, its row if it has only one, else -1."""
    alone = np.full(len(parts.weights), -1)
    for start, labels in zip(parts.starts, trace["allocation"], strict=False):
        rows = np.flatnonzero((np.bincount(labels) == 1)[labels])
        alone[start + labels[rows].astype(int)] = rows
    return alone


def _log_alone(points: Points, atoms: Array, columns: Array) -> Array:
    """For each singleton, the log density of its row in a new cluster.

    If that is an average over draws from the base, the singleton's own atom must be one of them,
    as in Neal's Algorithm 8. Leave-one-out is then exact however few they are.
    """
    if not hasattr(points, "base_atoms"):
        return points.log_prior_predictive()[columns]
    log_share, own = np.full(1, -math.log(len(points.base_atoms))), np.empty(len(atoms))
    for j, column in enumerate(columns):
        own[j] = points.log_sums(atoms[j : j + 1], log_share, [1])[0, column]
    return np.logaddexp(points.log_prior_predictive(spare=1)[columns], own)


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
    parts, points = Components(trace), Points(trace, trace.rows(), None)
    alone, result = _singletons(trace, parts), np.empty((len(trace), len(points)))
    draw_of = np.repeat(np.arange(len(trace)), parts.sizes)
    shown = progressbar and result.size > WORTH_A_BAR
    with progress("Log likelihood", result.size, shown) as advance:
        for draws, where in points.visit():
            own = parts.of(draws)
            new = log_of(parts.leftover[draws, None]) + points.log_prior_predictive()
            j = own.start + np.flatnonzero((alone[own] >= where.start) & (alone[own] < where.stop))
            t, columns = draw_of[j], alone[j] - where.start
            freed = log_of(parts.leftover[t] + parts.weights[j])
            new[t - draws.start, columns] = freed + _log_alone(points, parts.atoms[j], columns)
            others = points.log_sums(
                parts.atoms[own], parts.log_weights[own], parts.sizes[draws], alone[own]
            )
            result[draws, where] = np.logaddexp(others, new)
            advance(new.size)
    index = trace.row_index
    values = trace.by_draw(result, (str(index.name),), **{str(index.name): index.values})
    group = _compat.get_group(idata, "log_likelihood")
    group = xr.Dataset() if group is None else group
    _compat.set_group(idata, "log_likelihood", group.assign({trace.name: values}))
    return idata
