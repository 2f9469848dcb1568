"""The geometric process."""

from typing import ClassVar

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.interfaces import Clusters
from pymc_oas.engine.numerics.draws import Random, log_beta
from pymc_oas.engine.numerics.special import log_beta_moment
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.sticks import append_stick, read_weights
from pymc_oas.graph.special import log_beta_densities
from pymc_oas.inputs.parameters import POSITIVE
from pymc_oas.priors.indexed import IndexedPrior, StickStore


class _OneStick(StickStore):
    """Sticks that all equal one Beta(a, b) variate."""

    a: float
    b: float


@compiled
def _exponents(clusters: Clusters) -> tuple[float, float]:
    """Return the powers of v and of 1 - v in the product of all rows' weights."""
    rows = 0.0
    skipped = 0.0
    for j in range(clusters.k):
        rows += clusters.counts[j]
        skipped += clusters.counts[j] * clusters.index[j]
    return rows, skipped


@compiled
def _draw_weights(sticks: _OneStick, rng: Random, clusters: Clusters) -> None:
    """Draw the occupied weights and the leftover mass, given the partition."""
    rows, skipped = _exponents(clusters)
    log_v, log_rest = log_beta(rng, sticks.a + rows, sticks.b + skipped)
    sticks.size = 0
    append_stick(sticks, log_v, log_rest)
    read_weights(sticks, clusters)


@compiled
def _log_evidence(sticks: _OneStick, rng: Random, clusters: Clusters) -> float:
    """Return the log prior probability of the partition and any indexes, up to a constant."""
    rows, skipped = _exponents(clusters)
    return log_beta_moment(sticks.a, sticks.b, rows, skipped)


class GeometricProcess(IndexedPrior[_OneStick]):
    """Weights v, v (1 - v), v (1 - v)^2, ... for one v ~ Beta(a, b).

    Parameters
    ----------
    a, b : float or PyMC variable, default 1
        The positive shapes of v's beta distribution. A smaller `a` or a larger `b` gives a smaller
        v, and so more clusters.

    References
    ----------
    Fuentes-Garcia, Mena and Walker (2010). A new Bayesian nonparametric mixture model.

    Examples
    --------
    The likeliest number of clusters is larger where v is small.

    >>> large_v = oas.prior_n_clusters(oas.GeometricProcess(10, 2), n=82, random_seed=1)
    >>> small_v = oas.prior_n_clusters(oas.GeometricProcess(2, 10), n=82, random_seed=1)
    >>> bool(small_v.idxmax() > large_v.idxmax())
    True
    """

    ranges: ClassVar = {"a": POSITIVE, "b": POSITIVE}
    summary_names = ("log_v", "log_1mv")

    def __init__(self, a: Parameter = 1.0, b: Parameter = 1.0) -> None:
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
        log_v, log_rest = summary[0], summary[1]
        return log_beta_densities(1, log_v, log_rest, values["a"], values["b"])
