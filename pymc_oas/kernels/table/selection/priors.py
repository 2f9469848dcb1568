"""The priors of the other hyperparameters, given which parts are relevant.

On the relevant numbers, the clusters' base is that of a table with those columns alone.

The idle numbers take their law from one normal-inverse-Wishart prior on all columns, by
conditioning on the relevant ones. So the laws under different subsets agree with each other.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from pymc_oas._types import Array, Values
from pymc_oas.inputs.hyperpriors import LogNormalAbove, NumericHyperprior
from pymc_oas.kernels.normal.hyperpriors import TYPICAL_SHARE, WishartScale, degrees_of_freedom
from pymc_oas.kernels.normal.wishart_learning import AT_THE_FLOOR
from pymc_oas.kernels.table.selection.fees import IDLE_COUNT, IDLE_ROWS
from pymc_oas.kernels.table.selection.subsets import RELEVANT

LEAST_CHANCE = 1e-25  # of an idle category's label, so that its logarithm is finite


def relevant_numbers(values: Values) -> Array:
    """Return whether each numeric part is relevant."""
    return np.asarray(values[RELEVANT][: len(values["mu0"])] > 0)


def _placed(block: Array, rows: Array, columns: Array) -> Array:
    """Return a matrix of zeros with a block in the rows and the columns of two masks."""
    whole = np.zeros((len(rows), len(columns)))
    whole[np.ix_(rows, columns)] = block
    return whole


@dataclass(frozen=True)
class Degrees(NumericHyperprior):
    """The prior of `degrees_of_freedom`, for as many columns as are relevant."""

    spread: float

    @property
    def needs(self) -> tuple[str, ...]:
        return RELEVANT, "mu0"

    def _log_normal(self, values: Values) -> LogNormalAbove:
        return degrees_of_freedom(relevant_numbers(values).sum(), self.spread)

    def typical(self, values: Values) -> float:
        law = self._log_normal(values)
        return law.least + law.median

    def draw(self, values: Values, rng: np.random.Generator) -> Array | float:
        return self._log_normal(values).draw({}, rng)

    def log_density(self, value: Array, values: Values) -> float:
        law = self._log_normal(values)
        return float(stats.lognorm.logpdf(value, law.spread, law.least, law.median))


class RelevantScale(NumericHyperprior):
    """`WishartScale` in the relevant rows and columns of psi0, which is 0 elsewhere."""

    @property
    def needs(self) -> tuple[str, ...]:
        return RELEVANT, "mu0", *WishartScale().needs

    def _of_relevant(self, values: Values) -> tuple[Array, WishartScale, Values]:
        """Return which numbers are relevant, the prior of their scale, and the values it needs."""
        used = relevant_numbers(values)
        own = {key: values[key][used] for key in ("variance", "floor")}
        return used, WishartScale(shape=(used.sum(), used.sum())), {**values, **own}

    def typical(self, values: Values) -> Array:
        used, law, own = self._of_relevant(values)
        return _placed(law.start(own), used, used)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        used, law, own = self._of_relevant(values)
        return _placed(law.draw(own, rng), used, used)

    def log_density(self, value: Array, values: Values) -> float:
        used, _, own = self._of_relevant(values)
        d = used.sum()
        nu0 = own["nu0"]
        rho = own["psi0_df"]
        scale = value[np.ix_(used, used)] / nu0
        pivots = np.diag(np.linalg.cholesky(scale)) ** 2
        if np.any(pivots < own["floor"] * AT_THE_FLOOR):
            return -np.inf

        # This is `WishartScale.logp` for arrays, with a term for each column.
        typical = TYPICAL_SHARE * own["variance"]
        columns = np.arange(d)
        each = (rho - d - 1) / 2 * np.log(pivots) + rho / 2 * np.log(rho / 2) + np.log(typical)
        each += special.gammaln(1 + rho / 2) - special.gammaln((rho - columns) / 2)
        each -= (1 + rho / 2) * np.log(typical + rho * np.diag(scale) / 2)
        log_below_floor = (columns - rho) / 2 * np.log1p(2 * typical / (rho * own["floor"]))
        each -= np.log(-np.expm1(log_below_floor))
        constant = d * (d - 1) / 4 * np.log(np.pi)
        log_jacobian = d * (d + 1) / 2 * np.log(nu0)  # of dividing the matrix by nu0
        return float(each.sum() - constant - log_jacobian)


class _Conditioned:
    """The prior's scale, parted into the relevant columns and the idle ones given those."""

    def __init__(self, values: Values) -> None:
        self.used = relevant_numbers(values)
        self.idle = ~self.used
        scale = values["idle_scale"]
        self.of_used = scale[np.ix_(self.used, self.used)]
        across = scale[np.ix_(self.used, self.idle)]
        self.slopes = np.linalg.solve(self.of_used, across)
        self.left = scale[np.ix_(self.idle, self.idle)] - across.T @ self.slopes
        self.degrees = IDLE_ROWS + len(scale)

    def of_idle(self, matrix: Array) -> Array:
        """Return the idle rows and columns."""
        return np.asarray(matrix[np.ix_(self.idle, self.idle)])

    def with_identity(self, slopes: Array) -> Array:
        """Return `idle_slopes`, in which each relevant column also moves itself."""
        return np.asarray(_placed(slopes, self.used, self.idle) + np.diag(self.used))


def log_normal(offsets: Array, covariance: Array) -> float:
    """Return the log density of independent rows with a mean of 0."""
    factor = np.linalg.cholesky(covariance)
    white = np.linalg.solve(factor, offsets.T)
    return float(stats.norm.logpdf(white).sum() - len(offsets) * np.log(np.diag(factor)).sum())


class IdleCovariance(NumericHyperprior):
    """The covariance of the idle numbers about their regression. It is 0 for the relevant ones."""

    @property
    def needs(self) -> tuple[str, ...]:
        return RELEVANT, "mu0", "idle_scale"

    def typical(self, values: Values) -> Array:
        parts = _Conditioned(values)
        return _placed(parts.left / IDLE_ROWS, parts.idle, parts.idle)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        parts = _Conditioned(values)
        if not parts.idle.any():
            return np.zeros(self.shape)
        drawn = stats.invwishart.rvs(parts.degrees, parts.left, random_state=rng)
        return _placed(drawn, parts.idle, parts.idle)

    def log_density(self, value: Array, values: Values) -> float:
        parts = _Conditioned(values)
        if not parts.idle.any():
            return 0.0
        return float(stats.invwishart.logpdf(parts.of_idle(value), parts.degrees, parts.left))


class IdleSlopes(NumericHyperprior):
    """How far each relevant number, by row, moves each number, by column."""

    @property
    def needs(self) -> tuple[str, ...]:
        return RELEVANT, "mu0", "idle_scale", "idle_cov"

    def typical(self, values: Values) -> Array:
        parts = _Conditioned(values)
        return parts.with_identity(parts.slopes)

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        parts = _Conditioned(values)
        root = np.linalg.cholesky(parts.of_idle(values["idle_cov"]))
        noise = rng.standard_normal(parts.slopes.shape) @ root.T
        offsets = np.linalg.solve(np.linalg.cholesky(parts.of_used).T, noise)
        return parts.with_identity(parts.slopes + offsets)

    def log_density(self, value: Array, values: Values) -> float:
        parts = _Conditioned(values)
        factor = np.linalg.cholesky(parts.of_used)
        noise = factor.T @ (value[np.ix_(parts.used, parts.idle)] - parts.slopes)
        log_jacobian = parts.idle.sum() * np.log(np.diag(factor)).sum()
        return float(log_normal(noise, parts.of_idle(values["idle_cov"])) + log_jacobian)


class IdleMean(NumericHyperprior):
    """Each number's mean, where the relevant ones are at their `mu0`."""

    @property
    def needs(self) -> tuple[str, ...]:
        return RELEVANT, "mu0", "idle_cov"

    def typical(self, values: Values) -> Array:
        return np.asarray(values["mu0"])

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        idle = ~relevant_numbers(values)
        root = np.linalg.cholesky(values["idle_cov"][np.ix_(idle, idle)] / IDLE_ROWS)
        mean = np.array(values["mu0"])
        mean[idle] += root @ rng.standard_normal(idle.sum())
        return mean

    def log_density(self, value: Array, values: Values) -> float:
        idle = ~relevant_numbers(values)
        covariance = values["idle_cov"][np.ix_(idle, idle)] / IDLE_ROWS
        return log_normal((value - values["mu0"])[None, idle], covariance)


@dataclass(frozen=True)
class IdleChances(NumericHyperprior):
    """The chances of each idle category's labels. They are 0 for a relevant one."""

    frequencies: tuple[float, ...]
    sizes: tuple[int, ...]  # of each category. They are the last parts

    @property
    def needs(self) -> tuple[str, ...]:
        return (RELEVANT,)

    def _idle(self, values: Values) -> list[tuple[slice, Array]]:
        """Return the levels of each idle category, and their counts in its Dirichlet prior."""
        found = []
        ends = np.cumsum(self.sizes)
        relevant = values[RELEVANT][-len(self.sizes) :]
        for size, end, is_relevant in zip(self.sizes, ends, relevant, strict=True):
            if not is_relevant:
                levels = slice(end - size, end)
                found.append((levels, IDLE_COUNT * size * np.array(self.frequencies[levels])))
        return found

    def typical(self, values: Values) -> Array:
        chances = np.zeros(self.shape)
        for levels, counts in self._idle(values):
            chances[levels] = counts / counts.sum()
        return chances

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        chances = np.zeros(self.shape)
        for levels, counts in self._idle(values):
            chances[levels] = np.maximum(rng.dirichlet(counts), LEAST_CHANCE)
        return chances

    def log_density(self, value: Array, values: Values) -> float:
        each = (log_dirichlet(value[levels], counts) for levels, counts in self._idle(values))
        return float(sum(each))


def log_dirichlet(chances: Array, counts: Array) -> Array:
    """Return the log density of each row of chances."""
    constant = special.gammaln(counts.sum()) - special.gammaln(counts).sum()
    return np.asarray(constant + np.log(chances) @ (counts - 1))
