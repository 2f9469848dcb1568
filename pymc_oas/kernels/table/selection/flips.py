"""Adding, dropping and swapping relevant numbers, with the atoms and the idle law integrated out.

The idle columns' evidence given the relevant ones is that of all columns under one normal law, over
that of the relevant ones. The first does not depend on the subset. So a subset scores by the
relevant columns alone: their evidence in the clusters, over their evidence in one.

The base's scale gains or loses a row with each column, so these are reversible jumps (Green, 1995).
`scale_rows.py` proposes the new row.

Each score and each proposal first loads the part of its size, and so spoils what that part held.
`follow_subset` loads the current one again.
"""

import math

from pymc_oas.engine.numerics.draws import Random, integer, uniform
from pymc_oas.engine.numerics.slicing import log_density_of
from pymc_oas.engine.numerics.special import INF, fill, log
from pymc_oas.engine.runtime.lanes import LANES, load, store
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Ints, Matrix
from pymc_oas.kernels.normal.wishart import log_marginal, refresh
from pymc_oas.kernels.normal.wishart_learning import (
    AT_THE_FLOOR,
    LearningNormals,
    log_scale_density,
)
from pymc_oas.kernels.table.selection.normals import (
    SelectedNormals,
    follow_subset,
    furnish,
    pick_statistics,
    relevant_columns,
    with_base,
)
from pymc_oas.kernels.table.selection.scale_rows import log_proposal_of_row
from pymc_oas.kernels.table.selection.subsets import flip

_FEWEST_ATTEMPTS = 2  # in an update
_COLUMNS_PER_ATTEMPT = 6  # candidates, for each further attempt
_CHANCE_OF_A_SWAP = 0.25  # in an attempt. Otherwise it adds a column, or drops one
_NO_COLUMN = -1


# The score of a subset.


@compiled
def add_up(kernel: SelectedNormals, statistics: Matrix) -> None:
    """Fill `all_statistics` with the sum of the clusters' statistics."""
    total = kernel.all_statistics
    fill(total, 0.0)
    for j in range(len(statistics)):
        own = statistics[j]
        for at in range(0, len(total), LANES):
            store(total, at, load(total, at) + load(own, at))


@compiled
def _log_hyperprior(part: LearningNormals) -> float:
    """Refresh the part, and return the log density of its psi0 and its degrees of freedom."""
    d = len(part.mu0)
    nu0 = part.nu0
    half_log_determinant = refresh(part)
    total = log_scale_density(part, part.rho, half_log_determinant)
    total -= d * (d - 1) / 4 * math.log(math.pi) + d * (d + 1) / 2 * math.log(nu0)
    for c in range(d):
        if part.factor[c, c] ** 2 < nu0 * part.floor[c] * AT_THE_FLOOR:
            return -INF
        total += log(part.typical[c])
    total += log_density_of(part.nu0_prior, math.log(nu0 - d))
    return total + log_density_of(part.rho_prior, math.log(part.rho - d))


@compiled
def _log_odds_against_idle(kernel: SelectedNormals, columns: Ints) -> float:
    """Return minus these columns' log evidence under one normal law, less their fees.

    The fees are what the prior charges for making them relevant, as `fees.py` explains.
    """
    prior = kernel.idle_prior
    size = len(columns)
    part = furnish(kernel, columns, prior.psi0)
    part.lam0 = prior.lam0
    part.nu0 = prior.nu0 - (len(kernel.mu0) - size)
    refresh(part)
    picked = pick_statistics(kernel, kernel.all_statistics, columns, kernel.picked_statistics)
    share = picked[0] / kernel.fee_rows  # it is below 1 only for a start from a subsample
    # Learning costs half the logarithm of the number of rows, for each mean and covariance.
    parameters = size * (size + 3) / 2
    fees = kernel.size_fees[size] + parameters / 2 * math.log(share)
    for c in columns:
        fees += share * kernel.fees[c]
    return -log_marginal(part, picked) - fees


@compiled
def _log_score(kernel: SelectedNormals, statistics: Matrix, columns: Ints) -> float:
    """Return the log posterior of a subset and its base, up to a constant."""
    count = kernel.subset.count + len(columns) - kernel.size
    total = kernel.subset.log_weights[count] + _log_odds_against_idle(kernel, columns)
    part = with_base(kernel, columns)
    total += _log_hyperprior(part)
    for j in range(len(statistics)):
        own = statistics[j]
        picked = pick_statistics(kernel, own, columns, kernel.picked_statistics)
        total += log_marginal(part, picked)
    return total


@entry
def log_odds_of_subset(kernel: SelectedNormals, statistics: Matrix) -> float:
    """Return the part of the present subset's score that does not depend on the clusters.

    Added to the clusters' log evidence, it lets starts with different subsets be compared.
    """
    add_up(kernel, statistics)
    odds = _log_odds_against_idle(kernel, relevant_columns(kernel))
    follow_subset(kernel)
    return odds


# The moves.


@compiled
def _changed(kernel: SelectedNormals, dropped: int, added: int, out: Ints) -> Ints:
    """Return the relevant columns in order, less one and with another.

    Either may be `_NO_COLUMN`. The result goes to the start of `out`.
    """
    size = 0
    for c in range(kernel.candidates):
        if c == added or (kernel.subset.relevant[c] and c != dropped):
            out[size] = c
            size += 1
    return out[:size]


@compiled
def _try(
    kernel: SelectedNormals, rng: Random, statistics: Matrix, dropped: int, added: int, score: float
) -> float:
    """Propose to drop a column, or add one, or both. Return the score of the state that results."""
    others = _changed(kernel, dropped, _NO_COLUMN, kernel.fewer_columns)
    log_ratio = -score
    if dropped != _NO_COLUMN:
        log_ratio += log_proposal_of_row(kernel, rng, statistics, others, dropped, False)
    if added != _NO_COLUMN:
        log_ratio -= log_proposal_of_row(kernel, rng, statistics, others, added, True)
    columns = _changed(kernel, dropped, added, kernel.other_columns)
    proposed = _log_score(kernel, statistics, columns)
    if not log(uniform(rng)) < log_ratio + proposed:
        return score

    for c in (dropped, added):
        if c != _NO_COLUMN:
            flip(kernel.subset, c)
    # The degrees of freedom keep their excess over the number of columns.
    kernel.nu0 += len(columns) - kernel.size
    kernel.rho += len(columns) - kernel.size
    follow_subset(kernel)
    return proposed


@compiled
def update_subset(kernel: SelectedNormals, rng: Random, statistics: Matrix) -> None:
    """Make some attempts to drop, add or swap a relevant number."""
    score = _log_score(kernel, statistics, relevant_columns(kernel))
    for _ in range(_FEWEST_ATTEMPTS + kernel.candidates // _COLUMNS_PER_ATTEMPT):
        c = integer(rng, kernel.candidates)
        is_relevant = kernel.subset.relevant[c] > 0
        if uniform(rng) >= _CHANCE_OF_A_SWAP:
            dropped = c if is_relevant else _NO_COLUMN
            added = _NO_COLUMN if is_relevant else c
            score = _try(kernel, rng, statistics, dropped, added, score)
        elif kernel.size and not is_relevant:
            dropped = kernel.columns[integer(rng, kernel.size)]
            score = _try(kernel, rng, statistics, dropped, c, score)
    follow_subset(kernel)
