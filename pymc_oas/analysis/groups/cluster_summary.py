"""A table of what each group is like."""

import pandas as pd
import pymc as pm

from pymc_oas._types import LabelsLike, Trace
from pymc_oas.analysis.display import Displayed
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.estimates import as_table, estimates_of
from pymc_oas.analysis.groups.glance import Glance, lines_of
from pymc_oas.analysis.groups.groups import Groups, grouping_of
from pymc_oas.inputs.parameters import tails


def cluster_summary(
    idata: Trace,
    *,
    partition: Groups | LabelsLike | None = None,
    prob: float = 0.95,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """Return the size, weight and parameters of each group, free of label switching.

    In each draw, a group pools the components that are matched to it. So its mean and spread are
    those of the whole group, in the units of the data. A `CustomKernel`'s parameters are just
    averaged. Labels that cut across the clusters, such as a column that was not fitted, are
    described by their own rows instead.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    partition : Groups or array-like, optional
        The groups, or a label of any kind for each row. By default `oas.partition(idata)`.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. It is needed only for a
        `CustomKernel`, or for a trace that was saved in format 1 or 2.

    Returns
    -------
    DataFrame
        A row for each group. After `size` come the posterior medians of the weight, the centres
        and the rest, as in `mu`. Then come their intervals, as in `mu_lower` and `mu_upper`.
        An entry is NaN if none of the group's rows has that column. Printed, it shows sizes, means
        and likeliest labels, with the columns that differ most on top.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> table = oas.cluster_summary(idata, partition=oas.groups(idata))
    >>> table.columns[:4].tolist()
    ['size', 'weight', 'mu', 'sigma']
    >>> int(table["size"].sum())
    82
    """
    fit = Fit(idata, var_name, model)
    ends = tails(prob)
    _ = fit.kernel  # a trace that lacks its model is refused before any search
    grouping = grouping_of(fit, partition)
    estimates = estimates_of(grouping, ends)
    glance = Glance(lines_of(grouping, list(estimates)), fit.noun)
    return Displayed.of(as_table(grouping, estimates), glance)
