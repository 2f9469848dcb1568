"""Exchangeable stick-breaking: sticks drawn from a Dirichlet process (Appendix C of the paper)."""

import math
from typing import ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.numerics.draws import Random, choose, integer, log_beta, uniform
from pymc_oas.engine.numerics.special import INF, log_beta_moment
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled, inline
from pymc_oas.engine.runtime.structs import Floats, Ints, Matrix
from pymc_oas.engine.sticks import append_stick, count_rows, extend, read_weights
from pymc_oas.graph.special import log_beta_densities, log_rising
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach

# The columns of `ties`, which has a row for each distinct value. A value's *name* is its row.
_SIZE = 0  # how many sticks take the value
_HELD = 1  # the rows at those sticks, which give the exponent of v
_LATER = 2  # the rows beyond each of them, summed, which give the exponent of 1 - v
_LOG_V = 3
_LOG_REST = 4  # log(1 - v)
_NEW_NAME = 5  # once the values are numbered as they appear
_COLUMNS = 6

_GIBBS_UP_TO = 200  # past this many sticks, weighing every value for each would be too slow


class _TiedSticks(StickStore):
    """Sticks of which some are *tied*: they take the same value."""

    concentration: float
    a: float
    b: float
    gibbs_up_to: int  # the most sticks for which `_retie_by_gibbs` is used
    tie: Ints  # which distinct value each stick takes, never above the stick's own number
    ties: Matrix
    options: Floats
    _carried = (*StickStore._carried, "tie")


@compiled
def _draw_stick(sticks: _TiedSticks, rng: Random) -> tuple[float, float]:
    """Return log v and log(1 - v) for the next stick, which may repeat an earlier one."""
    j = sticks.size
    if uniform(rng) * (sticks.concentration + j) < j:
        earlier = integer(rng, j)
        sticks.tie[j] = sticks.tie[earlier]
        return sticks.log_v[earlier], sticks.log_tail[earlier + 1] - sticks.log_tail[earlier]
    sticks.tie[j] = j
    return log_beta(rng, sticks.a, sticks.b)


@compiled
def _tally(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> tuple[int, float]:
    """Sum the exponents of v and 1 - v for each distinct value, into `ties`.

    Return how many sticks the clusters depend on, and the number of rows.
    """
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
        t = sticks.tie[j]
        ties[t, _SIZE] += 1
        ties[t, _HELD] += sticks.held[j]
        ties[t, _LATER] += later
    return used, rows


@compiled
def _log_evidence(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> float:
    """Return the log probability of the partition and indexes, given which sticks are tied."""
    ties = sticks.ties
    used = _tally(sticks, rng, clusters)[0]
    total = 0.0
    for t in range(used):
        if ties[t, _SIZE] > 0:
            total += log_beta_moment(sticks.a, sticks.b, ties[t, _HELD], ties[t, _LATER])
    return total


@compiled
def _retie_by_gibbs(sticks: _TiedSticks, rng: Random, j: int, later: float, names: int) -> int:
    """Draw a value for stick j by Neal's (2000) Algorithm 2, and return its name.

    `later` counts the rows beyond the stick. A new value gets the name `names`, the first unused.
    """
    ties = sticks.ties
    options = sticks.options
    held = sticks.held[j]
    for t in range(names):
        options[t] = -INF
        if ties[t, _SIZE] > 0:
            options[t] = held * ties[t, _LOG_V] + later * ties[t, _LOG_REST]
            options[t] += math.log(ties[t, _SIZE])
    # The paper's weight for a new value lacks the factor 1 / B(a, b), which this includes.
    log_marginal = log_beta_moment(sticks.a, sticks.b, held, later)
    options[names] = math.log(sticks.concentration) + log_marginal
    choice = choose(rng, options[: names + 1])
    if choice == names:
        a = sticks.a + held
        b = sticks.b + later
        ties[names, _LOG_V], ties[names, _LOG_REST] = log_beta(rng, a, b)
    return choice


@compiled
def _retie_from_prior(
    sticks: _TiedSticks, rng: Random, j: int, later: float, names: int, used: int
) -> int:
    """Update the value of stick j of `used` by Neal's (2000) Algorithm 5, and return its name.

    Unlike that of `_retie_by_gibbs`, its cost does not grow with the number of values.
    """
    ties = sticks.ties
    own = sticks.tie[j]
    if uniform(rng) * (sticks.concentration + used - 1) < used - 1:
        other = integer(rng, used - 1)
        if other >= j:  # any stick but j
            other += 1
        offer = sticks.tie[other]
    else:
        offer = names
        ties[names, _LOG_V], ties[names, _LOG_REST] = log_beta(rng, sticks.a, sticks.b)
    gain = sticks.held[j] * (ties[offer, _LOG_V] - ties[own, _LOG_V])
    gain += later * (ties[offer, _LOG_REST] - ties[own, _LOG_REST])
    return offer if math.log(uniform(rng)) < gain else own


@inline
def _store(sticks: _TiedSticks, used: int, names: int) -> None:
    """Store the first `used` sticks from their ties, and name the values as they appear."""
    ties = sticks.ties
    tie = sticks.tie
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


@compiled
def _draw_weights(sticks: _TiedSticks, rng: Random, clusters: Clusters) -> None:
    """Draw the distinct values given the ties, then each stick's tie given the values."""
    used, later = _tally(sticks, rng, clusters)
    ties = sticks.ties
    tie = sticks.tie
    names = 0  # one more than the largest name in use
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

    _store(sticks, used, names)
    read_weights(sticks, clusters)


class ExchangeableStickBreaking(IndexedPrior[_TiedSticks]):
    """Sticks drawn from a Dirichlet process with base Beta(a, b), so that some are equal.

    Parameters
    ----------
    concentration : float or PyMC variable, default 1
        The concentration of that Dirichlet process, which is positive. Near 0 all sticks are equal,
        as in `GeometricProcess`. When it is large they are independent, and with a = 1 this prior
        is `DirichletProcess(b)`.
    a, b : float or PyMC variable, default 1
        The positive shapes of each stick's beta distribution. A smaller `a` or a larger `b` gives
        smaller sticks, and so more clusters.

    References
    ----------
    Gil-Leyva and Mena (2021). Stick-breaking processes with exchangeable length variables.

    Examples
    --------
    With a large concentration, 82 rows form five clusters on average, as they do under
    `DirichletProcess(1)`.

    >>> prior = oas.ExchangeableStickBreaking(concentration=1000)
    >>> law = oas.prior_n_clusters(prior, n=82, random_seed=1)
    >>> round(float((law * law["n_clusters"]).sum()))
    5
    """

    ranges: ClassVar = {"concentration": POSITIVE, "a": POSITIVE, "b": POSITIVE}
    summary_names = ("sticks", "distinct_sticks", "sum_log_v", "sum_log_1mv")

    def __init__(
        self, concentration: Parameter = 1.0, a: Parameter = 1.0, b: Parameter = 1.0
    ) -> None:
        super().__init__(concentration=concentration, a=a, b=b)
        for name, value in self.arguments.items():
            self._accept(name, value)

    def build(self, slots: int, indexed: bool) -> _TiedSticks:
        sticks = _TiedSticks(
            slots, draw_stick=_draw_stick, draw_weights=_draw_weights, log_evidence=_log_evidence
        )
        sticks.gibbs_up_to = _GIBBS_UP_TO
        sticks.tie = reserve(MAX_STICKS + 1, np.int64)
        # In one update each stick may take a new name, so there can be two names for each.
        sticks.ties = reserve((2 * MAX_STICKS + 1, _COLUMNS))
        sticks.options = np.zeros(2 * _GIBBS_UP_TO + 1)
        return sticks

    def configure(self, native: _TiedSticks, values: Values, n: int) -> None:
        self.check(values)
        native.set(concentration=values["concentration"], a=values["a"], b=values["b"])

    def summarise(self, native: _TiedSticks, clusters: Clusters) -> list[float]:
        used = reach(clusters)
        _, first_of_each = np.unique(native.tie[:used], return_index=True)
        log_v, log_rest = native.logs(used)
        return [used, len(first_of_each), log_v[first_of_each].sum(), log_rest[first_of_each].sum()]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        sticks, distinct, sum_log_v, sum_log_rest = (summary[i] for i in range(4))
        concentration = values["concentration"]
        # The rising factorial runs over the sticks, where the paper prints n.
        of_ties = distinct * pt.log(concentration) - log_rising(concentration, sticks)
        of_values = log_beta_densities(distinct, sum_log_v, sum_log_rest, values["a"], values["b"])
        return of_ties + of_values
