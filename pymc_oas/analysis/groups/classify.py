"""The groups of new rows."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_oas._types import Array
from pymc_oas.analysis.densities.density import point_labels
from pymc_oas.analysis.densities.points import Points, affordable_draws
from pymc_oas.analysis.densities.unit_points import recorded_points
from pymc_oas.analysis.fit.components import log_of
from pymc_oas.analysis.fit.covariates import read_covariates
from pymc_oas.analysis.fit.draws import with_unit_coordinate
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.fit.new_units import read_new_rows
from pymc_oas.analysis.groups.groups import NONE, grouping_of
from pymc_oas.analysis.groups.matching import Matching

# Of a draw and a new row. Beyond this the draws are thinned, but not below the fewest.
_PAIRS = 500_000
_FEWEST_DRAWS = 100


def _log_claims(matching: Matching, points: Points, progressbar: bool) -> Array:
    """Return each group's weight times its density at each row, summed over draws, then none's."""
    total = np.full((matching.count + 1, len(points)), -np.inf)
    for draws, where in points.visit("Classification", progressbar):
        shares = matching.shares[points.parts.of(draws)]
        of_none = np.maximum(1 - shares.sum(axis=1), 0).round(6)  # the rest is rounding
        logs, log_new = points.log_terms(draws)
        top = np.nan_to_num(logs.max(axis=0), neginf=0.0)
        scaled = np.exp(logs - top)
        claims = log_of(np.vstack([shares.T @ scaled, of_none @ scaled])) + top
        opens = np.logaddexp.reduce(log_of(points.parts.leftover[draws, None]) + log_new)
        claims[-1] = np.logaddexp(claims[-1], opens)
        total[:, where] = np.logaddexp(total[:, where], claims)
    return total


def classify(
    idata: Any,
    new: Any,
    *,
    partition: Any = None,
    units: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """For new rows, the probability of each group, or of none.

    This is Bayes' rule over the components of every draw, each of which is matched to a group. The
    probabilities condition on the new row's value, one row at a time. If the labels cut across the
    clusters, a component is shared among them as its rows are.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new : array-like
        The rows, in the form of the data. They may have gaps.
    partition : Groups or array-like, optional
        The groups, or a label for each observed row. By default ``oas.partition(idata)``.
    units : name or array-like, optional
        For a mixture that has units: whose the new rows are. A unit's rows are weighed together,
        and all get its probabilities. By default the column that the fitted units came from, and
        if `new` lacks that, each row is a unit of its own.
    covariates, var_name, model, progressbar
        As in `density`.

    Returns
    -------
    DataArray with dims (point, cluster)
        The last cluster, -1, is none of them. ``.idxmax("cluster")`` gives the likeliest.

    Examples
    --------
    >>> oas.classify(idata, new_rows, partition=oas.groups(idata)).idxmax("cluster")
    """
    fit = Fit(idata, var_name, model)
    frame, rows, new_units = read_new_rows(fit, new, units)
    covariates = read_covariates(fit, covariates, len(rows), frame)
    grouping = grouping_of(fit, partition)
    most = min(_PAIRS // max(len(rows), fit.n // 20), affordable_draws(fit, rows))
    matching = grouping.matching.thinned(max(most, _FEWEST_DRAWS))
    points = recorded_points(matching.fit, rows, covariates, new_units)
    logs = _log_claims(matching, points, progressbar)
    logs[-1, logs.max(axis=0) == -np.inf] = 0.0  # no cluster can hold it
    chances = np.exp(logs - logs.max(axis=0))
    chances /= chances.sum(axis=0)

    # Other programs also call the rows of no group -1, so such a label is counted with none.
    is_named = np.array([name != NONE for name in grouping.names.tolist()])
    of_none = chances[-1] + chances[:-1][~is_named].sum(axis=0)
    names = grouping.names[is_named]
    names = np.append(names if names.dtype.kind == "i" else names.astype(object), NONE)
    values = np.vstack([chances[:-1][is_named], of_none]).T
    coords = point_labels(fit, frame, rows) | {"cluster": names}
    if new_units is None:
        return xr.DataArray(values, coords, ("point", "cluster"), "probability")
    by_row = xr.DataArray(values[new_units.codes], coords, ("point", "cluster"), "probability")
    return with_unit_coordinate(by_row, new_units)
