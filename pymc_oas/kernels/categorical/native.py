"""The compiled latent class model."""

import math

import numpy as np
from numpy.typing import ArrayLike

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, log_gamma, uniform
from pymc_oas.engine.numerics.slicing import LogNormal, Slicer, begin, log_density_of, rejects
from pymc_oas.engine.numerics.special import (
    INF,
    exp,
    fill,
    log,
    log_gamma_lanes,
    log_lanes,
    log_rising,
)
from pymc_oas.engine.runtime.lanes import (
    LANES,
    WIDE,
    Lanes,
    if_above,
    load,
    load_wide,
    padded,
    splat,
    splat_wide,
    store,
    sum_of,
    zero_before,
    zero_but_at,
)
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, entry, inline, vectorised
from pymc_oas.engine.runtime.structs import Floats, Ints, Labels, Matrix

_MOST_ROWS = 1e8  # that a cluster is taken to have. Prior counts that add up to more are "vast"
_FEW_LEVELS = 12  # which are quicker to try in turn than to look up
_LARGEST_LOG = 700  # a little under the log of the largest float
_LEAST_CHANCE = 1e-300  # of a category that a column has, so that its log is finite
_SLICE_WIDTH = 4.0  # of the slice sampler's first interval for log alpha


class Classes(interfaces.Kernel):
    """Independent categorical columns. The probabilities of column c are Dirichlet(alpha[c] shape).

    An atom holds each column's probabilities in turn. The statistics are the number of rows, and
    then the count of each category in the same order. A row holds each column's code: the position
    of its label among that column's categories.
    """

    starts: Ints  # of each column's categories, and the end of the last
    shape: Floats  # 0 where a column lacks a category
    alpha: Floats  # of each column
    prior_counts: Floats  # alpha times shape, for each category
    totals: Floats  # the sum of each column's prior counts
    # The marginal likelihood is a signed sum of log Gammas, of `prior_terms` plus `terms`.
    prior_terms: Floats  # `prior_counts` and then `totals`, which are both views of this
    signs: Floats
    terms: Floats
    log_normaliser: float  # that sum with no rows
    is_vast: bool  # whether some total is above `_MOST_ROWS`
    counts: Matrix  # the digests: the statistics, with a column for each slot
    # Where a digest has the count of each column's labels. It is 0, the place of the count of
    # rows, unless a subclass counts column by column.
    total_places: Ints
    columns_at_once: int  # whose product cannot leave the range of a float
    alpha_prior: LogNormal
    slicer: Slicer
    # As the last part of a table's kernel, it finds its own after the other's, and adds to `out`.
    adds: bool
    first_column: int
    first_entry: int
    first_statistic: int
    logs: Floats  # scratch: an entry for each category
    spare: Floats  # scratch: an entry for each of `WIDE` rows
    _scratch = ("one_row", "logs", "spare")

    def __init__(self, sizes: Ints, shape: Floats) -> None:
        """Lay out columns that have `sizes` categories each. `shape` has an entry per category."""
        super().__init__(starts=np.append(0, np.cumsum(sizes)), shape=np.array(shape, dtype=float))
        size = len(shape)
        columns = len(sizes)

        prior_terms, signs = np.zeros((2, padded(size + columns)))
        self.prior_terms = prior_terms
        self.prior_counts = prior_terms[:size]
        self.totals = prior_terms[size : size + columns]
        signs[:size] = self.shape > 0
        signs[size : size + columns] = -1
        self.signs = signs
        self.terms = np.zeros(len(prior_terms))

        self.alpha = np.ones(columns)
        self.alpha_prior = LogNormal()
        self.slicer = Slicer()
        self.logs = np.ones(padded(size))
        self.spare = np.zeros(WIDE)
        self.total_places = np.zeros(columns, np.int64)
        self.scanned_columns = columns

        self.make_conjugate(columns, atom_size=size, statistics_size=1 + size)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=log_marginal, log_predictive=_log_predictive)
        self._on_demand = {"learn": _learn, "log_observed": _log_observed, "complete": _complete}
        self.offer(digest=digest, redigest=_redigest, weigh_row=_weigh_row, draw_gaps=_draw_gaps)

    def make_room(self, slots: int) -> None:
        self.counts = reserve((1 + len(self.shape), padded(slots)))

    def configure(self, alpha: ArrayLike) -> None:
        """Set alpha: one value for all columns, or one for each."""
        self.alpha[:] = alpha
        refresh(self)


@entry
def refresh(kernel: Classes) -> None:
    """Derive again all that depends on alpha."""
    least, most = 1.0, _MOST_ROWS  # the range of the factors that `_weigh_row` multiplies
    for c in range(len(kernel.alpha)):
        kernel.totals[c] = 0.0
        for v in range(kernel.starts[c], kernel.starts[c + 1]):
            kernel.prior_counts[v] = kernel.alpha[c] * kernel.shape[v]
            kernel.totals[c] += kernel.prior_counts[v]
            if kernel.shape[v]:
                least = min(least, kernel.prior_counts[v])
        most = max(most, kernel.totals[c])
    log_range = log(most) - log(least)
    kernel.columns_at_once = max(int(_LARGEST_LOG / log_range), 1)
    kernel.is_vast = most > _MOST_ROWS
    normalise(kernel)


@compiled
def normalise(kernel: Classes) -> None:
    """Derive `log_normaliser` again, after a change to `prior_terms` or `signs`."""
    fill(kernel.terms, 0.0)
    kernel.log_normaliser = _signed_log_gammas(kernel)


@compiled
def _look_up(kernel: Classes, block: Matrix, out: Floats) -> None:
    """Put in `out` the sum of the entries of `logs` that each row's codes pick. A gap adds 0."""
    for at in range(0, len(out), WIDE):
        total = splat_wide(0.0)
        size = min(WIDE, len(out) - at)
        spare = kernel.spare
        for c in range(len(kernel.alpha)):
            first = kernel.starts[c]
            levels = kernel.starts[c + 1] - kernel.starts[c]
            codes = block[kernel.first_column + c]
            found = splat_wide(0.0)
            if levels <= _FEW_LEVELS:
                # The last level that a code reaches is its own. NaN reaches none.
                for v in range(levels):
                    found = if_above(load_wide(codes, at), v - 0.5, kernel.logs[first + v], found)
            else:
                for b in range(size):
                    code = codes[at + b]
                    spare[b] = kernel.logs[first + int(code)] if code >= 0 else 0.0
                found = load_wide(spare, 0)
            total += found
        if size == WIDE:
            if kernel.adds:
                total += load_wide(out, at)
            store(out, at, total)
        else:
            store(spare, 0, total)
            for b in range(size):
                before = out[at + b] if kernel.adds else 0.0
                out[at + b] = spare[b] + before


@vectorised
def _log_likelihood(kernel: Classes, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    logs = kernel.logs
    chances = atom[kernel.first_entry :]
    for v in range(len(kernel.shape)):
        logs[v] = log(chances[v])
    _look_up(kernel, block, out)


@compiled
def _log_observed(kernel: Classes, atoms: Matrix, block: Matrix, size: int, out: Matrix) -> None:
    """Write log densities as atom by row, with the cells that are NaN integrated out."""
    for j in range(len(atoms)):
        _log_likelihood(kernel, atoms[j], block, out[j][:size])


@compiled
def _accumulate(kernel: Classes, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    """Add each row of the block to the statistics that its label picks."""
    for b in range(len(labels)):
        statistics[labels[b], kernel.first_statistic] += 1
    for c in range(len(kernel.alpha)):
        first = kernel.first_statistic + 1 + kernel.starts[c]
        codes = block[kernel.first_column + c]
        for b in range(len(labels)):
            statistics[labels[b], first + int(codes[b])] += 1


@compiled
def _draw_atom(kernel: Classes, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw each column's probabilities as normalised gamma variates, which start as logs."""
    counts = statistics[kernel.first_statistic + 1 :]
    chances = atom[kernel.first_entry :]
    logs = kernel.logs
    prior_counts = kernel.prior_counts
    for c in range(len(kernel.alpha)):
        first = kernel.starts[c]
        end = kernel.starts[c + 1]
        top = -INF
        for v in range(first, end):
            logs[v] = log_gamma(rng, prior_counts[v] + counts[v]) if prior_counts[v] else -INF
            top = max(top, logs[v])
        total = 0.0
        for v in range(first, end):
            logs[v] = exp(logs[v] - top)
            total += logs[v]
        for v in range(first, end):
            chances[v] = max(logs[v] / total, _LEAST_CHANCE) if prior_counts[v] else 0.0


@compiled
def _signed_log_gammas(kernel: Classes) -> float:
    """Return the sum of `signs` times log Gamma(`prior_terms` + `terms`), where a sign is not 0."""
    total = splat(0.0)
    terms = kernel.terms
    for at in range(0, len(terms), LANES):
        values = log_gamma_lanes(load(kernel.prior_terms, at) + load(terms, at))
        signs = load(kernel.signs, at)
        total += if_above(signs * signs, 0.0, signs * values, 0.0)
    return sum_of(total)


@compiled
def log_marginal(kernel: Classes, statistics: Floats) -> float:
    """Return a cluster's log marginal likelihood, in the columns whose `signs` are not 0."""
    own = statistics[kernel.first_statistic :]
    size = len(kernel.shape)
    terms = kernel.terms
    for v in range(size):
        terms[v] = own[1 + v]
    for c in range(len(kernel.alpha)):
        terms[size + c] = own[0]
    return log_marginal_of_terms(kernel)


@inline
def log_marginal_of_terms(kernel: Classes) -> float:
    """Return the log marginal likelihood of the counts in `terms`: by level, and then by column."""
    size = len(kernel.shape)
    terms = kernel.terms
    if kernel.is_vast:  # a difference of log Gammas would lose its digits
        total = 0.0
        for v in range(size + len(kernel.alpha)):
            if terms[v] > 0:
                total += kernel.signs[v] * log_rising(kernel.prior_terms[v], terms[v])
        return total
    return _signed_log_gammas(kernel) - kernel.log_normaliser


@compiled
def _log_predictive(kernel: Classes, statistics: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log predictive density, given the rows that the statistics sum up."""
    own = statistics[kernel.first_statistic :]
    logs = kernel.logs
    for c in range(len(kernel.alpha)):
        scale = 1 / (kernel.totals[c] + own[0])
        for v in range(kernel.starts[c], kernel.starts[c + 1]):
            logs[v] = (kernel.prior_counts[v] + own[1 + v]) * scale
    for at in range(0, len(logs), LANES):
        store(logs, at, log_lanes(load(logs, at)))
    _look_up(kernel, block, out)


@compiled
def digest(kernel: Classes, statistics: Floats, j: int) -> None:
    """Put a cluster's counts in its slot."""
    for v in range(len(kernel.counts)):
        kernel.counts[v, j] = statistics[kernel.first_statistic + v]


@compiled
def _redigest(kernel: Classes, row: Floats, j: int, sign: float) -> bool:
    """Add a row to a slot's digest, or take it out if `sign` is -1.

    Return False if that lost so many digits that the digest must be made afresh.
    """
    kernel.counts[0, j] += sign
    for c in range(len(kernel.alpha)):
        kernel.counts[1 + kernel.starts[c] + int(row[kernel.first_column + c]), j] += sign
    return True


@compiled
def _weigh_row(kernel: Classes, known: Floats, own: int, out: Floats) -> bool:
    """Add the row's log predictive density to each slot's entry, with a slot in each lane.

    The row is left out of its `own` slot. Return True, since taking out a count loses no digits.
    """
    codes = known[kernel.first_column :]
    counts = kernel.counts[1:]
    columns = len(kernel.alpha)
    for at in range(0, len(out), LANES):
        member = zero_but_at(splat(1.0), own - at)  # the row's own count, to be taken out
        total = load(out, at)
        others = load(kernel.counts[0], at) - member
        for first in range(0, columns, kernel.columns_at_once):
            # One log serves the product of several columns' chances.
            numerator = splat(1.0)
            denominator = splat(1.0)
            for c in range(first, min(first + kernel.columns_at_once, columns)):
                if codes[c] >= 0:
                    v = kernel.starts[c] + int(codes[c])
                    numerator *= load(counts[v], at) - member + kernel.prior_counts[v]
                    denominator *= others + kernel.totals[c]
            total += log_lanes(numerator / denominator)
        store(out, at, total)
    return True


@compiled
def _draw_gaps(kernel: Classes, rng: Random, known: Floats, j: int, row: Floats) -> None:
    """Draw a row's gaps, given the rows of a slot that it is not in."""
    for c in range(len(kernel.alpha)):
        if math.isnan(known[kernel.first_column + c]):
            # The draw is the last category that is reached with some mass remaining.
            remaining = uniform(rng) * (kernel.totals[c] + kernel.counts[0, j])
            for v in range(kernel.starts[c], kernel.starts[c + 1]):
                if remaining > 0 and kernel.prior_counts[v] > 0:
                    row[kernel.first_column + c] = v - kernel.starts[c]
                remaining -= kernel.prior_counts[v] + kernel.counts[1 + v, j]


@compiled
def _complete(
    kernel: Classes,
    rng: Random,
    atoms: Matrix,
    labels: Labels,
    lower: Matrix,
    upper: Matrix,
    rows: Matrix,
) -> None:
    """Redraw each gap, which has an infinite upper bound, from its row's atom."""
    for i in range(len(labels)):
        for c in range(len(kernel.alpha)):
            if upper[i, kernel.first_column + c] == INF:
                chances = atoms[labels[i]][kernel.first_entry + kernel.starts[c] :]
                remaining = uniform(rng)
                for v in range(kernel.starts[c + 1] - kernel.starts[c]):
                    if remaining > 0 and chances[v] > 0:
                        rows[i, kernel.first_column + c] = v
                    remaining -= chances[v]


@compiled
def _log_risings(start: float, steps: Floats, k: int) -> Lanes:
    """Return lanes that add up to the sum of `log_rising(start, step)` over the first k steps."""
    total = splat(0.0)
    before = log_gamma_lanes(splat(start))
    for at in range(0, k, LANES):
        each = log_gamma_lanes(start + load(steps, at)) - before
        is_past_the_end = zero_before(splat(1.0), k - at)
        total += if_above(is_past_the_end, 0.0, 0.0, each)
    return total


@compiled
def log_evidence(kernel: Classes, k: int, c: int, alpha: float) -> float:
    """Return the log marginal likelihood of column c, from the digests of the first k slots.

    `alpha` must not be vast.
    """
    mass = 0.0
    total = splat(0.0)
    for v in range(kernel.starts[c], kernel.starts[c + 1]):
        if kernel.shape[v] > 0:
            mass += kernel.shape[v]
            total += _log_risings(alpha * kernel.shape[v], kernel.counts[1 + v], k)
    total -= _log_risings(alpha * mass, kernel.counts[kernel.total_places[c]], k)
    return sum_of(total)


@inline
def _alpha_target(kernel: Classes, k: int, c: int, u: float) -> float:
    """Set the log alpha of column c to u, and return its log posterior, up to a constant."""
    kernel.alpha[c] = math.exp(u)
    return log_evidence(kernel, k, c, kernel.alpha[c]) + log_density_of(kernel.alpha_prior, u)


@compiled
def draw_alpha(kernel: Classes, rng: Random, k: int, c: int) -> None:
    """Update the alpha of column c, from the digests of the first k slots."""
    u = math.log(kernel.alpha[c])
    begin(kernel.slicer, rng, u, _SLICE_WIDTH, _alpha_target(kernel, k, c, u))
    while rejects(kernel.slicer, rng, _alpha_target(kernel, k, c, kernel.slicer.x)):
        pass


@compiled
def _learn(kernel: Classes, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update the learned hyperparameters, with the atoms integrated out."""
    k = len(statistics)
    for j in range(k):
        digest(kernel, statistics[j], j)
    for c in range(len(kernel.alpha)):
        draw_alpha(kernel, rng, k, c)
    refresh(kernel)
