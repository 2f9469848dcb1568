"""Priors on m, the number of components."""

import math
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Parameter, Tensor, Values
from pymc_oas.engine.numerics.draws import Random, failures, log_beta, uniform
from pymc_oas.engine.numerics.special import INF, log_rising
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Struct
from pymc_oas.graph import special
from pymc_oas.graph.template import Template, with_checks_by_row
from pymc_oas.graph.values import interpret, is_draw, random_inputs
from pymc_oas.inputs.parameters import FRACTION, Family, describe, whole_number

# Gnedin's m can pass any float. This value stands for all beyond, which no sample can tell apart.
LARGEST_COUNT = 1e100

# Any other law of m is held as a table, which grows until the rest of it cannot matter.
_SHORTEST_TABLE = 64
_LONGEST_TABLE = 2**22
_TABLE_GROWTH = 4
_MISSING_MASS = 1e-6  # the most that a table may leave out
_LOG_FALL = 80  # by which its last entry must lie below the best m that has room for all slots
_LOG_NEGLIGIBLE = -45  # at the longest, a last entry below this will do


class CountLaw(Struct):
    """The compiled form of a prior on m: Gnedin's law if `lam` is positive, else a table."""

    lam: float
    largest: float  # the largest m that has any mass
    log_pmf: Floats  # entry m is log P(M = m)
    log_survival: Floats  # entry m is log P(M > m)


@compiled
def log_survival(law: CountLaw, m: float) -> float:
    """Return log P(M > m)."""
    if law.lam > 0:
        return -log_rising(m + 1 - law.lam, law.lam) - math.lgamma(1 - law.lam)
    return law.log_survival[int(m)] if m < law.largest else -INF


@compiled
def log_pmf(law: CountLaw, m: float) -> float:
    """Return log P(M = m)."""
    if law.lam > 0:
        # Given M >= m, it is m with probability lam / m. The largest takes all that is left.
        log_hazard = math.log(law.lam / m) if m < law.largest else 0.0
        return log_survival(law, m - 1) + log_hazard
    return law.log_pmf[int(m)] if m <= law.largest else -INF


@compiled
def draw_above(law: CountLaw, rng: Random, floor: float) -> float:
    """Draw M given M > floor."""
    if law.lam > 0:  # a geometric law, mixed over a beta
        log_failure = log_beta(rng, law.lam, 1 - law.lam + floor)[1]
        return min(floor + 1 + failures(rng, log_failure), law.largest)
    level = log_survival(law, floor) + math.log(uniform(rng))
    m = floor + 1
    while log_survival(law, m) > level:
        m += 1
    return m


class Count(Family):
    """Base of the priors on m.

    Methods take the hyperparameters as `values`, and the most clusters there can be as `slots`.
    """

    is_random: ClassVar[bool] = True
    dtype: ClassVar[str] = "int64"  # of m in the model

    def _law(self, values: Values, slots: int) -> CountLaw:
        """Return the compiled form."""
        raise NotImplementedError

    def logp(self, m: Tensor, values: Values) -> Tensor:
        """Return the symbolic log probability of m."""
        raise NotImplementedError

    def largest(self, values: Values, slots: int) -> float:
        """Return the largest value that m can take."""
        return self._law(values, slots).largest

    def start(self, values: Values, slots: int, k: int) -> float:
        """Return the least possible m above k, or the largest m if there is none."""
        law = self._law(values, slots)
        if law.lam > 0:
            return k + 1
        possible = np.flatnonzero(law.log_pmf[k + 1 :] > -INF)
        if len(possible) == 0:
            return law.largest
        return k + 1.0 + int(possible[0])

    def mend(self, values: Values, slots: int, k: int, m: Any) -> float:
        """Return this m if it is possible with k clusters, and else one that is.

        `m` may be any entry of a starting point, or None if it is not random.
        """
        law = self._law(values, slots)
        is_in_range = k <= m <= law.largest and m == np.floor(m)
        if is_in_range and (law.lam > 0 or law.log_pmf[int(m)] > -INF):
            return float(m)
        return self.start(values, slots, k)


class FixedCount(Count):
    """A known m, which may be infinite."""

    is_random = False

    def __init__(self, m: float) -> None:
        super().__init__(m=m)
        self.m = m

    def largest(self, values: Values, slots: int) -> float:
        return self.m

    def mend(self, values: Values, slots: int, k: int, m: Any) -> float:
        return self.m


class Gnedin(Count):
    """Gnedin's heavy-tailed prior on the number of components.

    P(m) = lam (1 - lam) (2 - lam) ... (m - 1 - lam) / m!, for m = 1, 2, ... It has no mean. Pass it
    as the `m` of `MixtureOfFiniteMixtures` or of `StickBreaking`.

    Parameters
    ----------
    lam : float or PyMC variable
        The probability that m = 1, strictly between 0 and 1. Smaller values give more components.

    Notes
    -----
    The trace holds m as a float, in which 1e100 stands for all larger values.

    References
    ----------
    Gnedin (2010). A species sampling model with finitely many types.

    Examples
    --------
    With `lam=0.5`, the rows form one cluster about half of the time, a priori.

    >>> prior = oas.MixtureOfFiniteMixtures(oas.Gnedin(0.5))
    >>> law = oas.prior_n_clusters(prior, n=82, random_seed=1)
    >>> round(float(law.sel(n_clusters=1)), 1)
    0.5
    """

    ranges: ClassVar = {"lam": FRACTION}
    dtype = "float64"  # m can pass 2**63

    def __init__(self, lam: Parameter) -> None:
        super().__init__(lam=lam)
        self._accept("lam", lam)

    def _law(self, values: Values, slots: int) -> CountLaw:
        self.check(values)
        return CountLaw(lam=values["lam"], largest=LARGEST_COUNT)

    def logp(self, m: Tensor, values: Values) -> Tensor:
        lam = values["lam"]
        log_at_least = -special.log_rising(m - lam, lam) - pt.gammaln(1 - lam)
        log_hazard = pt.switch(m < np.float64(LARGEST_COUNT), pt.log(lam / m), 0)
        return self._within_range(log_at_least + log_hazard, values)


def _check_distribution(dist: Tensor) -> None:
    """Refuse a tensor that is not an unnamed, scalar and discrete distribution."""
    if dist.name is not None:
        raise TypeError(
            f"`m` is the model variable {dist.name!r}. Pass an unnamed distribution, such as "
            "pm.Poisson.dist(3): the mixture adds m to the model itself."
        )
    if not (is_draw(dist) and dist.dtype.startswith(("int", "uint")) and dist.ndim == 0):
        raise TypeError(
            f"`m` must be a scalar discrete distribution, not {describe(dist)}. "
            "Pass one such as pm.Poisson.dist(3), or oas.Gnedin(0.1)."
        )


def _logp_given_positive(dist: Tensor, m: Tensor) -> Tensor:
    """Return the log probability of each m under a distribution, given that it is at least 1."""
    try:
        log_excluded = pm.logcdf(dist, 0)
    except NotImplementedError:
        log_excluded = pm.logp(dist, 0)
    return pm.logp(dist, m, warn_rvs=False) - pt.log1mexp(log_excluded)


class DistributionCount(Count):
    """A discrete PyMC distribution, conditioned on m >= 1."""

    def __init__(self, dist: Tensor) -> None:
        super().__init__(m=dist)
        _check_distribution(dist)
        m = pt.lvector()
        template = Template({"dist": dist}, {"m": m}, "count_")
        logp = _logp_given_positive(template.outputs["dist"], m)
        if random_inputs([logp]):
            raise TypeError("`m` has an unnamed `.dist()` as a parameter. Use a model variable.")
        template.outputs = {"logp": with_checks_by_row(logp, [])}
        self._template = template
        self.parameters = dict(template.outer)
        self._function = interpret(list(template.inputs.values()), template.outputs["logp"])
        if not self.parameters:
            self._law({}, 1)  # to refuse an unusable law now

    def logp(self, m: Tensor, values: Values) -> Tensor:
        logp = self._template("logp", {**values, "m": m[None]})[0]
        return pt.switch(m >= 1, logp, -np.inf)

    def _table(self, values: Values, slots: int) -> Floats:
        """Return log P(m) from m = 1, as far as any of it can matter with this many clusters."""
        arguments = [values.get(name) for name in self.parameters]
        size = max(_SHORTEST_TABLE, 2 * slots)
        while True:
            with np.errstate(all="ignore"):
                table = self._function(np.arange(1, size + 1), *arguments)
            table = np.nan_to_num(table.astype(float), nan=-INF, neginf=-INF, posinf=-INF)
            is_complete = np.exp(table).sum() > 1 - _MISSING_MASS
            if is_complete and table[-1] <= table[slots - 1 :].max() - _LOG_FALL:
                return table
            if size >= _LONGEST_TABLE:
                if is_complete and table[-1] < _LOG_NEGLIGIBLE:
                    return table
                raise ValueError(
                    f"`m` must put its mass between 1 and {_LONGEST_TABLE:,}, and this one does "
                    "not. Check its parameters. For a heavy tail, use oas.Gnedin."
                )
            size *= _TABLE_GROWTH

    def _law(self, values: Values, slots: int) -> CountLaw:
        table = np.append(-INF, self._table(values, slots))  # so that entry m is for m
        largest = int(np.flatnonzero(table > -INF)[-1])
        table = table[: largest + 1]
        from_largest_down = table[1:][::-1]
        survival = np.logaddexp.accumulate(from_largest_down)[::-1].copy()
        return CountLaw(largest=largest, log_pmf=table, log_survival=survival)


def as_count(m: object) -> Count:
    """Return the prior on m that the user's argument stands for. None means an infinite m."""
    if isinstance(m, Count):
        return m
    if isinstance(m, Variable):
        return DistributionCount(m)
    if m is None or (isinstance(m, float) and m == np.inf):
        return FixedCount(np.inf)
    return FixedCount(whole_number("m", m))
