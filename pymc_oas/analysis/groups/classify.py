"""The groups of new rows."""

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array, ColumnKey, LabelsLike, TableLike, Trace
from pymc_oas.analysis.densities.density import point_labels
from pymc_oas.analysis.densities.points import Points, affordable_draws
from pymc_oas.analysis.densities.unit_points import recorded_points
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.draws import with_unit_coordinate
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.new_units import read_new_rows
from pymc_oas.analysis.groups.groups import NONE, Groups, grouping_of
from pymc_oas.analysis.groups.matching import Matching

_PAIRS = 500_000  # of a draw and a new row. Beyond this the draws are thinned,
_FEWEST_DRAWS = 100  # but not below this
_FITTED_PER_NEW = 20  # the new rows count as at least one for each so many fitted ones
_DECIMALS = 6  # of a component's share that is no group's. The rest is rounding error


def _log_claims(matching: Matching, points: Points, progressbar: bool) -> Array:
    """Return the log of each group's weight times its density, summed over the draws.

    It is group by point, with a last row for the components of no group and the new clusters.
    """
    total = np.full((matching.count + 1, len(points)), -np.inf)
    for draws, where in points.visit("Classification", progressbar):
        shares = matching.shares[points.parts.of(draws)]
        of_none = np.maximum(1 - shares.sum(axis=1), 0).round(_DECIMALS)
        logs, log_new = points.log_terms(draws)
        top = np.nan_to_num(logs.max(axis=0), neginf=0.0)  # taken out, against underflow
        scaled = np.exp(logs - top)
        claims = log_of(np.vstack([shares.T @ scaled, of_none @ scaled])) + top
        opens = np.logaddexp.reduce(points.parts.log_leftover(draws) + log_new)
        claims[-1] = np.logaddexp(claims[-1], opens)
        total[:, where] = np.logaddexp(total[:, where], claims)
    return total


def _by_name(chances: Array, names: Array) -> tuple[Array, Array]:
    """Return the chances as point by cluster, and the clusters' names, of which `NONE` is last.

    `chances` is group by point, with a last row for no group. Other programs also call the rows of
    no group -1, so a group of that name is counted with none.
    """
    is_named = np.array([name != NONE for name in names.tolist()])
    of_groups = chances[:-1]
    of_none = chances[-1] + of_groups[~is_named].sum(axis=0)
    names = names[is_named]
    if names.dtype.kind != "i":  # so that the number `NONE` can stand beside them
        names = names.astype(object)
    return np.vstack([of_groups[is_named], of_none]).T, np.append(names, NONE)


def classify(
    idata: Trace,
    new: TableLike,
    *,
    partition: Groups | LabelsLike | None = None,
    units: ColumnKey | LabelsLike | None = None,
    covariates: TableLike | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return each new row's probability of being in each group, or in none.

    This is Bayes' rule over the components of every draw, each of which is matched to a group. The
    probabilities condition on the new row's value, one row at a time. If the labels cut across the
    clusters, a component is shared among them as its rows are.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    new : array-like or table
        The rows, in the form of the data. They may have gaps.
    partition : Groups or array-like, optional
        The groups, or a label for each observed row. By default `oas.partition(idata)`.
    units : name or array-like, optional
        For a mixture that has units: whose the new rows are. A unit's rows are weighed together,
        and all get its probabilities. By default the column that the fitted units came from, and
        if `new` lacks that, each row is a unit of its own.
    covariates : array-like or dict, optional
        The covariates of the new rows, if the kernel has any: one row for each, or one for all.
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
    DataArray with dims (point, cluster)
        The last cluster, -1, is none of them. `.idxmax("cluster")` gives the likeliest.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=oas.datasets.faithful())
    ...     idata = pm.sample(random_seed=1)
    >>> new = {"eruptions": [2.0, 4.5], "waiting": [55, 80]}
    >>> chances = oas.classify(idata, new, partition=oas.groups(idata))
    >>> likeliest = chances.idxmax("cluster")
    >>> chances.dims
    ('point', 'cluster')
    >>> chances.sum("cluster").values.round(2).tolist()
    [1.0, 1.0]
    """
    fit = Fit(idata, var_name, model)
    frame, rows, new_units = read_new_rows(fit, new, units)
    by_key = read_covariates(fit, covariates, len(rows), frame)
    grouping = grouping_of(fit, partition)
    by_pairs = _PAIRS // max(len(rows), fit.n // _FITTED_PER_NEW)
    most_draws = min(by_pairs, affordable_draws(fit, rows))
    matching = grouping.matching.thinned(max(most_draws, _FEWEST_DRAWS))

    points = recorded_points(matching.fit, rows, by_key, new_units)
    logs = _log_claims(matching, points, progressbar)
    is_impossible = logs.max(axis=0) == -np.inf
    logs[-1, is_impossible] = 0.0  # a row that no cluster can hold is in no group
    chances = np.exp(logs - logs.max(axis=0))
    chances /= chances.sum(axis=0)

    values, names = _by_name(chances, grouping.names)
    coords = point_labels(fit, frame, rows) | {"cluster": names}
    if new_units is None:
        return xr.DataArray(values, coords, ("point", "cluster"), "probability")
    by_row = xr.DataArray(values[new_units.codes], coords, ("point", "cluster"), "probability")
    return with_unit_coordinate(by_row, new_units)
