"""A start that grows from a subsample (Obermeyer, Glidden and Jonas, 2014).

With many rows, a chain takes thousands of sweeps to shed the pieces of a poor first partition. With
few it takes tens. So fit a few rows, and double them again and again, each new row placed by the
mixture so far.

In many columns a true split is seldom proposed well enough to be accepted, while a false one soon
merges back. So the start favours splits, and less and less.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from pymc_oas.engine import schedules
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
_ROW_SWEEPS, _FEWEST_SWEEPS = 50_000, 20  # at each size
_SEARCH_WORK, _MOST_SWEEPS = 2e9, 600  # at the last, with wide atoms
_PRUNED_FROM, _REFITS = 4000, 8
_EAGERNESS = (2.5, 2.1, 1.7, 1.3, 0.9, 0.5, 0.0, 0.0)
_LEARNING_SWEEPS = 40


@entry
def _place(chain: Chain, work: Workspace, labeller: Labeller, placed: int, without: int) -> None:
    """Give a cluster to each row after the first `placed`, but never `without`. Count them."""
    clusters, labels, k = chain.clusters, chain.labels, chain.clusters.k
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
    refit, work, labeller = (
        Schedule(chain, schedules.parameters(chain)),
        Workspace(chain),
        Labeller(chain),
    )
    allowed, needed = (chain.kernel.atom_size + 1) * math.log(chain.n), 0
    while True:
        counts = chain.clusters.counts[: chain.clusters.k]
        order = np.argsort(counts)[np.sort(counts) >= math.sqrt(chain.n)]
        if needed >= len(order) - 1:
            return
        saved, limit = chain.snapshot(), measure_deviance(refit) + allowed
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


def _settle(chain: Chain, sweeps: int) -> None:
    stages = _EAGERNESS if _is_searched(chain) else (0.0,)
    if _is_searched(chain) and chain.kernel.learns:
        # Under the base's first guess all clusters may merge at once. A lone cluster then draws the
        # base to itself, and no split is proposed well again.
        sweep(Schedule(chain, schedules.parameters(chain)), min(sweeps, _LEARNING_SWEEPS))
    for eagerness in stages:
        moves = schedules.auto(chain, chain.clusters.k, eagerness=eagerness)
        sweep(Schedule(chain, moves), math.ceil(sweeps / len(stages)))


def grow(
    chain: Chain,
    set_size: Callable[[int], None],
    improve: Callable[[Chain, Callable[[], None]], None],
) -> None:
    """Replace a conjugate chain's state.

    `set_size` tells the prior how many rows there are. `improve` is handed the search for clusters
    at each size, which it runs beside any search of the kernel's own.
    """
    order = np.random.default_rng(chain.rng.a).permutation(chain.n)
    halvings = int(math.log2(max(chain.n / FIRST_ROWS, 1)))
    placed = chain.n >> halvings
    for remaining in range(halvings, -1, -1) if halvings else ():
        rows = order[: chain.n >> remaining]
        part = _part_of(chain, rows)
        set_size(part.n)
        _place(part, Workspace(part), Labeller(part), placed, -1)
        sweep(Schedule(part, [*schedules.completion(part), *schedules.parameters(part)]), 1)
        # A snapshot does not hold what clusters share, such as effects.
        if part.n >= _PRUNED_FROM and not (
            schedules.is_wide(part) or part.kernel.shares_parameters()
        ):
            prune(part)
        if remaining:
            sweeps = max(_ROW_SWEEPS // part.n, _FEWEST_SWEEPS)
            improve(part, functools.partial(_settle, part, sweeps))
        chain.labels[rows], chain.rows[rows], placed = part.labels, part.rows, part.n
    prepare_rows(chain)
    if _is_searched(chain):
        affordable = _SEARCH_WORK / schedules.work_of(chain, max(chain.clusters.k, 10))
        sweeps = int(min(affordable, 2 * chain.n, _MOST_SWEEPS))
        improve(chain, functools.partial(_settle, chain, sweeps))


def compile_for(chain: Chain) -> None:
    """Compile what `grow` needs, so that worker processes need not."""
    if _is_searched(chain):
        schedules.auto(chain)
    if chain.kernel.conjugate and chain.n >= 2 * FIRST_ROWS:
        address_of(_place), address_of(sweep), address_of(measure_deviance)
        schedules.auto(_part_of(chain, np.arange(FIRST_ROWS)))
