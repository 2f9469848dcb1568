"""The normalised generalised gamma process.

With s the discount and theta the concentration, a partition and a latent U have the density

    U^(n-1) (1 + U)^(k s - n) theta^k exp(-theta ((1 + U)^s - 1) / s) prod (1 - s)_(n_j - 1),

up to a constant. Given U, the occupied jumps are gamma and the rest add up to a tilted stable
variable. The weights leave only the total of the jumps unknown, so that is the hidden state.
"""

import math
from types import ModuleType
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Parameter, Tensor, Values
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
    """The compiled form of the normalised generalised gamma process."""

    latent: Latent
    rest: TiltedStable  # the law of the sum of the unoccupied jumps
    log_v: Floats  # the latent's integral for each k; NaN where not yet known
    log_total: float  # of all the jumps
    own_rng: Random  # for the summary, which is given none
    # As last summarised. The angle is 0 if that summary is out of date.
    log_leftover: float
    angle: float
    depth: float
    _carried = ("log_total", "own_rng", "log_leftover", "angle", "depth")


@compiled
def _latent_at(latent: Latent, log_u: float) -> tuple[float, float, float]:
    """Return the log density of log U, its slope, and minus its second derivative."""
    s = latent.discount
    n = latent.n
    k = latent.k
    small = math.exp(-abs(log_u))  # U or 1 / U, whichever cannot overflow
    excess = math.log1p(small)
    log_tilt = max(log_u, 0.0) + excess  # log(1 + U)
    share, rest = (1.0, small) if log_u > 0 else (small, 1.0)
    share = share / (1 + small)  # U / (1 + U)
    rest = rest / (1 + small)  # 1 / (1 + U)
    growth = math.expm1(s * log_tilt)  # (1 + U)^s - 1
    mean = latent.concentration * (1 + growth)
    log_share = min(log_u, 0.0) - excess
    log_density = n * log_share + k * s * log_tilt - latent.concentration * growth / s
    slope = n * rest + (k * s - mean) * share
    bend = share * ((n - k * s) * rest + mean * (rest + s * share))
    return log_density, slope, bend


@compiled
def _log_v(prior: GeneralizedGamma, k: int) -> float:
    """Return the log of the factor of a partition's probability that depends on k alone."""
    if math.isnan(prior.log_v[k]):
        latent = prior.latent
        latent.k = k
        start = math.log(latent.n)  # of the search for the mode
        prior.log_v[k] = k * math.log(latent.concentration) + log_integral(latent, start)
    return prior.log_v[k]


@compiled
def _log_evidence(prior: GeneralizedGamma, rng: Random, clusters: Clusters) -> float:
    """Return the log prior probability of the partition and any indexes, up to a constant."""
    total = _log_v(prior, clusters.k)
    for j in range(clusters.k):
        total += log_rising(1 - prior.latent.discount, clusters.counts[j] - 1)
    return total


@compiled
def _urn(prior: GeneralizedGamma, clusters: Clusters, k: int) -> tuple[float, float]:
    """Return the discount, and the log weight of opening a cluster beside k others."""
    log_opening = _log_v(prior, k + 1) - _log_v(prior, k) if k < prior.latent.n else -INF
    return prior.latent.discount, log_opening


@entry
def _draw_weights(prior: GeneralizedGamma, rng: Random, clusters: Clusters) -> None:
    """Draw U given the partition, then the jumps given U, and divide them by their total."""
    latent = prior.latent
    log_weights = clusters.log_weights
    s = latent.discount
    log_tilt = 0.0  # log(1 + U). With no rows, U is 0
    if clusters.k:
        latent.k = clusters.k
        enclose(latent, math.log(latent.n / latent.concentration))
        log_tilt = log_add(0.0, draw_enclosed(latent, rng))

    # All jumps are drawn times 1 + U.
    set_tilted(prior.rest, s, math.log(latent.concentration) + s * log_tilt)
    log_rest = draw_tilted(prior.rest, rng)
    log_total = log_rest
    for j in range(clusters.k):
        log_weights[j] = log_gamma(rng, clusters.counts[j] - s)
        log_total = log_add(log_total, log_weights[j])
    for j in range(clusters.k):
        log_weights[j] -= log_total
    clusters.log_leftover = log_rest - log_total
    prior.log_total = log_total - log_tilt

    prior.angle = 0.0  # the summary is now out of date
    start_stream(prior.own_rng, bits(rng), 0)


@entry
def _break_leftover(
    prior: GeneralizedGamma, rng: Random, clusters: Clusters
) -> tuple[float, float, float]:
    """Draw the next weight. Return its log, and the log and the angle of the leftover after it."""
    latent = prior.latent
    before = clusters.log_leftover
    log_mean = math.log(latent.concentration)
    log_v, log_rest, angle = break_stable(rng, latent.discount, log_mean, prior.log_total + before)
    return before + log_v, before + log_rest, angle


@compiled
def _draw_next(prior: GeneralizedGamma, rng: Random, clusters: Clusters, j: int) -> None:
    """Give a vacant slot a size-biased pick from the leftover mass."""
    log_weight, log_leftover, _ = _break_leftover(prior, rng, clusters)
    clusters.index[j] = 0.0
    clusters.log_weights[j] = log_weight
    clusters.log_leftover = log_leftover


def _log_rest_at_depth_0(module: ModuleType, s: Tensor, theta: Tensor, angle: Tensor) -> Tensor:
    """Return the log of the unoccupied jumps' sum at a depth of 0, from its angle.

    At any other depth it is less by (1 - s) depth. `module` is `math` for numbers, and `pt` for
    tensors.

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
    With a positive discount, 82 rows form more clusters on average than the five of
    `DirichletProcess(1)`.

    >>> prior = oas.NormalizedGeneralizedGamma(0.4, 1)
    >>> law = oas.prior_n_clusters(prior, n=82, random_seed=1)
    >>> bool((law * law["n_clusters"]).sum() > 5)
    True
    """

    size_biased = True
    summary_names = ("sum_log_weights", "log_leftover", "angle", "depth")
    ranges: ClassVar = {
        "discount": Range("at least 0 and below 1", lambda x: (x >= 0) & (x < 1)),
        "concentration": POSITIVE,
    }

    def __init__(self, discount: Parameter, concentration: Parameter) -> None:
        super().__init__(discount=discount, concentration=concentration)
        self._accept("discount", discount)
        self._accept("concentration", concentration)

    @property
    def has_sticks(self) -> bool:
        return False

    def build(self, slots: int, indexed: bool) -> GeneralizedGamma:
        native = GeneralizedGamma(
            draw_count=keep_count,
            draw_weights=_draw_weights,
            draw_next=_draw_next,
            log_evidence=_log_evidence,
            confirm=always_confirm,
            urn=_urn,
        )
        native.latent = Latent(at=_latent_at)
        native.rest = TiltedStable()
        native.log_v = np.empty(slots + 2)
        native.own_rng = Random()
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
        sum_log_weights = clusters.log_weights[: clusters.k].sum() + log_next
        return [sum_log_weights, log_leftover, angle, depth]

    def logp(
        self, values: Values, weights: Tensor, m: Tensor | None, summary: Tensor | None
    ) -> Tensor:
        if summary is None:  # conditional on the jumps, as no hyperparameter needs their density
            return pt.zeros(())
        s = pt.maximum(values["discount"], np.float64(LEAST_INDEX))
        theta = values["concentration"]
        sum_log_weights, log_leftover, angle, depth = (summary[i] for i in range(4))
        log_total = _log_rest_at_depth_0(pt, s, theta, angle) - (1 - s) * depth - log_leftover
        jumps = weights.shape[0] + 1  # the occupied ones, and the one that `summarise` adds
        per_jump = pt.log(theta) - pt.gammaln(1 - s) - s * log_total
        of_jumps = jumps * per_jump - s * sum_log_weights
        of_rest = pt.log(theta) + s * depth - theta / s * pt.expm1(s * depth)
        return self._within_range(of_jumps + of_rest - pt.exp(log_total), values)
