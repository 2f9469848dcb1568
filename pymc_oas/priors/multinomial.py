"""The Pitman-Yor multinomial process.

Its weights are m stable masses over their sum, tilted by a power of that sum. With s the discount
and theta the concentration, a partition and a latent mean mu have the density

    m! / (m - k)!  mu^(theta / s - 1) exp(-m mu / s)  prod B(n_j),

up to a constant, where B(r) is the r-th moment of the tilted stable law with that mean. Given mu
the masses are independent: from that law, weighted by x^(n_j).
"""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Tensor, Values
from pymc_oas.engine import interfaces
from pymc_oas.engine.interfaces import VACANT, Clusters, always_confirm, keep_count
from pymc_oas.engine.numerics.draws import Random, choose, integer, log_gamma, uniform
from pymc_oas.engine.numerics.special import INF, copy, log_rising
from pymc_oas.engine.numerics.stable import LEAST_INDEX, TiltedStable, draw_tilted, set_tilted
from pymc_oas.engine.numerics.stable_moments import (
    LARGEST_INDEX,
    StableMoments,
    draw_weighted,
    log_moment,
    log_sum,
)
from pymc_oas.engine.runtime.native import compiled, entry
from pymc_oas.engine.runtime.structs import Floats, Ints
from pymc_oas.inputs.parameters import Range, whole_number
from pymc_oas.priors.base import Prior
from pymc_oas.priors.counts import FixedCount
from pymc_oas.priors.finite import FiniteDirichlet

_LARGEST_M = 10_000  # a sweep draws every weight
_MEMO = 1024
_STEPS_OUT = 64


class Multinomial(interfaces.Prior):
    """The compiled form. A cluster's index is the place of its weight in `pool`."""

    n: int
    concentration: float
    moments: StableMoments
    law: TiltedStable
    log_mean: float
    pool: Floats  # the log of every weight, occupied or not
    options: Floats  # scratch
    # log B of recent sizes, with the size and the mean that each entry is for.
    known: Floats
    known_size: Ints
    known_mean: Floats
    _carried = ("log_mean", "pool")


@compiled
def _log_moments(prior: Multinomial, clusters: Clusters, log_mean: float) -> float:
    total = 0.0
    for j in range(clusters.k):
        size = clusters.counts[j]
        place = size % _MEMO
        if prior.known_size[place] != size or prior.known_mean[place] != log_mean:
            prior.known[place] = log_moment(prior.moments, size, log_mean)
            prior.known_size[place] = size
            prior.known_mean[place] = log_mean
        total += prior.known[place]
    return total


@compiled
def _log_evidence(prior: Multinomial, rng: Random, clusters: Clusters) -> float:
    """Given the mean, which is therefore updated and never drawn afresh."""
    k = clusters.k
    m = len(prior.pool)
    if k > m:
        return -INF
    return log_rising(m - k + 1, k) + _log_moments(prior, clusters, prior.log_mean)


@compiled
def _log_density(prior: Multinomial, clusters: Clusters, log_mean: float) -> float:
    """Of the log mean given the partition, in a form that does not cancel if s is small."""
    s = prior.moments.index
    room = prior.concentration + s
    offset = log_mean - math.log(room / len(prior.pool))
    log_prior = room / s * (offset - math.expm1(offset)) - offset
    return log_prior + _log_moments(prior, clusters, log_mean) if log_prior > -1e12 else -INF


@compiled
def _slice_mean(prior: Multinomial, rng: Random, clusters: Clusters) -> None:
    """Neal's (2003) slice sampler, with a bounded number of steps out."""
    here = prior.log_mean
    shape = prior.concentration / prior.moments.index + clusters.k
    width = 4 / min(shape, math.sqrt(shape))
    level = _log_density(prior, clusters, here) + math.log(uniform(rng))
    low = here - width * uniform(rng)
    high = low + width
    leftward = integer(rng, _STEPS_OUT)
    for _ in range(leftward):
        if not _log_density(prior, clusters, low) > level:
            break
        low -= width
    for _ in range(_STEPS_OUT - 1 - leftward):
        if not _log_density(prior, clusters, high) > level:
            break
        high += width
    for _ in range(200):  # by then the interval has shrunk to the current value
        log_mean = low + uniform(rng) * (high - low)
        if _log_density(prior, clusters, log_mean) > level:
            prior.log_mean = log_mean
            return
        low, high = (log_mean, high) if log_mean < here else (low, log_mean)


@compiled
def _free_weights(prior: Multinomial, clusters: Clusters) -> Floats:
    """The pool, with -inf for each weight that holds a slot."""
    copy(prior.pool, prior.options)
    for j in range(clusters.k):
        if clusters.index[j] != VACANT:
            prior.options[int(clusters.index[j])] = -INF
    return prior.options


@entry
def _draw_weights(prior: Multinomial, rng: Random, clusters: Clusters) -> None:
    k = clusters.k
    pool = prior.pool
    s = prior.moments.index
    if k:
        _slice_mean(prior, rng, clusters)
    else:
        # The mean has no proper prior if theta <= 0. But one row says nothing of the weights.
        prior.log_mean = log_gamma(rng, prior.concentration / s + 1) + math.log(s / len(pool))
    set_tilted(prior.law, s, prior.log_mean)
    for j in range(max(k, 1)):
        pool[j] = draw_weighted(prior.moments, prior.law, rng, clusters.counts[j] if k else 1)
    for j in range(max(k, 1), len(pool)):
        pool[j] = draw_tilted(prior.law, rng)
    copy(pool, prior.options)
    log_total = log_sum(prior.options)
    for j in range(len(pool)):
        pool[j] -= log_total
    if not k:  # Given the masses, n rows make their total Gamma(theta + n), and the mean follows.
        prior.log_mean += s * (log_gamma(rng, prior.concentration + prior.n) - log_total)
    for j in range(k):
        clusters.index[j], clusters.log_weights[j] = j, pool[j]
    clusters.log_leftover = log_sum(_free_weights(prior, clusters))


@compiled
def _draw_next(prior: Multinomial, rng: Random, clusters: Clusters, j: int) -> None:
    place = choose(rng, _free_weights(prior, clusters))
    clusters.index[j], clusters.log_weights[j] = place, prior.pool[place] if place >= 0 else -INF
    clusters.log_leftover = log_sum(_free_weights(prior, clusters))


class PitmanYorMultinomial(Prior[Multinomial]):
    """A Pitman-Yor process whose base is uniform on m atoms. Some may stay empty.

    Parameters
    ----------
    m : int
        The number of components, at most 10,000. As it grows, the prior nears `PitmanYor`.
    discount : float
        From 0 to 0.95. Larger values make the weights more unequal. The number 0 returns the same
        prior as ``FiniteDirichlet(m, concentration / m)``.
    concentration : float or PyMC variable
        Greater than minus the discount, and at most 1e8.

    References
    ----------
    Lijoi, Prünster and Rigon (2020). The Pitman-Yor multinomial process for mixture modelling.

    Examples
    --------
    >>> prior = oas.PitmanYorMultinomial(20, 0.3, 0.7)
    """

    size_biased = True
    summary_names = ("log_mean_mass", "n_rows")
    ranges: ClassVar = {
        "discount": Range(f"from 0 to {LARGEST_INDEX}", lambda x: (x >= 0) & (x <= LARGEST_INDEX)),
        # Past that, the integral for a large cluster loses its digits.
        "concentration": Range("finite and at most 1e8", lambda x: (x > -INF) & (x <= 1e8)),
    }

    def __new__(cls, m: Any = None, discount: Any = None, concentration: Any = None) -> Any:
        prior = super().__new__(cls)
        if isinstance(discount, Variable) or not np.array_equal(discount, 0):
            return prior
        # The latent mean is then the concentration over m, so a hyperprior could never move.
        cls.__init__(prior, m, discount, concentration)
        return FiniteDirichlet(m, prior.parameters["concentration"] / m)

    def __init__(self, m: int, discount: float, concentration: Any) -> None:
        super().__init__(m=m, discount=discount, concentration=concentration)
        self.count = FixedCount(whole_number("m", m))
        if m > _LARGEST_M:
            raise ValueError(
                f"`m` of PitmanYorMultinomial must be at most {_LARGEST_M:,}, not {m:,}, as each "
                "sweep draws all m weights. Use PitmanYor, which is its limit."
            )
        if isinstance(discount, Variable):
            raise TypeError(
                "`discount` of PitmanYorMultinomial must be a number: the weights' density has no "
                "closed form in it. To learn a discount, use PitmanYor."
            )
        self._accept("discount", discount)
        self._accept("concentration", concentration)
        self.check({k: v for k, v in self.parameters.items() if isinstance(v, np.ndarray)})

    def check(self, values: Values) -> None:
        super().check(values)
        if not np.all(values.get("concentration", 1) > -values.get("discount", INF)):
            raise ValueError(
                "`concentration` of PitmanYorMultinomial must be greater than minus the discount, "
                f"but is {values['concentration']}. Raise it."
            )

    @property
    def has_sticks(self) -> bool:
        return False

    @property
    def has_urn(self) -> bool:
        return False

    def build(self, slots: int, indexed: bool) -> Multinomial:
        m = int(self.count.largest({}, slots))
        native = Multinomial(draw_weights=_draw_weights, draw_next=_draw_next)
        native.set(draw_count=keep_count, log_evidence=_log_evidence, confirm=always_confirm)
        native.set(law=TiltedStable(), pool=np.zeros(m), options=np.empty(m), known=np.empty(_MEMO))
        native.set(known_size=np.full(_MEMO, -1, np.int64), known_mean=np.zeros(_MEMO))
        return native

    def configure(self, native: Multinomial, values: Values, n: int) -> None:
        self.check(values)
        native.set(n=n, concentration=values["concentration"])
        if not hasattr(native, "moments"):  # the discount and n never change
            native.moments = StableMoments(max(float(values["discount"]), LEAST_INDEX), n)

    def adopt(self, native: Multinomial, rng: Random, clusters: Clusters, values: Values) -> None:
        room = native.concentration + clusters.k * native.moments.index
        native.log_mean = math.log(room / clusters.m)
        for _ in range(30):  # the mean forgets its start within a few
            _draw_weights(native, rng, clusters)

    def follow(self, native: Multinomial, rng: Random, clusters: Clusters, values: Values) -> None:
        """The concentration moved given the mean, and only that ties it to the weights."""

    def summarise(self, native: Multinomial, clusters: Clusters) -> list[float]:
        return [native.log_mean, native.n]

    def logp(self, values: Values, weights: Tensor, m: Tensor, summary: Tensor) -> Tensor:
        s = values["discount"]
        theta = values["concentration"]
        logp = pt.zeros(())  # conditional on the masses, if no hyperparameter needs their density
        if summary is not None:
            logp = theta / s * (summary[0] + pt.log(m / s)) - pt.gammaln(theta / s + 1)
            logp += pt.gammaln(theta + 1) - pt.gammaln(theta + summary[1])
        return self._within_range(logp, values, m >= weights.shape[0], theta > -s)
