"""A search for the relevant columns, before sampling starts.

Among many idle columns the clusters merge into one, and then no column has a reason to stay or go.
So beside the start from all columns, a chain tries a few columns that look promising alone. It
lets each trial take up what others it will, and goes on from the best. None of this need be exact.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces, schedules
from pymc_oas.engine.evidence import log_evidence
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.state import Chain
from pymc_oas.inputs.hyperpriors import NumericHyperprior
from pymc_oas.kernels.table.block import Block
from pymc_oas.kernels.table.selection import classes, flips
from pymc_oas.kernels.table.selection.classes import SelectedClasses
from pymc_oas.kernels.table.selection.normals import SelectedNormals
from pymc_oas.kernels.table.selection.subsets import RELEVANT
from pymc_oas.tables.humps import shapes_of, without_outliers

_MOST_ROWS = 5000  # beyond which a subsample has been searched already
_LONE_NUMBERS = 3  # that each get a trial
_NUMBERS_TOGETHER = 4  # that share one more
_COMMON_LABELS = 3  # of each category, by which pairs of them are compared
_MOST_COMPARED = 3000  # labels in all, or else one of each category
_HELD_SWEEPS = 15  # of a trial, for the clusters to follow its first columns
_FREE_SWEEPS = 40  # that follow, in which its columns may change
_SCORES = 5  # whose mean judges a trial


@dataclass(frozen=True)
class _Trial:
    """Where a trial has ended, and how good that is."""

    score: float
    state: dict[str, object]  # the chain's snapshot, without its random numbers
    values: Values


def selecting_in(native: interfaces.Kernel) -> list[SelectedNormals | SelectedClasses]:
    """Return the parts of a compiled kernel that select, the numbers first."""
    return [x for x in native.nested() if isinstance(x, SelectedNormals | SelectedClasses)]


def _known_cells(chain: Chain, cells: Sequence[int]) -> Array:
    """Return these cells of the chain's rows, with NaN in place of those that it draws as gaps."""
    values = chain.rows[:, cells]
    if not chain.has_gaps:
        return values
    is_gap = np.isinf(chain.lower[:, cells]) & np.isinf(chain.upper[:, cells])
    return np.where(is_gap, np.nan, values)


def _closest_pair(codes: Array) -> Array:
    """Return the two categories whose common labels go together most."""
    indicators = []
    owners = []
    common = np.clip(_MOST_COMPARED // codes.shape[1], 1, _COMMON_LABELS)
    for c, own in enumerate(codes.T):
        is_seen = ~np.isnan(own)
        counts = np.bincount(own[is_seen].astype(int), minlength=1)
        for code in np.argsort(-counts)[:common]:
            share = counts[code] / max(counts.sum(), 1)
            centred = ((own == code) - share) * is_seen
            indicators.append(centred / (np.linalg.norm(centred) or 1.0))
            owners.append(c)
    owner = np.array(owners)
    are_of_two_categories = owner != owner[:, None]
    closeness = np.abs(np.inner(indicators, indicators)) * are_of_two_categories
    first, second = np.unravel_index(closeness.argmax(), closeness.shape)
    return np.array([owner[first], owner[second]])


def _seeds(chain: Chain, cells: Sequence[int | None], numeric: int) -> Iterator[Array]:
    """Yield the parts that each trial starts from."""
    of_numbers = [cell for cell in cells[:numeric] if cell is not None]
    of_labels = [cell for cell in cells[numeric:] if cell is not None]
    if len(of_numbers) + len(of_labels) < 2:
        return
    if of_numbers:
        numbers = without_outliers(_known_cells(chain, of_numbers))
        ranked = np.argsort(-shapes_of(numbers).promise)
        yield from ranked[:_LONE_NUMBERS, None]
        if len(ranked) > 1:
            yield ranked[:_NUMBERS_TOGETHER]
    if len(of_labels) > 1:
        yield numeric + _closest_pair(_known_cells(chain, of_labels))


def _typical_for(block: Block, values: Values, seed: Array) -> Values:
    """Return the hyperparameters for a start from these parts alone."""
    is_relevant = np.isin(np.arange(len(values[RELEVANT])), seed)
    found = {**values, RELEVANT: is_relevant.astype(float)}
    for name, law in block.learned.items():
        if isinstance(law, NumericHyperprior) and RELEVANT in law.needs:
            found[name] = np.asarray(law.typical(found), float)
    return found


def _score(chain: Chain) -> float:
    """Return about the log posterior of the subset and its clusters, up to a constant."""
    total = log_evidence(chain)
    statistics = chain.statistics[: chain.clusters.k]
    selecting = selecting_in(chain.kernel)
    for native in selecting:
        if isinstance(native, SelectedNormals):
            total += flips.log_odds_of_subset(native, statistics)
        else:
            total += classes.log_odds_of_subset(native, statistics)
    subset = selecting[0].subset
    return float(total + subset.log_weights[subset.count])


def search_subsets(
    chain: Chain,
    block: Block,
    values: Values,
    cells: Sequence[int | None],
    numeric: int,
    settle: Callable[[], None],
) -> None:
    """Leave the chain in the best state that some trials reach.

    `cells` has each part's place in the chain's rows, or None if it is never relevant. The first
    `numeric` parts are numbers. `settle` searches for clusters in the columns that are relevant so
    far.
    """
    if chain.n > _MOST_ROWS:
        settle()
        return
    subset = selecting_in(chain.kernel)[0].subset
    refit = Schedule(chain, schedules.parameters(chain))
    moves = Schedule(chain, schedules.auto(chain))

    def finish_trial() -> _Trial:
        subset.is_held = False
        sweep(moves, _FREE_SWEEPS)
        scores = []
        for _ in range(_SCORES):
            sweep(moves, 1)
            scores.append(_score(chain))
        learned = {key: np.array(x) for key, x in block.read_learned(chain.kernel).items()}
        state = {key: x for key, x in chain.snapshot().items() if key != "rng"}
        return _Trial(float(np.mean(scores)), state, {**values, **learned})

    subset.is_held = True
    settle()
    trials = [finish_trial()]
    for seed in _seeds(chain, cells, numeric):
        block.configure(chain.kernel, _typical_for(block, trials[-1].values, seed))
        subset.is_held = True
        sweep(refit, 1)
        sweep(moves, _HELD_SWEEPS)
        trials.append(finish_trial())
    best = max(trials, key=lambda trial: trial.score)
    chain.restore(best.state)
    block.configure(chain.kernel, best.values)
