"""Symmetric Dirichlet weights on a fixed or random number of components."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Tensor, Values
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


@compiled
def _log_v_given_m(urn: Urn, m: float, k: int) -> float:
    if k > m:
        return -INF
    gamma = value_at(urn.gamma, m)
    return log_rising(m - k + 1, k) + k * math.log(gamma) - log_rising(m * gamma, urn.n)


@compiled
def _log_v_from_table(urn: Urn, current_m: float, k: int) -> float:
    """Miller and Harrison's (2018) V_n(k), which sums over m."""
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
    """The same sum in closed form, for gamma = 1 (Appendix B), up to a factor free of k."""
    lam = urn.law.lam
    return math.lgamma(k) + math.lgamma(k - lam) + math.lgamma(lam + urn.n - k)


@compiled
def _draw_of_gnedin(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """m - k is beta negative binomial. The paper's inversion could run almost forever at k = n."""
    k = clusters.k
    lam = urn.law.lam
    log_failure = log_beta(rng, urn.n - k + lam, k - lam)[1]
    m = float(k)
    for _ in range(k):
        m += failures(rng, log_failure)
    clusters.m = min(m, urn.law.largest)


@compiled
def _log_slice_density(urn: Urn, clusters: Clusters, u: float) -> tuple[float, float]:
    """m = floor(e^u), and the density of u when m's mass is spread evenly over its interval."""
    m = np.floor(math.exp(u))
    width = 1.0
    if m < urn.law.largest:
        width = math.log1p(1 / m)
    else:
        m = urn.law.largest
    return m, log_pmf(urn.law, m) + log_partition(urn, m, clusters) - math.log(width)


@compiled
def _slice_count(urn: Urn, rng: Random, clusters: Clusters) -> None:
    """Slice sampling on log m from its whole range, where the law of m has no usable form."""
    low, high = math.log(clusters.k), math.log(urn.law.largest) + 1
    m = clusters.m
    width = math.log1p(1 / m) if m < urn.law.largest else 1.0
    here = math.log(m) + uniform(rng) * width
    level = log_pmf(urn.law, m) + log_partition(urn, m, clusters) + math.log(uniform(rng) / width)
    for _ in range(200):  # by then the interval has shrunk to the current value
        u = low + uniform(rng) * (high - low)
        m, density = _log_slice_density(urn, clusters, u)
        if density > level:
            clusters.m = m
            return
        low, high = (u, high) if u < here else (low, u)


@compiled
def _draw_count(urn: Urn, rng: Random, clusters: Clusters) -> None:
    if clusters.k == 0:
        clusters.m = draw_above(urn.law, rng, 0.0)
    elif not urn.memoise:
        _slice_count(urn, rng, clusters)
    elif urn.law.lam > 0:
        _draw_of_gnedin(urn, rng, clusters)
    else:
        _draw_from_table(urn, rng, clusters)


class _FinitePrior(SizeBiasedPrior):
    ranges: ClassVar = {"gamma": POSITIVE}

    def _declare(self, count: Count, gamma: Any) -> None:
        self.count, self._function = count, gamma if callable(gamma) else None
        self._template: Template | None = None
        if self._function is None:
            self._accept("gamma", gamma)
        elif isinstance(gamma(2), Variable):  # it uses variables of the model
            m = pt.dscalar()
            self._template = Template({"gamma": pt.cast(gamma(m), "float64")}, {"m": m}, "gamma_")
            self.parameters = dict(self._template.outer)
            self._interpreted = interpret(
                list(self._template.inputs.values()), self._template.outputs["gamma"]
            )
        else:
            self._gamma({})(2)

    def _gamma(self, values: Values) -> Any:
        """A number, or a checked function of m."""
        if self._function is None:
            return float(values["gamma"])
        if self._template is None:
            return positive_function("`gamma`", self._function)
        outer = [values[key] for key in self._template.outer]
        return positive_function("`gamma`", lambda m: self._interpreted(float(m), *outer))

    def _two_parameters(self, values: Values, m: Tensor) -> tuple[Tensor, Tensor]:
        if self._function is None:
            gamma = values["gamma"]
        elif not isinstance(m, Variable):
            gamma = self._gamma(values)(m)
        elif self._template is not None:
            gamma = self._template("gamma", {**values, "m": m})
        else:
            gamma = call(lambda given: self._gamma({})(float(given["m"])), {"m": m}, pt.dscalar)
        return -gamma, m * gamma

    @property
    def has_sticks(self) -> bool:
        return not self.count.is_random

    def _configure_urn(self, urn: Urn, values: Values) -> None:
        gamma = self._gamma(values)
        urn.gamma.assign(gamma)
        urn.set(find_log_v=_log_v_given_m)
        if self.count.is_random:
            law = self.count._law(values, len(urn.log_v))
            # With m summed out, k moves freely. That needs an exact draw of m afterwards.
            summable = gamma == 1 if law.lam > 0 else not callable(gamma)
            urn.set(law=law, draw_count=_draw_count, memoise=summable)
            if summable:
                urn.set(find_log_v=_log_v_of_gnedin if law.lam > 0 else _log_v_from_table)


class FiniteDirichlet(_FinitePrior):
    """m components with weights Dirichlet(gamma, ..., gamma). Some may stay empty.

    Parameters
    ----------
    m : int
        The number of components.
    gamma : float or PyMC variable, default 1
        Positive. Small values empty the components that the data do not need.
    """

    def __init__(self, m: int, gamma: Any = 1.0) -> None:
        super().__init__(m=m, gamma=gamma)
        if isinstance(m, Variable | Count):
            raise TypeError("`m` must be a number. For a random m, use MixtureOfFiniteMixtures.")
        self._declare(FixedCount(whole_number("m", m)), gamma)


class MixtureOfFiniteMixtures(_FinitePrior):
    """A random number m of components, with weights Dirichlet(gamma, ..., gamma).

    Parameters
    ----------
    m : Gnedin or discrete PyMC distribution
        The prior on m, such as ``pm.Poisson.dist(3)``. It is conditioned on m >= 1.
    gamma : float, PyMC variable or function of m, default 1
        Positive. ``lambda m: theta / m`` gives a sparse finite mixture.

    References
    ----------
    Miller and Harrison (2018). Mixture models with a prior on the number of components.
    """

    def __init__(self, m: Any, gamma: Any = 1.0) -> None:
        super().__init__(m=m, gamma=gamma)
        if not isinstance(m, Variable | Count):
            raise TypeError(
                f"`m` must be oas.Gnedin or a discrete PyMC `.dist()`, not {m!r}. "
                "For a fixed m, use FiniteDirichlet."
            )
        self._declare(as_count(m), gamma)
