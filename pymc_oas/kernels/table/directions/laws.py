"""The laws of a wide table's numbers, at a cost that is linear in the columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, ColumnLaws, Laws
from pymc_oas.kernels.normal.laws import Elliptical, Moments, StudentColumn
from pymc_oas.kernels.quasirandom import Quasirandom
from pymc_oas.kernels.table.directions.conditioning import Points, condition
from pymc_oas.kernels.table.directions.measures import Measures
from pymc_oas.tables.scales import Scale, by_column

_Wanted = Literal["density", "mean", "covariance"]  # each comes with those before it
_NUMBERS_AT_ONCE = 2**22
_JITTER = 1e-10  # of each variance, for laws that rounding has made singular


class Bounds:
    """Reads points as bounds on their variates. It keeps the last, since many laws ask in turn."""

    def __init__(self, scales: Sequence[Scale]) -> None:
        self.scales = scales
        self._last: tuple[Array, bool, tuple[Array, Array, Array]] | None = None

    def __getstate__(self) -> dict[str, object]:
        return {"scales": self.scales, "_last": None}

    def of(self, points: Cells) -> tuple[Array, Array, Array]:
        """Return the lower bounds, the upper ones, and each point's log factor for a density."""
        if (last := self._last) is not None:
            values, recorded, found = last
            if recorded == points.recorded and np.array_equal(values, points.values, True):
                return found
        lower, upper, factor = by_column("cells", self.scales, points.values, points.recorded)
        found = np.ascontiguousarray(lower), np.ascontiguousarray(upper), factor.sum(axis=1)
        self._last = points.values.copy(), points.recorded, found
        return found


@dataclass(frozen=True)
class _Run:
    """Some pairs whose laws share their loadings, with the directions' law in each."""

    pairs: Array
    first_law: int
    log_density: Array
    mean: Array  # about their centre
    covariance: Array


@dataclass
class MeasuredLaws(Laws):
    """Each array but `own` has a first axis of the laws. Those of one draw come together."""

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
        """Yield the pairs in runs. `law` must be sorted."""
        lower, upper, factor = self.bounds.of(points)
        count, size = self.mean.shape
        firsts = self._first_laws()
        measures = Measures(lower.shape[1], size, self.own)
        work = Points(measures, lower, upper, int(np.diff(firsts).max()))
        atoms = np.hstack([self.mean, self.covariance.reshape(count, -1)])
        step = len(law) if wanted == "density" else _NUMBERS_AT_ONCE // (size**2 + lower.shape[1])
        ends = np.searchsorted(law, firsts)
        for first, last, start, end in zip(firsts, firsts[1:], ends, ends[1:], strict=False):
            if start == end:
                continue
            variances = np.diagonal(self.covariance[first:last], 0, 1, 2).max(axis=0)
            regression = self.offsets[first], self.loadings[first], self.noise[first]
            measures.configure(*regression, variances[: len(self.own)])
            by_point = start + np.argsort(point[start:end], kind="stable")
            for pairs in np.split(by_point, range(step, len(by_point), step)):
                logs = np.empty(len(pairs))
                means = np.empty((0 if wanted == "density" else len(pairs), size))
                covariances = np.empty((len(pairs) if wanted == "covariance" else 0, size**2))
                which = (law[pairs] - first).astype(np.int64), point[pairs].astype(np.int64)
                condition(work, atoms[first:last], *which, logs, means, covariances)
                logs += factor[point[pairs]]
                yield _Run(pairs, first, logs, means, covariances.reshape(-1, size, size))

    def _all_pairs(self, points: Cells) -> tuple[Array, Array]:
        law, point = np.indices((len(self.mean), len(points))).reshape(2, -1)
        return law, point

    def _means_of(self, run: _Run, columns: Sequence[int] | slice) -> Array:
        """Return those of some columns' variates, as pair by column."""
        first = run.first_law
        return np.asarray(self.offsets[first, columns] + run.mean @ self.loadings[first, columns].T)

    def _covariances_of(self, run: _Run, columns: Sequence[int]) -> Array:
        loadings = self.loadings[run.first_law, columns]
        noise = np.diag(self.noise[run.first_law, columns] ** 2)
        return np.asarray(loadings @ run.covariance @ loadings.T + noise)

    def _variances_at(self, run: _Run, is_wanted: Array) -> Array:
        """Return those of the cells that a mask has, as pair by column, in its order."""
        pair, column = np.nonzero(is_wanted)
        used, place = np.unique(column, return_inverse=True)
        loadings = self.loadings[run.first_law, used]
        products = (loadings[:, :, None] * loadings[:, None]).reshape(len(used), -1)
        explained = run.covariance.reshape(len(run.pairs), -1) @ products.T
        return np.asarray(explained[pair, place] + self.noise[run.first_law, column] ** 2)

    def log_density(self, points: Cells) -> Array:
        law, point = self._all_pairs(points)
        if isinstance(points.needed, np.ndarray):
            law, point = np.nonzero(points.needed)
        result = np.zeros((len(self.mean), len(points)))
        for run in self._runs(points, law, point, "density"):
            result[law[run.pairs], point[run.pairs]] = run.log_density
        return result

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        scales = self.bounds.scales
        is_curved = np.array([not scale.is_linear for scale in scales])
        is_wanted = np.isnan(points.values) & is_curved
        mean, variance = np.zeros((2, len(scales), len(law)))
        for run in self._runs(points, law, point, "covariance" if is_wanted.any() else "mean"):
            mean[:, run.pairs] = self._means_of(run, slice(None)).T
            if (own := is_wanted[point[run.pairs]]).any():
                pair, column = np.nonzero(own)
                variance[column, run.pairs[pair]] = self._variances_at(run, own)
        found = list(mean)
        for c in np.flatnonzero(is_curved).tolist():
            at = np.flatnonzero(is_wanted[point, c])
            of_gaps = scales[c].mean(mean[c, at], variance[c, at])
            found[c] = np.zeros((len(law), *of_gaps.shape[1:]))
            found[c][at] = of_gaps
        return found

    def _moments(self, points: Cells, law: Array, point: Array, wanted: Sequence[int]) -> Moments:
        mean = np.empty((len(law), len(wanted)))
        covariance = np.empty((len(law), len(wanted), len(wanted)))
        for run in self._runs(points, law, point, "covariance"):
            mean[run.pairs] = self._means_of(run, wanted)
            covariance[run.pairs] = self._covariances_of(run, wanted)
        return Moments(mean, covariance, np.full(len(law), np.inf))

    def column(self, c: int, points: Cells) -> ColumnLaws:
        moments = self._moments(points, *self._all_pairs(points), [c])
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
    factors = np.linalg.cholesky(covariances * (1 + _JITTER * np.eye(covariances.shape[1])))
    return np.asarray((factors @ rng.standard_normal((*covariances.shape[:2], 1)))[:, :, 0])
