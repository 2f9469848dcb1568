"""One clustering of the rows, and what the posterior says of its clusters."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_oas.analysis.densities import point_labels
from pymc_oas.analysis.points import Components, Points, log_of, read_covariates
from pymc_oas.analysis.salso import LOSSES, least_loss
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, Table, check_whole, read_numbers
from pymc_oas.inputs.parameters import tails
from pymc_oas.model.chains import in_order_of_appearance


def _best_partition(trace: Trace, loss: str = "vi", progressbar: bool = True) -> Array:
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {list(LOSSES)}, not {loss!r}.")
    return in_order_of_appearance(least_loss(trace["allocation"], loss, progressbar))


def partition(
    idata: Any,
    loss: str = "vi",
    *,
    var_name: str | None = None,
    model: pm.Model | None = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """The one clustering that best stands for the posterior.

    A greedy search from several starts minimises the posterior expected loss. It is not confined
    to the sampled partitions, and the same trace always gives the same result. Where rows times
    draws pass 40 million, it uses evenly spaced draws.

    Parameters
    ----------
    idata : InferenceData or DataTree
    loss : {"vi", "binder"}, default "vi"
        The variation of information, or the number of pairs that are wrongly together or apart.
        Binder's loss tends to leave uncertain rows in small clusters of their own.
    var_name, model, progressbar
        As in `density`. The model is not needed.

    Returns
    -------
    DataArray
        A label for each row, from 0 in order of appearance.

    References
    ----------
    Dahl, Johnson and Mueller (2022). Search algorithms and loss functions for Bayesian clustering.
    """
    trace = Trace(idata, var_name, model)
    labels, index = _best_partition(trace, loss, progressbar), trace.row_index
    return xr.DataArray(labels, [(index.name, index.values)], name="cluster")


def _in_row_order(table: Table, index: Array) -> Array:
    """The values of a partition. If it names its rows, they are matched to the trace's by name."""
    if table.labels[0] is None or np.array_equal(table.labels[0], index):
        return table.values
    given = pd.Index(table.labels[0])
    positions = given.get_indexer(index) if given.is_unique else np.full(1, -1)
    if positions.min() < 0 or len(given) != len(index):
        raise ValueError(
            "The row labels of `partition` do not match the trace's one to one. "
            "To go by position, pass its `.values`."
        )
    return table.values[positions]


class Reference:
    """A fixed partition, and how the clusters of each draw overlap it. No label is ever matched."""

    def __init__(self, trace: Trace, given: Any) -> None:
        self._allocation = trace["allocation"]
        if given is None:
            labels = _best_partition(trace)
        else:
            table, remedy = read_numbers("partition", given), "Pass oas.partition(idata)."
            labels = _in_row_order(table, trace.row_index.values)
            check_whole("partition", labels, remedy)
            if labels.shape != self._allocation.shape[1:] or labels.min() < 0:
                raise ValueError(f"`partition` needs a label from 0 up for each row. {remedy}")
        self.names, self.labels = np.unique(labels.astype(np.int64), return_inverse=True)
        self.sizes = np.bincount(self.labels)

    def overlaps(self) -> list[Array]:
        """For each draw, the rows in each of its clusters and each of the partition's."""
        width, tables = len(self.names), []
        for drawn in self._allocation:
            cells = drawn.astype(np.int64) * width + self.labels
            tables.append(np.bincount(cells, minlength=(int(drawn.max()) + 1) * width))
        return [table.reshape(-1, width) for table in tables]

    def certainty(self) -> Array:
        """For each row, the chance that a row picked from its sampled cluster has its label."""
        total = np.zeros(len(self.labels))
        for drawn, table in zip(self._allocation, self.overlaps(), strict=True):
            total += (table / table.sum(axis=1, keepdims=True))[drawn, self.labels]
        return total / len(self._allocation)


def _shares(tables: list[Array]) -> Array:
    """For the components of all draws, the share of their rows in each cluster."""
    stacked = np.concatenate(tables)
    return stacked / stacked.sum(axis=1, keepdims=True)


def classify(
    idata: Any,
    new: Any,
    *,
    partition: Any = None,
    covariates: Any = None,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> xr.DataArray:
    """For new rows, the probability of each cluster of a partition, or of none.

    A new row joins a sampled cluster or opens its own. If it joins one, it takes the label of a
    random row there. The probabilities condition on the new row's value, one row at a time.

    Parameters
    ----------
    idata : InferenceData or DataTree
    new : array-like
        The rows, in the form of the data.
    partition : array-like, optional
        A label for each observed row. By default ``oas.partition(idata)``.
    covariates, var_name, model
        As in `density`.

    Returns
    -------
    DataArray with dims (point, cluster)
        The last cluster, -1, is none of them. ``.idxmax("cluster")`` gives the likeliest.
    """
    trace = Trace(idata, var_name, model)
    rows = trace.kernel._read_rows("new", new)
    points = Points(trace, rows, read_covariates(trace, covariates, len(rows)))
    parts, reference = Components(trace), Reference(trace, partition)
    weights = _shares(reference.overlaps()).T * parts.weights
    total = np.full((len(weights) + 1, len(rows)), -np.inf)
    for draws, where in points.visit():
        own = parts.of(draws)
        cluster, j = np.nonzero(weights[:, own])
        j, sizes = own.start + j, np.bincount(cluster, minlength=len(weights))
        joins = points.log_sums(parts.atoms[j], np.log(weights[cluster, j]), sizes)
        opens = log_of(parts.leftover[draws].sum()) + points.log_prior_predictive()
        total[:, where] = np.logaddexp(total[:, where], np.vstack([joins, opens]))
    total[-1, total.max(axis=0) == -np.inf] = 0.0  # no cluster can hold it
    chances = np.exp(total - total.max(axis=0))
    coords = point_labels(trace, rows, new) | {"cluster": np.append(reference.names, -1)}
    chances = (chances / chances.sum(axis=0)).T
    return xr.DataArray(chances, coords, ("point", "cluster"), "probability")


def _atom_names(trace: Trace) -> list[str | None]:
    """A name for each entry of a flat atom, or None where it mirrors another."""
    names: list[str | None] = []
    for atom, kinds in trace.kernel._atom_dims.items():
        dims = trace.site.model.named_vars_to_dims[f"{trace.name}_{atom}"][1:]
        labels = [trace.labels_of(dim) for dim in dims]
        for at in np.ndindex(*map(len, labels)):
            entry = ", ".join(str(along[i]) for along, i in zip(labels, at, strict=True))
            is_mirror = "column_bis" in kinds and at[0] > at[1]
            names.append(None if is_mirror else f"{atom}[{entry}]" if at else atom)
    return names


def cluster_summary(
    idata: Any,
    *,
    partition: Any = None,
    prob: float = 0.95,
    var_name: str | None = None,
    model: pm.Model | None = None,
) -> pd.DataFrame:
    """The size, weight and parameters of each cluster of a partition, free of label switching.

    In each draw, a cluster takes the parameters of the sampled cluster that holds most of its
    rows. Each sampled weight is shared out in proportion to the rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
    partition : array-like, optional
        A label for each row. By default ``oas.partition(idata)``.
    prob : float, default 0.95
        The probability of the equal-tailed intervals.
    var_name, model
        As in `density`.

    Returns
    -------
    DataFrame
        A row for each cluster. After ``size`` come the posterior median and the interval of each
        quantity, as in ``mu``, ``mu_lower`` and ``mu_upper``.
    """
    trace, levels = Trace(idata, var_name, model), (0.5, *tails(prob))
    parts, reference = Components(trace), Reference(trace, partition)
    tables = reference.overlaps()
    weights = np.add.reduceat(_shares(tables) * parts.weights[:, None], parts.starts[:-1])
    nearest = parts.starts[:-1, None] + np.array([table.argmax(axis=0) for table in tables])
    estimates = {"weight": np.quantile(weights, levels, axis=0)}
    for name, values in zip(_atom_names(trace), parts.atoms.T, strict=True):
        if name is not None and values.any():  # a category that a column lacks is always 0
            estimates[name] = np.quantile(values[nearest], levels, axis=0)
    columns = {"size": reference.sizes}
    for name, (median, lower, upper) in estimates.items():
        columns |= {name: median, f"{name}_lower": lower, f"{name}_upper": upper}
    return pd.DataFrame(columns, pd.Index(reference.names, name="cluster"))
