"""One clustering of the rows, and what the posterior says of its clusters."""

import functools
from typing import Any, Literal

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import point_labels
from pymc_oas.analysis.densities.points import affordable_draws, points_at
from pymc_oas.analysis.diagnostics.agreement import partition_agreement
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.disagreement import warn_of_disagreement
from pymc_oas.analysis.groups.grouping import Grouping
from pymc_oas.analysis.groups.joining import at_least
from pymc_oas.analysis.groups.reference import Reference, best_partition, shares
from pymc_oas.inputs.parameters import warn, whole_number
from pymc_oas.tables.guesses.repeats import REMEDY, collapsed_columns

# Of a draw and a new row. Beyond this the draws are thinned, but not below the fewest.
_PAIRS, _FEWEST_DRAWS = 500_000, 100


def read_count(n_clusters: Any) -> int | None:
    """The number of groups, if the argument gives one."""
    if isinstance(n_clusters, str) and n_clusters != "auto":
        raise ValueError(f'`n_clusters` must be a number, "auto" or None, not {n_clusters!r}.')
    return None if isinstance(n_clusters, str | None) else whole_number("n_clusters", n_clusters)


def partition(
    idata: Any,
    loss: str = "vi",
    *,
    n_clusters: int | Literal["auto"] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The one clustering that best stands for the posterior.

    A greedy search from several starts minimises the posterior expected loss. It is not confined
    to the sampled partitions, and the same trace always gives the same result. Where rows times
    draws pass 4 million, it uses evenly spaced draws. It warns if the clusters have collapsed onto
    tied values, or if the chains disagree, and then says what can still be trusted.

    Parameters
    ----------
    idata : InferenceData or DataTree
    loss : {"vi", "binder"}, default "vi"
        The variation of information, or the number of pairs that are wrongly together or apart.
        Binder's loss tends to leave uncertain rows in small clusters of their own.
    n_clusters : int or "auto", optional
        Return groups, made by joining clusters, since a class that is not normal takes several.
        "auto" joins those that overlap or are tiny, and a number gives that many groups.
    var_name, model, progressbar
        As in `density`. Only `n_clusters` may need the model.

    Returns
    -------
    DataArray
        A label for each row, from 0 in order of appearance.

    References
    ----------
    Dahl, Johnson and Mueller (2022). Search algorithms and loss functions for Bayesian clustering.
    """
    fit = Fit(idata, var_name, model)
    count = read_count(n_clusters)
    labels = best_partition(fit, loss, progressbar)
    _warn_of_collapse(fit, labels)
    labels = at_least(fit, labels, count or 1)
    grouping = functools.cache(functools.partial(Grouping, fit, labels, progressbar))
    if n_clusters is None:
        agreement = partition_agreement(fit)
    else:
        agreement = grouping().agreement(labels := grouping().labels(count))
    warn_of_disagreement(fit, agreement, grouping, labels.max() + 1)
    return fit.label_rows(labels, "cluster")


def _warn_of_collapse(fit: Fit, labels: Array) -> None:
    try:
        measured = {} if fit.latent else fit.schema.measured(fit.rows)
    except (TypeError, ValueError):  # the trace lacks its model, or some rows
        return
    if tied := collapsed_columns(measured, labels):
        warn(
            f"Many clusters of {fit.name!r} have collapsed onto tied values of {tied}, so they "
            "show the ties and not groups. If the values are rounded, give their `resolution`. "
            f"{REMEDY}"
        )


def classify(
    idata: Any,
    new: Any,
    *,
    partition: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """For new rows, the probability of each cluster of a partition, or of none.

    A new row joins a sampled cluster or opens its own. If it joins one, it takes the label of a
    random row there. The probabilities condition on the new row's value, one row at a time.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new : array-like
        The rows, in the form of the data. They may have gaps.
    partition : array-like, optional
        A label for each observed row. By default ``oas.partition(idata)``.
    covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray with dims (point, cluster)
        The last cluster, -1, is none of them. ``.idxmax("cluster")`` gives the likeliest.
    """
    fit = Fit(idata, var_name, model)
    frame, rows = fit.read("new", new)
    most = min(_PAIRS // max(len(rows), fit.n // 20), affordable_draws(fit, rows))
    reference = Reference(fit, partition, max(most, _FEWEST_DRAWS))
    covariates = read_covariates(fit, covariates, len(rows), frame)
    points = points_at(reference.fit, rows, covariates, recorded=True)
    parts = points.parts
    claims = shares(reference.overlaps)
    total = np.full((len(reference.names) + 1, len(rows)), -np.inf)
    for draws, where in points.visit("Classification", progressbar):
        own = parts.of(draws)
        logs, log_new = points.log_terms(draws)
        top = np.nan_to_num(logs.max(axis=0), neginf=0.0)
        joins = log_of(claims[own].T @ np.exp(logs - top)) + top
        opens = np.logaddexp.reduce(log_of(parts.leftover[draws, None]) + log_new)
        total[:, where] = np.logaddexp(total[:, where], np.vstack([joins, opens]))
    total[-1, total.max(axis=0) == -np.inf] = 0.0  # no cluster can hold it
    chances = np.exp(total - total.max(axis=0))
    coords = point_labels(fit, frame, rows) | {"cluster": np.append(reference.names, -1)}
    chances = (chances / chances.sum(axis=0)).T
    return xr.DataArray(chances, coords, ("point", "cluster"), "probability")
