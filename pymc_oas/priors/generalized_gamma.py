"""The normalised generalised gamma process.

With s the discount and theta the concentration, a partition and a latent U have the density

    U^(n-1) (1 + U)^(k s - n) theta^k exp(-theta ((1 + U)^s - 1) / s) prod (1 - s)_(n_j - 1),

up to a constant. Given U, the occupied jumps are gamma and the rest add up to a tilted stable
variable. The weights leave only the total of the jumps unknown, so that is the hidden state.
"""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.interfaces import Clusters, always_confirm, keep_count
from pymc_oas.engine.numerics.draws import Random, bits, log_gamma, start_stream
from pymc_oas.engine.numerics.log_concave import LogConcave, draw_enclosed, enclose, log_integral
from pymc_oas.engine.numerics.special import INF, log_add, log_rising
from pymc_oas.engine.numerics.stable import (
    LEAST_INDEX,
    TiltedStable,
    break_stable,
    draw_tilted,
    set_tilted,
)
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.inputs.parameters import POSITIVE, Range
from pymc_oas.priors.base import Prior


class Latent(LogConcave):
    """The density of log U, given k clusters."""

    n: int
    k: int
    discount: float
    concentration: float


class GeneralizedGamma(interfaces.Prior):
    """The compiled form."""

    latent: Latent
    rest: TiltedStable
    log_v: Floats  # the latent's integral for each k; NaN where not yet known
    log_total: float
    own_rng: Random  # for the summary, which is given none
    log_leftover: float  # these three as last summarised; the angle is 0 if that is out of date
    angle: float
    depth: float
    _carried = ("log_total", "own_rng", "log_leftover", "angle", "depth")


@compiled
def _latent_at(latent: Latent, log_u: float) -> tuple[float, float, float]:
    s = latent.discount
    n = latent.n
    k = latent.k
    small = math.exp(-abs(log_u))
    excess = math.log1p(small)
    log_tilt = max(log_u, 0.0) + excess  # log(1 + U)
    share, rest = (1.0, small) if log_u > 0 else (small, 1.0)
    # U and 1, over 1 + U
    share = share / (1 + small)
    rest = rest / (1 + small)
    growth = math.expm1(s * log_tilt)
    mean = latent.concentration * (1 + growth)
    return (
        n * (min(log_u, 0.0) - excess) + k * s * log_tilt - latent.concentration * growth / s,
        n * rest + (k * s - mean) * share,
        share * ((n - k * s) * rest + mean * (rest + s * share)),
    )


@compiled
def _log_v(prior: GeneralizedGamma, k: int) -> float:
    if math.isnan(prior.log_v[k]):
        latent = prior.latent
        latent.k = k
        prior.log_v[k] = k * math.log(latent.concentration) + log_integral(
            latent, math.log(latent.n)
        )
    return prior.log_v[k]


@compiled
def _log_evidence(prior: GeneralizedGamma, rng: Random, clusters: Clusters) -> float:
    total = _log_v(prior, clusters.k)
    for j in range(clusters.k):
        total += log_rising(1 - prior.latent.discount, clusters.counts[j] - 1)
    return total


@compiled
def _urn(prior: GeneralizedGamma, clusters: Clusters, k: int) -> tuple[float, float]:
    opening = _log_v(prior, k + 1) - _log_v(prior, k) if k < prior.latent.n else -INF
    return prior.latent.discount, opening


@entry
def _draw_weights(prior: GeneralizedGamma, rng: Random, clusters: Clusters) -> None:
    latent = prior.latent
    log_weights = clusters.log_weights
    log_tilt = 0.0
    s = latent.discount
    if clusters.k:
        latent.k = clusters.k
        enclose(latent, math.log(latent.n / latent.concentration))
        log_tilt = log_add(0.0, draw_enclosed(latent, rng))
    # All jumps are drawn times 1 + U.
    set_tilted(prior.rest, s, math.log(latent.concentration) + s * log_tilt)
    log_total = log_rest = draw_tilted(prior.rest, rng)
    for j in range(clusters.k):
        log_weights[j] = log_gamma(rng, clusters.counts[j] - s)
        log_total = log_add(log_total, log_weights[j])
    for j in range(clusters.k):
        log_weights[j] -= log_total
    clusters.log_leftover = log_rest - log_total
    prior.log_total = log_total - log_tilt
    prior.angle = 0.0
    start_stream(prior.own_rng, bits(rng), 0)


@entry
def _break_leftover(
    prior: GeneralizedGamma, rng: Random, clusters: Clusters
) -> tuple[float, float, float]:
    """The logs of the next weight and of the leftover after it, and the latter's angle."""
    latent = prior.latent
    before = clusters.log_leftover
    log_mean = math.log(latent.concentration)
    log_v, log_rest, angle = break_stable(rng, latent.discount, log_mean, prior.log_total + before)
    return before + log_v, before + log_rest, angle


@compiled
def _draw_next(prior: GeneralizedGamma, rng: Random, clusters: Clusters, j: int) -> None:
    clusters.index[j] = 0.0
    clusters.log_weights[j], clusters.log_leftover, _ = _break_leftover(prior, rng, clusters)


def _log_rest_at_depth_0(module: Any, s: Any, theta: Any, angle: Any) -> Tensor:
    """For numbers or tensors. The log of the rest of the jumps is this, less (1 - s) depth.

    The depth gives Kanter's a as (theta / s) e^(s depth). Hyperparameters move given it, since the
    total itself would pin them, and make NUTS diverge, as s nears 1.
    """
    ratio = module.sin(s * angle) / module.sin(angle)
    change = -2 * module.sin(s * angle / 2) ** 2 - ratio * module.cos(angle)
    return module.log(theta * ratio / s) + (1 - s) / s * module.log1p(change)


class NormalizedGeneralizedGamma(Prior[GeneralizedGamma]):
    """The jumps of a generalised gamma process, divided by their sum.

    Their Lévy intensity is concentration * x^(-1 - discount) e^-x / Gamma(1 - discount).

    Parameters
    ----------
    discount : float or PyMC variable
        At least 0 and below 1. The number of clusters grows as n to this power. 0 gives the
        Dirichlet process, and 1/2 the normalised inverse Gaussian process.
    concentration : float or PyMC variable
        Positive. Larger values give more clusters.

    See Also
    --------
    PitmanYor : The same rate of growth, with a wider prior on the number of clusters.

    References
    ----------
    Lijoi, Mena and Prünster (2007). Controlling the reinforcement in Bayesian non-parametric
    mixture models.

    Examples
    --------
    >>> prior = oas.NormalizedGeneralizedGamma(0.4, 1)
    """

    size_biased = True
    summary_names = ("sum_log_weights", "log_leftover", "angle", "depth")
    ranges: ClassVar = {
        "discount": Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "concentration": POSITIVE,
    }

    def __init__(self, discount: Any, concentration: Any) -> None:
        super().__init__(discount=discount, concentration=concentration)
        self._accept("discount", discount)
        self._accept("concentration", concentration)

    @property
    def has_sticks(self) -> bool:
        return False

    def build(self, slots: int, indexed: bool) -> GeneralizedGamma:
        native = GeneralizedGamma(draw_weights=_draw_weights, draw_next=_draw_next, urn=_urn)
        native.set(draw_count=keep_count, log_evidence=_log_evidence, confirm=always_confirm)
        native.set(latent=Latent(at=_latent_at), rest=TiltedStable(), own_rng=Random())
        native.log_v = np.empty(slots + 2)
        return native

    def configure(self, native: GeneralizedGamma, values: Values, n: int) -> None:
        self.check(values)
        discount = max(float(values["discount"]), LEAST_INDEX)
        native.latent.set(n=n, discount=discount, concentration=values["concentration"])
        native.log_v[:] = np.nan

    def adopt(
        self, native: GeneralizedGamma, rng: Random, clusters: Clusters, values: Values
    ) -> None:
        clusters.index[: clusters.k] = 0
        _draw_weights(native, rng, clusters)

    def follow(
        self, native: GeneralizedGamma, rng: Random, clusters: Clusters, values: Values
    ) -> None:
        if native.angle:  # the hyperparameters moved given the summary, which now fixes the total
            s = native.latent.discount
            theta = native.latent.concentration
            log_rest = _log_rest_at_depth_0(math, s, theta, native.angle) - (1 - s) * native.depth
            native.log_total = log_rest - native.log_leftover

    def summarise(self, native: GeneralizedGamma, clusters: Clusters) -> list[float]:
        # The rest has a closed density only beside its angle, which comes with one more weight.
        log_next, log_leftover, angle = _break_leftover(native, native.own_rng, clusters)
        s = native.latent.discount
        theta = native.latent.concentration
        log_rest = native.log_total + log_leftover
        depth = (_log_rest_at_depth_0(math, s, theta, angle) - log_rest) / (1 - s)
        native.set(log_leftover=log_leftover, angle=angle, depth=depth)
        return [clusters.log_weights[: clusters.k].sum() + log_next, log_leftover, angle, depth]

    def logp(self, values: Values, weights: Tensor, m: Tensor, summary: Tensor) -> Tensor:
        if summary is None:  # conditional on the jumps, as no hyperparameter needs their density
            return pt.zeros(())
        s = pt.maximum(values["discount"], np.float64(LEAST_INDEX))
        theta = values["concentration"]
        log_weights, log_leftover, angle, depth = (summary[i] for i in range(4))
        log_total = _log_rest_at_depth_0(pt, s, theta, angle) - (1 - s) * depth - log_leftover
        jumps = (weights.shape[0] + 1) * (pt.log(theta) - pt.gammaln(1 - s) - s * log_total)
        rest = pt.log(theta) + s * depth - theta / s * pt.expm1(s * depth)
        return self._within_range(jumps - s * log_weights + rest - pt.exp(log_total), values)
