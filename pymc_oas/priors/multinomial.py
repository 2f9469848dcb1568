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

from pymc_oas._types import Parameter, Tensor, Values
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
_LARGEST_CONCENTRATION = 1e8  # past that, the integral for a large cluster loses its digits
_MEMO = 1024  # how many moments are remembered
_WARM_UP = 30  # updates of a new state. The mean forgets its start within a few

# The slice sampler of the log mean.
_SLICE_WIDTH = 4  # of a step out, in rough standard deviations
_STEPS_OUT = 64  # the most steps that an interval may span
_MOST_TRIES = 200  # by then the interval has shrunk to the current value
_LEAST_LOG_PRIOR = -1e12  # below it the density counts as 0, and the moments are not computed


class Multinomial(interfaces.Prior):
    """The prior's compiled form. A cluster's index is the place of its weight in `pool`."""

    n: int
    concentration: float
    moments: StableMoments  # its `index` is the discount
    law: TiltedStable  # of an unoccupied component's mass
    log_mean: float  # log mu
    pool: Floats  # the log of every weight, occupied or not
    options: Floats  # scratch
    # log B of recent sizes, with the size and the mean that each entry is for.
    known: Floats
    known_size: Ints
    known_mean: Floats
    _carried = ("log_mean", "pool")


@compiled
def _log_moments(prior: Multinomial, clusters: Clusters, log_mean: float) -> float:
    """Return the sum of log B(n_j) over the clusters, at this mean."""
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
    """Return the partition's log probability given the mean, up to a constant.

    So the mean must only ever be updated, and never drawn afresh.
    """
    k = clusters.k
    m = len(prior.pool)
    if k > m:
        return -INF
    return log_rising(m - k + 1, k) + _log_moments(prior, clusters, prior.log_mean)


@compiled
def _log_density(prior: Multinomial, clusters: Clusters, log_mean: float) -> float:
    """Return the log density of the log mean given the partition, up to a constant."""
    s = prior.moments.index
    room = prior.concentration + s
    # In terms of this offset, nothing cancels if s is small.
    offset = log_mean - math.log(room / len(prior.pool))
    log_prior = room / s * (offset - math.expm1(offset)) - offset
    if log_prior > _LEAST_LOG_PRIOR:
        return log_prior + _log_moments(prior, clusters, log_mean)
    return -INF


@compiled
def _slice_mean(prior: Multinomial, rng: Random, clusters: Clusters) -> None:
    """Update the mean by Neal's (2003) slice sampler, with a bounded number of steps out."""
    here = prior.log_mean
    shape = prior.concentration / prior.moments.index + clusters.k
    width = _SLICE_WIDTH / min(shape, math.sqrt(shape))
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

    for _ in range(_MOST_TRIES):
        log_mean = low + uniform(rng) * (high - low)
        if _log_density(prior, clusters, log_mean) > level:
            prior.log_mean = log_mean
            return
        if log_mean < here:
            low = log_mean
        else:
            high = log_mean


@compiled
def _free_weights(prior: Multinomial, clusters: Clusters) -> Floats:
    """Return a copy of the pool in the scratch, with -inf for each weight that holds a slot."""
    copy(prior.pool, prior.options)
    for j in range(clusters.k):
        if clusters.index[j] != VACANT:
            prior.options[int(clusters.index[j])] = -INF
    return prior.options


@entry
def _draw_weights(prior: Multinomial, rng: Random, clusters: Clusters) -> None:
    """Update the mean, draw all m masses given it, and divide them by their total."""
    k = clusters.k
    pool = prior.pool
    s = prior.moments.index
    if k:
        _slice_mean(prior, rng, clusters)
    else:
        # The mean has no proper prior if theta <= 0. But one row says nothing of the weights,
        # so a draw from the prior is made as if one cluster held one row.
        prior.log_mean = log_gamma(rng, prior.concentration / s + 1) + math.log(s / len(pool))

    set_tilted(prior.law, s, prior.log_mean)
    occupied = max(k, 1)
    for j in range(occupied):
        count = clusters.counts[j] if k else 1
        pool[j] = draw_weighted(prior.moments, prior.law, rng, count)
    for j in range(occupied, len(pool)):
        pool[j] = draw_tilted(prior.law, rng)

    copy(pool, prior.options)
    log_total = log_sum(prior.options)
    for j in range(len(pool)):
        pool[j] -= log_total
    if not k:  # Given the masses, n rows make their total Gamma(theta + n), and the mean follows.
        prior.log_mean += s * (log_gamma(rng, prior.concentration + prior.n) - log_total)
    for j in range(k):
        clusters.index[j] = j
        clusters.log_weights[j] = pool[j]
    clusters.log_leftover = log_sum(_free_weights(prior, clusters))


@compiled
def _draw_next(prior: Multinomial, rng: Random, clusters: Clusters, j: int) -> None:
    """Give a vacant slot a size-biased pick from the leftover mass."""
    place = choose(rng, _free_weights(prior, clusters))
    clusters.index[j] = place
    clusters.log_weights[j] = prior.pool[place] if place >= 0 else -INF
    clusters.log_leftover = log_sum(_free_weights(prior, clusters))


class PitmanYorMultinomial(Prior[Multinomial]):
    """A Pitman-Yor process whose base is uniform on m atoms. Some may stay empty.

    Parameters
    ----------
    m : int
        The number of components, at most 10,000. As it grows, the prior nears `PitmanYor`.
    discount : float
        From 0 to 0.95. Larger values make the weights more unequal. The number 0 returns the same
        prior as `FiniteDirichlet(m, concentration / m)`.
    concentration : float or PyMC variable
        Greater than minus the discount, and at most 1e8. Larger values give more clusters.

    References
    ----------
    Lijoi, Prünster and Rigon (2020). The Pitman-Yor multinomial process for mixture modelling.

    Examples
    --------
    There are never more than m clusters.

    >>> prior = oas.PitmanYorMultinomial(4, 0.3, 0.7)
    >>> law = oas.prior_n_clusters(prior, n=82, random_seed=1)
    >>> law["n_clusters"].values.tolist()
    [1, 2, 3, 4]
    """

    size_biased = True
    summary_names = ("log_mean_mass", "n_rows")
    ranges: ClassVar = {
        "discount": Range(f"from 0 to {LARGEST_INDEX}", lambda x: (x >= 0) & (x <= LARGEST_INDEX)),
        "concentration": Range(
            "finite and at most 1e8", lambda x: (x > -INF) & (x <= _LARGEST_CONCENTRATION)
        ),
    }

    def __new__(cls, m: Any = None, discount: Any = None, concentration: Any = None) -> Any:
        """Return a `FiniteDirichlet` if the discount is 0. Unpickling passes no arguments."""
        prior = super().__new__(cls)
        if isinstance(discount, Variable) or not np.array_equal(discount, 0):
            return prior
        # The latent mean is then the concentration over m, so a hyperprior could never move.
        cls.__init__(prior, m, discount, concentration)  # which checks the arguments
        return FiniteDirichlet(m, prior.parameters["concentration"] / m)

    def __init__(self, m: int, discount: float, concentration: Parameter) -> None:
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
        fixed = {name: x for name, x in self.parameters.items() if isinstance(x, np.ndarray)}
        self.check(fixed)

    def check(self, values: Values) -> None:
        super().check(values)
        # Either may be absent, if it is random. Its stand-in then passes.
        concentration = values.get("concentration", 1)
        discount = values.get("discount", INF)
        if not np.all(concentration > -discount):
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
        native = Multinomial(
            draw_count=keep_count,
            draw_weights=_draw_weights,
            draw_next=_draw_next,
            log_evidence=_log_evidence,
            confirm=always_confirm,
        )
        native.law = TiltedStable()
        native.pool = np.zeros(m)
        native.options = np.empty(m)
        native.known = np.empty(_MEMO)
        native.known_size = np.full(_MEMO, -1, np.int64)
        native.known_mean = np.zeros(_MEMO)
        return native

    def configure(self, native: Multinomial, values: Values, n: int) -> None:
        self.check(values)
        native.set(n=n, concentration=values["concentration"])
        if not hasattr(native, "moments"):  # the discount and n never change
            discount = max(float(values["discount"]), LEAST_INDEX)
            native.moments = StableMoments(discount, n)

    def adopt(self, native: Multinomial, rng: Random, clusters: Clusters, values: Values) -> None:
        room = native.concentration + clusters.k * native.moments.index
        native.log_mean = math.log(room / clusters.m)
        for _ in range(_WARM_UP):
            _draw_weights(native, rng, clusters)

    def follow(self, native: Multinomial, rng: Random, clusters: Clusters, values: Values) -> None:
        """Do nothing: the concentration moved given the mean, its only tie to the weights."""

    def summarise(self, native: Multinomial, clusters: Clusters) -> list[float]:
        return [native.log_mean, native.n]

    def logp(self, values: Values, weights: Tensor, m: Tensor, summary: Tensor | None) -> Tensor:
        s = values["discount"]
        theta = values["concentration"]
        if summary is None:  # conditional on the masses, as no hyperparameter needs their density
            logp = pt.zeros(())
        else:
            log_mean, n = summary[0], summary[1]
            logp = theta / s * (log_mean + pt.log(m / s)) - pt.gammaln(theta / s + 1)
            logp += pt.gammaln(theta + 1) - pt.gammaln(theta + n)
        return self._within_range(logp, values, m >= weights.shape[0], theta > -s)
