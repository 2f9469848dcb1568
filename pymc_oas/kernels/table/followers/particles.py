"""Particles for the unknown sources of some followers, under pairs of a law and a point."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.quasirandom import SETS, Quasirandom
from pymc_oas.kernels.table.followers.free import FreeColumns
from pymc_oas.kernels.table.followers.weights import Evidence, Follower, weigh
from pymc_oas.tables.completing import deduction
from pymc_oas.tables.recodings import distinct_rows

_NUMBERS_AT_ONCE = 2**19


class Points:
    """Widened points, with all that follows from their cells."""

    def __init__(self, free: FreeColumns, points: Cells) -> None:
        kept = len(free.schema.kept)
        self.deduced = deduction(free.schema, points.values[:, :kept], points.recorded)
        self.rows = np.hstack([self.deduced.rows, points.values[:, kept:]])
        self.core = replace(points, values=self.rows[:, free.places])
        self.ties = free.ties(self.rows)
        self.is_tied = np.asarray(self.ties.any(axis=1))
        self.is_unknown = free.is_unknown(self.rows)


@dataclass(frozen=True)
class Batch:
    """Some pairs whose points lack the same cells.

    Those that differ only in their followers' values, as on a grid, share a *set* of particles.
    """

    pairs: Array  # their places among all that were asked for
    points: Array
    sets: Array
    values: dict[int, Array]  # by column, set by particle


def _groups(keys: Array) -> list[Array]:
    """Return the places of the entries that share a key, each group in ascending order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


@dataclass(frozen=True)
class Cloud:
    """`count` particles for each pair. Without `rng`, each law has its own quasirandom numbers."""

    free: FreeColumns
    core: Laws
    sets_of_laws: Array
    points: Points
    count: int
    rng: np.random.Generator | None = None

    def _tied_followers(self, point: int) -> list[int]:
        followers = np.array(list(self.free.relation_of), int)
        return list(followers[self.points.ties[point]].tolist())

    def _with_sources(self, targets: Sequence[int], point: int) -> list[int]:
        """Return the targets and all unknown columns that they come from, sources first."""
        free = self.free
        is_unknown = self.points.is_unknown[point]
        found: dict[int, None] = {}

        def visit(c: int) -> None:
            sources = free.relation_of[c].sources if c in free.relation_of else free.roots[c]
            for source in sources:
                if source != c and source not in found and is_unknown[source]:
                    visit(source)
            found[c] = None

        for target in targets:
            visit(target)
        return list(found)

    def _misses(self, c: int, even: Quasirandom) -> Array | float:
        relation = self.free.relation_of.get(c)
        if relation is None or not relation.misses:
            return 0.0
        return np.array(relation.misses)[(even.uniform() * len(relation.misses)).astype(int)]

    def _particles(self, law: Array, point: Array, columns: list[int]) -> dict[int, Array]:
        """Return those of some columns, pair by particle."""
        free = self.free
        sets = self.rng.integers(SETS, size=len(law)) if self.rng else self.sets_of_laws[law]
        even = Quasirandom(sets, self.count)
        wanted = [free.places.index(c) for c in columns if c in free.places]
        used, among_used = np.unique(point, return_inverse=True)
        drawn = self.core.particles(self.points.core[used], law, among_used, wanted, even)
        found = {free.places[c]: values for c, values in drawn.items()}

        sources = dict(enumerate(self.points.rows[point].T[:, :, None])) | found
        for c in (c for c in columns if c not in free.places):
            values = free.computed(c, sources, self._misses(c, even))
            found[c] = np.broadcast_to(values, (len(law), self.count))
            if self.points.is_unknown[point[0], c]:
                sources[c] = found[c]
        return found

    def _keys(self, law: Array, point: Array, columns: list[int]) -> Array:
        """Return a number for each pair. Those with the same can share these columns' particles."""
        if self.rng is not None:  # draws must not
            return np.arange(len(law))
        relations = (self.free.relation_of[c] for c in columns if c in self.free.relation_of)
        telling = sorted({*self.free.places, *(c for x in relations for c in x.sources)})
        used, among_used = np.unique(point, return_inverse=True)
        _, conditions = distinct_rows(np.nan_to_num(self.points.rows[used][:, telling], nan=np.inf))
        return np.asarray(law * len(used) + conditions[among_used])

    def batches(self, law: Array, point: Array, also: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield particles for the tied followers and their sources, and `also` for some columns."""
        if not len(law):
            return
        points = self.points
        what_is_lacking = np.hstack([points.ties, points.is_unknown, np.isnan(points.rows)])
        _, patterns = distinct_rows(what_is_lacking)
        for alike in _groups(patterns[point]):
            first = point[alike[0]]
            targets = self._tied_followers(first) + [c for c in also if points.is_unknown[first, c]]
            columns = self._with_sources(targets, first)
            keys = self._keys(law[alike], point[alike], columns)
            _, leaders, sets = np.unique(keys, return_index=True, return_inverse=True)
            at_once = max(_NUMBERS_AT_ONCE // (self.count * max(len(columns), 1)), 1)
            for run, own in enumerate(_groups(sets // at_once)):
                lead = alike[leaders[run * at_once : (run + 1) * at_once]]
                values = self._particles(law[lead], point[lead], columns)
                yield Batch(alike[own], point[alike[own]], sets[own] % at_once, values)

    def _evidence(self, batch: Batch) -> list[Evidence]:
        found = []
        for c in self._tied_followers(batch.points[0]):
            follower = Follower(self.free, c)
            seen = self.points.rows[batch.points, c]
            recorded = self.points.core.recorded
            found.append(follower.evidence(batch.values[c], seen, recorded, smoothed=True))
        return found

    def log_density(self, batch: Batch) -> Array:
        """Return that of the tied followers' values, for each of a batch's pairs."""
        return weigh(self._evidence(batch), batch.sets)[0]

    def weights(self, batch: Batch) -> Array:
        """Return, pair by particle, shares in proportion to how well each explains those values."""
        if evidence := self._evidence(batch):
            return weigh(evidence, batch.sets, each=True)[1]
        return np.full((len(batch.pairs), self.count), 1 / self.count)
