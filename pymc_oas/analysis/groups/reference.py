"""A fixed partition of the rows, against which the draws are read."""

import functools
from typing import Any

import numpy as np

from pymc_oas._types import Array
from pymc_oas.analysis.fit.fit import Fit
from pymc_oas.analysis.groups.salso import LOSSES, least_loss
from pymc_oas.model.chains import in_order_of_appearance
from pymc_oas.tables.columns import check_whole
from pymc_oas.tables.frames import read_frame


def best_partition(fit: Fit, loss: str = "vi", progressbar: bool = True) -> Array:
    """The labels of least expected loss."""
    if not isinstance(loss, str) or loss not in LOSSES:
        raise ValueError(f"`loss` must be one of {list(LOSSES)}, not {loss!r}.")
    return in_order_of_appearance(least_loss(fit["allocation"], loss, progressbar))


class Reference:
    """A fixed partition, and how the clusters of each draw overlap it. No label is ever matched."""

    def __init__(self, fit: Fit, given: Any, most_draws: int | None = None) -> None:
        self.fit = fit.thinned(most_draws) if most_draws else fit
        self._allocation = self.fit["allocation"]
        if given is None:
            labels = best_partition(fit)
        else:
            frame, remedy = read_frame("partition", given), "Pass oas.partition(idata)."
            labels = check_whole(
                "partition", frame.in_order_of(fit.row_labels).refuse_gaps().numbers(0), remedy
            )
            if frame.ndim > 1 or labels.shape != self._allocation.shape[1:] or labels.min() < 0:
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
