"""Normal components with independent columns, and a normal-inverse-gamma base."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, gamma, normal
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, log, rough_log
from pymc_oas.engine.runtime.native import compiled, inline, reordering
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.inputs.data import Array, Table, centre_and_spread, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Values
from pymc_oas.kernels.base import DEFAULT_PRECISION, DEFAULT_SHAPE, DEFAULT_VARIANCE_SHARE, Kernel


class IndependentNormals(interfaces.Kernel):
    """An atom is every column's mu, then every sigma.

    The statistics are the count, then sums and sums of squares of y - mu0. Taken about mu0, the
    posterior scale keeps at least lam0 / (lam0 + n) of the squares, so little is lost to rounding.
    """

    mu0: Floats
    lam0: float
    a0: float
    b0: Floats
    log_normaliser: float
    log_gammas: Floats  # of a0 + count / 2, for small counts; NaN where not yet known

    def __init__(self, columns: int) -> None:
        super().__init__(mu0=np.zeros(columns), b0=np.zeros(columns), log_gammas=np.empty(512))
        self.make_conjugate(columns, atom_size=2 * columns, statistics_size=1 + 2 * columns)
        self.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        self.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        self.set(log_affinity=_log_affinity)

    def configure(self, mu0: Any, lam0: Any, a0: Any, b0: Any) -> None:
        """Set the hyperparameters."""
        self.mu0[:], self.b0[:], self.log_gammas[:] = mu0, b0, np.nan
        per_column = a0 * np.log(self.b0) - math.lgamma(a0) + math.log(lam0) / 2
        self.set(lam0=lam0, a0=a0, log_normaliser=per_column.sum())


@compiled
def _log_likelihood(kernel: IndependentNormals, atom: Floats, block: Matrix, out: Floats) -> None:
    columns = len(block)
    for c in range(columns):
        y, mu, sigma = block[c], atom[c], atom[columns + c]
        scale, constant = math.sqrt(0.5) / sigma, -log(sigma) - HALF_LOG_TWO_PI
        for b in range(len(out)):
            z = (y[b] - mu) * scale
            out[b] = (out[b] if c else 0.0) + (constant - z * z)


@reordering
def _accumulate(
    kernel: IndependentNormals, block: Matrix, labels: Labels, statistics: Matrix
) -> None:
    columns = len(block)
    for c in range(columns):
        y, mu0, one = block[c], kernel.mu0[c], 0.0 if c else 1.0
        if len(statistics) != 2:
            for b in range(len(labels)):
                j, x = np.uint32(labels[b]), y[b] - mu0
                statistics[j, 0] += one
                statistics[j, 1 + c] += x
                statistics[j, 1 + columns + c] += x * x
            continue
        # The two halves of a split, by sums that vectorise.
        count, first, second, first_squares, second_squares = 0.0, 0.0, 0.0, 0.0, 0.0
        for b in range(len(labels)):
            side, x = float(labels[b]), y[b] - mu0
            left, right = (0.0, x) if side else (x, 0.0)
            count, first, second = count + side, first + left, second + right
            first_squares, second_squares = (
                first_squares + left * left,
                second_squares + right * right,
            )
        statistics[0, 0] += one * (len(labels) - count)
        statistics[1, 0] += one * count
        statistics[0, 1 + c] += first
        statistics[1, 1 + c] += second
        statistics[0, 1 + columns + c] += first_squares
        statistics[1, 1 + columns + c] += second_squares


@inline
def _posterior(kernel: IndependentNormals, statistics: Floats, c: int) -> tuple[float, float]:
    """One column's posterior mean of mu, and scale of sigma^2."""
    total, squares = statistics[1 + c], statistics[1 + len(kernel.mu0) + c]
    shift = total / (kernel.lam0 + statistics[0])
    return kernel.mu0[c] + shift, kernel.b0[c] + max(squares - shift * total, 0.0) / 2


@inline
def _log_gamma_at(kernel: IndependentNormals, count: float) -> float:
    known = kernel.log_gammas
    if count >= len(known):
        return math.lgamma(kernel.a0 + count / 2)
    if math.isnan(known[int(count)]):
        known[int(count)] = math.lgamma(kernel.a0 + count / 2)
    return known[int(count)]


@compiled
def _draw_atom(kernel: IndependentNormals, rng: Random, statistics: Floats, atom: Floats) -> None:
    columns, count = len(kernel.mu0), statistics[0]
    for c in range(columns):
        mean, scale = _posterior(kernel, statistics, c)
        sigma = math.sqrt(scale) / math.sqrt(gamma(rng, kernel.a0 + count / 2))
        atom[c] = mean + sigma / math.sqrt(kernel.lam0 + count) * normal(rng)
        atom[columns + c] = sigma


@compiled
def _log_marginal(kernel: IndependentNormals, statistics: Floats) -> float:
    columns, count = len(kernel.mu0), statistics[0]
    total = columns * (_log_gamma_at(kernel, count) - log(kernel.lam0 + count) / 2)
    for c in range(columns):
        total -= (kernel.a0 + count / 2) * log(_posterior(kernel, statistics, c)[1])
    return total + kernel.log_normaliser


@compiled
def _log_predictive(
    kernel: IndependentNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """A Student t in each column."""
    count = statistics[0]
    lam, power = kernel.lam0 + count, kernel.a0 + count / 2 + 0.5
    log_ratio = _log_gamma_at(kernel, count + 1) - _log_gamma_at(kernel, count)
    for c in range(len(block)):
        mean, scale = _posterior(kernel, statistics, c)
        y, tightness = block[c], lam / (2 * scale * (lam + 1))
        constant = log_ratio + log(tightness / math.pi) / 2
        for b in range(len(out)):
            term = constant - power * log(1 + tightness * (y[b] - mean) * (y[b] - mean))
            out[b] = (out[b] if c else 0.0) + term


@compiled
def _log_affinity(
    kernel: IndependentNormals, statistics: Floats, block: Matrix, out: Floats
) -> None:
    """`_log_predictive`, with rough logarithms and Gamma(a + 1/2) / Gamma(a) ~ sqrt(a - 1/4)."""
    lam, power = kernel.lam0 + statistics[0], kernel.a0 + statistics[0] / 2 + 0.5
    for c in range(len(block)):
        mean, scale = _posterior(kernel, statistics, c)
        y, tightness = block[c], lam / (2 * scale * (lam + 1))
        constant = rough_log(tightness * (power - 0.75)) / 2
        for b in range(len(out)):
            term = constant - power * rough_log(1 + tightness * (y[b] - mean) * (y[b] - mean))
            out[b] = (out[b] if c else 0.0) + term


def normal_logp(value: Any, mu: Any, sigma: Any) -> Any:
    """The symbolic normal log density."""
    return -0.5 * ((value - mu) / sigma) ** 2 - pt.log(sigma) - HALF_LOG_TWO_PI


def scale_logp(sigma: Any, a0: Any, b0: Any) -> Any:
    """The symbolic log density of sigma, when sigma^2 is inverse gamma."""
    logp = a0 * pt.log(b0) - pt.gammaln(a0) - (2 * a0 + 1) * pt.log(sigma) - b0 / sigma**2
    return logp + math.log(2)


def scaled_defaults(rows: Array) -> dict[str, Array]:
    """The hyperparameters of the normal families that follow the data's units."""
    centre, spread = centre_and_spread(rows)
    if np.any(spread < 1e-140):
        raise ValueError("`observed` varies by less than 1e-140, too little to square. Rescale it.")
    variance = DEFAULT_VARIANCE_SHARE * spread**2
    return {"mu0": centre, "psi0": variance, "b0": variance / 2}


class NormalKernel(Kernel):
    """Normal components, with the conjugate normal-inverse-gamma base.

    sigma^2 ~ InverseGamma(a0, b0) and mu ~ Normal(mu0, sigma / sqrt(lam0)). The atoms are ``mu``
    and ``sigma``. Each hyperparameter is a number or a PyMC variable.

    Parameters
    ----------
    mu0 : optional
        By default the mean of the data.
    lam0 : optional
        How many rows mu0 is worth. By default 0.05.
    a0 : optional
        By default 1.5.
    b0 : optional
        By default 0.05 times the variance of the data.
    """

    _ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "a0": POSITIVE, "b0": POSITIVE}
    _atom_dims = {"mu": (), "sigma": ()}

    def __init__(self, mu0: Any = None, lam0: Any = None, a0: Any = None, b0: Any = None) -> None:
        super().__init__(mu0=mu0, lam0=lam0, a0=a0, b0=b0)
        for name, value in self._arguments.items():
            if value is not None:
                self._accept(name, value)

    def _read(self, argument: str, data: Any) -> Table:
        remedy = "For several columns, use MvNormalKernel."
        return read_numbers(argument, data).as_vector(argument, remedy)

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(0)
        self._parameters = {"lam0": DEFAULT_PRECISION, "a0": DEFAULT_SHAPE} | self._parameters
        self._use_defaults(table, scaled_defaults, "mu0", "b0")

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        logp = normal_logp(atoms["mu"], values["mu0"], atoms["sigma"] / pt.sqrt(values["lam0"]))
        logp += scale_logp(atoms["sigma"], values["a0"], values["b0"])
        return self._within_range(logp, values)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        return normal_logp(rows, atoms["mu"], atoms["sigma"])

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return np.asarray(rng.normal(atoms["mu"], atoms["sigma"]))

    def _build(self) -> IndependentNormals:
        return IndependentNormals(1)

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        native.configure(*(values[name] for name in self._ranges))
