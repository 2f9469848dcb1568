"""The laws of a wide table's numbers, at a cost that is linear in the columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.normal.column_laws import StudentColumn
from pymc_oas.kernels.normal.laws import Elliptical, Moments
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table.directions.conditioning import Points, condition
from pymc_oas.kernels.table.directions.measures import Measures
from pymc_oas.tables.scales import Scale, by_column

_Wanted = Literal["density", "mean", "covariance"]  # each comes with those before it
_NUMBERS_AT_ONCE = 2**22  # in a run's moments, which bounds the memory
_JITTER = 1e-10  # of each variance, for laws that rounding has made singular


class Bounds:
    """A reader of points as bounds on their variates. It keeps the last, as many laws ask."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self.scales = scales
        self._last: tuple[Array, bool, tuple[Array, Array, Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"scales": self.scales, "_last": None}

    def of(self, points: Cells) -> tuple[Array, Array, Array]:
        """Return the lower bounds, the upper ones, and each point's log factor for a density."""
        last = self._last  # read once, since another thread may replace it
        if last is not None:
            values, recorded, found = last
            if recorded == points.recorded and np.array_equal(
                values, points.values, equal_nan=True
            ):
                return found
        lower, upper, factor = by_column("cells", self.scales, points.values, points.recorded)
        found = np.ascontiguousarray(lower), np.ascontiguousarray(upper), factor.sum(axis=1)
        self._last = points.values.copy(), points.recorded, found
        return found


@dataclass(frozen=True)
class _Run:
    """Some pairs whose laws share their loadings, with the directions' law in each."""

    pairs: Array  # their places among all that were asked for
    first_law: int  # of those that share the loadings
    log_density: Array
    mean: Array  # about their centre
    covariance: Array


@dataclass
class MeasuredLaws(Laws):
    """The laws of columns that are noisy measures of some normal directions.

    Each array has a first axis of the laws. The laws of one draw come together, and share their
    `offsets`, `loadings` and `noise`.
    """

    bounds: Bounds
    own: list[int]
    mean: Array  # of the directions, about their centre
    covariance: Array
    offsets: Array
    loadings: Array
    noise: Array

    def dense(self) -> Elliptical:
        """Return the same laws, with a whole covariance for each."""
        mean = self.offsets + (self.loadings @ self.mean[:, :, None])[:, :, 0]
        covariance = self.loadings @ self.covariance @ self.loadings.swapaxes(1, 2)
        covariance += self.noise[:, None] ** 2 * np.eye(self.noise.shape[1])
        return Elliptical(self.bounds.scales, mean, covariance)

    def _first_laws(self) -> Array:
        """Return where each draw's laws begin, and last how many there are."""
        differs = np.any(self.offsets[1:] != self.offsets[:-1], axis=1)
        differs |= np.any(self.noise[1:] != self.noise[:-1], axis=1)
        return np.flatnonzero([True, *differs, True])

    def _runs(self, points: Cells, law: Array, point: Array, wanted: _Wanted) -> Iterator[_Run]:
        """Yield the pairs in runs, each with what is `wanted` of it. `law` must be sorted."""
        lower, upper, factor = self.bounds.of(points)
        columns = lower.shape[1]
        count, size = self.mean.shape
        firsts = self._first_laws()
        measures = Measures(columns, size, self.own)
        work = Points(measures, lower, upper, laws=int(np.diff(firsts).max()))
        atoms = np.hstack([self.mean, self.covariance.reshape(count, -1)])
        at_once = len(law) if wanted == "density" else _NUMBERS_AT_ONCE // (size**2 + columns)

        # A draw has the laws from `first` up to `last`, and the pairs from `start` up to `end`.
        draws = zip(pairwise(firsts), pairwise(np.searchsorted(law, firsts)), strict=True)
        for (first, last), (start, end) in draws:
            if start == end:
                continue
            variances = np.diagonal(self.covariance[first:last], axis1=1, axis2=2).max(axis=0)
            own_variances = variances[: len(self.own)]
            measures.configure(
                self.offsets[first], self.loadings[first], self.noise[first], own_variances
            )
            by_point = start + np.argsort(point[start:end], kind="stable")
            for pairs in np.split(by_point, range(at_once, len(by_point), at_once)):
                # `condition` leaves out a result that has no rows.
                logs = np.empty(len(pairs))
                means = np.empty((0 if wanted == "density" else len(pairs), size))
                covariances = np.empty((len(pairs) if wanted == "covariance" else 0, size**2))
                own_law = (law[pairs] - first).astype(np.int64)
                own_point = point[pairs].astype(np.int64)
                condition(work, atoms[first:last], own_law, own_point, logs, means, covariances)
                logs += factor[own_point]
                yield _Run(pairs, first, logs, means, covariances.reshape(-1, size, size))

    def _all_pairs(self, points: Cells) -> tuple[Array, Array]:
        """Return the law and the point of every pair, sorted by law."""
        law, point = np.indices((len(self.mean), len(points))).reshape(2, -1)
        return law, point

    def _means_of(self, run: _Run, columns: Sequence[int] | slice) -> Array:
        """Return the means of some columns' variates, as pair by column."""
        first = run.first_law
        return np.asarray(self.offsets[first, columns] + run.mean @ self.loadings[first, columns].T)

    def _covariances_of(self, run: _Run, columns: Sequence[int]) -> Array:
        """Return the covariance of some columns' variates, for each pair."""
        loadings = self.loadings[run.first_law, columns]
        noise = np.diag(self.noise[run.first_law, columns] ** 2)
        return np.asarray(loadings @ run.covariance @ loadings.T + noise)

    def _variances_at(self, run: _Run, is_wanted: Array) -> Array:
        """Return the variances of the cells that a mask, pair by column, has, in its order."""
        pair, column = np.nonzero(is_wanted)
        used, place = np.unique(column, return_inverse=True)
        loadings = self.loadings[run.first_law, used]
        products = (loadings[:, :, None] * loadings[:, None]).reshape(len(used), -1)
        explained = run.covariance.reshape(len(run.pairs), -1) @ products.T
        return np.asarray(explained[pair, place] + self.noise[run.first_law, column] ** 2)

    def log_density(self, points: Cells) -> Array:
        if isinstance(points.needed, np.ndarray):
            law, point = np.nonzero(points.needed)
        else:
            law, point = self._all_pairs(points)
        result = np.zeros((len(self.mean), len(points)))
        for run in self._runs(points, law, point, "density"):
            result[law[run.pairs], point[run.pairs]] = run.log_density
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        scales = self.bounds.scales
        is_curved = np.array([not scale.is_linear for scale in scales])
        # On a curved scale, the mean of a value depends on the variance of its variate too.
        needs_variance = np.isnan(points.values) & is_curved
        wanted: _Wanted = "covariance" if needs_variance.any() else "mean"
        mean = np.zeros((len(scales), len(law)))
        variance = np.zeros(mean.shape)
        for run in self._runs(points, law, point, wanted):
            mean[:, run.pairs] = self._means_of(run, slice(None)).T
            in_run = needs_variance[point[run.pairs]]
            if in_run.any():
                pair, column = np.nonzero(in_run)
                variance[column, run.pairs[pair]] = self._variances_at(run, in_run)

        found = list(mean)
        for c in np.flatnonzero(is_curved).tolist():
            at = np.flatnonzero(needs_variance[point, c])
            of_gaps = scales[c].mean(mean[c, at], variance[c, at])
            found[c] = np.zeros((len(law), *of_gaps.shape[1:]))
            found[c][at] = of_gaps
        return found

    def _moments(self, points: Cells, law: Array, point: Array, wanted: Sequence[int]) -> Moments:
        """Return the moments of the wanted columns' variates, for each pair."""
        mean = np.empty((len(law), len(wanted)))
        covariance = np.empty((len(law), len(wanted), len(wanted)))
        for run in self._runs(points, law, point, "covariance"):
            mean[run.pairs] = self._means_of(run, wanted)
            covariance[run.pairs] = self._covariances_of(run, wanted)
        return Moments(mean, covariance, np.full(len(law), np.inf))

    def column(self, c: int, points: Cells) -> ColumnLaws:
        law, point = self._all_pairs(points)
        moments = self._moments(points, law, point, [c])
        shape = len(self.mean), len(points)
        spread = np.sqrt(moments.shape).reshape(shape)
        return StudentColumn(moments.mean.reshape(shape), spread, None, self.bounds.scales[c])

    def particles(
        self, points: Cells, law: Array, point: Array, wanted: Sequence[int], even: Quasirandom
    ) -> dict[int, Array]:
        moments = self._moments(points, law, point, list(wanted))
        variates = moments.mean[:, :, None] + moments.noise(even)
        return {c: self.bounds.scales[c].value(variates[:, at]) for at, c in enumerate(wanted)}

    def draws(self, points: Cells, law: Array, point: Array, rng: np.random.Generator) -> Array:
        variates = rng.standard_normal((len(law), self.noise.shape[1]))
        for run in self._runs(points, law, point, "covariance"):
            offsets = draw_offsets(run.covariance, rng) @ self.loadings[run.first_law].T
            variates[run.pairs] *= self.noise[run.first_law]
            variates[run.pairs] += self._means_of(run, slice(None)) + offsets
        return by_column("value", self.bounds.scales, variates)


def draw_offsets(covariances: Array, rng: np.random.Generator) -> Array:
    """Return a normal vector with a mean of 0 for each covariance."""
    count, size, _ = covariances.shape
    factors = np.linalg.cholesky(covariances * (1 + _JITTER * np.eye(size)))
    offsets = factors @ rng.standard_normal((count, size, 1))
    return np.asarray(offsets[:, :, 0])
