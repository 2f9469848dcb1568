"""Probit stick-breaking."""

import math
from typing import Any, ClassVar

import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.numerics.draws import Random, normal, uniform
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.sticks import append_stick, count_rows, extend, read_weights
from pymc_oas.inputs.parameters import POSITIVE, REAL
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach


class _ProbitSticks(StickStore):
    mu: float
    sigma: float
    z: Floats  # each stick is Phi(z)
    proposed_z: Floats
    _carried = (*StickStore._carried, "z")


@compiled
def _log_phi(z: float) -> float:
    """The log of the normal distribution function."""
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))
    if z > -35:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    w = 1 / (z * z)
    series = math.log1p(-w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w))))
    return series - z * z / 2 - math.log(-z) - HALF_LOG_TWO_PI


@compiled
def _log_target(sticks: _ProbitSticks, z: float, held: float, later: float) -> float:
    fit = (held * _log_phi(z) if held > 0 else 0.0) + later * _log_phi(-z)
    return fit - ((z - sticks.mu) / sticks.sigma) ** 2 / 2


@compiled
def _laplace(sticks: _ProbitSticks, held: float, later: float) -> tuple[float, float]:
    """About the mode of one z, and its precision there. Exactness does not depend on either."""
    prior = 1 / sticks.sigma**2
    precision = 1.0
    odds = math.log((held + 0.5) / (later + 0.5))
    z = 0.63 * odds / math.sqrt(1 + abs(odds) / 7)
    for _ in range(20):
        log_density = -z * z / 2 - HALF_LOG_TWO_PI
        up = math.exp(log_density - _log_phi(z))
        down = math.exp(log_density - _log_phi(-z))
        slope = held * up - later * down - prior * (z - sticks.mu)
        precision = prior + max(held * up * (up + z) + later * down * (down - z), 0.0)
        z += slope / precision
        if slope * slope < 0.05 * precision:
            break
    return z, precision


@compiled
def _draw_stick(sticks: _ProbitSticks, rng: Random) -> tuple[float, float]:
    z = sticks.z[sticks.size] = sticks.mu + sticks.sigma * normal(rng)
    return _log_phi(z), _log_phi(-z)


@compiled
def _slice_step(sticks: _ProbitSticks, rng: Random, z: float, held: float, later: float) -> float:
    """Neal's (2003) slice sampler. The target is log-concave, so stepping out ends."""
    level = _log_target(sticks, z, held, later) + math.log(uniform(rng))
    width = 3 / math.sqrt(1 / sticks.sigma**2 + min(held, later) / 2)
    low = z - width * uniform(rng)
    high = low + width
    while _log_target(sticks, low, held, later) > level:
        low -= width
    while _log_target(sticks, high, held, later) > level:
        high += width
    for _ in range(200):  # by then the interval has shrunk to the current value
        trial = low + (high - low) * uniform(rng)
        if _log_target(sticks, trial, held, later) > level:
            return trial
        low, high = (trial, high) if trial < z else (low, trial)
    return z


@compiled
def _store(sticks: _ProbitSticks, z: Floats) -> None:
    sticks.size = 0
    for j in range(len(z)):
        sticks.z[j] = z[j]
        append_stick(sticks, _log_phi(z[j]), _log_phi(-z[j]))


@compiled
def _draw_weights(sticks: _ProbitSticks, rng: Random, clusters: Clusters) -> None:
    used, later = count_rows(sticks, clusters)
    while sticks.size < used:
        extend(sticks, rng, INF)
    for j in range(used):
        later -= sticks.held[j]
        sticks.z[j] = _slice_step(sticks, rng, sticks.z[j], sticks.held[j], later)
    _store(sticks, sticks.z[:used])
    read_weights(sticks, clusters)


@compiled
def _log_evidence(sticks: _ProbitSticks, rng: Random, clusters: Clusters) -> float:
    """Laplace's approximation, which `_confirm` corrects."""
    used, later = count_rows(sticks, clusters)
    total = 0.0
    for j in range(used):
        later -= sticks.held[j]
        mode, precision = _laplace(sticks, sticks.held[j], later)
        total += _log_target(sticks, mode, sticks.held[j], later)
        total -= math.log(sticks.sigma) + math.log(precision) / 2
    return total


@compiled
def _log_error(
    sticks: _ProbitSticks, rng: Random, clusters: Clusters, z: Floats, draw: bool
) -> float:
    """The target over its approximation at z, after drawing z from the approximation if asked."""
    used, later = count_rows(sticks, clusters)
    total = 0.0
    for j in range(used):
        held = sticks.held[j]
        later -= held
        mode, precision = _laplace(sticks, held, later)
        if draw:
            z[j] = mode + normal(rng) / math.sqrt(precision)
        total += _log_target(sticks, z[j], held, later) - _log_target(sticks, mode, held, later)
        total += precision * (z[j] - mode) ** 2 / 2
    return total


@compiled
def _confirm(sticks: _ProbitSticks, rng: Random, current: Clusters, proposal: Clusters) -> bool:
    """Propose sticks for the new layout. With the first test, this is delayed acceptance."""
    gain = _log_error(sticks, rng, proposal, sticks.proposed_z, True)
    gain -= _log_error(sticks, rng, current, sticks.z, False)
    if not math.log(uniform(rng)) < gain:
        return False
    _store(sticks, sticks.proposed_z[: count_rows(sticks, proposal)[0]])
    return True


class ProbitStickBreaking(IndexedPrior[_ProbitSticks]):
    """Independent sticks Phi(z_j), with z_j ~ Normal(mu, sigma).

    The defaults make the sticks uniform, as in ``DirichletProcess(1)``.

    Parameters
    ----------
    mu : float or PyMC variable, default 0
        Lower values give more clusters.
    sigma : float or PyMC variable, default 1
        Positive.

    References
    ----------
    Rodriguez and Dunson (2011). Nonparametric Bayesian models through probit stick-breaking
    processes.
    """

    ranges: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    summary_names = ("sticks", "mean_z", "sum_squares_z")

    def __init__(self, mu: Any = 0.0, sigma: Any = 1.0) -> None:
        super().__init__(mu=mu, sigma=sigma)
        self._accept("mu", mu)
        self._accept("sigma", sigma)

    def build(self, slots: int, indexed: bool) -> _ProbitSticks:
        sticks = _ProbitSticks(slots, draw_stick=_draw_stick, draw_weights=_draw_weights)
        sticks.set(log_evidence=_log_evidence, confirm=_confirm)
        sticks.set(z=reserve(MAX_STICKS + 1), proposed_z=reserve(MAX_STICKS + 1))
        return sticks

    def configure(self, native: _ProbitSticks, values: Values, n: int) -> None:
        self.check(values)
        native.set(mu=values["mu"], sigma=values["sigma"])

    def summarise(self, native: _ProbitSticks, clusters: Clusters) -> list[float]:
        z = native.z[: reach(clusters)]
        return [len(z), z.mean(), len(z) * z.var()]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        count = summary[0]
        sigma = values["sigma"]
        squares = summary[2] + count * (summary[1] - values["mu"]) ** 2
        return -squares / (2 * sigma**2) - count * (pt.log(sigma) + HALF_LOG_TWO_PI)
