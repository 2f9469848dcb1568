"""One label for each row."""

from typing import Literal

import pymc as pm
import xarray as xr

from pymc_oas._types import Trace
from pymc_oas.analysis.diagnostics.agreement import partition_agreement
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.collapse import warn_of_collapse
from pymc_oas.analysis.groups.disagreement import warn_of_disagreement
from pymc_oas.analysis.groups.groups import groups_of, read_count, search_of
from pymc_oas.analysis.groups.hidden import is_one_group, warn_of_hidden_groups
from pymc_oas.analysis.groups.plain import best_partition, check_loss


def partition(
    idata: Trace,
    loss: str = "vi",
    *,
    n_clusters: int | Literal["auto"] | None = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Return the one clustering that best stands for the posterior.

    A greedy search from several starts minimises the posterior expected loss. It is not confined
    to the sampled partitions, but has no more clusters than a fixed m, and the same trace always
    gives the same result. Where rows times draws pass 4 million, it uses evenly spaced draws. It
    warns if the clusters have collapsed onto tied values, or if the chains disagree, and then says
    what can still be trusted.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The trace that `pm.sample` returned.
    loss : {"vi", "binder"}, default "vi"
        The variation of information, or the number of pairs that are wrongly together or apart.
        Binder's loss tends to leave uncertain rows in small clusters of their own.
    n_clusters : int or "auto", optional
        Return `oas.groups(idata, n_clusters).labels` instead, in which `loss` plays no part.
    var_name : str, optional
        The name of the mixture. It is needed only if the trace has several.
    model : pm.Model, optional
        The model that was sampled, by default the one in context. Only `n_clusters` needs it, and
        only for a `CustomKernel`, or for a trace that was saved in format 1 or 2.
    progressbar : bool, default True
        Whether a long computation shows its progress.

    Returns
    -------
    DataArray
        A label for each row, from 0 in order of appearance.

    References
    ----------
    Dahl, Johnson and Mueller (2022). Search algorithms and loss functions for Bayesian clustering.

    Examples
    --------
    >>> table = oas.datasets.faithful()
    >>> with pm.Model():
    ...     y = oas.Mixture("y", observed=table)
    ...     idata = pm.sample(random_seed=1)
    >>> labels = oas.partition(idata)
    >>> table["cluster"] = labels.to_series()
    >>> labels.shape
    (272,)
    """
    fit = Fit(idata, var_name, model)
    check_loss(loss)
    if n_clusters is not None:
        return groups_of(fit, read_count(n_clusters), progressbar).labels
    labels = best_partition(fit, loss, progressbar)
    warn_of_collapse(fit, labels)
    if is_one_group(labels):
        warn_of_hidden_groups(fit)
    count = labels.max() + 1
    warn_of_disagreement(fit, partition_agreement(fit), lambda: search_of(fit, progressbar), count)
    return fit.label_rows(labels, "cluster")
