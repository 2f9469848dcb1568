"""The search for the partition of least expected loss, after Dahl, Johnson and Mueller (2022).

Up to a constant, both losses are  sum_c f(n_c) - 2 mean_t sum_(j, c) f(n_tjc),  where n_tjc counts
the rows in cluster j of draw t and cluster c of the candidate. f(x) is x log x for the variation
of information, and x^2 for Binder's loss. So the tables n_tjc are all that the search needs.
"""

from collections.abc import Callable
from typing import Annotated

import numpy as np
from numpy.typing import NDArray
from scipy.special import xlogy

from pymc_oas._types import Array
from pymc_oas.analysis.fit.draws import evenly_spaced
from pymc_oas.analysis.groups.similarity import LabelsByRow, by_row
from pymc_oas.engine.numerics.special import INF
from pymc_oas.engine.runtime.native import compiled, entry, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Struct
from pymc_oas.progress import WORTH_A_BAR, progress

LOSSES: dict[str, Callable[[Array], Array]] = {"vi": lambda x: xlogy(x, x), "binder": np.square}

_MOST_LABELS = 4_000_000  # rows times draws. Beyond it the draws are thinned, but not below:
_FEWEST_DRAWS = 200
_MOST_CELLS = 2**25
# of a row in a cluster of a draw, in one pass
_MOST_TRIALS = 10**8
_PROBES = 12
_UNPLACED = -1


class Search(Struct):
    """A candidate partition, and its tables."""

    draws: LabelsByRow
    first_cell: Ints  # of each draw
    tables: Annotated[NDArray[np.uint32], 2]  # candidate cluster by cell
    growth: Floats  # entry x is f(x + 1) - f(x)
    cells: Annotated[NDArray[np.uint32], 1]  # scratch: one row's, in each draw
    labels: Ints
    sizes: Ints
    loss: float
    probes: int  # if not 0, so many draws pick the few clusters that a row is tried in
    hints: Floats


@vectorised
def _find_cells(search: Search, i: int) -> None:
    own = search.draws[i]
    cells = search.cells
    first_cell = search.first_cell
    for t in range(len(cells)):
        cells[t] = first_cell[t] + own[t]


@vectorised
def _cost(search: Search, c: int, is_member: bool) -> float:
    """What the row in `cells` adds to the loss by being in cluster c."""
    table = search.tables[c]
    growth = search.growth
    cells = search.cells
    own = np.uint32(is_member)
    even = 0.0
    odd = 0.0
    for t in range(len(cells) // 2):  # two sums, so that one need not wait for the other
        even += growth[table[cells[2 * t]] - own]
        odd += growth[table[cells[2 * t + 1]] - own]
    if len(cells) % 2:
        even += growth[table[cells[len(cells) - 1]] - own]
    return growth[search.sizes[c] - is_member] - 2 * (even + odd) / len(cells)


@vectorised
def _count(search: Search, c: int, change: int) -> None:
    if c != _UNPLACED:
        table = search.tables[c]
        for cell in search.cells:
            table[cell] += change
        search.sizes[c] += change


@compiled
def _move(search: Search, i: int, c: int) -> None:
    _count(search, search.labels[i], -1)
    _count(search, c, 1)
    search.labels[i] = c


@entry
def _assign(search: Search, rows: Ints, labels: Ints) -> None:
    """Put rows in given clusters, or in none."""
    for r in range(len(rows)):
        own = search.labels[rows[r]]
        if own != labels[r]:
            _find_cells(search, rows[r])
            search.loss -= 0.0 if own == _UNPLACED else _cost(search, own, True)
            search.loss += 0.0 if labels[r] == _UNPLACED else _cost(search, labels[r], False)
            _move(search, rows[r], labels[r])


@compiled
def _shortlist(search: Search) -> float:
    """Fill `hints` with rough costs of the row in `cells`. Return the third least."""
    cells = search.cells
    step = len(search.cells) // search.probes
    first = INF
    second = INF
    third = INF
    for c in range(len(search.sizes)):
        table = search.tables[c]
        total = 0.0
        for t in range(search.probes if search.sizes[c] else 0):
            total += search.growth[table[cells[t * step]]]
        hint = search.growth[search.sizes[c]] - 2 * total / search.probes
        search.hints[c] = hint = hint if search.sizes[c] else -INF
        if hint > -INF:
            first, second, third = (
                min(first, hint),
                min(second, max(first, hint)),
                min(third, max(second, hint)),
            )
    return third


@entry
def _place(search: Search, rows: Ints) -> int:
    """Move each row in turn to where it costs least. Return how many moved."""
    moved = 0
    for i in rows:
        _find_cells(search, i)
        own = best = search.labels[i]
        present = 0.0 if own == _UNPLACED else _cost(search, own, True)
        least = INF if own == _UNPLACED else present - 1e-9
        limit = _shortlist(search) if search.probes else INF
        for c in range(len(search.sizes)):
            if c != own and search.hints[c] <= limit:
                cost = _cost(search, c, False) if search.sizes[c] else -search.growth[0]
                best, least = (c, cost) if cost < least else (best, least)
        if best != own:
            search.loss += least - present
            _move(search, i, best)
            moved += 1
    return moved


def _new_search(allocation: Array, loss: str, most_clusters: float) -> Search:
    n = allocation.shape[1]
    k = allocation.max(axis=1).astype(np.int64) + 1
    clusters = min(n, max(int(k.max()), int(min(most_clusters, 32))))
    affordable = min(_MOST_LABELS // n, _MOST_CELLS // (clusters * int(k.mean() + 1)))
    kept = evenly_spaced(len(k), max(affordable, _FEWEST_DRAWS))
    allocation = allocation[kept]
    k = k[kept]
    search = Search(draws=by_row(allocation), first_cell=np.cumsum(k) - k)
    search.set(tables=np.zeros((clusters, k.sum()), np.uint32), cells=np.zeros(len(k), np.uint32))
    search.set(labels=np.full(n, _UNPLACED), sizes=np.zeros(clusters, np.int64))
    search.growth = np.diff(LOSSES[loss](np.arange(n + 2.0)))
    is_large = n * len(k) * k.mean() > _MOST_TRIALS
    search.set(probes=min(_PROBES, len(k)) * is_large, hints=np.zeros(clusters))
    return search


def _settle(search: Search, rng: np.random.Generator) -> None:
    """Move single rows until none gains. Each pass lowers the loss, and the last ones barely."""
    for _ in range(30):
        if _place(search, rng.permutation(len(search.labels))) <= len(search.labels) // 10_000:
            return


def _rebuild_clusters(search: Search, rng: np.random.Generator) -> bool:
    """Dissolve each cluster in turn, and keep a result that is better. Return whether any was."""
    improved = False
    for c in rng.permutation(np.flatnonzero(search.sizes)):
        rows = rng.permutation(np.flatnonzero(search.labels == c))
        before = search.loss
        _assign(search, rows, np.full(len(rows), _UNPLACED))
        _place(search, rows)
        if search.loss < before - 1e-9 * (1 + abs(before)):
            improved = True
        else:
            _assign(search, rows, np.full(len(rows), c))
    return improved


def least_loss(allocation: Array, loss: str, most_clusters: float, progressbar: bool) -> Array:
    """The best partition of several searches, from scratch and from sampled partitions."""
    search = _new_search(allocation, loss, most_clusters)
    rng = np.random.default_rng(0)
    n, draws = search.draws.shape
    runs = int(np.clip(4_000_000 // (n * draws), 2, 16))
    best = search.labels
    least = np.inf
    with progress("Partition", 2 * runs, progressbar, allocation.size > WORTH_A_BAR) as advance:
        for run in range(runs):
            search.tables[:] = 0
            search.sizes[:] = 0
            search.labels[:] = _UNPLACED
            search.loss = 0
            if run % 2:
                _assign(search, np.arange(n), search.draws[:, rng.integers(draws)].astype(np.int64))
            _settle(search, rng)
            advance(1)
            if _rebuild_clusters(search, rng):
                _settle(search, rng)
            if search.loss < least:
                best = search.labels.copy()
                least = search.loss
            advance(1)
    return best
