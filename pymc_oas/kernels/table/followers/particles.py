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

_NUMBERS_AT_ONCE = 2**19  # in a batch's particles, which bounds the memory


class Points:
    """Widened points, with all that follows from their cells."""

    def __init__(self, free: FreeColumns, points: Cells) -> None:
        kept = len(free.schema.kept)
        self.deduced = deduction(free.schema, points.values[:, :kept], points.recorded)
        self.rows = np.hstack([self.deduced.rows, points.values[:, kept:]])
        self.core = replace(points, values=self.rows[:, free.places])
        self.ties = free.ties(self.rows)  # point by relation
        self.is_tied = np.asarray(self.ties.any(axis=1))
        self.is_unknown = free.is_unknown(self.rows)


@dataclass(frozen=True)
class Batch:
    """Some pairs whose points lack the same cells.

    Those that differ only in their followers' values, as on a grid, share a *set* of particles.
    """

    pairs: Array  # their places among all that were asked for
    points: Array  # the point of each pair
    sets: Array  # the set of each pair
    values: dict[int, Array]  # by column, set by particle


def _groups(keys: Array) -> list[Array]:
    """Return the places of the entries that share a key, each group in ascending order."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1)


@dataclass(frozen=True)
class Cloud:
    """A source of `count` particles for each pair of a law and a point.

    A law takes the set of quasirandom numbers that `sets_of_laws` gives it. With `rng`, each pair
    takes one at random.
    """

    free: FreeColumns
    core: Laws
    sets_of_laws: Array
    points: Points
    count: int
    rng: np.random.Generator | None = None

    def _tied_followers(self, point: int) -> list[int]:
        """Return the followers that a point has, while it lacks some of their sources."""
        followers = np.array(list(self.free.relation_of), int)
        return list(followers[self.points.ties[point]].tolist())

    def _with_sources(self, targets: Sequence[int], point: int) -> list[int]:
        """Return the targets and all unknown columns that they come from, sources first."""
        free = self.free
        is_unknown = self.points.is_unknown[point]
        found: dict[int, None] = {}  # a set that keeps its order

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
        """Return by how much a rounded follower differs from what its sources give, by particle."""
        relation = self.free.relation_of.get(c)
        if relation is None or not relation.misses:
            return 0.0
        picked = (even.uniform() * len(relation.misses)).astype(int)
        return np.asarray(np.array(relation.misses)[picked])

    def _particles(self, law: Array, point: Array, columns: list[int]) -> dict[int, Array]:
        """Return the values of some columns, each as pair by particle. Sources must come first."""
        free = self.free
        if self.rng is None:
            sets = self.sets_of_laws[law]
        else:
            sets = self.rng.integers(SETS, size=len(law))
        even = Quasirandom(sets, self.count)

        # The free columns come from the core's laws.
        wanted = [free.places.index(c) for c in columns if c in free.places]
        used, among_used = np.unique(point, return_inverse=True)
        drawn = self.core.particles(self.points.core[used], law, among_used, wanted, even)
        found = {free.places[c]: values for c, values in drawn.items()}

        # The followers come from those, and from the cells that the points have.
        own_cells = dict(enumerate(self.points.rows[point].T[:, :, None]))
        sources = own_cells | found
        followers = [c for c in columns if c not in free.places]
        for c in followers:
            values = free.computed(c, sources, self._misses(c, even))
            found[c] = np.broadcast_to(values, (len(law), self.count))
            if self.points.is_unknown[point[0], c]:
                sources[c] = found[c]
        return found

    def _keys(self, law: Array, point: Array, columns: list[int]) -> Array:
        """Return a number for each pair. Those with the same can share these columns' particles."""
        if self.rng is not None:  # draws must not
            return np.arange(len(law))
        free = self.free
        telling = set(free.places)  # the cells that the particles depend on
        for c in columns:
            if c in free.relation_of:
                telling.update(free.relation_of[c].sources)
        used, among_used = np.unique(point, return_inverse=True)
        cells = self.points.rows[used][:, sorted(telling)]
        _, conditions = distinct_rows(np.nan_to_num(cells, nan=np.inf))
        return np.asarray(law * len(used) + conditions[among_used])

    def _batches_of(
        self, pairs: Array, law: Array, point: Array, columns: list[int]
    ) -> Iterator[Batch]:
        """Yield particles of these columns, for some pairs whose points lack the same cells.

        `pairs` are places in `law` and `point`.
        """
        keys = self._keys(law[pairs], point[pairs], columns)
        _, first_of_set, sets = np.unique(keys, return_index=True, return_inverse=True)
        numbers_of_a_set = self.count * max(len(columns), 1)
        sets_at_once = max(_NUMBERS_AT_ONCE // numbers_of_a_set, 1)
        for run, members in enumerate(_groups(sets // sets_at_once)):
            # One pair of each set stands for it.
            leaders = pairs[first_of_set[run * sets_at_once : (run + 1) * sets_at_once]]
            values = self._particles(law[leaders], point[leaders], columns)
            in_run = pairs[members]
            yield Batch(in_run, point[in_run], sets[members] % sets_at_once, values)

    def batches(self, law: Array, point: Array, also: Sequence[int] = ()) -> Iterator[Batch]:
        """Yield particles for the tied followers and their sources, and `also` for some columns."""
        if not len(law):
            return
        points = self.points
        what_is_lacking = np.hstack([points.ties, points.is_unknown, np.isnan(points.rows)])
        _, patterns = distinct_rows(what_is_lacking)
        for alike in _groups(patterns[point]):
            first = point[alike[0]]
            also_unknown = [c for c in also if points.is_unknown[first, c]]
            columns = self._with_sources(self._tied_followers(first) + also_unknown, first)
            yield from self._batches_of(alike, law, point, columns)

    def _evidence(self, batch: Batch) -> list[Evidence]:
        """Return each tied follower's particles, with the values that they are to explain."""
        recorded = self.points.core.recorded
        found = []
        for c in self._tied_followers(batch.points[0]):
            follower = Follower(self.free, c)
            seen = self.points.rows[batch.points, c]
            found.append(follower.evidence(batch.values[c], seen, recorded, smoothed=True))
        return found

    def log_density(self, batch: Batch) -> Array:
        """Return the log density of the tied followers' values, for each of a batch's pairs."""
        log_density, _ = weigh(self._evidence(batch), batch.sets)
        return log_density

    def weights(self, batch: Batch) -> Array:
        """Return, pair by particle, shares by how well each explains the tied followers' values."""
        evidence = self._evidence(batch)
        if not evidence:
            return np.full((len(batch.pairs), self.count), 1 / self.count)
        _, weights = weigh(evidence, batch.sets, each=True)
        return weights
