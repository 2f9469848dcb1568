"""The law of one column under normal or Student t laws of a row, in the user's units."""

from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.kernels.laws import ColumnLaws
from pymc_oas.kernels.nodes import Nodes, starts_of
from pymc_oas.tables.scales import Scale

_LEAST_WEIGHT = 1e-14  # of a node that can move a quantile


@dataclass
class StudentColumn(ColumnLaws):
    """A Student t variate on a scale. `df` is None for a normal one."""

    location: Array
    spread: Array
    df: Array | None
    scale: Scale = field(default_factory=Scale)

    def cdf(self, values: Array) -> Array:
        z = (self.scale.edge(values) - self.location) / self.spread
        return special.ndtr(z) if self.df is None else special.stdtr(self.df, z)

    def quantile(self, level: float) -> Array:
        z = special.ndtri(level) if self.df is None else special.stdtrit(self.df, level)
        return self.scale.value(self.location + z * self.spread, recorded=False)


class MixedColumn(ColumnLaws):
    """The laws of one column, each a weighted sum of Student t nodes.

    The nodes are of that column alone, and cover all pairs. `size` is the shape of law by point.
    """

    def __init__(self, nodes: Nodes, size: tuple[int, int], scale: Scale) -> None:
        self.nodes = nodes
        self.scale = scale
        self._size = size
        self._starts = starts_of(nodes.pair)
        df = nodes.df if np.isfinite(nodes.df).all() else None
        self._each = StudentColumn(nodes.mean[:, 0], np.sqrt(nodes.variance[:, 0]), df, scale)

    def _reduced(self, how: np.ufunc, values: Array) -> Array:
        """Combine the values of each pair's nodes, and return the results as law by point."""
        return np.asarray(how.reduceat(values, self._starts)).reshape(self._size)

    def cdf(self, values: Array) -> Array:
        by_pair = np.broadcast_to(values, self._size).ravel()
        each = self._each.cdf(by_pair[self.nodes.pair])
        return self._reduced(np.add, self.nodes.weight * each)

    def quantile(self, level: float) -> Array:
        return self._reduced(np.add, self.nodes.weight * self._each.quantile(level))

    def bracket(self, level: float) -> tuple[Array, Array]:
        each = np.where(self.nodes.weight > _LEAST_WEIGHT, self._each.quantile(level), np.nan)
        return self._reduced(np.fmin, each), self._reduced(np.fmax, each)
