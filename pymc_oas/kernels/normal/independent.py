"""The compiled normal-inverse-gamma model, for independent columns."""

import math

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.interfaces import TRUSTED_CHANGE
from pymc_oas.engine.numerics.draws import Random, gamma, normal, normal_between
from pymc_oas.engine.numerics.slicing import begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, fill, log, log_lanes, rough_log
from pymc_oas.engine.runtime.lanes import LANES, if_above, load, padded, splat, store, zero_but_at
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, reordering, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.kernels.normal.inverse_gamma import InverseGammas, learn_variances

_KEPT_COUNTS = 512  # the log gammas of smaller counts are computed once for each a0
_LEAST_CHANGE = 1e-300  # of a scale that a row leaves. Rounding could make it negative
_LAM0_WIDTH = 4.0  # of the slice for log lam0: a few standard deviations of its prior


class IndependentNormals(InverseGammas):
    """The compiled kernel of independent normal columns.

    An atom is every column's mu, then every sigma.

    The statistics are the count, then sums and sums of squares of y - mu0. Taken about mu0, the
    posterior scale keeps at least lam0 / (lam0 + n) of the squares, so little is lost to rounding.
    """

    mu0: Floats
    log_normaliser: float  # the terms of the log marginal likelihood that no row changes
    log_gammas: Floats  # of a0 + count / 2, for small counts; NaN where not yet known
    # The digests, with a column for each slot.
    counts: Floats
    constants: Matrix  # of a column's Student t law, for a stranger and for a member
    means: Matrix
    scales: Matrix
    log_scales: Matrix

    def __init__(self, columns: int) -> None:
        super().__init__(columns)
        self.mu0 = np.zeros(columns)
        self.log_gammas = np.empty(_KEPT_COUNTS)
        self.scanned_columns = columns
        self.make_conjugate(columns, atom_size=2 * columns, statistics_size=1 + 2 * columns)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self.set(log_affinity=_log_affinity)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=_digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def make_room(self, slots: int) -> None:
        width = padded(slots)
        self.counts = reserve(width)
        self.constants = reserve((2, width))
        by_column = len(self.mu0), width
        self.means = reserve(by_column)
        self.scales = reserve(by_column)
        self.log_scales = reserve(by_column)

    def configure(self, mu0: Array | float, lam0: float, a0: float, b0: Array | float) -> None:
        """Set the hyperparameters. `mu0` and `b0` have one value, or one for each column."""
        self.mu0[:] = mu0
        self.b0[:] = b0
        self.lam0 = lam0
        self.a0 = a0
        _refresh(self)


@vectorised
def _log_likelihood(kernel: IndependentNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    columns = len(block)
    for c in range(columns):
        y = block[c]
        mu = atom[c]
        sigma = atom[columns + c]
        scale = math.sqrt(0.5) / sigma
        constant = -log(sigma) - HALF_LOG_TWO_PI
        for b in range(len(out)):
            z = (y[b] - mu) * scale
            so_far = out[b] if c else 0.0  # this saves a pass to clear `out`
            out[b] = so_far + (constant - z * z)


@reordering
def _accumulate(
    kernel: IndependentNormals, block: Matrix, labels: Labels, statistics: Matrix
) -> None:
    """Add each row of the block to the statistics that its label picks."""
    columns = len(block)
    for c in range(columns):
        y = block[c]
        mu0 = kernel.mu0[c]
        tally = 0.0 if c else 1.0  # the rows are counted with the first column
        if len(statistics) != 2:
            for b in range(len(labels)):
                j = labels[b]
                x = y[b] - mu0
                statistics[j, 0] += tally
                statistics[j, 1 + c] += x
                statistics[j, 1 + columns + c] += x * x
            continue
        # The two halves of a split, by sums that vectorise.
        second_count = 0.0
        first_sum = 0.0
        second_sum = 0.0
        first_squares = 0.0
        second_squares = 0.0
        for b in range(len(labels)):
            side = float(labels[b])
            x = y[b] - mu0
            to_first, to_second = (0.0, x) if side else (x, 0.0)
            second_count += side
            first_sum += to_first
            second_sum += to_second
            first_squares += to_first * to_first
            second_squares += to_second * to_second
        statistics[0, 0] += tally * (len(labels) - second_count)
        statistics[1, 0] += tally * second_count
        statistics[0, 1 + c] += first_sum
        statistics[1, 1 + c] += second_sum
        statistics[0, 1 + columns + c] += first_squares
        statistics[1, 1 + columns + c] += second_squares


@inline
def _posterior(kernel: IndependentNormals, statistics: Floats, c: int) -> tuple[float, float]:
    """Return the posterior mean of column c's mu, and the posterior scale of its sigma^2."""
    total = statistics[1 + c]
    squares = statistics[1 + len(kernel.mu0) + c]
    shift = total / (kernel.lam0 + statistics[0])
    mean = kernel.mu0[c] + shift
    scale = kernel.b0[c] + max(squares - shift * total, 0.0) / 2
    return mean, scale


@inline
def _log_gamma_at(kernel: IndependentNormals, count: float) -> float:
    """Return log Gamma(a0 + count / 2), from `log_gammas` if the count is small and whole."""
    known = kernel.log_gammas
    if count >= len(known) or count != int(count):
        return math.lgamma(kernel.a0 + count / 2)
    if math.isnan(known[int(count)]):
        known[int(count)] = math.lgamma(kernel.a0 + count / 2)
    return known[int(count)]


@compiled
def _draw_atom(kernel: IndependentNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    columns = len(kernel.mu0)
    count = statistics[0]
    for c in range(columns):
        mean, scale = _posterior(kernel, statistics, c)
        sigma = math.sqrt(scale) / math.sqrt(gamma(rng, kernel.a0 + count / 2))
        atom[c] = mean + sigma / math.sqrt(kernel.lam0 + count) * normal(rng)
        atom[columns + c] = sigma


@compiled
def _log_marginal(kernel: IndependentNormals, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    columns = len(kernel.mu0)
    count = statistics[0]
    total = columns * (_log_gamma_at(kernel, count) - log(kernel.lam0 + count) / 2)
    total -= columns * count * HALF_LOG_TWO_PI
    for c in range(columns):
        _, scale = _posterior(kernel, statistics, c)
        total -= (kernel.a0 + count / 2) * log(scale)
    return total + kernel.log_normaliser


@vectorised
def _log_predictive(
    kernel: IndependentNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """Write each row's log predictive density, which is a Student t in each column."""
    count = statistics[0]
    lam = kernel.lam0 + count
    power = kernel.a0 + count / 2 + 0.5
    log_ratio = _log_gamma_at(kernel, count + 1) - _log_gamma_at(kernel, count)
    for c in range(len(block)):
        mean, scale = _posterior(kernel, statistics, c)
        y = block[c]
        tightness = lam / (2 * scale * (lam + 1))
        constant = log_ratio + log(tightness / math.pi) / 2
        for b in range(len(out)):
            residual = y[b] - mean
            term = constant - power * log(1 + tightness * residual * residual)
            so_far = out[b] if c else 0.0
            out[b] = so_far + term


@vectorised
def _log_affinity(
    kernel: IndependentNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """Write each row's log predictive density, roughly.

    It takes rough logarithms, and sqrt(a - 1/4) for Gamma(a + 1/2) / Gamma(a).
    """
    lam = kernel.lam0 + statistics[0]
    power = kernel.a0 + statistics[0] / 2 + 0.5
    for c in range(len(block)):
        mean, scale = _posterior(kernel, statistics, c)
        y = block[c]
        tightness = lam / (2 * scale * (lam + 1))
        constant = rough_log(tightness * (power - 0.75) * (1 / math.pi)) / 2
        for b in range(len(out)):
            residual = y[b] - mean
            term = constant - power * rough_log(1 + tightness * residual * residual)
            so_far = out[b] if c else 0.0
            out[b] = so_far + term


@compiled
def _set_count(kernel: IndependentNormals, j: int, count: float) -> None:
    """Set slot j's count of rows, and the `constants` that follow from it."""
    kernel.counts[j] = count
    kinds = 2 if count else 1  # an empty slot has no member
    for own_rows in range(kinds):  # 0 for a stranger, and 1 for a member
        others = count - own_rows
        ratio = _log_gamma_at(kernel, others + 1) - _log_gamma_at(kernel, others)
        kernel.constants[own_rows, j] = ratio - log(1 + 1 / (kernel.lam0 + others)) / 2


@compiled
def _digest(kernel: IndependentNormals, statistics: Floats, j: int) -> None:
    """Make a slot's digest afresh from its statistics, for the collapsed scan."""
    for c in range(len(kernel.mu0)):
        kernel.means[c, j], kernel.scales[c, j] = _posterior(kernel, statistics, c)
        kernel.log_scales[c, j] = log(kernel.scales[c, j])
    _set_count(kernel, j, statistics[0])


@compiled
def _redigest(kernel: IndependentNormals, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    count = kernel.counts[j]
    is_trusted = True
    step = sign / (kernel.lam0 + (count + sign))
    for c in range(len(kernel.mu0)):
        residual = row[c] - kernel.means[c, j]
        old_scale = kernel.scales[c, j]
        kernel.means[c, j] += step * residual
        kernel.scales[c, j] += step * (kernel.lam0 + count) * residual * residual / 2
        kernel.log_scales[c, j] = log(kernel.scales[c, j])
        is_trusted &= kernel.scales[c, j] > old_scale / TRUSTED_CHANGE
    _set_count(kernel, j, count + sign)
    return is_trusted


@compiled
def _weigh_row(kernel: IndependentNormals, known: Floats, own: int, out: Floats) -> bool:
    """Add to each slot's entry of `out` the row's log density given the other rows there.

    Return False if the entry of its `own` slot has lost too many digits.
    """
    for at in range(0, len(out), LANES):
        member = zero_but_at(splat(1.0), own - at)  # 1 in the lane of the row's own slot
        rows = load(kernel.counts, at)
        sign = 1 - 2 * member  # the row leaves that slot, and would join any other
        total = load(out, at)
        weight = 0.5 * sign * (rows + kernel.lam0) / (rows + sign + kernel.lam0)
        power = sign * (kernel.a0 + 0.5 * (rows + sign))
        of_member = load(kernel.constants[1], at)
        of_stranger = load(kernel.constants[0], at)
        constant = if_above(member, 0.0, of_member, of_stranger)
        for c in range(len(kernel.mu0)):
            if not math.isnan(known[c]):
                residual = known[c] - load(kernel.means[c], at)
                change = 1 + weight * residual * residual / load(kernel.scales[c], at)
                total += constant - 0.5 * load(kernel.log_scales[c], at)
                total -= power * log_lanes(if_above(change, _LEAST_CHANGE, change, _LEAST_CHANGE))
        store(out, at, total)
    return True


@compiled
def _draw_gaps(kernel: IndependentNormals, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Draw a row's gaps, given the rows of a slot that it is not in."""
    count = kernel.counts[j]
    for c in range(len(kernel.mu0)):
        if math.isnan(known[c]):
            variance = kernel.scales[c, j] / gamma(rng, kernel.a0 + count / 2)
            spread = math.sqrt(variance * (1 + 1 / (kernel.lam0 + count)))
            row[c] = kernel.means[c, j] + spread * normal(rng)


@vectorised
def _log_observed(
    kernel: IndependentNormals, atoms: Matrix, block: Matrix, size: int, out: Matrix
) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    columns = len(block)
    for j in range(len(atoms)):
        total = out[j][:size]
        fill(total, 0.0)
        for c in range(columns):
            y = block[c]
            mu = atoms[j, c]
            sigma = atoms[j, columns + c]
            scale = math.sqrt(0.5) / sigma
            constant = -log(sigma) - HALF_LOG_TWO_PI
            for b in range(len(total)):
                z = (y[b] - mu) * scale
                total[b] += 0.0 if math.isnan(z) else constant - z * z


@compiled
def _complete(
    kernel: IndependentNormals,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Redraw each cell whose bounds differ, given its row's atom and other cells."""
    columns = len(kernel.mu0)
    for i in range(len(labels)):
        atom = atoms[labels[i]]
        for c in range(columns):
            if lower[i, c] < upper[i, c]:
                mu = atom[c]
                sigma = atom[columns + c]
                rows[i, c] = normal_between(rng, mu, sigma, lower[i, c], upper[i, c])


@compiled
def _precision_target(kernel: IndependentNormals, statistics: Matrix, u: float) -> float:
    """Set lam0 to e^u, and return the log posterior density of u."""
    kernel.lam0 = math.exp(u)
    total = log_density_of(kernel.lam0_prior, u)
    for j in range(len(statistics)):
        total += _log_marginal(kernel, statistics[j]) - kernel.log_normaliser
    # `log_normaliser` is of the old lam0, so its term for the new one is added here.
    return total + len(statistics) * len(kernel.mu0) * u / 2


@compiled
def _learn(kernel: IndependentNormals, rng: Random, statistics: Matrix, squares: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    slicer = kernel.slicer
    columns = len(kernel.mu0)
    if kernel.lam0_prior.spread:
        u = math.log(kernel.lam0)
        begin(slicer, rng, u, _LAM0_WIDTH, _precision_target(kernel, statistics, u))
        while rejects(slicer, rng, _precision_target(kernel, statistics, slicer.x)):
            pass
    for j in range(len(statistics)):
        for c in range(columns):
            total = statistics[j, 1 + c]
            all_squares = statistics[j, 1 + columns + c]
            squares[j, c] = max(all_squares - total * total / (kernel.lam0 + statistics[j, 0]), 0.0)
    learn_variances(kernel, rng, statistics, squares)
    _refresh(kernel)


@entry
def _refresh(kernel: IndependentNormals) -> None:
    """Bring `log_gammas` and `log_normaliser` in line with new hyperparameters."""
    fill(kernel.log_gammas, math.nan)
    total = len(kernel.b0) * (math.log(kernel.lam0) / 2 - math.lgamma(kernel.a0))
    for b0 in kernel.b0:
        total += kernel.a0 * math.log(b0)
    kernel.log_normaliser = total
