"""The density of each observed row given the others."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_oas import _compat
from pymc_oas._types import Array
from pymc_oas.analysis.densities.points import ExactPoints, Points
from pymc_oas.analysis.densities.unit_points import observed_points
from pymc_oas.analysis.fit.components import Components, log_of
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.numerics.log_sums import sum_logs

_REFIT_DRAWS = 100  # the factor for a refit varies little between draws


def _singletons(fit: Fit, parts: Components) -> Array:
    """For each component, its row if it has only one, else -1."""
    alone = np.full(len(parts.weights), -1)
    for start, labels in zip(parts.starts, fit["allocation"], strict=False):
        rows = np.flatnonzero((np.bincount(labels) == 1)[labels])
        alone[start + labels[rows].astype(int)] = rows
    return alone


def _log_alone(points: Points, which: Array, columns: Array, log_new: Array) -> Array:
    """For each singleton, the log density of its row in a new cluster, which `log_new` estimates.

    If that is an average over draws from the base, the singleton's own atom must be one of them,
    as in Neal's Algorithm 8. Leave-one-out is then exact however few they are.
    """
    if points.base_atoms is None or not len(which):
        return log_new
    own = points.log_densities(which)[np.arange(len(which)), columns]
    return np.logaddexp(points.log_new(spare=1)[0, columns], own - math.log(len(points.base_atoms)))


def _log_refit(fit: Fit) -> Array | float:
    """For each row, what its log density gains if the base's frequencies leave it out too.

    One shift for all draws leaves the importance weights those of the posterior that was sampled.
    """
    points = observed_points(fit := fit.thinned(_REFIT_DRAWS))
    if not isinstance(points, ExactPoints):
        return 0.0
    kernel = points.kernel
    parts = points.parts
    total = np.zeros(fit.n)
    cells = replace(points.cells, needed=False)
    for t, (labels, (_, values)) in enumerate(zip(fit["allocation"], fit.runs(), strict=False)):
        if (factors := kernel.refit_factors(values, fit.rows, labels)) is None:
            return 0.0
        own = parts.of(slice(t, t + 1))
        base = {key: np.asarray(x)[None] for key, x in values.items()}
        weights = np.append(parts.weights[own], parts.leftover[t])[:, None].repeat(fit.n, axis=1)
        lone = np.flatnonzero((np.bincount(labels) == 1)[labels])
        weights[-1, lone] += weights[labels[lone], lone]
        weights[labels[lone], lone] = 0
        logs = np.vstack([x.log_density(cells) for x in (points.laws(own), kernel.base_laws(base))])
        total += np.sum(special.softmax(logs + log_of(weights), axis=0) * np.exp(factors), axis=0)
    return np.log(total / len(fit))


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
    makes leave-one-out unstable and too hopeful. If the mixture has `units`, there is one value for
    each unit, so that ``az.loo`` leaves out a whole unit.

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
    parts = points.parts
    result = np.empty((len(fit), len(points)))
    alone = _singletons(fit, parts)
    for draws, where in points.visit("Log likelihood", progressbar):
        own = parts.of(draws)
        logs, log_new = points.log_terms(draws, alone[own])
        log_new = np.broadcast_to(log_new, result[draws, where].shape)
        new = log_of(parts.leftover[draws, None]) + log_new
        j = own.start + np.flatnonzero((alone[own] >= where.start) & (alone[own] < where.stop))
        at = parts.draw_of[j] - draws.start, alone[j] - where.start
        freed = log_of(parts.leftover[parts.draw_of[j]] + parts.weights[j])
        new[at] = freed + _log_alone(points, j, at[1], log_new[at])
        result[draws, where] = sum_logs(logs, parts.sizes[draws], new)
    result += _log_refit(fit)
    index = fit.row_index
    values = fit.by_draw(result, (str(index.name),), **{str(index.name): index.values})
    group = _compat.get_group(idata, "log_likelihood")
    group = xr.Dataset() if group is None else group
    _compat.set_group(idata, "log_likelihood", group.assign({fit.name: values}))
    return idata
