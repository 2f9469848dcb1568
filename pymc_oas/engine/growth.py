"""A start that grows from a subsample (Obermeyer, Glidden and Jonas, 2014).

With many rows, a chain takes thousands of sweeps to shed the pieces of a poor first partition. With
few it takes tens. So fit a few rows, and double them again and again, each new row placed by the
mixture so far.

In many columns a true split is seldom proposed well enough to be accepted, while a false one soon
merges back. So the start favours splits, and less and less.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from pymc_oas.engine import evidence, schedules
from pymc_oas.engine.blocks import (
    Workspace,
    evaluate_known,
    pick_cluster,
    prepare_rows,
    weigh_afresh,
)
from pymc_oas.engine.labels import Labeller, relabel
from pymc_oas.engine.numerics.special import INF, fill
from pymc_oas.engine.runner import Schedule, measure_deviance, sweep
from pymc_oas.engine.runtime.native import address_of, entry
from pymc_oas.engine.runtime.structs import Ints
from pymc_oas.engine.state import Chain

FIRST_ROWS = 300  # the first subsample has at least so many, and fewer than twice as many

_ROW_SWEEPS = 50_000  # rows times sweeps, for the search at each size
_FEWEST_SWEEPS = 20  # of that search, however many rows there are
# Below `MANY` rows, wide atoms get a last search on all of them, of at most this `work_of`.
_SEARCH_WORK = 2e9
_FEWEST_CLUSTERS_COSTED = 10  # that search may find more clusters than it starts with
_MOST_SWEEPS_PER_ROW = 2  # in that search, however cheap it is
# How much each stage of a search favours splits. The last stages are exact.
_EAGERNESS = (2.5, 2.1, 1.7, 1.3, 0.9, 0.5, 0.0, 0.0)
_LEARNING_SWEEPS = 40  # of the parameters alone, before a search

_PRUNED_FROM = 4000  # rows, from which spare clusters are dropped at each size
_REFITS = 8  # the most sweeps in which the other clusters may make up for a dropped one
# The refit ends if it lacks more than 1 of deviance for so many rows. Each sweep halves that.
_ROWS_PER_GAIN = 20

_NO_CLUSTER = -1


@entry
def _place(chain: Chain, work: Workspace, labeller: Labeller, placed: int, without: int) -> None:
    """Draw a cluster for each row after the first `placed`, and count the clusters' rows anew.

    No row gets the cluster `without`, which is `_NO_CLUSTER` to allow them all.
    """
    clusters = chain.clusters
    labels = chain.labels
    k = clusters.k
    first_start = placed - placed % chain.block_rows
    for start in range(first_start, chain.n, chain.block_rows):
        size = evaluate_known(work, chain, start)
        if without >= 0:
            fill(work.log_likelihood[without], -INF)
        weigh_afresh(work, clusters.log_weights[:k], size)
        for b in range(max(placed - start, 0), size):
            labels[start + b] = pick_cluster(work, chain.rng, k, b, 0)
    for j in range(k):
        clusters.counts[j] = 0
    for label in labels:
        clusters.counts[label] += 1
    relabel(labeller)


def _part_of(whole: Chain, rows: Ints) -> Chain:
    """Return a chain over some of the rows, which shares the whole's clusters and generator."""
    part = Chain(whole.rows[rows], whole.kernel, whole.prior, whole.max_clusters)
    part.set(rng=whole.rng, clusters=whole.clusters, atoms=whole.atoms)
    part.labels = whole.labels[rows]
    if whole.incomplete:
        part.bound(whole.lower[rows], whole.upper[rows])
    prepare_rows(part)
    return part


def _candidates_to_drop(chain: Chain) -> Ints:
    """Return the clusters that have at least the square root of n rows, the smallest first."""
    counts = chain.clusters.counts[: chain.clusters.k]
    by_size = np.argsort(counts)
    return by_size[counts[by_size] >= math.sqrt(chain.n)]


def _refit_without(
    refit: Schedule, work: Workspace, labeller: Labeller, dropped: int, limit: float
) -> None:
    """Drop a cluster, and refit the rest until the deviance is within `limit` or out of reach."""
    chain = refit.chain
    for step in range(_REFITS):
        _place(chain, work, labeller, 0, dropped if step == 0 else _NO_CLUSTER)
        sweep(refit, 1)
        likely_gain = chain.n / _ROWS_PER_GAIN / 2**step
        if not limit < measure_deviance(refit) < limit + likely_gain:
            return


def prune(chain: Chain) -> None:
    """Drop each cluster that the rest can make up for, by Schwarz's criterion.

    One that is there by chance fits worse at each doubling, since the atoms follow ever more
    slowly, and soon no exact move can undo it.
    """
    refit = Schedule(chain, schedules.parameters(chain))
    work = Workspace(chain)
    labeller = Labeller(chain)
    penalty = (chain.kernel.atom_size + 1) * math.log(chain.n)  # for one atom and its weight
    kept = 0  # how many of the smallest candidates have proved to be needed
    while True:
        candidates = _candidates_to_drop(chain)
        if kept >= len(candidates) - 1:  # the largest always stays
            return
        saved = chain.snapshot()
        limit = measure_deviance(refit) + penalty
        _refit_without(refit, work, labeller, candidates[kept], limit)
        if measure_deviance(refit) > limit:
            chain.restore(saved)
            kept += 1


def _is_searched(chain: Chain) -> bool:
    """Return whether the chain's splits need help: its atoms are wide, and its rows not many."""
    return schedules.is_wide(chain) and chain.n < schedules.MANY


def _settle(chain: Chain, sweeps: int, eagerness: Sequence[float]) -> None:
    """Sweep, and where splits need help, favour them by each of these amounts in turn."""
    if not _is_searched(chain):
        eagerness = (0.0,)
    elif chain.kernel.learns:
        # Under the base's first guess all clusters may merge at once. A lone cluster then draws the
        # base to itself, and no split is proposed well again.
        sweep(Schedule(chain, schedules.parameters(chain)), min(sweeps, _LEARNING_SWEEPS))
    sweeps_each = math.ceil(sweeps / len(eagerness))
    for amount in eagerness:
        moves = schedules.auto(chain, chain.clusters.k, eagerness=amount)
        sweep(Schedule(chain, moves), sweeps_each)


def _can_be_pruned(chain: Chain) -> bool:
    """Return whether the chain has rows enough for `prune`, and a kernel that it suits."""
    # A snapshot does not hold what clusters share, such as effects, so it could not undo a trial.
    is_simple = not schedules.is_wide(chain) and not chain.kernel.shares_parameters()
    return is_simple and chain.n >= _PRUNED_FROM


def _double_the_rows(
    chain: Chain, set_size: Callable[[int], None], fit: Callable[[Chain], None]
) -> None:
    """Place all rows of a chain, from ever larger subsamples.

    `fit` runs on each subsample, but not on the whole. With too few rows for one, none is placed.
    """
    halvings = int(math.log2(max(chain.n / FIRST_ROWS, 1)))
    if halvings == 0:
        prepare_rows(chain)
        return
    order = np.random.default_rng(chain.rng.a).permutation(chain.n)
    placed = chain.n >> halvings
    for remaining in range(halvings, -1, -1):
        rows = order[: chain.n >> remaining]
        part = _part_of(chain, rows)
        set_size(part.n)
        _place(part, Workspace(part), Labeller(part), placed, _NO_CLUSTER)
        sweep(Schedule(part, [*schedules.completion(part), *schedules.parameters(part)]), 1)
        if _can_be_pruned(part):
            prune(part)
        if remaining > 0:
            fit(part)
        chain.labels[rows] = part.labels
        chain.rows[rows] = part.rows
        placed = part.n
    prepare_rows(chain)


def _has_subsamples(chain: Chain) -> bool:
    """Return whether half of the chain's rows are enough for a first subsample."""
    return chain.n >= 2 * FIRST_ROWS


def grow(
    chain: Chain,
    set_size: Callable[[int], None],
    improve: Callable[[Chain, Callable[[], None]], None],
    most_sweeps: int,
) -> None:
    """Replace a conjugate chain's state by one that is grown from a subsample of its rows.

    `set_size` tells the prior how many rows there are. At each size, `improve` is handed the chain
    and the search for clusters, which it runs beside any search of the kernel's own. No search
    takes more than `most_sweeps`.
    """

    def fit(part: Chain) -> None:
        sweeps = min(max(_ROW_SWEEPS // part.n, _FEWEST_SWEEPS), most_sweeps)
        improve(part, functools.partial(_settle, part, sweeps, _EAGERNESS))

    _double_the_rows(chain, set_size, fit)
    if _is_searched(chain):
        k = max(chain.clusters.k, _FEWEST_CLUSTERS_COSTED)
        affordable = _SEARCH_WORK / schedules.work_of(chain, k)
        sweeps = int(min(affordable, _MOST_SWEEPS_PER_ROW * chain.n, most_sweeps))
        improve(chain, functools.partial(_settle, chain, sweeps, _EAGERNESS))


def grow_quickly(chain: Chain, set_size: Callable[[int], None], sweeps: int) -> None:
    """Do as `grow` does, with about the work of so many sweeps of all rows."""
    # The subsamples together have about as many rows as the whole, so they get half the sweeps.
    sweeps_each = sweeps // 2 if _has_subsamples(chain) else sweeps
    fit = functools.partial(_settle, sweeps=sweeps_each, eagerness=_EAGERNESS[::2])
    _double_the_rows(chain, set_size, fit)
    fit(chain)


def compile_for(chain: Chain) -> None:
    """Compile what a start needs, so that worker processes need not."""
    # Making a list of moves compiles them.
    if schedules.is_wide(chain):
        schedules.auto(chain)
        evidence.compile_for_runs()
    if chain.kernel.conjugate and _has_subsamples(chain):
        for function in (_place, sweep, measure_deviance):
            address_of(function)
        schedules.auto(_part_of(chain, np.arange(FIRST_ROWS)))
