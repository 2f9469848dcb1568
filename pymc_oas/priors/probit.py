"""Probit stick-breaking."""

import math
from typing import ClassVar

import pytensor.tensor as pt

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.interfaces import MAX_STICKS, Clusters
from pymc_oas.engine.numerics.draws import Random, normal, uniform
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, INF
from pymc_oas.engine.runtime.memory import reserve
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats
from pymc_oas.engine.sticks import append_stick, count_rows, extend, read_weights
from pymc_oas.inputs.parameters import POSITIVE, REAL
from pymc_oas.priors.indexed import IndexedPrior, StickStore, reach

_FAR_TAIL = -35  # below this z, erfc nears underflow, and an asymptotic series takes over

# Newton's method for the mode of a z. It starts from a rough conversion of log odds to a probit.
_PROBIT_PER_LOGIT = 0.63  # their ratio near even odds
_LOGIT_BEND = 7  # from about these log odds on, the probit grows as their root
_NEWTON_STEPS = 20  # at most
_NEWTON_TOLERANCE = 0.05  # of a step's square, in variances

# The slice sampler of a z.
_SLICE_WIDTH = 3  # of a step out, in rough standard deviations
_MOST_TRIES = 200  # by then the interval has shrunk to the current value


class _ProbitSticks(StickStore):
    """Sticks Phi(z), for normal z.

    In this file, `held` counts the rows at a stick's index, and `later` those beyond it.
    """

    mu: float
    sigma: float
    z: Floats  # each stick is Phi(z)
    proposed_z: Floats
    _carried = (*StickStore._carried, "z")


@compiled
def _log_phi(z: float) -> float:
    """Return the log of the standard normal distribution function."""
    if z > 0:
        return math.log1p(-0.5 * math.erfc(z / math.sqrt(2)))
    if z > _FAR_TAIL:
        return math.log(0.5 * math.erfc(-z / math.sqrt(2)))
    w = 1 / (z * z)
    series = math.log1p(-w * (1 - 3 * w * (1 - 5 * w * (1 - 7 * w))))
    return series - z * z / 2 - math.log(-z) - HALF_LOG_TWO_PI


@compiled
def _log_target(sticks: _ProbitSticks, z: float, held: float, later: float) -> float:
    """Return the log posterior density of one z, up to a constant."""
    fit_of_held = held * _log_phi(z) if held > 0 else 0.0
    fit = fit_of_held + later * _log_phi(-z)
    return fit - ((z - sticks.mu) / sticks.sigma) ** 2 / 2


@compiled
def _laplace(sticks: _ProbitSticks, held: float, later: float) -> tuple[float, float]:
    """Return the rough mode of one z, and its precision there. Exactness depends on neither."""
    prior_precision = 1 / sticks.sigma**2
    precision = 1.0
    log_odds = math.log((held + 0.5) / (later + 0.5))
    z = _PROBIT_PER_LOGIT * log_odds / math.sqrt(1 + abs(log_odds) / _LOGIT_BEND)
    for _ in range(_NEWTON_STEPS):
        log_density = -z * z / 2 - HALF_LOG_TWO_PI
        up = math.exp(log_density - _log_phi(z))  # the slope of log Phi(z)
        down = math.exp(log_density - _log_phi(-z))  # minus that of log Phi(-z)
        slope = held * up - later * down - prior_precision * (z - sticks.mu)
        bend = held * up * (up + z) + later * down * (down - z)
        precision = prior_precision + max(bend, 0.0)
        z += slope / precision
        if slope * slope < _NEWTON_TOLERANCE * precision:
            break
    return z, precision


@compiled
def _draw_stick(sticks: _ProbitSticks, rng: Random) -> tuple[float, float]:
    """Return log v and log(1 - v) for the next stick v."""
    z = sticks.mu + sticks.sigma * normal(rng)
    sticks.z[sticks.size] = z
    return _log_phi(z), _log_phi(-z)


@compiled
def _slice_step(sticks: _ProbitSticks, rng: Random, z: float, held: float, later: float) -> float:
    """Return a new z, by Neal's (2003) slice sampler.

    The target is log-concave, so stepping out ends.
    """
    level = _log_target(sticks, z, held, later) + math.log(uniform(rng))
    width = _SLICE_WIDTH / math.sqrt(1 / sticks.sigma**2 + min(held, later) / 2)
    low = z - width * uniform(rng)
    high = low + width
    while _log_target(sticks, low, held, later) > level:
        low -= width
    while _log_target(sticks, high, held, later) > level:
        high += width
    for _ in range(_MOST_TRIES):
        trial = low + (high - low) * uniform(rng)
        if _log_target(sticks, trial, held, later) > level:
            return trial
        if trial < z:
            low = trial
        else:
            high = trial
    return z


@compiled
def _store(sticks: _ProbitSticks, z: Floats) -> None:
    """Replace all the sticks by those of these z."""
    sticks.size = 0
    for j in range(len(z)):
        sticks.z[j] = z[j]
        append_stick(sticks, _log_phi(z[j]), _log_phi(-z[j]))


@compiled
def _draw_weights(sticks: _ProbitSticks, rng: Random, clusters: Clusters) -> None:
    """Draw the occupied weights and the leftover mass, given the partition."""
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
    """Return Laplace's approximation to the log evidence, which `_confirm` corrects."""
    used, later = count_rows(sticks, clusters)
    total = 0.0
    for j in range(used):
        held = sticks.held[j]
        later -= held
        mode, precision = _laplace(sticks, held, later)
        total += _log_target(sticks, mode, held, later)
        total -= math.log(sticks.sigma) + math.log(precision) / 2
    return total


@compiled
def _log_error(
    sticks: _ProbitSticks, rng: Random, clusters: Clusters, z: Floats, draw: bool
) -> float:
    """Return the log of the target over its normal approximation, at z.

    If `draw` is true, z is first filled with a draw from that approximation.
    """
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
    """Propose sticks for the new layout, and return whether they were accepted and stored.

    Together with the first test, on `_log_evidence`, this is delayed acceptance.
    """
    gain = _log_error(sticks, rng, proposal, sticks.proposed_z, True)
    gain -= _log_error(sticks, rng, current, sticks.z, False)
    if not math.log(uniform(rng)) < gain:
        return False
    used = count_rows(sticks, proposal)[0]
    _store(sticks, sticks.proposed_z[:used])
    return True


class ProbitStickBreaking(IndexedPrior[_ProbitSticks]):
    """Independent sticks Phi(z_j), with z_j ~ Normal(mu, sigma).

    Phi is the standard normal distribution function. The defaults make the sticks uniform, as in
    `DirichletProcess(1)`.

    Parameters
    ----------
    mu : float or PyMC variable, default 0
        The mean of each z. Lower values give smaller sticks, and so more clusters.
    sigma : float or PyMC variable, default 1
        The standard deviation of each z, which is positive. Small values make the sticks alike.

    References
    ----------
    Rodriguez and Dunson (2011). Nonparametric Bayesian models through probit stick-breaking
    processes.

    Examples
    --------
    By default 82 rows form five clusters on average, a priori.

    >>> law = oas.prior_n_clusters(oas.ProbitStickBreaking(), n=82, random_seed=1)
    >>> round(float((law * law["n_clusters"]).sum()))
    5
    """

    ranges: ClassVar = {"mu": REAL, "sigma": POSITIVE}
    summary_names = ("sticks", "mean_z", "sum_squares_z")

    def __init__(self, mu: Parameter = 0.0, sigma: Parameter = 1.0) -> None:
        super().__init__(mu=mu, sigma=sigma)
        self._accept("mu", mu)
        self._accept("sigma", sigma)

    def build(self, slots: int, indexed: bool) -> _ProbitSticks:
        sticks = _ProbitSticks(
            slots,
            draw_stick=_draw_stick,
            draw_weights=_draw_weights,
            log_evidence=_log_evidence,
            confirm=_confirm,
        )
        sticks.z = reserve(MAX_STICKS + 1)
        sticks.proposed_z = reserve(MAX_STICKS + 1)
        return sticks

    def configure(self, native: _ProbitSticks, values: Values, n: int) -> None:
        self.check(values)
        native.set(mu=values["mu"], sigma=values["sigma"])

    def summarise(self, native: _ProbitSticks, clusters: Clusters) -> list[float]:
        z = native.z[: reach(clusters)]
        return [len(z), z.mean(), len(z) * z.var()]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        count, mean, squares_about_mean = (summary[i] for i in range(3))
        sigma = values["sigma"]
        squares = squares_about_mean + count * (mean - values["mu"]) ** 2
        return -squares / (2 * sigma**2) - count * (pt.log(sigma) + HALF_LOG_TWO_PI)
