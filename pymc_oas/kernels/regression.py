"""Linear regressions as components, with a normal-inverse-gamma base."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas import _compat
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, gamma, normal
from pymc_oas.engine.numerics.linalg import (
    add_moments,
    cholesky,
    read_products,
    sum_squares,
    whiten,
)
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI, copy, log
from pymc_oas.engine.runtime.native import compiled
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix
from pymc_oas.engine.state import BLOCK_ROWS
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.data import Array, Table, centre_and_spread, in_column_order, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range, Values
from pymc_oas.kernels.base import DEFAULT_PRECISION, DEFAULT_SHAPE, Kernel
from pymc_oas.kernels.mvnormal import as_square
from pymc_oas.kernels.normal import normal_logp, scale_logp, scaled_defaults


class _Regressions(interfaces.Kernel):
    """Works on root @ (beta - beta0), whose prior is Normal(0, sigma^2 I).

    A row is the covariates in those coordinates, then y less its prior mean. That takes out the
    offsets and units which would spoil sums of squares. An atom is beta itself, then sigma.
    """

    beta0: Floats
    root: Matrix
    inverse_root: Matrix
    a0: float
    b0: float
    origin: Floats
    vector: Floats  # scratch, as are the rest
    factor: Matrix
    white: Matrix
    _scratch = ("one_row", "vector", "factor", "white")


@compiled
def _log_likelihood(kernel: _Regressions, atom: Floats, block: Matrix, out: Floats) -> None:
    p = len(kernel.beta0)
    copy(block[p][: len(out)], out)
    for r in range(p):
        coefficient, x = 0.0, block[r]
        for c in range(p):
            coefficient += kernel.root[r, c] * (atom[c] - kernel.beta0[c])
        for b in range(len(out)):
            out[b] -= coefficient * x[b]
    scale, constant = 1 / atom[p], -math.log(atom[p]) - HALF_LOG_TWO_PI
    for b in range(len(out)):
        out[b] = constant - (out[b] * scale) * (out[b] * scale) / 2


@compiled
def _accumulate(kernel: _Regressions, block: Matrix, labels: Labels, statistics: Matrix) -> None:
    add_moments(block, kernel.origin, labels, statistics, kernel.vector)


@compiled
def _posterior(kernel: _Regressions, statistics: Floats) -> float:
    """Factor the moments of (x, y) with the prior added. Return half the log determinant.

    The factor's leading block is that of the posterior precision. Its last row holds the whitened
    posterior mean, then the root of twice the posterior scale.
    """
    factor, p = kernel.factor, len(kernel.beta0)
    read_products(statistics, factor)
    for r in range(p + 1):
        factor[r, r] += 1.0 if r < p else 2 * kernel.b0
    return cholesky(factor)


@compiled
def _draw_atom(kernel: _Regressions, rng: Random, statistics: Floats, atom: Floats) -> None:
    _posterior(kernel, statistics)
    factor, coefficients, p = kernel.factor, kernel.vector, len(kernel.beta0)
    sigma = atom[p] = factor[p, p] / math.sqrt(2 * gamma(rng, kernel.a0 + statistics[0] / 2))
    for r in range(p - 1, -1, -1):
        value = factor[p, r] + sigma * normal(rng)
        for c in range(r + 1, p):
            value -= factor[c, r] * coefficients[c]
        coefficients[r] = value / factor[r, r]
    for r in range(p):
        atom[r] = kernel.beta0[r]
        for c in range(p):
            atom[r] += kernel.inverse_root[r, c] * coefficients[c]


@compiled
def _log_marginal(kernel: _Regressions, statistics: Floats) -> float:
    shape, p = kernel.a0 + statistics[0] / 2, len(kernel.beta0)
    total = kernel.a0 * math.log(2 * kernel.b0) - _posterior(kernel, statistics)
    total -= (2 * shape - 1) * math.log(kernel.factor[p, p])
    return total + math.lgamma(shape) - math.lgamma(kernel.a0)


@compiled
def _log_predictive(kernel: _Regressions, statistics: Floats, block: Matrix, out: Floats) -> None:
    """A Student t, wider by each row's leverage."""
    shape, p = kernel.a0 + statistics[0] / 2, len(kernel.beta0)
    _posterior(kernel, statistics)
    whiten(kernel.factor, kernel.origin, block, len(out), kernel.white)
    sum_squares(kernel.white[:p], out)
    constant = math.lgamma(shape + 0.5) - math.lgamma(shape)
    constant -= math.log(kernel.factor[p, p] * math.sqrt(math.pi))
    residual = kernel.white[p]
    for b in range(len(out)):
        surprise = residual[b] * residual[b] / (1 + out[b])
        out[b] = constant - log(1 + out[b]) / 2 - (shape + 0.5) * log(1 + surprise)


def _design_defaults(X: Array) -> dict[str, Array]:
    """A prior that treats standardised coefficients alike, and which column is the intercept."""
    centre, spread = centre_and_spread(X)
    candidates = np.flatnonzero((np.ptp(X, axis=0) == 0) & (X[0] != 0))
    intercept = np.zeros(X.shape[1])
    if len(candidates):
        root = np.diag(spread)
        root[candidates[0]], intercept[candidates[0]] = centre, 1 / centre[candidates[0]]
    else:
        root = np.diag(np.hypot(centre, spread))
    return {"root": math.sqrt(DEFAULT_PRECISION) * root, "intercept": intercept}


class RegressionKernel(Kernel):
    """A mixture of linear regressions: y ~ Normal(X @ beta, sigma) within each cluster.

    sigma^2 ~ InverseGamma(a0, b0), and beta is normal with mean beta0 and precision
    lam0 / sigma^2. The atoms are ``beta`` and ``sigma``. Each hyperparameter is numeric or a PyMC
    variable.

    Parameters
    ----------
    X : matrix, DataFrame or `pm.Data`
        One row per observation. No intercept is added: include a column of ones.
    beta0 : scalar or vector, optional
        By default the mean of y for the intercept, and 0 for the rest.
    lam0 : scalar, vector or matrix, optional
        A scalar or vector gives the diagonal. By default 0.05 for the standardised columns.
    a0 : scalar, optional
        By default 1.5.
    b0 : scalar, optional
        By default 0.05 times the variance of y.
    """

    _ranges: ClassVar = {
        "beta0": REAL,
        "root": Range("the root of a positive definite `lam0`", REAL.contains),
        "a0": POSITIVE,
        "b0": POSITIVE,
    }
    _atom_dims = {"beta": ("covariate",), "sigma": ()}
    _likelihood_keys = ("X",)

    def __init__(
        self, X: Any, beta0: Any = None, lam0: Any = None, a0: Any = None, b0: Any = None
    ) -> None:
        super().__init__(X=X, beta0=beta0, lam0=lam0, a0=a0, b0=b0)
        if isinstance(X, Variable) and is_random(X):
            raise TypeError(
                "`X` is random. For covariates that the model infers, use CustomKernel."
            )
        self._design = design = read_numbers("X", X).as_matrix()
        p, labels = design.values.shape[1], design.labels[1]
        self._coords = {"covariate": np.arange(p) if labels is None else labels}
        self._parameters["X"] = design.values if design.source is None else design.source
        for name, ndim in {"beta0": 1, "lam0": 2, "a0": 0, "b0": 0}.items():
            if self._arguments[name] is not None:
                self._accept(name, self._arguments[name], ndim)
        precision = self._parameters.pop("lam0", None)
        if isinstance(precision, np.ndarray):
            self._parameters["root"] = np.linalg.cholesky(as_square("`lam0`", precision, p)).T
        elif precision is not None and precision.ndim == 2:
            self._parameters["root"] = _compat.linalg.cholesky(precision).T
        elif precision is not None:
            self._parameters["root"] = np.eye(p) * pt.sqrt(precision)

    def _check(self, values: Values) -> None:
        super()._check(values)
        p = len(self._coords["covariate"])
        if np.shape(values.get("beta0", 0)) not in ((), (p,)):
            raise ValueError(f"`beta0` must be a scalar or have one value for each of {p} columns.")

    def _read(self, argument: str, data: Any) -> Table:
        return read_numbers(argument, data).as_vector(argument, "Pass the covariates as `X`.")

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(0)
        self._covariate_matrix(self._design.values, n)
        given = self._parameters
        given.setdefault("a0", DEFAULT_SHAPE)
        self._use_defaults(self._design, _design_defaults, "root")
        if "beta0" not in given:
            self._use_defaults(table, lambda y: {"beta0": centre_and_spread(y)[0]}, "beta0")
            self._use_defaults(self._design, _design_defaults, "intercept")
            given["beta0"] = given["beta0"] * given.pop("intercept")
        self._use_defaults(table, scaled_defaults, "b0")

    def _covariate_matrix(self, X: Any, n: int) -> Array:
        matrix, p = read_numbers("X", X).as_matrix().values, len(self._coords["covariate"])
        if matrix.shape != (n, p):
            raise ValueError(
                f"`X` has shape {matrix.shape}, but needs {(n, p)}: a row for each observation, "
                "and a column for each coefficient."
            )
        return matrix

    def _covariates(self, values: Values, n: int) -> dict[str, str]:
        return {"X": "X"}

    def _read_covariate(self, data: Any, like: Array) -> Array:
        data = in_column_order("covariates", data, self._design.labels[1])
        return super()._read_covariate(data, like.astype(float))

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        white = (atoms["beta"] - values["beta0"]) @ values["root"].T
        logp = normal_logp(white, 0, atoms["sigma"][:, None]).sum(-1)
        logp += pt.log(pt.abs(_compat.linalg.det(values["root"])))
        logp += scale_logp(atoms["sigma"], values["a0"], values["b0"])
        return self._within_range(logp, values)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        return normal_logp(rows, (values["X"] * atoms["beta"]).sum(-1), atoms["sigma"])

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        X = self._covariate_matrix(values["X"], len(atoms["beta"]))
        return rng.normal((X * atoms["beta"]).sum(-1), atoms["sigma"])

    def _build(self) -> _Regressions:
        size = len(self._coords["covariate"]) + 1
        native = _Regressions(
            beta0=np.zeros(size - 1), origin=np.zeros(size), vector=np.zeros(size)
        )
        native.set(factor=np.zeros((size, size)), white=np.zeros((size, BLOCK_ROWS)))
        native.set(log_likelihood=_log_likelihood, accumulate=_accumulate, draw_atom=_draw_atom)
        native.set(log_marginal=_log_marginal, log_predictive=_log_predictive)
        native.make_conjugate(size, atom_size=size, statistics_size=1 + size * (size + 3) // 2)
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        root, native.beta0[:] = np.ascontiguousarray(values["root"]), values["beta0"]
        native.set(root=root, inverse_root=np.linalg.inv(root), a0=values["a0"], b0=values["b0"])

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        X = self._covariate_matrix(values["X"], len(rows))
        return np.column_stack([X @ native.inverse_root, rows - X @ native.beta0])
