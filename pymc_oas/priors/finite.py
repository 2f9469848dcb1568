"""Symmetric Dirichlet weights on a fixed or random number of components."""

import math
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random, failures, log_beta, uniform
from pymc_oas.engine.numerics.sequence import value_at
from pymc_oas.engine.numerics.special import INF, log_add, log_rising
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.graph.ops import call
from pymc_oas.graph.template import Template
from pymc_oas.graph.values import interpret
from pymc_oas.inputs.parameters import POSITIVE, whole_number
from pymc_oas.priors.base import positive_function
from pymc_oas.priors.counts import Count, FixedCount, as_count, draw_above, log_pmf
from pymc_oas.priors.size_biased import SizeBiasedPrior, Urn, log_partition, log_v

_MOST_TRIES = 200  # by then a slice's interval has shrunk to the current value

# The user's `gamma` as a function of m. If it uses variables of the model, it is given a tensor.
GammaFunction = Callable[[Any], Parameter]


@compiled
def _log_v_given_m(urn: Urn, m: float, k: int) -> float:
    """Return log V(k) for a known m."""
    if k > m:
        return -INF
    gamma = value_at(urn.gamma, m)
    return log_rising(m - k + 1, k) + k * math.log(gamma) - log_rising(m * gamma, urn.n)


@compiled
def _log_v_from_table(urn: Urn, current_m: float, k: int) -> float:
    """Return the log of Miller and Harrison's (2018) V_n(k), which sums over m."""
    total = -INF
    for m in range(k, int(urn.law.largest) + 1):
        total = log_add(total, log_pmf(urn.law, m) + _log_v_given_m(urn, m, k))
    return total


@compiled
def _draw_from_table(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Draw m given k by inversion."""
    k = clusters.k
    remaining = uniform(rng)
    log_total = log_v(urn, clusters.m, k)
    for m in range(max(k, 1), int(urn.law.largest) + 1):
        chance = math.exp(log_pmf(urn.law, m) + _log_v_given_m(urn, m, k) - log_total)
        if chance > 0:
            clusters.m = m
        remaining -= chance
        if remaining < 0:
            return


@compiled
def _log_v_of_gnedin(urn: Urn, current_m: float, k: int) -> float:
    """Return log V(k) summed over Gnedin's m, for gamma = 1 (Appendix B), up to a constant."""
    lam = urn.law.lam
    return math.lgamma(k) + math.lgamma(k - lam) + math.lgamma(lam + urn.n - k)


@compiled
def _draw_of_gnedin(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Draw Gnedin's m given k, for gamma = 1. Then m - k is beta negative binomial.

    The paper's inversion could run almost forever at k = n.
    """
    k = clusters.k
    lam = urn.law.lam
    log_failure = log_beta(rng, urn.n - k + lam, k - lam)[1]
    m = float(k)
    for _ in range(k):
        m += failures(rng, log_failure)
    clusters.m = min(m, urn.law.largest)


@compiled
def _log_slice_density(urn: Urn, clusters: Clusters, u: float) -> tuple[float, float]:
    """Return m = floor(e^u), and the log density of u if m's mass is spread over its interval."""
    m = np.floor(math.exp(u))
    width = 1.0
    if m < urn.law.largest:
        width = math.log1p(1 / m)
    else:
        m = urn.law.largest
    return m, log_pmf(urn.law, m) + log_partition(urn, m, clusters) - math.log(width)


@compiled
def _slice_count(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Update m by slice sampling on its logarithm, where its law has no usable form.

    The interval starts as the whole range.
    """
    low, high = math.log(clusters.k), math.log(urn.law.largest) + 1
    m = clusters.m
    width = math.log1p(1 / m) if m < urn.law.largest else 1.0
    here = math.log(m) + uniform(rng) * width
    log_mass = log_pmf(urn.law, m) + log_partition(urn, m, clusters)
    level = log_mass + math.log(uniform(rng) / width)
    for _ in range(_MOST_TRIES):
        u = low + uniform(rng) * (high - low)
        m, log_density = _log_slice_density(urn, clusters, u)
        if log_density > level:
            clusters.m = m
            return
        if u < here:
            low = u
        else:
            high = u


@compiled
def _draw_count(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Update m given the partition: exactly if it is summed out of V(k), else by a slice."""
    if clusters.k == 0:
        clusters.m = draw_above(urn.law, rng, 0.0)
    elif not urn.memoise:
        _slice_count(urn, rng, clusters)
    elif urn.law.lam > 0:
        _draw_of_gnedin(urn, rng, clusters)
    else:
        _draw_from_table(urn, rng, clusters)


class _FinitePrior(SizeBiasedPrior):
    """Base of the priors with weights Dirichlet(gamma, ..., gamma)."""

    ranges: ClassVar = {"gamma": POSITIVE}

    def _declare(self, count: Count, gamma: Parameter | GammaFunction) -> None:
        """Store the prior on m, and check and store `gamma`."""
        self.count = count
        self._function: GammaFunction | None = None
        self._template: Template | None = None  # the function's graph, if it uses the model
        if not callable(gamma):
            self._accept("gamma", gamma)
            return
        self._function = gamma
        if isinstance(gamma(2), Variable):
            m = pt.dscalar()
            template = Template({"gamma": pt.cast(gamma(m), "float64")}, {"m": m}, "gamma_")
            self._template = template
            self.parameters = dict(template.outer)
            self._interpreted = interpret(list(template.inputs.values()), template.outputs["gamma"])
        else:
            positive_function("`gamma`", gamma)(2)  # to refuse a bad result now

    def _gamma(self, values: Values) -> float | Callable[[float], float]:
        """Return gamma under these hyperparameters: a number, or a checked function of m."""
        if self._function is None:
            return float(values["gamma"])
        if self._template is None:
            return positive_function("`gamma`", self._function)
        outer = [values[key] for key in self._template.outer]
        return positive_function("`gamma`", lambda m: self._interpreted(float(m), *outer))

    def _gamma_at(self, values: Values, m: float) -> float:
        """Return gamma for one value of m."""
        gamma = self._gamma(values)
        return gamma(m) if callable(gamma) else gamma

    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        if self._function is None:
            gamma = values["gamma"]
        elif not isinstance(m, Variable):
            gamma = self._gamma_at(values, m)
        elif self._template is not None:
            gamma = self._template("gamma", {**values, "m": m})
        else:  # a plain Python function, which the graph must call as it runs
            gamma = call(lambda given: self._gamma_at({}, float(given["m"])), {"m": m}, pt.dscalar)
        return -gamma, m * gamma

    @property
    def has_sticks(self) -> bool:
        return not self.count.is_random

    def _configure_urn(self, urn: Urn, values: Values) -> None:
        gamma = self._gamma(values)
        urn.gamma.assign(gamma)
        urn.set(find_log_v=_log_v_given_m)
        if not self.count.is_random:
            return
        urn.law = self.count._law(values, len(urn.log_v))
        urn.set(draw_count=_draw_count)
        # With m summed out, k moves freely. That needs an exact draw of m afterwards.
        is_gnedin = urn.law.lam > 0
        if is_gnedin and gamma == 1:
            urn.set(find_log_v=_log_v_of_gnedin, memoise=True)
        elif not is_gnedin and not callable(gamma):
            urn.set(find_log_v=_log_v_from_table, memoise=True)
        else:
            urn.memoise = False


class FiniteDirichlet(_FinitePrior):
    """A fixed number m of components, with weights Dirichlet(gamma, ..., gamma).

    Some of them may stay empty, so m is only an upper bound on the number of clusters.

    Parameters
    ----------
    m : int
        The number of components.
    gamma : float or PyMC variable, default 1
        The Dirichlet distribution's parameter, which is positive. Small values empty the components
        that the data do not need.

    See Also
    --------
    MixtureOfFiniteMixtures : The same weights, with a random m.

    Examples
    --------
    >>> law = oas.prior_n_clusters(oas.FiniteDirichlet(3), n=82, random_seed=1)
    >>> law["n_clusters"].values.tolist()
    [1, 2, 3]
    """

    def __init__(self, m: int, gamma: Parameter = 1.0) -> None:
        super().__init__(m=m, gamma=gamma)
        if isinstance(m, Variable | Count):
            raise TypeError("`m` must be a number. For a random m, use MixtureOfFiniteMixtures.")
        self._declare(FixedCount(whole_number("m", m)), gamma)


class MixtureOfFiniteMixtures(_FinitePrior):
    """A random number m of components, with weights Dirichlet(gamma, ..., gamma).

    The trace of a mixture named `y` holds m as `y_n_components`.

    Parameters
    ----------
    m : Gnedin or discrete PyMC distribution
        The prior on m, such as `pm.Poisson.dist(3)`. It is conditioned on m >= 1.
    gamma : float, PyMC variable or function of m, default 1
        The Dirichlet distribution's parameter, which is positive. Smaller values make the weights
        more unequal. `lambda m: theta / m` gives a sparse finite mixture.

    See Also
    --------
    FiniteDirichlet : The same weights, with a fixed m.

    References
    ----------
    Miller and Harrison (2018). Mixture models with a prior on the number of components.

    Examples
    --------
    Some components may hold no row, so there are at least as many of them as clusters.

    >>> prior = oas.MixtureOfFiniteMixtures(pm.Poisson.dist(3))
    >>> with pm.Model():
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     idata = pm.sample(random_seed=1)
    >>> bool((idata.posterior["y_n_components"] >= idata.posterior["y_n_clusters"]).all())
    True
    """

    def __init__(self, m: Count | Tensor, gamma: Parameter | GammaFunction = 1.0) -> None:
        super().__init__(m=m, gamma=gamma)
        if not isinstance(m, Variable | Count):
            raise TypeError(
                f"`m` must be oas.Gnedin or a discrete PyMC `.dist()`, not {m!r}. "
                "For a fixed m, use FiniteDirichlet."
            )
        self._declare(as_count(m), gamma)
