"""The density of each observed row given the others."""

import math
from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy import special

from pymc_oas import _compat
from pymc_oas._types import Array, Trace
from pymc_oas.analysis.densities.points import ExactPoints, Points
from pymc_oas.analysis.densities.unit_points import observed_points
from pymc_oas.analysis.fit.components import Components, log_of
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.engine.numerics.log_sums import sum_logs

_REFIT_DRAWS = 100  # the factor for a refit varies little between draws
_NO_ROW = -1


def _lone_rows(labels: Array) -> Array:
    """Return the rows that are alone in their clusters, in one draw."""
    is_singleton = np.bincount(labels) == 1
    return np.flatnonzero(is_singleton[labels])


def _singletons(fit: Fit, parts: Components) -> Array:
    """Return each component's row if it has only one, and else `_NO_ROW`."""
    only_row = np.full(len(parts.weights), _NO_ROW)
    for start, labels in zip(parts.starts, fit["allocation"], strict=False):
        rows = _lone_rows(labels)
        only_row[start + labels[rows].astype(int)] = rows
    return only_row


def _log_alone(points: Points, singletons: Array, rows: Array, log_new: Array) -> Array:
    """Return the log density of each singleton's row in a new cluster, which `log_new` estimates.

    `singletons` are components, and `rows` are the places of their rows on this page.

    If the estimate is an average over draws from the base, the singleton's own atom must be one of
    them, as in Neal's Algorithm 8. Leave-one-out is then exact however few they are.
    """
    if points.base_atoms is None or not len(singletons):
        return log_new
    under_own_atom = points.log_densities(singletons)[np.arange(len(singletons)), rows]
    of_own_atom = under_own_atom - math.log(len(points.base_atoms))
    of_other_atoms = points.log_new(spare=1)[0, rows]
    return np.logaddexp(of_other_atoms, of_own_atom)


def _log_left_out(points: Points, draws: slice, where: slice, only_row: Array) -> Array:
    """Return the log density of each row of this page given the others, as draw by row.

    `only_row` is what `_singletons` returns.
    """
    parts = points.parts
    own = parts.of(draws)
    logs, log_new = points.log_terms(draws, barred=only_row[own])
    shape = draws.stop - draws.start, where.stop - where.start
    log_new = np.broadcast_to(log_new, shape)
    opens = parts.log_leftover(draws) + log_new

    # Without its row a singleton would not exist, so for that row its weight is left over too.
    is_on_page = (only_row[own] >= where.start) & (only_row[own] < where.stop)
    singletons = own.start + np.flatnonzero(is_on_page)
    t = parts.draw_of[singletons]
    draw = t - draws.start
    row = only_row[singletons] - where.start
    log_freed = log_of(parts.leftover[t] + parts.weights[singletons])
    opens[draw, row] = log_freed + _log_alone(points, singletons, row, log_new[draw, row])
    return sum_logs(logs, parts.sizes[draws], opens)


def _weights_without_row(parts: Components, t: int, labels: Array) -> Array:
    """Return the weights of draw t as each row sees them when it is left out, as cluster by row.

    The last is the leftover mass, which gains the weight of a lone row's cluster.
    """
    of_draw = np.append(parts.weights[parts.of(slice(t, t + 1))], parts.leftover[t])
    weights = of_draw[:, None].repeat(len(labels), axis=1)
    lone = _lone_rows(labels)
    weights[-1, lone] += weights[labels[lone], lone]
    weights[labels[lone], lone] = 0
    return weights


def _log_refit(fit: Fit) -> Array | float:
    """Return what each row's log density gains if the base's frequencies leave it out too.

    One shift for all draws leaves the importance weights those of the posterior that was sampled.
    """
    fit = fit.thinned(_REFIT_DRAWS)
    points = observed_points(fit)
    if not isinstance(points, ExactPoints):
        return 0.0
    kernel = points.kernel
    parts = points.parts
    cells = replace(points.cells, needed=False)
    total = np.zeros(fit.n)
    for t, (labels, (_, values)) in enumerate(zip(fit["allocation"], fit.runs(), strict=False)):
        log_factors = kernel.refit_factors(values, fit.rows, labels)
        if log_factors is None:
            return 0.0
        occupied = points.laws(parts.of(slice(t, t + 1)))
        new = kernel.base_laws({key: np.asarray(x)[None] for key, x in values.items()})
        logs = np.vstack([occupied.log_density(cells), new.log_density(cells)])
        log_weights = log_of(_weights_without_row(parts, t, labels))
        chances = special.softmax(logs + log_weights, axis=0)  # of each cluster, for each row
        total += np.sum(chances * np.exp(log_factors), axis=0)
    return np.log(total / len(fit))


def compute_log_likelihood(
    idata: Trace,
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> Trace:
    """Add the pointwise log likelihood that `az.loo` and `az.compare` need.

    Each row's allocation is integrated out, and a row that is alone returns its cluster's weight
    to the leftover mass. `pm.compute_log_likelihood` conditions on the row's own cluster, which
    makes leave-one-out unstable and too hopeful. If the mixture has `units`, there is one value for
    each unit, so that `az.loo` leaves out a whole unit.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned. It is changed in place, and other variables in its
        `log_likelihood` group are kept.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    InferenceData or DataTree
        The same `idata`, whose `log_likelihood` group now has the mixture's variable.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> idata = oas.compute_log_likelihood(idata)
    >>> idata["log_likelihood"]["y"].mean(["chain", "draw"]).shape
    (82,)
    """
    fit = Fit(idata, var_name, model)
    if fit.latent:
        raise ValueError(
            f"The mixture {fit.name!r} is latent, so it has no likelihood. "
            "For the observed variables, use pm.compute_log_likelihood."
        )
    points = observed_points(fit)
    only_row = _singletons(fit, points.parts)
    result = np.empty((len(fit), len(points)))
    for draws, where in points.visit("Log likelihood", progressbar):
        result[draws, where] = _log_left_out(points, draws, where, only_row)
    result += _log_refit(fit)

    index = fit.row_index
    dim = str(index.name)
    values = fit.by_draw(result, (dim,), **{dim: index.values})
    group = _compat.get_group(idata, "log_likelihood")
    if group is None:
        group = xr.Dataset()
    _compat.set_group(idata, "log_likelihood", group.assign({fit.name: values}))
    return idata
