"""Independent Beta sticks."""

import math
from typing import Any, ClassVar

import numpy as np
from pytensor.graph.basic import Variable

from pymc_oas._types import Tensor, Values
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
from pymc_oas.priors.counts import CountLaw, as_count, draw_above, log_pmf, log_survival
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach


class BetaSticks(StickStore):
    """The j-th stick is Beta(a_j, b_j), but for the m-th, which is 1."""

    a: Sequence
    b: Sequence
    random_count: bool
    law: CountLaw

    def __init__(self, slots: int) -> None:
        super().__init__(slots, a=Sequence(), b=Sequence(), draw_stick=_draw_stick)
        self.set(draw_weights=_draw_weights, log_evidence=_log_evidence)


@compiled
def _draw_stick(sticks: BetaSticks, rng: Random) -> tuple[float, float]:
    return log_beta(rng, value_at(sticks.a, sticks.size + 1), value_at(sticks.b, sticks.size + 1))


@compiled
def _draw_weights(sticks: BetaSticks, rng: Random, clusters: Clusters) -> None:
    used, later = count_rows(sticks, clusters)
    sticks.size = 0
    for j in range(used):
        later -= sticks.held[j]
        log_v = 0.0
        log_rest = -INF
        if j + 1 < clusters.m:
            a = value_at(sticks.a, j + 1)
            b = value_at(sticks.b, j + 1)
            log_v, log_rest = log_beta(rng, a + sticks.held[j], b + later)
        append_stick(sticks, log_v, log_rest)
    read_weights(sticks, clusters)


@compiled
def _log_moment(sticks: BetaSticks, j: int, later: float) -> float:
    a = value_at(sticks.a, j + 1)
    b = value_at(sticks.b, j + 1)
    return log_beta_moment(a, b, sticks.held[j], later)


@compiled
def _weigh_endings(sticks: BetaSticks, used: int) -> tuple[float, float]:
    """Whether m is the last occupied index, whose stick is then 1, or any larger number."""
    beyond = log_survival(sticks.law, used) + _log_moment(sticks, used - 1, 0.0)
    return log_pmf(sticks.law, used), beyond


@compiled
def _log_evidence(sticks: BetaSticks, rng: Random, clusters: Clusters) -> float:
    if not sticks.random_count and exceeds_count(clusters):
        return -INF
    used, later = count_rows(sticks, clusters)
    if sticks.random_count and used > sticks.law.largest:
        return -INF
    total = 0.0
    for j in range(used - 1):
        later -= sticks.held[j]
        total += _log_moment(sticks, j, later)
    if sticks.random_count:
        ends_here, goes_on = _weigh_endings(sticks, used)
        return total + log_add(ends_here, goes_on)
    return total + (_log_moment(sticks, used - 1, 0.0) if used < clusters.m else 0.0)


@compiled
def _draw_count(sticks: BetaSticks, rng: Random, clusters: Clusters) -> None:
    """The paper's update of m for weights in any order. It needs m >= max(alpha), not just k."""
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
        Positive. If either is a function, neither can involve a random variable: the model would
        then have to hold every stick, and their number has no bound.
    m : int, Gnedin or discrete PyMC distribution, optional
        The number of components, fixed or random. The m-th stick is 1. Infinite by default.
    """

    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    summary_names = ("sticks", "sum_log_v", "sum_log_1mv")

    def __init__(self, a: Any, b: Any, m: Any = None) -> None:
        super().__init__(a=a, b=b, m=m)
        self.count = as_count(m)
        self._functions = {}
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
            function(1)

    def build(self, slots: int, indexed: bool) -> BetaSticks:
        return BetaSticks(slots)

    def configure(self, native: BetaSticks, values: Values, n: int) -> None:
        self.check(values)
        for name, sequence in {"a": native.a, "b": native.b}.items():
            sequence.assign(self._functions.get(name) or float(values[name]))
        if self.count.is_random:
            law = self.count._law(values, len(native.gaps))
            native.set(law=law, random_count=True, draw_count=_draw_count)

    def summarise(self, native: BetaSticks, clusters: Clusters) -> list[float]:
        count = int(min(reach(clusters), clusters.m - 1))
        return [count, *map(np.sum, native.logs(count))]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        return log_beta_densities(summary[0], summary[1], summary[2], values["a"], values["b"])
