"""A fixed partition of the rows, against which the draws are read."""

import functools
from typing import Any

import numpy as np
import pandas as pd

from pymc_oas.analysis.salso import LOSSES, least_loss
from pymc_oas.analysis.trace import Trace
from pymc_oas.inputs.data import Array, Table, check_whole, read_numbers
from pymc_oas.model.chains import in_order_of_appearance


def best_partition(trace: Trace, loss: str = "vi", progressbar: bool = True) -> Array:
    """The labels of least expected loss."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {list(LOSSES)}, not {loss!r}.")
    return in_order_of_appearance(least_loss(trace["allocation"], loss, progressbar))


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

    def __init__(self, trace: Trace, given: Any, most_draws: int | None = None) -> None:
        self.trace = trace.thinned(most_draws) if most_draws else trace
        self._allocation = self.trace["allocation"]
        if given is None:
            labels = best_partition(trace)
        else:
            table, remedy = read_numbers("partition", given), "Pass oas.partition(idata)."
            labels = _in_row_order(table, trace.row_index.values)
            check_whole("partition", labels, remedy)
            if labels.shape != self._allocation.shape[1:] or labels.min() < 0:
                raise ValueError(f"`partition` needs a label from 0 up for each row. {remedy}")
        self.names, self.labels = np.unique(labels.astype(np.int64), return_inverse=True)
        self.sizes = np.bincount(self.labels)

    @functools.cached_property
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
        for drawn, table in zip(self._allocation, self.overlaps, strict=True):
            total += (table / table.sum(axis=1, keepdims=True))[drawn, self.labels]
        return total / len(self._allocation)


def shares(tables: list[Array]) -> Array:
    """For the components of all draws, the share of their rows in each cluster."""
    stacked = np.concatenate(tables)
    return stacked / stacked.sum(axis=1, keepdims=True)
