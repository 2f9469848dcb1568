"""Adding, dropping and swapping relevant numbers, with the atoms and the idle law integrated out.

The idle columns' evidence given the relevant ones is that of all columns under one normal law, over
that of the relevant ones. The first does not depend on the subset. So a subset scores by the
relevant columns alone: their evidence in the clusters, over their evidence in one.

The base's scale gains or loses a row with each column, so these are reversible jumps (Green, 1995).
A new row is a regression on the other relevant columns, proposed from near its posterior.

Each score and each proposal first loads the part of its size, and so spoils what that part held.
`follow_subset` loads the current one again.

Where a function has a column c and a `base`, that is the other columns that are relevant.
"""

import math

from pymc_oas.engine.numerics.draws import Random, integer, normal, uniform
from pymc_oas.engine.numerics.linalg import cholesky, copy_matrix, gram, invert_factor, multiply
from pymc_oas.engine.numerics.slicing import LogNormal, log_density_of
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF, copy, fill, log
from pymc_oas.engine.runtime.lanes import LANES, load, matrix_at, store
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.kernels.normal.wishart import log_marginal, posterior, read_covariance, refresh
from pymc_oas.kernels.normal.wishart_learning import (
    AT_THE_FLOOR,
    LearningNormals,
    log_scale_density,
)
from pymc_oas.kernels.table.selection.normals import (
    SelectedNormals,
    follow_subset,
    furnish,
    part_for,
    pick_statistics,
    relevant_columns,
    size_of_statistics,
    with_base,
)
from pymc_oas.kernels.table.selection.subsets import flip

_FEWEST_ATTEMPTS = 2  # in an update
_COLUMNS_PER_ATTEMPT = 6  # candidates, for each further attempt
_CHANCE_OF_A_SWAP = 0.25  # in an attempt. Otherwise it adds a column, or drops one
_NO_COLUMN = -1
_WIDENING = 1.1  # of a proposal's spread, over the posterior's


# The score of a subset.


@compiled
def _add_up(kernel: SelectedNormals, statistics: Matrix) -> None:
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
    """Return minus these columns' evidence under one law, and minus their fees."""
    prior = kernel.idle_prior
    size = len(columns)
    part = furnish(kernel, columns, prior.psi0)
    part.lam0 = prior.lam0
    part.nu0 = prior.nu0 - (len(kernel.mu0) - size)
    refresh(part)
    picked = pick_statistics(kernel, kernel.all_statistics, columns, kernel.picked_statistics)
    share = picked[0] / kernel.fee_rows  # it is below 1 only for a start from a subsample
    fees = kernel.size_fees[size] + size * (size + 3) / 4 * math.log(share)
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
    """Return what `log_marginal` lacks for comparing chains whose relevant numbers differ."""
    _add_up(kernel, statistics)
    odds = _log_odds_against_idle(kernel, relevant_columns(kernel))
    follow_subset(kernel)
    return odds


# A row of the base's scale.


@inline
def _scatter(kernel: SelectedNormals, statistics: Floats, a: int, b: int) -> float:
    """Return what a cluster's rows add to one entry of the scale."""
    product = statistics[LANES + (1 + min(a, b)) * kernel.scale.shape[1] + max(a, b)]
    count = statistics[0]
    return product - statistics[LANES + a] * statistics[LANES + b] / (kernel.lam0 + count)


@inline
def _square_of(scratch: Floats, size: int) -> Matrix:
    """Return a square matrix on some scratch, with its rows padded to whole lanes."""
    return matrix_at(scratch, 0, size, (size + LANES - 1) & -LANES)


@compiled
def _sum_misfits(kernel: SelectedNormals, statistics: Matrix, base: Ints, c: int) -> float:
    """Fill `quadratic`, and return column c's sum of squares within the clusters.

    If the base's slopes of c are b, the clusters leave a sum of squares of (b, 1)' Q (b, 1).
    """
    size = len(base)
    part = with_base(kernel, base)
    quadratic = _square_of(kernel.quadratic, size + 1)
    right = _square_of(kernel.right_side, size + 1)
    whitened = _square_of(kernel.whitened, size + 1)
    for a in range(size + 1):
        fill(quadratic[a], 0.0)
        fill(right[a], 0.0)
    for a in range(size):
        copy(part.psi0[a][:size], right[a])
    fill(whitened[size], 0.0)

    # First `quadratic` gathers what each cluster's posterior explains.
    squares = 0.0
    for j in range(len(statistics)):
        own = statistics[j]
        picked = pick_statistics(kernel, own, base, kernel.picked_statistics)
        posterior(part, picked, part.mean, part.factor)
        invert_factor(part.factor, part.product)
        for a in range(size):
            right[a, size] = _scatter(kernel, own, base[a], c)
        multiply(part.product, right[:size], whitened, size + 1)
        gram(whitened, quadratic, True)
        squares += _scatter(kernel, own, c, c)

    # Then it becomes what they leave.
    for a in range(size):
        for b in range(size):
            quadratic[a, b] = len(statistics) * part.psi0[a, b] - quadratic[a, b]
        quadratic[a, size] = -quadratic[a, size]
    quadratic[size, size] = squares - quadratic[size, size]
    return squares


@compiled
def _approximate(kernel: SelectedNormals, statistics: Matrix, base: Ints, c: int) -> float:
    """Return the variance that column c has left. `slopes_factor` then has the slopes' law.

    It is a factor U, such that U (b, 1) is normal with that variance, but for its last entry.
    """
    size = len(base)
    part = part_for(kernel, size)
    rows = kernel.all_statistics[0] - len(statistics) + 1  # less those that the means take up
    squares = _sum_misfits(kernel, statistics, base, c)
    own_variance = max(squares / rows, kernel.floor[c])
    quadratic = _square_of(kernel.quadratic, size + 1)
    factor = _square_of(kernel.slopes_factor, size + 1)
    variance = own_variance
    for _ in range(2):  # the prior's weight depends on the answer
        copy_matrix(quadratic, factor)
        weight = (part.rho + 1) / part.nu0 * variance / own_variance
        for a in range(size):
            for b in range(a, size):
                factor[a, b] += weight * part.psi0[a, b]
        factor[size, size] += kernel.floor[c]
        cholesky(factor)
        variance = max(factor[size, size] ** 2 / rows, kernel.floor[c])
    return variance


@compiled
def _spread_of_log_variance(statistics: Matrix, nu0: float) -> float:
    """Return the standard deviation with which the logarithm of a new pivot is proposed."""
    degrees = 0.0
    for j in range(len(statistics)):
        own = statistics[j]
        degrees += 1 / (1 / nu0 + 1 / own[0])
    return _WIDENING * math.sqrt(2 / degrees)


@compiled
def _propose_row(
    kernel: SelectedNormals, rng: Random, base: Ints, c: int, variance: float, spread: float
) -> None:
    """Draw column c's entries of the scale, after `_approximate`."""
    size = len(base)
    part = part_for(kernel, size)
    slopes = kernel.picked_row
    factor = _square_of(kernel.slopes_factor, size + 1)
    for a in range(size - 1, -1, -1):
        value = _WIDENING * math.sqrt(variance) * normal(rng) - factor[a, size]
        for b in range(a + 1, size):
            value -= factor[a, b] * slopes[b]
        slopes[a] = value / factor[a, a]

    # The diagonal entry is a log-normal pivot, plus what the slopes explain.
    diagonal = (part.nu0 + 1) * variance * math.exp(spread * normal(rng))
    for a in range(size):
        entry_of_row = 0.0
        for b in range(size):
            entry_of_row += part.psi0[a, b] * slopes[b]
        kernel.scale[c, base[a]] = entry_of_row
        kernel.scale[base[a], c] = entry_of_row
        diagonal += entry_of_row * slopes[a]
    kernel.scale[c, c] = diagonal


@compiled
def _log_proposal(
    kernel: SelectedNormals, base: Ints, c: int, variance: float, spread: float
) -> float:
    """Return the density with which `_propose_row` gives column c's entries of the scale."""
    size = len(base)
    part = part_for(kernel, size)
    log_determinant = 2 * refresh(part)

    # Find the slopes and the pivot that give those entries.
    slopes = kernel.picked_row
    root = part.factor
    pivot = kernel.scale[c, c]
    for a in range(size):
        value = kernel.scale[c, base[a]]
        for b in range(a):
            value -= root[b, a] * slopes[b]
        slopes[a] = value / root[a, a]
        pivot -= slopes[a] ** 2
    for a in range(size - 1, -1, -1):
        for b in range(a + 1, size):
            slopes[a] -= root[a, b] * slopes[b]
        slopes[a] /= root[a, a]

    # The pivot's density with the Jacobian, and then the slopes' density.
    z = math.log(pivot / (part.nu0 + 1) / variance) / spread
    total = -z * z / 2 - math.log(spread * pivot) - log_determinant
    factor = _square_of(kernel.slopes_factor, size + 1)
    width = _WIDENING * math.sqrt(variance)
    for a in range(size):
        z = factor[a, size]
        for b in range(a, size):
            z += factor[a, b] * slopes[b]
        total += log(factor[a, a] / width) - (z / width) ** 2 / 2
    return total - (size + 1) * HALF_LOG_TWO_PI


@compiled
def _weigh_row(
    kernel: SelectedNormals, rng: Random, statistics: Matrix, base: Ints, c: int, is_new: bool
) -> float:
    """Return the log density of proposing column c's row. If it `is_new`, draw it first."""
    variance = _approximate(kernel, statistics, base, c)
    spread = _spread_of_log_variance(statistics, part_for(kernel, len(base)).nu0 + 1)
    if is_new:
        _propose_row(kernel, rng, base, c, variance, spread)
    return _log_proposal(kernel, base, c, variance, spread)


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
    base = _changed(kernel, dropped, _NO_COLUMN, kernel.fewer_columns)
    log_ratio = -score
    if dropped != _NO_COLUMN:
        log_ratio += _weigh_row(kernel, rng, statistics, base, dropped, False)
    if added != _NO_COLUMN:
        log_ratio -= _weigh_row(kernel, rng, statistics, base, added, True)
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
def _update_subset(kernel: SelectedNormals, rng: Random, statistics: Matrix) -> None:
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


@inline
def _draw_from(rng: Random, prior: LogNormal) -> float:
    """Return a draw of a hyperparameter from its prior."""
    return prior.least + math.exp(prior.centre + prior.spread * normal(rng))


@compiled
def _update_base(kernel: SelectedNormals, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the base as for a table of the relevant columns. With none, draw it from its prior."""
    columns = relevant_columns(kernel)
    part = part_for(kernel, kernel.size)
    if kernel.size:
        width = size_of_statistics(kernel.size)
        picked = matrix_at(kernel.picked_statistics, 0, len(statistics), width)
        for j in range(len(statistics)):
            pick_statistics(kernel, statistics[j], columns, picked[j])
        part.learn(rng, picked, scratch)
    else:
        part.lam0 = _draw_from(rng, part.lam0_prior)
        part.nu0 = _draw_from(rng, part.nu0_prior)
        part.rho = _draw_from(rng, part.rho_prior)
    kernel.lam0 = part.lam0
    kernel.nu0 = part.nu0
    kernel.rho = part.rho
    for a in range(kernel.size):
        for b in range(kernel.size):
            kernel.scale[columns[a], columns[b]] = part.psi0[a, b]


@compiled
def _draw_idle_law(kernel: SelectedNormals, rng: Random) -> None:
    """Draw one normal law for all columns, and condition it on each relevant one in turn."""
    d = len(kernel.mu0)
    mean = kernel.idle_mean
    left = kernel.idle_cov
    slopes = kernel.idle_slopes
    kernel.idle_prior.draw_atom(rng, kernel.all_statistics, kernel.picked_atom)
    copy(kernel.picked_atom[:d], mean)
    read_covariance(kernel.picked_atom, left)
    for c in range(d):
        fill(slopes[c], 0.0)
    columns = relevant_columns(kernel)
    for done, c in enumerate(columns):
        for other in range(d):
            slopes[c, other] = left[c, other] / left[c, c]
        for earlier in columns[:done]:
            _take_away(slopes[earlier], slopes[earlier, c], slopes[c])
        for other in range(d):
            _take_away(left[other], left[other, c], slopes[c])
        fill(left[c], 0.0)
        offset = mean[c] - kernel.mu0[c]
        for other in range(d):
            mean[other] -= offset * slopes[c, other]


@inline
def _take_away(row: Floats, times: float, other: Floats) -> None:
    """Subtract a multiple of another row from a row."""
    for at in range(0, len(row), LANES):
        store(row, at, load(row, at) - times * load(other, at))


@compiled
def update_all(kernel: SelectedNormals, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the subset, the clusters' base and the idle law."""
    _add_up(kernel, statistics)
    if not kernel.subset.is_held:
        _update_subset(kernel, rng, statistics)
    _update_base(kernel, rng, statistics, scratch)
    _draw_idle_law(kernel, rng)
