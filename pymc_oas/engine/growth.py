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

FIRST_ROWS = 300
# at each size
_ROW_SWEEPS = 50_000
_FEWEST_SWEEPS = 20
_SEARCH_WORK = 2e9  # at the last, with wide atoms
_PRUNED_FROM = 4000
_REFITS = 8
_EAGERNESS = (2.5, 2.1, 1.7, 1.3, 0.9, 0.5, 0.0, 0.0)
_LEARNING_SWEEPS = 40


@entry
def _place(chain: Chain, work: Workspace, labeller: Labeller, placed: int, without: int) -> None:
    """Give a cluster to each row after the first `placed`, but never `without`. Count them."""
    clusters = chain.clusters
    labels = chain.labels
    k = chain.clusters.k
    for start in range(placed - placed % chain.block_rows, chain.n, chain.block_rows):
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
    """A chain over some of the rows, which shares the whole's clusters."""
    part = Chain(whole.rows[rows], whole.kernel, whole.prior, whole.max_clusters)
    part.set(rng=whole.rng, clusters=whole.clusters, atoms=whole.atoms, labels=whole.labels[rows])
    if whole.incomplete:
        part.bound(whole.lower[rows], whole.upper[rows])
    prepare_rows(part)
    return part


def prune(chain: Chain) -> None:
    """Drop each cluster that the rest can make up for, by Schwarz's criterion.

    One that is there by chance fits worse at each doubling, since the atoms follow ever more
    slowly, and soon no exact move can undo it.
    """
    refit = Schedule(chain, schedules.parameters(chain))
    work = Workspace(chain)
    labeller = Labeller(chain)
    allowed = (chain.kernel.atom_size + 1) * math.log(chain.n)
    needed = 0
    while True:
        counts = chain.clusters.counts[: chain.clusters.k]
        order = np.argsort(counts)[np.sort(counts) >= math.sqrt(chain.n)]
        if needed >= len(order) - 1:
            return
        saved = chain.snapshot()
        limit = measure_deviance(refit) + allowed
        for step in range(_REFITS):
            _place(chain, work, labeller, 0, -1 if step else order[needed])
            sweep(refit, 1)
            if not limit < measure_deviance(refit) < limit + chain.n / 20 / 2**step:
                break
        if measure_deviance(refit) > limit:
            chain.restore(saved)
            needed += 1


def _is_searched(chain: Chain) -> bool:
    return schedules.is_wide(chain) and chain.n < schedules.MANY


def _settle(chain: Chain, sweeps: int, eagerness: Sequence[float]) -> None:
    """Sweep, and where splits need help, favour them by each of these amounts in turn."""
    if not _is_searched(chain):
        eagerness = (0.0,)
    elif chain.kernel.learns:
        # Under the base's first guess all clusters may merge at once. A lone cluster then draws the
        # base to itself, and no split is proposed well again.
        sweep(Schedule(chain, schedules.parameters(chain)), min(sweeps, _LEARNING_SWEEPS))
    for amount in eagerness:
        moves = schedules.auto(chain, chain.clusters.k, eagerness=amount)
        sweep(Schedule(chain, moves), math.ceil(sweeps / len(eagerness)))


def _can_be_pruned(chain: Chain) -> bool:
    # A snapshot does not hold what clusters share, such as effects.
    is_simple = not schedules.is_wide(chain) and not chain.kernel.shares_parameters()
    return is_simple and chain.n >= _PRUNED_FROM


def _double_the_rows(
    chain: Chain, set_size: Callable[[int], None], fit: Callable[[Chain], None]
) -> None:
    """Place all rows of a chain, from ever larger subsamples. `fit` runs on each of those."""
    order = np.random.default_rng(chain.rng.a).permutation(chain.n)
    halvings = int(math.log2(max(chain.n / FIRST_ROWS, 1)))
    placed = chain.n >> halvings
    for remaining in range(halvings, -1, -1) if halvings else ():
        rows = order[: chain.n >> remaining]
        part = _part_of(chain, rows)
        set_size(part.n)
        _place(part, Workspace(part), Labeller(part), placed, -1)
        sweep(Schedule(part, [*schedules.completion(part), *schedules.parameters(part)]), 1)
        if _can_be_pruned(part):
            prune(part)
        if remaining:
            fit(part)
        chain.labels[rows] = part.labels
        chain.rows[rows] = part.rows
        placed = part.n
    prepare_rows(chain)


def grow(
    chain: Chain,
    set_size: Callable[[int], None],
    improve: Callable[[Chain, Callable[[], None]], None],
    most_sweeps: int,
) -> None:
    """Replace a conjugate chain's state.

    `set_size` tells the prior how many rows there are. `improve` is handed the search for clusters
    at each size, which it runs beside any search of the kernel's own. No such search
    takes more than `most_sweeps`.
    """

    def fit(part: Chain) -> None:
        sweeps = min(max(_ROW_SWEEPS // part.n, _FEWEST_SWEEPS), most_sweeps)
        improve(part, functools.partial(_settle, part, sweeps, _EAGERNESS))

    _double_the_rows(chain, set_size, fit)
    if _is_searched(chain):
        affordable = _SEARCH_WORK / schedules.work_of(chain, max(chain.clusters.k, 10))
        sweeps = int(min(affordable, 2 * chain.n, most_sweeps))
        improve(chain, functools.partial(_settle, chain, sweeps, _EAGERNESS))


def grow_quickly(chain: Chain, set_size: Callable[[int], None], sweeps: int) -> None:
    """Do as `grow` does, with about the work of so many sweeps of all rows."""
    # The subsamples together have about as many rows as the whole, so they get half the sweeps.
    has_subsamples = chain.n >= 2 * FIRST_ROWS
    each = sweeps // 2 if has_subsamples else sweeps
    fit = functools.partial(_settle, sweeps=each, eagerness=_EAGERNESS[::2])
    _double_the_rows(chain, set_size, fit)
    fit(chain)


def compile_for(chain: Chain) -> None:
    """Compile what a start needs, so that worker processes need not."""
    if schedules.is_wide(chain):
        schedules.auto(chain)
        evidence.compile_for_runs()
    if chain.kernel.conjugate and chain.n >= 2 * FIRST_ROWS:
        address_of(_place), address_of(sweep), address_of(measure_deviance)
        schedules.auto(_part_of(chain, np.arange(FIRST_ROWS)))
