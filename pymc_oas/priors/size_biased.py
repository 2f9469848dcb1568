"""What the priors with size-biased weights share: the paper's (sigma, theta) model.

A finite m is the case sigma = -gamma, theta = m gamma.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.interfaces import VACANT, Clusters, Sticks, always_confirm, keep_count
from pymc_oas.engine.numerics.draws import Random, choose, log_beta, log_gamma
from pymc_oas.engine.numerics.sequence import Sequence, value_at
from pymc_oas.engine.numerics.special import INF, copy, exp, log_add, log_rising
from pymc_oas.engine.runtime.native import compiled, entry, inline
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.sticks import append_stick
from pymc_oas.graph import special
from pymc_oas.priors.base import Prior
from pymc_oas.priors.counts import CountLaw
from pymc_oas.priors.stick_breaking import BetaSticks

_REMEMBERED_SIZES = 4096  # a smaller cluster's factor in the partition's probability is kept
_ALMOST_ONE = 1 - 1e-16  # caps the sum of the weights, so that the leftover has a logarithm


class Urn(interfaces.Prior):
    """The compiled form without sticks.

    A partition has probability V(k) times the product of (1 - sigma)_(n_j - 1).
    """

    n: int
    # For an infinite m.
    discount: float
    concentration: float
    # For a finite m.
    gamma: Sequence
    law: CountLaw

    find_log_v: Callable[[float, int], float]  # (m, k)
    memoise: bool  # whether both factors are free of the current m
    log_v: Floats  # for each k, or NaN where not yet known
    log_sizes: Floats  # log (1 - sigma)_(count - 1) for each count, or NaN likewise

    def __init__(self, slots: int) -> None:
        super().__init__(
            draw_count=keep_count,
            draw_weights=_draw_weights,
            draw_next=_draw_next,
            log_evidence=_log_evidence,
            confirm=always_confirm,
            urn=_urn,
        )
        self.gamma = Sequence()
        self.memoise = True
        self.log_v = np.empty(slots + 2)
        self.log_sizes = np.empty(_REMEMBERED_SIZES)


UrnOrSticks: TypeAlias = Urn | BetaSticks


@inline
def discount_at(urn: Urn, m: float) -> float:
    """Return the paper's sigma, given m."""
    return urn.discount if m == INF else -value_at(urn.gamma, m)


@inline
def _room(urn: Urn, m: float, k: int) -> float:
    """Return theta + k sigma, in a form that is exactly 0 when k = m."""
    if m == INF:
        return urn.concentration + k * urn.discount
    return (m - k) * value_at(urn.gamma, m)


@compiled
def _draw_weights(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Draw the occupied weights and the leftover as gamma variates over their total.

    The paper's Beta sticks amount to that one Dirichlet draw, which takes fewer variates.
    """
    k = clusters.k
    log_weights = clusters.log_weights
    discount = discount_at(urn, clusters.m)
    room = _room(urn, clusters.m, k)
    if k == 0:
        log_leftover = 0.0
    elif room > 0:
        log_leftover = log_gamma(rng, room)
    else:
        log_leftover = -INF
    top = log_leftover
    for j in range(k):
        log_weights[j] = log_gamma(rng, clusters.counts[j] - discount)
        top = max(top, log_weights[j])

    occupied = 0.0
    for j in range(k):
        occupied += exp(log_weights[j] - top)
    if top == log_leftover:
        # log1p keeps a leftover near 1 exact, which matters when m is vast.
        log_total = math.log1p(occupied)
    else:
        log_total = math.log(occupied + exp(log_leftover - top))
    for j in range(k):
        log_weights[j] = log_weights[j] - top - log_total
    clusters.log_leftover = log_leftover - top - log_total


@compiled
def _draw_next(urn: Urn, rng: Random, clusters: Clusters, j: int) -> None:
    """Break the next stick off the leftover mass, and give it to the vacant slot j."""
    clusters.index[j] = 0.0
    taken = 0
    for other in range(clusters.k):
        if clusters.index[other] != VACANT:
            taken += 1
    room = _room(urn, clusters.m, taken)
    if room > 0:
        log_part, log_rest = log_beta(rng, 1 - discount_at(urn, clusters.m), room)
    else:  # the last of m takes all that is left
        log_part = 0.0
        log_rest = -INF
    clusters.log_weights[j] = clusters.log_leftover + log_part
    clusters.log_leftover += log_rest


@compiled
def log_v(urn: Urn, m: float, k: int) -> float:
    """Return log V(k), from memory if that is allowed."""
    if not urn.memoise:
        return urn.find_log_v(m, k)
    if math.isnan(urn.log_v[k]):
        urn.log_v[k] = urn.find_log_v(m, k)
    return urn.log_v[k]


@compiled
def log_partition(urn: Urn, m: float, clusters: Clusters) -> float:
    """Return the log probability of the partition, up to a constant."""
    total = log_v(urn, m, clusters.k)
    known = urn.log_sizes
    for j in range(clusters.k):
        count = clusters.counts[j]
        storable = urn.memoise and count < len(known)
        term = known[count] if storable else math.nan
        if math.isnan(term):
            term = log_rising(1 - discount_at(urn, m), count - 1)
            if storable:
                known[count] = term
        total += term
    return total


@compiled
def _log_evidence(urn: Urn, rng: Random, clusters: Clusters) -> float:
    """Return the log prior probability of the partition and any indexes, up to a constant."""
    return log_partition(urn, clusters.m, clusters)


@compiled
def _urn(urn: Urn, clusters: Clusters, k: int) -> tuple[float, float]:
    """Return the discount, and the log weight of opening a cluster beside k others."""
    m = clusters.m
    log_opening = log_v(urn, m, k + 1) - log_v(urn, m, k) if k < urn.n else -INF
    return discount_at(urn, m), log_opening


@entry
def _attach_sticks(
    sticks: Sticks, rng: Random, clusters: Clusters, discount: float, room: float
) -> None:
    """Draw sticks and indexes given the occupied weights. `room` is theta + k sigma.

    The sticks order all weights by size-biased picks. So pick again and again, between the
    occupied weights not yet placed and the leftover mass, from which a pick breaks a new weight.
    """
    k = clusters.k
    options = sticks.gaps[: k + 1]
    remaining = sticks.held[: k + 1]  # the log of each weight not yet placed, then the leftover's
    copy(clusters.log_weights[:k], remaining)
    remaining[k] = clusters.log_leftover
    sticks.size = 0
    unplaced = k
    broken = 0  # how many weights the leftover has given
    while unplaced:
        copy(remaining, options)
        j = choose(rng, options)
        if j < k:
            log_weight = remaining[j]
            remaining[j] = -INF
            clusters.index[j] = sticks.size
            unplaced -= 1
        else:
            broken += 1
            if k + broken < clusters.m:
                log_part, log_rest = log_beta(rng, 1 - discount, room + broken * discount)
            else:  # the last of m takes all that is left
                log_part = 0.0
                log_rest = -INF
            log_weight = remaining[k] + log_part
            remaining[k] += log_rest

        # The stick is that weight's part of the mass that remained before the pick.
        after = -INF
        for other in range(k + 1):
            after = log_add(after, remaining[other])
        before = log_add(after, log_weight)
        append_stick(sticks, log_weight - before, after - before)


class SizeBiasedPrior(Prior[UrnOrSticks]):
    """A prior whose weights in order of appearance have sticks Beta(1 - sigma, theta + j sigma)."""

    size_biased = True
    summary_names = ("sum_log_weights", "log_leftover")

    @abstractmethod
    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        """Return sigma and theta, given m: numbers from numbers, and tensors from tensors."""

    @abstractmethod
    def _configure_urn(self, urn: Urn, values: Values) -> None:
        """Set the fields that differ between families."""

    def build(self, slots: int, indexed: bool) -> UrnOrSticks:
        return BetaSticks(slots) if indexed else Urn(slots)

    def configure(self, native: UrnOrSticks, values: Values, n: int) -> None:
        self.check(values)
        if isinstance(native, BetaSticks):
            m = self.count.largest(values, 0)
            discount, concentration = self._two_parameters(values, m)
            native.a.assign(1 - discount)
            native.b.assign(concentration, slope=discount)
        else:
            native.n = n
            native.log_v[:] = np.nan
            native.log_sizes[:] = np.nan
            self._configure_urn(native, values)

    def adopt(self, native: UrnOrSticks, rng: Random, clusters: Clusters, values: Values) -> None:
        clusters.index[: clusters.k] = 0
        self.follow(native, rng, clusters, values)

    def follow(self, native: UrnOrSticks, rng: Random, clusters: Clusters, values: Values) -> None:
        if isinstance(native, BetaSticks):
            # The model's logp integrates the sticks out, so draw them anew.
            discount, concentration = map(float, self._two_parameters(values, clusters.m))
            room = concentration + clusters.k * discount
            _attach_sticks(native, rng, clusters, discount, room)

    def summarise(self, native: UrnOrSticks, clusters: Clusters) -> list[float]:
        # With all m occupied there is no leftover, and `logp` ignores this entry.
        log_leftover = clusters.log_leftover if clusters.k < clusters.m else 0.0
        return [clusters.log_weights[: clusters.k].sum(), log_leftover]

    def logp(
        self, values: Values, weights: Tensor, m: Tensor | None, summary: Tensor | None
    ) -> Tensor:
        discount, concentration = self._two_parameters(values, m)
        k = weights.shape[0]
        j = pt.arange(1, k)
        if summary is None:
            sum_log_weights = pt.log(weights).sum()
            log_leftover = pt.log1p(-pt.minimum(weights.sum(), _ALMOST_ONE))
        else:
            sum_log_weights, log_leftover = summary[0], summary[1]
        logp = -(1 + discount) * sum_log_weights - k * pt.gammaln(1 - discount)

        if m is None:
            room = concentration + k * discount
            logp += pt.log(concentration + j * discount).sum() + (room - 1) * log_leftover
            logp += pt.gammaln(concentration + 1) - pt.gammaln(room)
            return self._within_range(logp, values, concentration > -discount)

        # The same for a finite m, where theta + j sigma is (m - j) gamma, and gamma is -sigma.
        room = pt.maximum(m - k, 1) * -discount  # positive also at k = m, where it is not used
        with_leftover = (room - 1) * log_leftover + special.log_rising(room, 1 - k * discount)
        logp += pt.log((m - j) * -discount).sum()
        logp += pt.switch(m > k, with_leftover, pt.gammaln(concentration + 1))
        return self._within_range(logp, values, m >= k, discount < 0)
