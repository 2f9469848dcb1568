"""Learning the concentration and the discount, with the weights integrated out.

The concentration is Exponential(1), and twice the discount is Beta(1, 4). Near a discount of 1/2
and beyond, a slice reaches millions of sticks, and the methods that need sticks would fail.
"""

import math
from collections.abc import Callable, Collection
from typing import Any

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

_CONCENTRATION, _DISCOUNT = range(2)


class Concentration(Hyperprior):
    """Exponential(1)."""

    def draw(self, values: Values, rng: np.random.Generator) -> float:
        return rng.exponential()

    def start(self, values: Values) -> float:
        return 1.0

    def logp(self, value: Tensor, values: Values) -> Tensor:
        return where_positive(value, lambda x: -x)


class Discount(Hyperprior):
    """Half a Beta(1, 4) variate."""

    def draw(self, values: Values, rng: np.random.Generator) -> float:
        return rng.beta(1, 4) / 2

    def start(self, values: Values) -> float:
        return 0.1

    def logp(self, value: Tensor, values: Values) -> Tensor:
        return pt.switch(
            value < 0, -np.inf, math.log(8) + 3 * where_positive(1 - 2 * value, pt.log)
        )


class Learner(Struct):
    """What the compiled forms with and without sticks share."""

    concentration: float
    discount: float
    learns_concentration: bool
    learns_discount: bool
    slicer: Slicer
    # Set the prior to the values above, and return the log probability of the clusters.
    log_fit: Callable[[Random, Clusters], float]


@compiled
def _target(learner: Learner, rng: Random, clusters: Clusters, which: int, x: float) -> float:
    if which == _CONCENTRATION:
        learner.concentration = math.exp(x)
        return learner.log_fit(rng, clusters) + x - learner.concentration
    if not max(0.0, -learner.concentration) < x < 0.5:
        return -INF
    learner.discount = x
    return learner.log_fit(rng, clusters) + 3 * math.log(0.5 - x)


@compiled
def _learn(learner: Learner, rng: Random, clusters: Clusters) -> None:
    for which in range(2):
        if learner.learns_discount if which else learner.learns_concentration:
            x, width = (learner.discount, 0.5) if which else (math.log(learner.concentration), 4.0)
            begin(learner.slicer, rng, x, width, _target(learner, rng, clusters, which, x))
            while rejects(
                learner.slicer, rng, _target(learner, rng, clusters, which, learner.slicer.x)
            ):
                pass


class _UrnLearner(Learner):
    urn: Urn


class _StickLearner(Learner):
    sticks: BetaSticks


class LearningUrn(Urn):
    """An urn that learns."""

    learner: Learner


class LearningSticks(BetaSticks):
    """Sticks that learn."""

    learner: Learner


@vectorised
def _fit_of_urn(learner: _UrnLearner, rng: Random, clusters: Clusters) -> float:
    urn = learner.urn
    if urn.discount != learner.discount:
        fill(urn.log_sizes[: urn.n + 1], math.nan)
    urn.concentration = learner.concentration
    urn.discount = learner.discount
    fill(urn.log_v, math.nan)
    return urn.log_evidence(rng, clusters) - log_rising(urn.concentration + 1, urn.n - 1)


@compiled
def _fit_of_sticks(learner: _StickLearner, rng: Random, clusters: Clusters) -> float:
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


def learning_form(slots: int, indexed: bool, learned: Collection[str]) -> Any:
    """The compiled form of a Dirichlet or Pitman-Yor process that learns these."""
    native: Any = LearningSticks(slots) if indexed else LearningUrn(slots)
    if indexed:
        native.set(
            learn=_learn_sticks, learner=_StickLearner(sticks=native, log_fit=_fit_of_sticks)
        )
    else:
        native.set(learn=_learn_urn, learner=_UrnLearner(urn=native, log_fit=_fit_of_urn))
    native.learns, native.learner.slicer = True, Slicer()
    native.learner.set(**{f"learns_{name}": True for name in learned})
    return native
