"""Normal and Student t laws of a row, in the user's units."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import special

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Independent, Laws
from pymc_oas.kernels.normal.conditioning import Conditioner, log_densities, moments
from pymc_oas.tables.scales import Scale, by_column

# Quadrature over (0, 1). The nodes crowd toward 0, where the heavy tails come from.
_NODES, _WIDTHS = np.polynomial.legendre.leggauss(12)
_LEVELS, _WEIGHTS = ((_NODES + 1) / 2) ** 3, 3 * ((_NODES + 1) / 2) ** 2 * _WIDTHS / 2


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


def _mean_of(scale: Scale, location: Array, square: Array, df: Array | None) -> Array:
    """A Student t law is a normal one whose precision has a gamma law."""
    if df is None or scale.is_linear:
        return scale.mean(location, square)
    halves, inverse = np.unique(df / 2, return_inverse=True)
    precisions = (
        special.gammaincinv(halves, level)[inverse] / halves[inverse] for level in _LEVELS
    )
    return np.tensordot(_WEIGHTS, [scale.mean(location, square / x) for x in precisions], 1)


@dataclass
class Elliptical(Laws):
    """Correlated columns. `df` is None for normal laws."""

    scales: Sequence[Scale]
    mean: Array
    shape: Array
    df: Array | None = None

    def _conditioner(self, points: Cells, wanted: Array | bool) -> tuple[Conditioner, Array, Array]:
        """For the columns that are `wanted` or that some point has, and the factor of a density."""
        used = np.flatnonzero(wanted | ~np.isnan(points.values).all(axis=0))
        scales = [self.scales[c] for c in used.tolist()]
        lower, upper, factor = by_column("cells", scales, points.values[:, used], points.recorded)
        dfs = np.full(len(self.mean), np.inf) if self.df is None else self.df
        shape = self.shape if len(used) == len(self.scales) else self.shape[:, used[:, None], used]
        return Conditioner(self.mean[:, used], shape, dfs, lower, upper), used, factor.sum(axis=1)

    def log_density(self, points: Cells) -> Array:
        result = np.zeros((len(self.mean), len(points)))
        if not np.isnan(points.values).all():
            work, _, factor = self._conditioner(points, False)
            log_densities(work, result)
            if factor.any():
                result += factor
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        mean, variance = np.zeros((2, len(law), len(self.scales)))
        work = self._conditioner(points, True)[0]
        if len(work.inexact):
            moments(work, law, point, mean, variance)
        found, exact = [], (work.lower == work.upper).sum(axis=1)
        for c, scale in enumerate(self.scales):
            gaps = np.isnan(points.values[point, c])
            df = None if self.df is None else self.df[law[gaps]] + exact[point[gaps]]
            own = _mean_of(scale, mean[gaps, c], variance[gaps, c], df)
            found.append(np.zeros((len(law), *own.shape[1:])))
            found[c][gaps] = own
        return found

    def column(self, c: int, points: Cells) -> StudentColumn:
        work, used, _ = self._conditioner(points, np.arange(len(self.scales)) == c)
        if len(used) == 1:  # nothing to condition on
            df = None if self.df is None else self.df[:, None]
            return StudentColumn(
                self.mean[:, c, None], np.sqrt(self.shape[:, c, c, None]), df, self.scales[c]
            )
        size = len(self.mean), len(points)
        law, point = np.indices(size).reshape(2, -1)
        found = np.empty((2, len(law), len(used)))
        moments(work, law, point, *found)
        mean, variance = found[:, :, used.searchsorted(c)].reshape(2, *size)
        df = None if self.df is None else self.df[:, None] + (work.lower == work.upper).sum(axis=1)
        return StudentColumn(mean, np.sqrt(variance), df, self.scales[c])


def independent_columns(
    scales: Sequence[Scale], mean: Array, variance: Array, df: Array | None = None
) -> Laws:
    """Law by column."""
    parts: list[tuple[list[int], Laws]] = [
        ([c], Elliptical([scale], mean[:, c, None], variance[:, c, None, None], df))
        for c, scale in enumerate(scales)
    ]
    return Independent(parts)
