"""The density of each observed row given the others."""

import math
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas import _compat
from pymc_oas._types import Array
from pymc_oas.analysis.densities.points import Points, observed_points
from pymc_oas.analysis.fit.components import Components, log_of
from pymc_oas.analysis.fit.fit import Fit


def _singletons(fit: Fit, parts: Components) -> Array:
    """For each component, its row if it has only one, else -1."""
    alone = np.full(len(parts.weights), -1)
    for start, labels in zip(parts.starts, fit["allocation"], strict=False):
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
    fit = Fit(idata, var_name, model)
    if fit.latent:
        raise ValueError(
            f"The mixture {fit.name!r} is latent, so it has no likelihood. "
            "For the observed variables, use pm.compute_log_likelihood."
        )
    points = observed_points(fit)
    parts, result = points.parts, np.empty((len(fit), len(points)))
    alone, draw_of = _singletons(fit, parts), np.repeat(np.arange(len(fit)), parts.sizes)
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
    index = fit.row_index
    values = fit.by_draw(result, (str(index.name),), **{str(index.name): index.values})
    group = _compat.get_group(idata, "log_likelihood")
    group = xr.Dataset() if group is None else group
    _compat.set_group(idata, "log_likelihood", group.assign({fit.name: values}))
    return idata
