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

# The draws are thinned to keep within the first two, but not below the third.
_MOST_LABELS = 4_000_000  # rows times draws
_MOST_CELLS = 2**25  # in all the tables
_FEWEST_DRAWS = 200

_MOST_TRIALS = 10**8  # of a row in a cluster of a draw, in one pass. Beyond this,
_PROBES = 12  # so many draws pick the few clusters that a row is tried in

_ROOM = 32  # a candidate may have this many clusters, or as many as some draw has, if that is more
_FEWEST_RUNS = 2  # one from scratch, and one from a sampled partition
_MOST_RUNS = 16
_MOST_PASSES = 30  # over the rows, to settle
_ROWS_PER_MOVE = 10_000  # a pass that moves no more than one row in so many is the last
_LEAST_GAIN = 1e-9  # a smaller fall in the loss may be rounding error
_UNPLACED = -1  # the label of a row that is in no cluster


class Search(Struct):
    """A candidate partition, and its tables. A *cell* is one cluster of one draw."""

    draws: LabelsByRow
    first_cell: Ints  # of each draw
    tables: Annotated[NDArray[np.uint32], 2]  # candidate cluster by cell
    growth: Floats  # entry x is f(x + 1) - f(x)
    cells: Annotated[NDArray[np.uint32], 1]  # scratch: one row's, in each draw
    labels: Ints  # the candidate
    sizes: Ints  # of its clusters
    loss: float
    probes: int  # if not 0, so many draws pick the few clusters that a row is tried in
    hints: Floats  # scratch: one row's rough cost in each cluster, from those draws


@vectorised
def _find_cells(search: Search, i: int) -> None:
    """Fill `cells` with those of row i."""
    own = search.draws[i]
    cells = search.cells
    first_cell = search.first_cell
    for t in range(len(cells)):
        cells[t] = first_cell[t] + own[t]


@vectorised
def _cost(search: Search, c: int, is_member: bool) -> float:
    """Return what the row in `cells` adds to the loss by being in cluster c."""
    table = search.tables[c]
    growth = search.growth
    cells = search.cells
    own = np.uint32(is_member)  # a member is taken out of each count, with no branch in the loop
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
    """Add `change` to cluster c's size, and to its counts in the cells of the row in `cells`."""
    if c != _UNPLACED:
        table = search.tables[c]
        for cell in search.cells:
            table[cell] += change
        search.sizes[c] += change


@compiled
def _move(search: Search, i: int, c: int) -> None:
    """Move row i, which must be the one in `cells`, to cluster c."""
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
            if own != _UNPLACED:
                search.loss -= _cost(search, own, True)
            if labels[r] != _UNPLACED:
                search.loss += _cost(search, labels[r], False)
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
        if search.sizes[c] == 0:
            search.hints[c] = -INF  # a new cluster is always worth a try
            continue
        table = search.tables[c]
        total = 0.0
        for t in range(search.probes):
            total += search.growth[table[cells[t * step]]]
        hint = search.growth[search.sizes[c]] - 2 * total / search.probes
        search.hints[c] = hint
        third = min(third, max(second, hint))
        second = min(second, max(first, hint))
        first = min(first, hint)
    return third


@entry
def _place(search: Search, rows: Ints) -> int:
    """Move each row in turn to where it costs least. Return how many moved."""
    moved = 0
    for i in rows:
        _find_cells(search, i)
        own = search.labels[i]
        if own == _UNPLACED:
            present = 0.0
            least = INF
        else:
            present = _cost(search, own, True)
            least = present - _LEAST_GAIN
        best = own
        limit = _shortlist(search) if search.probes else INF
        for c in range(len(search.sizes)):
            if c != own and search.hints[c] <= limit:
                cost = _cost(search, c, False) if search.sizes[c] else -search.growth[0]
                if cost < least:
                    best = c
                    least = cost
        if best != own:
            search.loss += least - present
            _move(search, i, best)
            moved += 1
    return moved


def _new_search(allocation: Array, loss: str, most_clusters: float) -> Search:
    """Return a search over as many of the draws as are affordable, with no row placed yet."""
    n = allocation.shape[1]
    k = allocation.max(axis=1).astype(np.int64) + 1
    room = int(min(most_clusters, _ROOM))
    clusters = min(n, max(int(k.max()), room))
    cells_each = clusters * int(k.mean() + 1)  # of a draw
    affordable = min(_MOST_LABELS // n, _MOST_CELLS // cells_each)
    kept = evenly_spaced(len(k), max(affordable, _FEWEST_DRAWS))
    k = k[kept]
    is_large = n * len(k) * k.mean() > _MOST_TRIALS
    return Search(
        draws=by_row(allocation[kept]),
        first_cell=np.cumsum(k) - k,
        tables=np.zeros((clusters, k.sum()), np.uint32),
        growth=np.diff(LOSSES[loss](np.arange(n + 2.0))),
        cells=np.zeros(len(k), np.uint32),
        labels=np.full(n, _UNPLACED),
        sizes=np.zeros(clusters, np.int64),
        probes=min(_PROBES, len(k)) if is_large else 0,
        hints=np.zeros(clusters),
    )


def _clear(search: Search) -> None:
    """Take every row out of its cluster."""
    search.tables[:] = 0
    search.sizes[:] = 0
    search.labels[:] = _UNPLACED
    search.loss = 0


def _settle(search: Search, rng: np.random.Generator) -> None:
    """Move single rows until none gains. Each pass lowers the loss, and the last ones barely."""
    n = len(search.labels)
    for _ in range(_MOST_PASSES):
        moved = _place(search, rng.permutation(n))
        if moved <= n // _ROWS_PER_MOVE:
            return


def _rebuild_clusters(search: Search, rng: np.random.Generator) -> bool:
    """Dissolve each cluster in turn, and keep a result that is better. Return whether any was."""
    improved = False
    for c in rng.permutation(np.flatnonzero(search.sizes)):
        rows = rng.permutation(np.flatnonzero(search.labels == c))
        before = search.loss
        _assign(search, rows, np.full(len(rows), _UNPLACED))
        _place(search, rows)
        if search.loss < before - _LEAST_GAIN * (1 + abs(before)):
            improved = True
        else:
            _assign(search, rows, np.full(len(rows), c))
    return improved


def least_loss(allocation: Array, loss: str, most_clusters: float, progressbar: bool) -> Array:
    """Return the best partition of several runs, from scratch and from sampled ones in turn.

    `allocation` is draw by row, and `most_clusters` is a fixed m, or infinite.
    """
    search = _new_search(allocation, loss, most_clusters)
    rng = np.random.default_rng(0)
    n, draws = search.draws.shape
    runs = int(np.clip(_MOST_LABELS // (n * draws), _FEWEST_RUNS, _MOST_RUNS))
    best = search.labels
    least = np.inf
    is_slow = allocation.size > WORTH_A_BAR
    with progress("Partition", 2 * runs, progressbar, is_slow) as advance:
        for run in range(runs):
            _clear(search)
            if run % 2 == 1:
                sampled = search.draws[:, rng.integers(draws)]
                _assign(search, np.arange(n), sampled.astype(np.int64))
            _settle(search, rng)
            advance(1)
            if _rebuild_clusters(search, rng):
                _settle(search, rng)
            if search.loss < least:
                best = search.labels.copy()
                least = search.loss
            advance(1)
    return best
