"""Learning the concentration and the discount, with the weights integrated out.

The concentration is Exponential(1), and twice the discount is Beta(1, 4). Near a discount of 1/2
and beyond, a slice reaches millions of sticks, and the methods that need sticks would fail.
"""

import math
from collections.abc import Callable, Collection

import numpy as np
import pytensor.tensor as pt

from pymc_oas._types import Tensor, Values
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.numerics.slicing import Slicer, begin, rejects
from pymc_oas.engine.numerics.special import INF, fill, log_rising
from pymc_oas.engine.runtime.native import compiled, vectorised
from pymc_oas.engine.runtime.structs import Struct
from pymc_oas.inputs.hyperpriors import Hyperprior, where_positive
from pymc_oas.priors.size_biased import Urn
from pymc_oas.priors.stick_breaking import BetaSticks

# Which hyperparameter is being updated.
_CONCENTRATION = 0
_DISCOUNT = 1

_DISCOUNT_LIMIT = 0.5  # a learned discount stays below it
_LOG_CONCENTRATION_WIDTH = 4.0  # of a slice's first interval, which is never stepped out


class Concentration(Hyperprior):
    """The hyperprior of a learned concentration: Exponential(1)."""

    def draw(self, values: Values, rng: np.random.Generator) -> float:
        return rng.exponential()

    def start(self, values: Values) -> float:
        return 1.0

    def logp(self, value: Tensor, values: Values) -> Tensor:
        return where_positive(value, lambda x: -x)


class Discount(Hyperprior):
    """The hyperprior of a learned discount: half a Beta(1, 4) variate."""

    def draw(self, values: Values, rng: np.random.Generator) -> float:
        return rng.beta(1, 4) / 2

    def start(self, values: Values) -> float:
        return 0.1  # the mean

    def logp(self, value: Tensor, values: Values) -> Tensor:
        # The density is 8 (1 - 2 value)^3.
        logp = math.log(8) + 3 * where_positive(1 - 2 * value, pt.log)
        return pt.switch(value < 0, -np.inf, logp)


class Learner(Struct):
    """The learned values and their sampler, for the compiled forms with and without sticks."""

    concentration: float
    discount: float
    learns_concentration: bool
    learns_discount: bool
    slicer: Slicer
    # Set the prior to the values above, and return the log probability of the clusters.
    log_fit: Callable[[Random, Clusters], float]


@compiled
def _target(learner: Learner, rng: Random, clusters: Clusters, which: int, x: float) -> float:
    """Set one hyperparameter from x, and return the log posterior density of x.

    x is the logarithm of the concentration, or the discount itself, as `which` says.
    """
    if which == _CONCENTRATION:
        learner.concentration = math.exp(x)
        return learner.log_fit(rng, clusters) + x - learner.concentration
    if not max(0.0, -learner.concentration) < x < _DISCOUNT_LIMIT:
        return -INF
    learner.discount = x
    return learner.log_fit(rng, clusters) + 3 * math.log(_DISCOUNT_LIMIT - x)


@compiled
def _slice(
    learner: Learner, rng: Random, clusters: Clusters, which: int, x: float, width: float
) -> None:
    """Update one hyperparameter by slice sampling, from its current x as in `_target`."""
    slicer = learner.slicer
    begin(slicer, rng, x, width, _target(learner, rng, clusters, which, x))
    # The last point that `_target` sees is the one accepted, so the prior is left set to it.
    while rejects(slicer, rng, _target(learner, rng, clusters, which, slicer.x)):
        pass


@compiled
def _learn(learner: Learner, rng: Random, clusters: Clusters) -> None:
    """Update the concentration and then the discount, each if it is learned."""
    if learner.learns_concentration:
        log_concentration = math.log(learner.concentration)
        _slice(learner, rng, clusters, _CONCENTRATION, log_concentration, _LOG_CONCENTRATION_WIDTH)
    if learner.learns_discount:
        _slice(learner, rng, clusters, _DISCOUNT, learner.discount, _DISCOUNT_LIMIT)


class _UrnLearner(Learner):
    urn: Urn


class _StickLearner(Learner):
    sticks: BetaSticks


class LearningUrn(Urn):
    """An urn whose concentration or discount is learned."""

    learner: Learner


class LearningSticks(BetaSticks):
    """Sticks whose concentration or discount is learned."""

    learner: Learner


@vectorised
def _fit_of_urn(learner: _UrnLearner, rng: Random, clusters: Clusters) -> float:
    """Give the urn the learner's values, and return the log probability of the partition."""
    urn = learner.urn
    if urn.discount != learner.discount:
        fill(urn.log_sizes[: urn.n + 1], math.nan)
    urn.concentration = learner.concentration
    urn.discount = learner.discount
    fill(urn.log_v, math.nan)
    # `log_evidence` leaves out a factor that depends on the concentration.
    return urn.log_evidence(rng, clusters) - log_rising(urn.concentration + 1, urn.n - 1)


@compiled
def _fit_of_sticks(learner: _StickLearner, rng: Random, clusters: Clusters) -> float:
    """Give the sticks the learner's values, and return the clusters' log probability."""
    a = learner.sticks.a
    b = learner.sticks.b
    a.intercept = 1 - learner.discount
    b.intercept = learner.concentration
    b.slope = learner.discount
    return learner.sticks.log_evidence(rng, clusters)


@compiled
def _learn_urn(urn: LearningUrn, rng: Random, clusters: Clusters) -> None:
    _learn(urn.learner, rng, clusters)


@compiled
def _learn_sticks(sticks: LearningSticks, rng: Random, clusters: Clusters) -> None:
    _learn(sticks.learner, rng, clusters)


def learning_form(
    slots: int, indexed: bool, learned: Collection[str]
) -> LearningUrn | LearningSticks:
    """Return the compiled form of a Dirichlet or Pitman-Yor process that learns hyperparameters.

    `learned` has their names. If `indexed`, the form holds sticks.
    """
    native: LearningUrn | LearningSticks
    if indexed:
        native = LearningSticks(slots)
        native.learner = _StickLearner(sticks=native, log_fit=_fit_of_sticks)
        native.set(learn=_learn_sticks)
    else:
        native = LearningUrn(slots)
        native.learner = _UrnLearner(urn=native, log_fit=_fit_of_urn)
        native.set(learn=_learn_urn)
    native.learns = True
    native.learner.learns_concentration = "concentration" in learned
    native.learner.learns_discount = "discount" in learned
    native.learner.slicer = Slicer()
    return native
