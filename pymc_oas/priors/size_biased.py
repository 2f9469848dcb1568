"""What the priors with size-biased weights share: the paper's (sigma, theta) model.

A finite m is the case sigma = -gamma, theta = m gamma.
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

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
from pymc_oas.priors import stick_breaking
from pymc_oas.priors.base import Prior
from pymc_oas.priors.counts import CountLaw


class Urn(interfaces.Prior):
    """The partition has probability V(k) times the product of (1 - sigma)_(n_j - 1)."""

    n: int
    discount: float  # these two, for an infinite m
    concentration: float
    gamma: Sequence  # these two, for a finite m
    law: CountLaw
    find_log_v: Callable[[float, int], float]  # (m, k)
    memoise: bool  # whether both factors are free of the current m
    log_v: Floats  # NaN where not yet known
    log_sizes: Floats

    def __init__(self, slots: int) -> None:
        super().__init__(draw_weights=_draw_weights, draw_next=_draw_next, draw_count=keep_count)
        self.set(log_evidence=_log_evidence, confirm=always_confirm, urn=_urn, gamma=Sequence())
        self.set(log_v=np.empty(slots + 2), log_sizes=np.empty(4096), memoise=True)


@inline
def discount_at(urn: Urn, m: float) -> float:
    """The paper's sigma."""
    return urn.discount if m == INF else -value_at(urn.gamma, m)


@inline
def _room(urn: Urn, m: float, k: int) -> float:
    """theta + k sigma, which is exactly 0 when k = m."""
    return urn.concentration + k * urn.discount if m == INF else (m - k) * value_at(urn.gamma, m)


@compiled
def _draw_weights(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """The paper's Beta sticks amount to one Dirichlet draw, which takes fewer variates."""
    k = clusters.k
    log_weights = clusters.log_weights
    discount = discount_at(urn, clusters.m)
    room = _room(urn, clusters.m, k)
    leftover = 0.0 if k == 0 else log_gamma(rng, room) if room > 0 else -INF
    top = leftover
    for j in range(k):
        log_weights[j] = log_gamma(rng, clusters.counts[j] - discount)
        top = max(top, log_weights[j])
    occupied = 0.0
    for j in range(k):
        occupied += exp(log_weights[j] - top)
    # log1p keeps a leftover near 1 exact, which matters when m is vast.
    log_total = (
        math.log1p(occupied) if top == leftover else math.log(occupied + exp(leftover - top))
    )
    for j in range(k):
        log_weights[j] = log_weights[j] - top - log_total
    clusters.log_leftover = leftover - top - log_total


@compiled
def _draw_next(urn: Urn, rng: Random, clusters: Clusters, j: int) -> None:
    clusters.index[j] = 0.0
    taken = 0
    for other in range(clusters.k):
        taken += clusters.index[other] != VACANT
    room = _room(urn, clusters.m, taken)
    log_v = 0.0
    log_rest = -INF
    if room > 0:
        log_v, log_rest = log_beta(rng, 1 - discount_at(urn, clusters.m), room)
    clusters.log_weights[j] = clusters.log_leftover + log_v
    clusters.log_leftover += log_rest


@compiled
def log_v(urn: Urn, m: float, k: int) -> float:
    """log V(k)."""
    if not urn.memoise:
        return urn.find_log_v(m, k)
    if math.isnan(urn.log_v[k]):
        urn.log_v[k] = urn.find_log_v(m, k)
    return urn.log_v[k]


@compiled
def log_partition(urn: Urn, m: float, clusters: Clusters) -> float:
    """The log probability of the partition."""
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
    return log_partition(urn, clusters.m, clusters)


@compiled
def _urn(urn: Urn, clusters: Clusters, k: int) -> tuple[float, float]:
    opening = log_v(urn, clusters.m, k + 1) - log_v(urn, clusters.m, k) if k < urn.n else -INF
    return discount_at(urn, clusters.m), opening


@entry
def _attach_sticks(
    sticks: Sticks, rng: Random, clusters: Clusters, discount: float, room: float
) -> None:
    """Draw sticks and indexes given the occupied weights.

    The sticks order all weights by size-biased picks. So pick again and again, between the
    occupied weights not yet placed and the leftover mass, from which a pick breaks a new weight.
    """
    k = clusters.k
    unplaced = clusters.k
    options = sticks.gaps[: clusters.k + 1]
    remaining = sticks.held[: k + 1]
    copy(clusters.log_weights[:k], remaining)
    remaining[k] = clusters.log_leftover
    sticks.size = 0
    broken = 0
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
            log_part = 0.0
            log_rest = -INF
            if k + broken < clusters.m:
                log_part, log_rest = log_beta(rng, 1 - discount, room + broken * discount)
            log_weight = remaining[k] + log_part
            remaining[k] = remaining[k] + log_rest
        after = -INF
        for other in range(k + 1):
            after = log_add(after, remaining[other])
        before = log_add(after, log_weight)
        append_stick(sticks, log_weight - before, after - before)


class SizeBiasedPrior(Prior):
    """A prior whose weights in order of appearance have sticks Beta(1 - sigma, theta + j sigma)."""

    size_biased = True
    summary_names = ("sum_log_weights", "log_leftover")

    @abstractmethod
    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        """sigma and theta: numbers from numbers, tensors from tensors."""

    @abstractmethod
    def _configure_urn(self, urn: Urn, values: Values) -> None:
        """Set the fields that differ between families."""

    def build(self, slots: int, indexed: bool) -> interfaces.Prior:
        return stick_breaking.BetaSticks(slots) if indexed else Urn(slots)

    def configure(self, native: Any, values: Values, n: int) -> None:
        self.check(values)
        if native.indexed:
            discount, concentration = self._two_parameters(values, self.count.largest(values, 0))
            native.a.assign(1 - discount)
            native.b.assign(concentration, slope=discount)
        else:
            native.n = n
            native.log_v[:] = native.log_sizes[:] = np.nan
            self._configure_urn(native, values)

    def adopt(self, native: Any, rng: Random, clusters: Clusters, values: Values) -> None:
        clusters.index[: clusters.k] = 0
        self.follow(native, rng, clusters, values)

    def follow(self, native: Any, rng: Random, clusters: Clusters, values: Values) -> None:
        if native.indexed:  # the model's logp integrates the sticks out, so draw them anew
            discount, concentration = map(float, self._two_parameters(values, clusters.m))
            _attach_sticks(native, rng, clusters, discount, concentration + clusters.k * discount)

    def summarise(self, native: Any, clusters: Clusters) -> list[float]:
        leftover = clusters.log_leftover if clusters.k < clusters.m else 0.0
        return [clusters.log_weights[: clusters.k].sum(), leftover]

    def logp(self, values: Values, weights: Tensor, m: Tensor, summary: Tensor) -> Tensor:
        discount, concentration = self._two_parameters(values, m)
        k = weights.shape[0]
        j = pt.arange(1, weights.shape[0])
        if summary is None:
            summary = pt.log(weights).sum(), pt.log1p(-pt.minimum(weights.sum(), 1 - 1e-16))
        logp = -(1 + discount) * summary[0] - k * pt.gammaln(1 - discount)
        if m is None:
            room = concentration + k * discount
            logp += pt.log(concentration + j * discount).sum() + (room - 1) * summary[1]
            logp += pt.gammaln(concentration + 1) - pt.gammaln(room)
            return self._within_range(logp, values, concentration > -discount)
        room = pt.maximum(m - k, 1) * -discount
        spare = (room - 1) * summary[1] + special.log_rising(room, 1 - k * discount)
        logp += pt.log((m - j) * -discount).sum()
        logp += pt.switch(m > k, spare, pt.gammaln(concentration + 1))
        return self._within_range(logp, values, m >= k, discount < 0)
