"""Building engine chains from a prior, a kernel and numbers, and giving them a first state."""

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.evaluation import draw_base_atoms, free_coordinates, own_log_likelihoods
from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.state import Chain
from pymc_oas.kernels.base import Bound
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.engine_rows import EngineRows, fill_at_random
from pymc_oas.kernels.units.pooled import Pooled
from pymc_oas.tables.labels import name_rows
from pymc_oas.tables.units import Units

DRAWS_FOR_TYPICAL = 101  # from the base. The number is odd, so that each entry has a median
_MOST_CLUSTERS_AT_START = 12
_LEAST_LEFTOVER = 1e-16  # for unoccupied components, where rounding has left them nothing
_TIE = 1e-6  # distances within this share are equal, so that a tie does not hang on rounding

# For a kernel that is not conjugate.
_DRAWS_FOR_SPREAD = 64  # from the base, enough for rough quartiles
_LARGEST_LOG = 700  # stands for an infinite coordinate. Its exponential is still a float
_SWEEPS_TO_FIT = 200  # of Metropolis steps, which are tuned as they go
_TRIES_TO_MAKE_POSSIBLE = 200
_SWEEPS_PER_TRY = 10


def _engine_rows(
    native: interfaces.Kernel, kernel: Bound, values: Values, rows: Array, units: Units | None
) -> EngineRows:
    """Return the rows, or their units, as a chain has them."""
    if not isinstance(kernel, CompiledKernel):
        numbers = kernel.engine_rows(native, values, rows)
        return EngineRows(numbers, numbers, numbers)
    if units is None:
        return kernel.engine_cells_of(native, values, rows)
    return kernel.engine_units(native, values, rows, units)


def new_chain(
    kernel: Bound,
    values: Values,
    rows: Array,
    slots: int,
    prior: interfaces.Prior | None = None,
    units: Units | None = None,
) -> Chain:
    """Return a chain over these rows, or over their units, under the hyperparameters in `values`.

    Without a prior it can only evaluate the kernel and move atoms.
    """
    native = kernel.build()
    rows = rows.reshape(len(rows), -1)
    kernel.configure(native, values)
    if units is not None and isinstance(kernel, CompiledKernel) and not kernel.has_levels:
        native = Pooled(native)
    cells = _engine_rows(native, kernel, values, rows, units)
    chain = Chain(cells.filled(), native, prior or interfaces.Prior(), slots)
    if isinstance(kernel, CompiledKernel) and units is None:
        tied = kernel.ties(values, rows, np.isnan(cells.numbers))
        if tied:
            ties, start = tied
            chain.set(has_ties=True, ties=ties)
            chain.rows[ties.rows] = fill_at_random(start)[ties.rows]
    _bound(chain, cells)
    prepare_rows(chain)
    return chain


def set_rows(
    chain: Chain, kernel: Bound, values: Values, rows: Array, units: Units | None = None
) -> None:
    """Replace the rows, or refresh them after a change of hyperparameters."""
    cells = _engine_rows(chain.kernel, kernel, values, rows.reshape(len(rows), -1), units)
    numbers = cells.numbers
    if chain.incomplete:
        _bound(chain, cells)
        is_unknown = (chain.lower < chain.upper) | np.isnan(numbers)
        numbers = np.where(is_unknown, chain.rows, numbers)  # those stay as they were drawn
    chain.rows[:] = numbers
    prepare_rows(chain)


def has_intervals(chain: Chain) -> bool:
    """Return whether some cells are rounded or tied. Unlike gaps, those take many steps to draw."""
    if chain.has_ties or any(part.holds_rounded_cells() for part in chain.kernel.nested()):
        return True
    if not chain.incomplete:
        return False
    has_an_end = np.isfinite(chain.lower) | np.isfinite(chain.upper)
    return bool(np.any((chain.lower < chain.upper) & has_an_end))


def _bound(chain: Chain, cells: EngineRows) -> None:
    """Tell the chain of any cells that are not exact."""
    lower, upper = cells.lower, cells.upper
    chain.log_jacobian = cells.log_jacobian
    if chain.has_ties:
        tied = chain.ties.rows
        # The move of tied rows draws all gaps with no bounds.
        is_gap = chain.ties.is_gap > 0
        lower[tied] = np.where(is_gap, -np.inf, lower[tied])
        upper[tied] = np.where(is_gap, np.inf, upper[tied])
        # Other moves leave a cell as it is if its bounds agree.
        is_held = chain.ties.is_held > 0
        lower[tied] = np.where(is_held, 0.0, lower[tied])
        upper[tied] = np.where(is_held, 0.0, upper[tied])
    if (lower < upper).any() or chain.kernel.restates or chain.has_ties:
        chain.bound(lower, upper)


def set_labels(chain: Chain, labels: Array) -> Array:
    """Adopt a partition with its labels made consecutive, and return the labels that it used."""
    counts = np.bincount(labels)
    used = np.flatnonzero(counts)
    consecutive = np.cumsum(counts > 0) - 1
    chain.labels[:] = consecutive[labels]
    chain.clusters.k = len(used)
    chain.clusters.counts[: len(used)] = counts[used]
    return used


def shares_of(chain: Chain) -> Array:
    """Return weights that suit the partition, and leave a little for other components."""
    return np.asarray(chain.clusters.counts[: chain.clusters.k] / (chain.n + 1))


def set_weights(chain: Chain, weights: Array) -> None:
    """Adopt the weights of the occupied clusters. Any other components get what they leave."""
    clusters = chain.clusters
    leftover = max(1 - weights.sum(), _LEAST_LEFTOVER) if clusters.k < clusters.m else 0.0
    clusters.log_weights[: clusters.k] = np.log(weights / (weights.sum() + leftover))
    clusters.log_leftover = np.log(leftover) if leftover else -np.inf


def in_order_of_appearance(labels: Array) -> Array:
    """Return the same partition, labelled 0, 1, ... as the clusters appear."""
    _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
    ranks = np.argsort(np.argsort(first_rows))
    return ranks[codes]


def around_centres(rows: Array, k: int, rng: np.random.Generator) -> Array:
    """Return a label for each row: the nearest of k rows that are picked to lie far apart."""
    n = len(rows)
    points = fill_at_random(rows).reshape(n, -1)
    points -= points.mean(axis=0)
    spreads = points.std(axis=0)
    points /= np.where(spreads > 0, spreads, 1)
    labels = np.zeros(n, np.int64)
    centre = points[rng.integers(n)]
    nearest = ((points - centre) ** 2).sum(axis=1)
    for j in range(1, k):
        # As in k-means++, a far row is more likely to be the next centre.
        centre = points[np.argmax(nearest / rng.exponential(size=n))]
        distance = ((points - centre) ** 2).sum(axis=1)
        is_closer = distance < nearest * (1 - _TIE)
        labels[is_closer] = j
        nearest[is_closer] = distance[is_closer]
    return labels


def random_partition(rows: Array | None, n: int, limit: float, rng: np.random.Generator) -> Array:
    """Return a start that differs between chains, with a few clusters and at most `limit`."""
    wanted = int(rng.integers(2, _MOST_CLUSTERS_AT_START + 1))
    k = int(min(wanted, limit, n))
    labels = rng.integers(k, size=n)
    if rows is not None:
        labels = around_centres(rows, k, rng)
    return in_order_of_appearance(labels)


def most_typical(atoms: Array) -> Array:
    """Return the flat atom whose entries are nearest their medians, by rank."""
    ranks = np.argsort(np.argsort(atoms, axis=0), axis=0)
    distances = ((ranks - len(atoms) // 2) ** 2).sum(axis=1)
    return atoms[np.argmin(distances)]


def guess_step_sizes(chain: Chain) -> None:
    """Start the Metropolis steps at the spread of the base."""
    if chain.kernel.conjugate:
        return
    atoms = draw_base_atoms(chain.kernel, chain.rng, _DRAWS_FOR_SPREAD)
    free = free_coordinates(chain.kernel, atoms)
    free = np.nan_to_num(free, posinf=_LARGEST_LOG, neginf=-_LARGEST_LOG)
    low, high = np.quantile(free, [0.25, 0.75], axis=0)
    chain.tuner.scales[:] = np.where(high > low, high - low, 1)


def fit_atoms(chain: Chain) -> None:
    """Give the clusters atoms that suit their rows."""
    if chain.kernel.conjugate:
        moves = [Summarise(chain), DrawAtoms(chain)]
        rounds = 1
    else:
        moves = [MoveAtoms(chain)]
        rounds = _SWEEPS_TO_FIT
        from_base = draw_base_atoms(chain.kernel, chain.rng, DRAWS_FOR_TYPICAL)
        chain.atoms[: chain.clusters.k] = most_typical(from_base)
        guess_step_sizes(chain)
    was_tuning = chain.tuner.tuning
    chain.tuner.tuning = True
    sweep(Schedule(chain, moves), rounds)
    chain.tuner.tuning = was_tuning


def make_possible(chain: Chain) -> None:
    """Move on from a start at which some row has likelihood zero."""
    if chain.kernel.conjugate:
        return
    moves = [UnrestrictedAllocation(chain), DrawCountAndWeights(chain), MoveAtoms(chain)]
    fit = np.empty(chain.n)
    for _ in range(_TRIES_TO_MAKE_POSSIBLE):
        own_log_likelihoods(chain, fit)
        if np.all(fit > -np.inf):
            return
        sweep(Schedule(chain, moves), _SWEEPS_PER_TRY)
    raise ValueError(
        f"The likelihood of {name_rows(fit == -np.inf)} is zero under every atom tried. Check that "
        "the data lie in the likelihood's support, and that the base reaches them."
    )
