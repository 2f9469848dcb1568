"""Independent Beta sticks."""

import math
from collections.abc import Callable
from typing import ClassVar

from pytensor.graph.basic import Variable

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random, log_beta, uniform
from pymc_oas.engine.numerics.sequence import Sequence, value_at
from pymc_oas.engine.numerics.special import INF, log_add, log_beta_moment
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.sticks import append_stick, count_rows, exceeds_count, read_weights
from pymc_oas.graph.special import log_beta_densities
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.priors.base import positive_function
from pymc_oas.priors.counts import Count, CountLaw, as_count, draw_above, log_pmf, log_survival
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach


class BetaSticks(StickStore):
    """Sticks of which the j-th is Beta(a_j, b_j), but for the m-th, which is 1."""

    a: Sequence  # by j from 1, whereas indexes start from 0
    b: Sequence
    random_count: bool
    law: CountLaw  # of m, if it is random

    def __init__(self, slots: int) -> None:
        super().__init__(
            slots, draw_stick=_draw_stick, draw_weights=_draw_weights, log_evidence=_log_evidence
        )
        self.a = Sequence()
        self.b = Sequence()


@compiled
def _draw_stick(sticks: BetaSticks, rng: Random) -> tuple[float, float]:
    """Return log v and log(1 - v) for the next stick v."""
    a = value_at(sticks.a, sticks.size + 1)
    b = value_at(sticks.b, sticks.size + 1)
    return log_beta(rng, a, b)


@compiled
def _draw_weights(sticks: BetaSticks, rng: Random, clusters: Clusters) -> None:
    """Draw the occupied weights and the leftover mass, given the partition."""
    used, later = count_rows(sticks, clusters)
    sticks.size = 0
    for j in range(used):
        later -= sticks.held[j]
        if j + 1 < clusters.m:
            a = value_at(sticks.a, j + 1)
            b = value_at(sticks.b, j + 1)
            log_v, log_rest = log_beta(rng, a + sticks.held[j], b + later)
        else:  # the m-th stick is 1
            log_v = 0.0
            log_rest = -INF
        append_stick(sticks, log_v, log_rest)
    read_weights(sticks, clusters)


@compiled
def _log_moment(sticks: BetaSticks, j: int, later: float) -> float:
    """Return log E[v^held (1 - v)^later] for the stick at index j, which `later` rows pass."""
    a = value_at(sticks.a, j + 1)
    b = value_at(sticks.b, j + 1)
    return log_beta_moment(a, b, sticks.held[j], later)


@compiled
def _weigh_endings(sticks: BetaSticks, used: int) -> tuple[float, float]:
    """Return the log weights of m = `used` and of m > `used`, with the last stick integrated out.

    `used` counts the sticks up to the last occupied one. In the first case, that stick is 1.
    """
    goes_on = log_survival(sticks.law, used) + _log_moment(sticks, used - 1, 0.0)
    ends_here = log_pmf(sticks.law, used)
    return ends_here, goes_on


@compiled
def _log_evidence(sticks: BetaSticks, rng: Random, clusters: Clusters) -> float:
    """Return the log probability of the partition and indexes, with a random m summed out."""
    if not sticks.random_count and exceeds_count(clusters):
        return -INF
    used, later = count_rows(sticks, clusters)
    if sticks.random_count and used > sticks.law.largest:
        return -INF
    total = 0.0
    for j in range(used - 1):
        later -= sticks.held[j]
        total += _log_moment(sticks, j, later)

    # The last occupied stick adds a factor, unless it is the m-th.
    if sticks.random_count:
        ends_here, goes_on = _weigh_endings(sticks, used)
        total += log_add(ends_here, goes_on)
    elif used < clusters.m:
        total += _log_moment(sticks, used - 1, 0.0)
    return total


@compiled
def _draw_count(sticks: BetaSticks, rng: Random, clusters: Clusters) -> None:
    """Draw m as the paper does for weights in any order, but with m >= max(alpha), not just k."""
    used = count_rows(sticks, clusters)[0]
    if used > 0:
        ends_here, goes_on = _weigh_endings(sticks, used)
        if math.log(uniform(rng)) < ends_here - log_add(ends_here, goes_on):
            clusters.m = used
            return
    clusters.m = draw_above(sticks.law, rng, used)


class StickBreaking(IndexedPrior[BetaSticks]):
    """Independent sticks v_j ~ Beta(a_j, b_j), and weights v_j (1 - v_1) ... (1 - v_(j-1)).

    Parameters
    ----------
    a, b : float, PyMC variable or function of j = 1, 2, ...
        The positive shapes of each stick's beta distribution. If either is a function, neither can
        involve a random variable: the model would then have to hold every stick, and their number
        has no bound.
    m : int, Gnedin or discrete PyMC distribution, optional
        The number of components, fixed or random. The m-th stick is 1. Infinite by default.

    Examples
    --------
    These are the sticks of `PitmanYor(0.3, 0.7)`, under which 82 rows form nine clusters on
    average.

    >>> prior = oas.StickBreaking(0.7, lambda j: 0.7 + 0.3 * j)
    >>> law = oas.prior_n_clusters(prior, n=82, random_seed=1)
    >>> round(float((law * law["n_clusters"]).sum()))
    9
    """

    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    summary_names = ("sticks", "sum_log_v", "sum_log_1mv")

    def __init__(
        self,
        a: Parameter | Callable[[int], float],
        b: Parameter | Callable[[int], float],
        m: int | Count | Tensor | None = None,
    ) -> None:
        super().__init__(a=a, b=b, m=m)
        self.count = as_count(m)
        self._functions: dict[str, Callable[[float], float]] = {}
        for name, value in {"a": a, "b": b}.items():
            if callable(value):
                self._functions[name] = positive_function(f"`{name}` of StickBreaking", value)
            else:
                self._accept(name, value)
        uses_variable = any(callable(v) and isinstance(v(1), Variable) for v in (a, b))
        has_hyperprior = any(isinstance(v, Variable) and is_random(v) for v in (a, b))
        if uses_variable or (self._functions and has_hyperprior):
            raise TypeError(
                "If `a` or `b` is a function of j, neither can involve a PyMC variable, since the "
                "number of sticks has no bound. Use numbers, or PitmanYor with hyperpriors."
            )
        for function in self._functions.values():
            function(1)  # to refuse a bad result now

    def build(self, slots: int, indexed: bool) -> BetaSticks:
        return BetaSticks(slots)

    def configure(self, native: BetaSticks, values: Values, n: int) -> None:
        self.check(values)
        for name, sequence in {"a": native.a, "b": native.b}.items():
            if name in self._functions:
                sequence.assign(self._functions[name])
            else:
                sequence.assign(float(values[name]))
        if self.count.is_random:
            native.law = self.count._law(values, len(native.gaps))
            native.random_count = True
            native.set(draw_count=_draw_count)

    def summarise(self, native: BetaSticks, clusters: Clusters) -> list[float]:
        count = int(min(reach(clusters), clusters.m - 1))  # the m-th stick is not random
        log_v, log_rest = native.logs(count)
        return [count, log_v.sum(), log_rest.sum()]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        count, sum_log_v, sum_log_rest = (summary[i] for i in range(3))
        return log_beta_densities(count, sum_log_v, sum_log_rest, values["a"], values["b"])
