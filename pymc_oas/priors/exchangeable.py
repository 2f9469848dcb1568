"""Exchangeable stick-breaking: sticks drawn from a Dirichlet process (Appendix C of the paper)."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.numerics.draws import Random, choose, integer, log_beta, uniform
from pymc_oas.engine.numerics.special import INF, log_beta_moment
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.engine.sticks import append_stick, count_rows, extend, read_weights
from pymc_oas.graph.special import log_beta_densities, log_rising
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach

# The columns of `ties`, which has a row for each distinct value.
_SIZE, _HELD, _LATER, _LOG_V, _LOG_REST, _NEW_NAME = range(6)


class _TiedSticks(StickStore):
    concentration: float
    a: float
    b: float
    gibbs_up_to: int  # past this many sticks, weighing every value for each would be too slow
    tie: Ints  # which distinct value each stick takes, never above the stick's own number
    ties: Matrix
    options: Floats
    _carried = (*StickStore._carried, "tie")


@compiled
def _draw_stick(sticks: _TiedSticks, rng: Random) -> tuple[float, float]:
    j = sticks.size
    if uniform(rng) * (sticks.concentration + j) < j:
        earlier = integer(rng, j)
        sticks.tie[j] = sticks.tie[earlier]
        return sticks.log_v[earlier], sticks.log_tail[earlier + 1] - sticks.log_tail[earlier]
    sticks.tie[j] = j
    return log_beta(rng, sticks.a, sticks.b)


@compiled
def _tally(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> tuple[int, float]:
    """Sum the exponents of v and 1 - v for each distinct value. Returns as `count_rows` does."""
    used, rows = count_rows(sticks, clusters)
    while sticks.size < used:
        extend(sticks, rng, INF)
    ties = sticks.ties
    later = rows
    for j in range(used):
        ties[j, _SIZE] = 0.0
        ties[j, _HELD] = 0.0
        ties[j, _LATER] = 0.0
    for j in range(used):
        later -= sticks.held[j]
        ties[sticks.tie[j], _SIZE] += 1
        ties[sticks.tie[j], _HELD] += sticks.held[j]
        ties[sticks.tie[j], _LATER] += later
    return used, rows


@compiled
def _log_evidence(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> float:
    """Given which sticks are tied."""
    total = 0.0
    ties = sticks.ties
    for t in range(_tally(sticks, rng, clusters)[0]):
        if ties[t, _SIZE] > 0:
            total += log_beta_moment(sticks.a, sticks.b, ties[t, _HELD], ties[t, _LATER])
    return total


@compiled
def _retie_by_gibbs(sticks: _TiedSticks, rng: Random, j: int, later: float, names: int) -> int:
    """Neal's Algorithm 2 for stick j. A new value gets the name `names`."""
    ties = sticks.ties
    options = sticks.options
    held = sticks.held[j]
    for t in range(names):
        options[t] = -INF
        if ties[t, _SIZE] > 0:
            options[t] = held * ties[t, _LOG_V] + later * ties[t, _LOG_REST]
            options[t] += math.log(ties[t, _SIZE])
    # The paper's weight for a new value lacks the factor 1 / B(a, b), which this includes.
    options[names] = math.log(sticks.concentration) + log_beta_moment(
        sticks.a, sticks.b, held, later
    )
    choice = choose(rng, options[: names + 1])
    if choice == names:
        ties[names, _LOG_V], ties[names, _LOG_REST] = log_beta(
            rng, sticks.a + held, sticks.b + later
        )
    return choice


@compiled
def _retie_from_prior(
    sticks: _TiedSticks, rng: Random, j: int, later: float, names: int, used: int
) -> int:
    """Neal's Algorithm 5 for stick j, whose cost does not grow with the number of values."""
    ties = sticks.ties
    own = sticks.tie[j]
    offer = names
    if uniform(rng) * (sticks.concentration + used - 1) < used - 1:
        other = integer(rng, used - 1)
        offer = sticks.tie[other + (other >= j)]
    else:
        ties[names, _LOG_V], ties[names, _LOG_REST] = log_beta(rng, sticks.a, sticks.b)
    gain = sticks.held[j] * (ties[offer, _LOG_V] - ties[own, _LOG_V])
    gain += later * (ties[offer, _LOG_REST] - ties[own, _LOG_REST])
    return offer if math.log(uniform(rng)) < gain else own


@compiled
def _draw_weights(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> None:
    """Draw the distinct values given the ties, then each stick's tie given the values."""
    used, later = _tally(sticks, rng, clusters)
    ties = sticks.ties
    tie = sticks.tie
    names = 0
    for t in range(used):
        if ties[t, _SIZE] > 0:
            a = sticks.a + ties[t, _HELD]
            b = sticks.b + ties[t, _LATER]
            ties[t, _LOG_V], ties[t, _LOG_REST] = log_beta(rng, a, b)
            names = t + 1
    for j in range(used):
        later -= sticks.held[j]
        ties[tie[j], _SIZE] -= 1
        ties[names, _SIZE] = 0.0
        if used <= sticks.gibbs_up_to:
            tie[j] = _retie_by_gibbs(sticks, rng, j, later, names)
        else:
            tie[j] = _retie_from_prior(sticks, rng, j, later, names, used)
        ties[tie[j], _SIZE] += 1
        names = max(names, tie[j] + 1)

    for t in range(names):
        ties[t, _NEW_NAME] = -1.0
    sticks.size = 0
    distinct = 0
    for j in range(used):
        t = tie[j]
        append_stick(sticks, ties[t, _LOG_V], ties[t, _LOG_REST])
        if ties[t, _NEW_NAME] < 0:
            ties[t, _NEW_NAME] = distinct
            distinct += 1
        tie[j] = ties[t, _NEW_NAME]
    read_weights(sticks, clusters)


class ExchangeableStickBreaking(IndexedPrior[_TiedSticks]):
    """Sticks drawn from a Dirichlet process with base Beta(a, b), so that some are equal.

    Parameters
    ----------
    concentration : float or PyMC variable, default 1
        Of that Dirichlet process. Near 0 all sticks are equal, as in `GeometricProcess`. When it is
        large they are independent, and with a = 1 this is ``DirichletProcess(b)``.
    a, b : float or PyMC variable, default 1
        Positive.

    References
    ----------
    Gil-Leyva and Mena (2021). Stick-breaking processes with exchangeable length variables.
    """

    ranges: ClassVar = {"concentration": POSITIVE, "a": POSITIVE, "b": POSITIVE}
    summary_names = ("sticks", "distinct_sticks", "sum_log_v", "sum_log_1mv")

    def __init__(self, concentration: Any = 1.0, a: Any = 1.0, b: Any = 1.0) -> None:
        super().__init__(concentration=concentration, a=a, b=b)
        for name, value in self.arguments.items():
            self._accept(name, value)

    def build(self, slots: int, indexed: bool) -> _TiedSticks:
        sticks = _TiedSticks(slots, draw_stick=_draw_stick, draw_weights=_draw_weights)
        sticks.set(log_evidence=_log_evidence, gibbs_up_to=200, options=np.zeros(401))
        sticks.set(tie=reserve(MAX_STICKS + 1, np.int64), ties=reserve((2 * MAX_STICKS + 1, 6)))
        return sticks

    def configure(self, native: _TiedSticks, values: Values, n: int) -> None:
        self.check(values)
        native.set(**{name: values[name] for name in self.ranges})

    def summarise(self, native: _TiedSticks, clusters: Clusters) -> list[float]:
        used = reach(clusters)
        first = np.unique(native.tie[:used], return_index=True)[1]
        return [used, len(first), *(logs[first].sum() for logs in native.logs(used))]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        # The rising factorial runs over the sticks, where the paper prints n.
        logp = summary[1] * pt.log(values["concentration"])
        logp -= log_rising(values["concentration"], summary[0])
        return logp + log_beta_densities(
            summary[1], summary[2], summary[3], values["a"], values["b"]
        )
