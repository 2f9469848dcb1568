"""The compiled labels under selection.

An idle category has the same chances in every cluster. That is the limit of a relevant one whose
prior counts grow without end, so the code for latent classes serves both.
"""

import math

import numpy as np

from pymc_oas.engine.numerics.draws import Random, log_gamma, normal, uniform
from pymc_oas.engine.numerics.linalg import dot
from pymc_oas.engine.numerics.special import INF, exp, fill, log, log_add, log_rising
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.kernels.categorical.native import (
    Classes,
    digest,
    draw_alpha,
    log_evidence,
    log_marginal,
    normalise,
    refresh,
)
from pymc_oas.kernels.table.selection.fees import IDLE_COUNT
from pymc_oas.kernels.table.selection.priors import LEAST_CHANCE
from pymc_oas.kernels.table.selection.subsets import Subset, flip

_WITHOUT_END = 1e30  # prior counts, beside which no rows move a float
_COLUMNS_AT_ONCE = 8  # whose product of such counts is still a float


class SelectedClasses(Classes):
    """Latent classes in which some categories are idle. Its densities are of all categories."""

    subset: Subset
    first_part: int  # the place of the first category among the subset's parts
    fees: Floats  # by category
    idle_chances: Floats  # 0 for the levels of a relevant category
    log_idle_chances: Floats  # and 0 there too
    all_counts: Floats  # by level

    def __init__(self, sizes: Ints, shape: Floats, first_part: int) -> None:
        super().__init__(sizes, shape)
        self.first_part = first_part
        self.fees = np.zeros(len(sizes))
        self.idle_chances = np.zeros(len(shape))
        self.log_idle_chances = np.zeros(len(shape))
        self.all_counts = np.zeros(len(shape))
        self.set(log_marginal=_log_marginal)
        self.offer(learn=_learn)

    def shares_parameters(self) -> bool:
        return True

    def numbers_of_a_cluster(self) -> int:
        return int(np.sum(self.signs > 0))


@entry
def follow_subset(kernel: SelectedClasses) -> None:
    """Derive again all that depends on the hyperparameters or on the subset."""
    refresh(kernel)
    size = len(kernel.shape)
    fill(kernel.log_idle_chances, 0.0)
    for c in range(len(kernel.alpha)):
        is_relevant = kernel.subset.relevant[kernel.first_part + c]
        # That is 1 or 0. With signs of 0, a category drops out of the classes' marginal likelihood.
        fill(kernel.signs[kernel.starts[c] : kernel.starts[c + 1]], is_relevant)
        kernel.signs[size + c] = -is_relevant
        if not is_relevant:
            kernel.totals[c] = _WITHOUT_END
            for v in range(kernel.starts[c], kernel.starts[c + 1]):
                kernel.prior_counts[v] = _WITHOUT_END * kernel.idle_chances[v]
                kernel.log_idle_chances[v] = log(kernel.idle_chances[v])
    kernel.columns_at_once = min(kernel.columns_at_once, _COLUMNS_AT_ONCE)
    kernel.is_vast = False  # a learned alpha never is
    normalise(kernel)


@compiled
def _log_marginal(kernel: SelectedClasses, statistics: Floats) -> float:
    """Return the log marginal likelihood of the rows that the statistics sum up."""
    of_idle = dot(statistics[kernel.first_statistic + 1 :], kernel.log_idle_chances)
    return log_marginal(kernel, statistics) + of_idle


@compiled
def _count_all(kernel: SelectedClasses, statistics: Matrix) -> None:
    """Fill `all_counts` with the rows that have each level, in all clusters together."""
    fill(kernel.all_counts, 0.0)
    for j in range(len(statistics)):
        own = statistics[j]
        for v in range(len(kernel.shape)):
            kernel.all_counts[v] += own[kernel.first_statistic + 1 + v]


@compiled
def _log_odds_against_idle(kernel: SelectedClasses, c: int) -> float:
    """Return minus a category's evidence under one law, and minus its fee."""
    weight = IDLE_COUNT * (kernel.starts[c + 1] - kernel.starts[c])
    evidence = 0.0
    rows = 0.0
    for v in range(kernel.starts[c], kernel.starts[c + 1]):
        evidence += log_rising(weight * kernel.shape[v], kernel.all_counts[v])
        rows += kernel.all_counts[v]
    return log_rising(weight, rows) - evidence - kernel.fees[c]


@entry
def log_odds_of_subset(kernel: SelectedClasses, statistics: Matrix) -> float:
    """Return what `log_marginal` lacks for comparing chains whose relevant categories differ."""
    _count_all(kernel, statistics)
    total = -dot(kernel.all_counts, kernel.log_idle_chances)
    for c in range(len(kernel.alpha)):
        if kernel.subset.relevant[kernel.first_part + c]:
            total += _log_odds_against_idle(kernel, c)
    return total


@compiled
def _try_flip(kernel: SelectedClasses, rng: Random, k: int, c: int) -> None:
    """Draw whether category c is relevant, given its alpha and the digests of k clusters."""
    subset = kernel.subset
    part = kernel.first_part + c
    others = subset.count - int(subset.relevant[part])  # that are relevant
    log_odds = subset.log_weights[others + 1] - subset.log_weights[others]
    log_odds += log_evidence(kernel, k, c, kernel.alpha[c]) + _log_odds_against_idle(kernel, c)
    is_relevant = uniform(rng) * (1 + math.exp(-log_odds)) < 1
    if is_relevant != (subset.relevant[part] > 0):
        flip(subset, part)


@compiled
def _draw_idle_chances(kernel: SelectedClasses, rng: Random, c: int) -> None:
    """Draw an idle category's chances from their Dirichlet posterior, by way of logarithms."""
    first = kernel.starts[c]
    end = kernel.starts[c + 1]
    chances = kernel.idle_chances
    log_total = -INF
    for v in range(first, end):
        prior_count = IDLE_COUNT * (end - first) * kernel.shape[v]
        chances[v] = log_gamma(rng, prior_count + kernel.all_counts[v])
        log_total = log_add(log_total, chances[v])
    for v in range(first, end):
        chances[v] = exp(max(chances[v] - log_total, log(LEAST_CHANCE)))


@compiled
def _learn(kernel: SelectedClasses, rng: Random, statistics: Matrix, scratch: Matrix) -> None:
    """Update each category in turn: its alpha, whether it is relevant, and any idle chances."""
    k = len(statistics)
    relevant = kernel.subset.relevant
    prior = kernel.alpha_prior
    for j in range(k):
        digest(kernel, statistics[j], j)
    _count_all(kernel, statistics)
    fill(kernel.idle_chances, 0.0)
    for c in range(len(kernel.alpha)):
        if relevant[kernel.first_part + c]:
            draw_alpha(kernel, rng, k, c)
        else:  # no row depends on it, so it has its prior
            kernel.alpha[c] = math.exp(prior.centre + prior.spread * normal(rng))
        if not kernel.subset.is_held:
            _try_flip(kernel, rng, k, c)
        if not relevant[kernel.first_part + c]:
            _draw_idle_chances(kernel, rng, c)
    follow_subset(kernel)
