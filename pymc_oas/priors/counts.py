"""Priors on m, the number of components."""

import math
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas._types import Tensor, Values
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
_LONGEST_TABLE = 2**22


class CountLaw(Struct):
    """The compiled form: Gnedin's law if `lam` is positive, else a table."""

    lam: float
    largest: float
    log_pmf: Floats  # entry m
    log_survival: Floats  # entry m is log P(M > m)


@compiled
def log_survival(law: CountLaw, m: float) -> float:
    """log P(M > m)."""
    if law.lam > 0:
        return -log_rising(m + 1 - law.lam, law.lam) - math.lgamma(1 - law.lam)
    return law.log_survival[int(m)] if m < law.largest else -INF


@compiled
def log_pmf(law: CountLaw, m: float) -> float:
    """log P(M = m)."""
    if law.lam > 0:
        return log_survival(law, m - 1) + (math.log(law.lam / m) if m < law.largest else 0.0)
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
    """Base of the priors on m."""

    is_random: ClassVar[bool] = True
    dtype: ClassVar[str] = "int64"

    def _law(self, values: Values, slots: int) -> CountLaw:
        raise NotImplementedError

    def logp(self, m: Tensor, values: Values) -> Tensor:
        raise NotImplementedError

    def largest(self, values: Values, slots: int) -> float:
        return self._law(values, slots).largest

    def start(self, values: Values, slots: int, k: int) -> float:
        """A value of m that has positive probability with k clusters, and room for more."""
        law = self._law(values, slots)
        if law.lam > 0:
            return k + 1
        return min(k + 1.0 + int(np.argmax(np.append(law.log_pmf[k + 1 :], 0) > -INF)), law.largest)

    def mend(self, values: Values, slots: int, k: int, m: Any) -> float:
        """This m if it is possible with k clusters, else one that is."""
        law = self._law(values, slots)
        possible = k <= m <= law.largest and m == np.floor(m)
        if possible and (law.lam > 0 or law.log_pmf[int(m)] > -INF):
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

    P(m) = lam (1 - lam) (2 - lam) ... (m - 1 - lam) / m!, for m = 1, 2, ... It has no mean.

    Parameters
    ----------
    lam : float or PyMC variable
        The probability that m = 1, strictly between 0 and 1.

    References
    ----------
    Gnedin (2010). A species sampling model with finitely many types.
    """

    ranges: ClassVar = {"lam": FRACTION}
    dtype = "float64"  # m can pass 2**63

    def __init__(self, lam: Any) -> None:
        super().__init__(lam=lam)
        self._accept("lam", lam)

    def _law(self, values: Values, slots: int) -> CountLaw:
        self.check(values)
        return CountLaw(lam=values["lam"], largest=LARGEST_COUNT)

    def logp(self, m: Tensor, values: Values) -> Tensor:
        lam = values["lam"]
        logp = -special.log_rising(m - lam, lam) - pt.gammaln(1 - lam)
        return self._within_range(
            logp + pt.switch(m < np.float64(LARGEST_COUNT), pt.log(lam / m), 0), values
        )


class DistributionCount(Count):
    """A discrete PyMC distribution, conditioned on m >= 1."""

    def __init__(self, dist: Any) -> None:
        super().__init__(m=dist)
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
        m = pt.lvector()
        self._template = Template({"dist": dist}, {"m": m}, "count_")
        dist = self._template.outputs["dist"]
        try:
            log_excluded = pm.logcdf(dist, 0)
        except NotImplementedError:
            log_excluded = pm.logp(dist, 0)
        logp = pm.logp(dist, m, warn_rvs=False) - pt.log1mexp(log_excluded)
        if random_inputs([logp]):
            raise TypeError("`m` has an unnamed `.dist()` as a parameter. Use a model variable.")
        self._template.outputs = {"logp": with_checks_by_row(logp, [])}
        self.parameters = dict(self._template.outer)
        self._function = interpret(
            list(self._template.inputs.values()), self._template.outputs["logp"]
        )
        if not self.parameters:
            self._law({}, 1)

    def logp(self, m: Tensor, values: Values) -> Tensor:
        logp = self._template("logp", {**values, "m": m[None]})[0]
        return pt.switch(m >= 1, logp, -np.inf)

    def _table(self, values: Values, slots: int) -> Floats:
        """log P(m) from m = 1, as far as any of it can matter with this many clusters."""
        size = max(64, 2 * slots)
        while True:
            with np.errstate(all="ignore"):
                table = self._function(np.arange(1, size + 1), *map(values.get, self.parameters))
            table = np.nan_to_num(table.astype(float), nan=-INF, neginf=-INF, posinf=-INF)
            complete = np.exp(table).sum() > 1 - 1e-6
            if complete and table[-1] <= table[slots - 1 :].max() - 80:
                return table
            if size >= _LONGEST_TABLE:
                if complete and table[-1] < -45:
                    return table
                raise ValueError(
                    f"`m` must put its mass between 1 and {_LONGEST_TABLE:,}, and this one does "
                    "not. Check its parameters. For a heavy tail, use oas.Gnedin."
                )
            size *= 4

    def _law(self, values: Values, slots: int) -> CountLaw:
        table = np.append(-INF, self._table(values, slots))
        table = table[: np.flatnonzero(table > -INF)[-1] + 1]
        survival = np.logaddexp.accumulate(table[:0:-1])[::-1].copy()
        return CountLaw(largest=len(table) - 1, log_pmf=table, log_survival=survival)


def as_count(m: Any) -> Count:
    """Read the argument `m`."""
    if isinstance(m, Count):
        return m
    if isinstance(m, Variable):
        return DistributionCount(m)
    if m is None or (isinstance(m, float) and m == np.inf):
        return FixedCount(np.inf)
    return FixedCount(whole_number("m", m))
