"""The geometric process."""

from typing import Any, ClassVar

from pymc_oas._types import Tensor, Values
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random, log_beta
from pymc_oas.engine.numerics.special import log_beta_moment
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.sticks import append_stick, read_weights
from pymc_oas.graph.special import log_beta_densities
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.priors.indexed import IndexedPrior, StickStore


class _OneStick(StickStore):
    a: float
    b: float


@compiled
def _exponents(clusters: Clusters) -> tuple[float, float]:
    """The powers of v and of 1 - v in the product of all rows' weights."""
    rows = 0.0
    skipped = 0.0
    for j in range(clusters.k):
        rows += clusters.counts[j]
        skipped += clusters.counts[j] * clusters.index[j]
    return rows, skipped


@compiled
def _draw_weights(sticks: _OneStick, rng: Random, clusters: Clusters) -> None:
    rows, skipped = _exponents(clusters)
    log_v, log_rest = log_beta(rng, sticks.a + rows, sticks.b + skipped)
    sticks.size = 0
    append_stick(sticks, log_v, log_rest)
    read_weights(sticks, clusters)


@compiled
def _log_evidence(sticks: _OneStick, rng: Random, clusters: Clusters) -> float:
    rows, skipped = _exponents(clusters)
    return log_beta_moment(sticks.a, sticks.b, rows, skipped)


class GeometricProcess(IndexedPrior[_OneStick]):
    """Weights v, v (1 - v), v (1 - v)^2, ... for one v ~ Beta(a, b).

    Parameters
    ----------
    a, b : float or PyMC variable, default 1
        Positive. A smaller v means more clusters.

    References
    ----------
    Fuentes-Garcia, Mena and Walker (2010). A new Bayesian nonparametric mixture model.
    """

    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    summary_names = ("log_v", "log_1mv")

    def __init__(self, a: Any = 1.0, b: Any = 1.0) -> None:
        super().__init__(a=a, b=b)
        self._accept("a", a)
        self._accept("b", b)

    def build(self, slots: int, indexed: bool) -> _OneStick:
        return _OneStick(slots, equal=True, draw_weights=_draw_weights, log_evidence=_log_evidence)

    def configure(self, native: _OneStick, values: Values, n: int) -> None:
        self.check(values)
        native.set(a=values["a"], b=values["b"])

    def summarise(self, native: _OneStick, clusters: Clusters) -> list[float]:
        return [native.log_v[0], native.log_tail[1]]

    def _log_sticks(self, values: Values, summary: Tensor) -> Tensor:
        return log_beta_densities(1, summary[0], summary[1], values["a"], values["b"])
