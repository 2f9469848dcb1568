"""Multivariate normal components."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas import _compat
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.data import Array, Table, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Values
from pymc_oas.kernels.base import DEFAULT_PRECISION, DEFAULT_SHAPE, Kernel
from pymc_oas.kernels.normal import IndependentNormals, normal_logp, scale_logp, scaled_defaults
from pymc_oas.kernels.wishart import CorrelatedNormals


def as_square(label: str, value: Array, size: int) -> Array:
    """A scalar, a diagonal or a matrix, as a positive definite matrix."""
    if value.shape not in ((), (size,), (size, size)):
        raise ValueError(
            f"{label} has shape {value.shape}, but there are {size} columns. "
            "Give a scalar, one value per column, or a square matrix."
        )
    matrix = value if value.ndim == 2 else np.eye(size) * value
    spread = np.sqrt(np.maximum(np.diag(matrix), 0))
    valid = bool(np.isfinite(matrix).all() and spread.all())
    if valid:
        scaled = matrix / spread / spread[:, None]
        valid = np.allclose(scaled, scaled.T) and np.linalg.eigvalsh(scaled)[0] > 0
    if not valid:
        raise ValueError(f"{label} must be positive, or a symmetric positive definite matrix.")
    return matrix


def _full_defaults(rows: Array) -> dict[str, Array]:
    """A wider scale: the inverse Wishart favours thin ellipsoids, and would split round groups."""
    defaults = scaled_defaults(rows)
    return defaults | {"psi0": 3 * defaults["psi0"]}


def _whitened(factor: Any, vectors: Any) -> tuple[Any, Any]:
    """The squared Mahalanobis lengths, and half the log determinants, for lower factors."""
    white = _compat.linalg.solve_triangular(factor, vectors, lower=True, b_ndim=1)
    return (white**2).sum(-1), pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


class MvNormalKernel(Kernel):
    """Multivariate normal components with a conjugate base, for data with d columns.

    With a full covariance, cov ~ InverseWishart(nu0, psi0) and mu ~ Normal(mu0, cov / lam0). The
    atoms are ``mu`` and ``cov``. With a diagonal one, each column has its own
    sigma^2 ~ InverseGamma(nu0 / 2, psi0 / 2), and the atoms are ``mu`` and ``sigma``. Each
    hyperparameter is numeric or a PyMC variable.

    Parameters
    ----------
    mu0 : scalar or vector, optional
        By default the column means.
    lam0 : scalar, optional
        How many rows mu0 is worth. By default 0.05.
    nu0 : scalar, optional
        Degrees of freedom. Above d - 1 if full, and by default d + 2. By default 3 if diagonal.
    psi0 : scalar, vector or matrix, optional
        The scale; a scalar or vector gives its diagonal. By default each column's variance times
        0.3 if full, or 0.1 if diagonal. At the default nu0 it is a cluster's expected covariance.
    covariance : {"full", "diagonal"}, default "full"
        "diagonal" costs d rather than d^2 per row, and suits hundreds of columns.
    """

    _ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "nu0": POSITIVE, "psi0": REAL}

    def __init__(
        self,
        mu0: Any = None,
        lam0: Any = None,
        nu0: Any = None,
        psi0: Any = None,
        covariance: str = "full",
    ) -> None:
        super().__init__(mu0=mu0, lam0=lam0, nu0=nu0, psi0=psi0, covariance=covariance)
        if covariance not in ("full", "diagonal"):
            raise ValueError(f'`covariance` must be "full" or "diagonal", not {covariance!r}.')
        self._full = covariance == "full"
        for name, ndim in {"mu0": 1, "lam0": 0, "nu0": 0, "psi0": 1 + self._full}.items():
            if self._arguments[name] is not None:
                self._accept(name, self._arguments[name], ndim)

    def _read(self, argument: str, data: Any) -> Table:
        return read_numbers(argument, data).as_matrix()

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(1)
        d = self._row_shape[0]
        self._atom_dims = {"mu": ("column",), "sigma": ("column",)}
        if self._full:
            labels = None if table is None else table.labels[1]
            self._atom_dims = {"mu": ("column",), "cov": ("column", "column_bis")}
            self._coords = {"column_bis": np.arange(d) if labels is None else labels}
        nu0 = 2 * DEFAULT_SHAPE + (d - 1 if self._full else 0)
        self._parameters = {"lam0": DEFAULT_PRECISION, "nu0": nu0} | self._parameters
        self._use_defaults(table, _full_defaults if self._full else scaled_defaults, "mu0", "psi0")

    def _check(self, values: Values) -> None:
        super()._check(values)
        if not hasattr(self, "_row_shape"):
            return
        d = self._row_shape[0]
        if "mu0" in values and values["mu0"].shape not in ((), (d,)):
            raise ValueError(f"`mu0` must be a scalar or have one value for each of {d} columns.")
        if self._full and values.get("nu0", d) <= d - 1:
            raise ValueError(f"`nu0` must be above {d - 1}, the number of columns less one.")
        if "psi0" in values and (self._full or np.shape(values["psi0"]) not in ((), (d,))):
            as_square("`psi0`", values["psi0"], d)
        elif np.any(values.get("psi0", 1) <= 0):
            raise ValueError("`psi0` must be positive.")

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        mu0, lam0, nu0, psi0 = (values[name] for name in self._ranges)
        if not self._full:
            logp = normal_logp(atoms["mu"], mu0, atoms["sigma"] / pt.sqrt(lam0))
            logp += scale_logp(atoms["sigma"], nu0 / 2, psi0 / 2)
            return self._within_range(logp.sum(-1), values, psi0 > 0)
        d = self._row_shape[0]
        root = _compat.linalg.cholesky(psi0) if psi0.ndim == 2 else np.eye(d) * pt.sqrt(psi0)
        factor = _compat.linalg.cholesky(atoms["cov"])
        distance, half_log_determinant = _whitened(factor, atoms["mu"] - mu0)
        logp = d / 2 * pt.log(lam0) - d * HALF_LOG_TWO_PI - lam0 * distance / 2
        logp += nu0 * pt.log(pt.diagonal(root)).sum() - (nu0 + d + 2) * half_log_determinant
        logp -= _whitened(factor[:, None], root.T[None])[0].sum(-1) / 2
        logp -= nu0 * d / 2 * math.log(2) + d * (d - 1) / 4 * math.log(math.pi)
        logp -= pt.gammaln((nu0 - np.arange(d)) / 2).sum()
        return self._within_range(logp, values, nu0 > d - 1, pt.diagonal(root) > 0)

    def _row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        if not self._full:
            return normal_logp(rows, atoms["mu"], atoms["sigma"]).sum(-1)
        factor = _compat.linalg.cholesky(atoms["cov"])
        distance, half_log_determinant = _whitened(factor, rows - atoms["mu"])
        return -distance / 2 - half_log_determinant - self._row_shape[0] * HALF_LOG_TWO_PI

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        if not self._full:
            return np.asarray(rng.normal(atoms["mu"], atoms["sigma"]))
        # The jitter is for prior draws so extreme that rounding has made them singular.
        cov = atoms["cov"] * (1 + 1e-13 * np.eye(self._row_shape[0]))
        noise = rng.standard_normal(atoms["mu"].shape)
        return atoms["mu"] + np.einsum("nij,nj->ni", np.linalg.cholesky(cov), noise)

    def _build(self) -> interfaces.Kernel:
        return (CorrelatedNormals if self._full else IndependentNormals)(self._row_shape[0])

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        mu0, lam0, nu0, psi0 = (values[name] for name in self._ranges)
        if self._full:
            native.configure(mu0, lam0, nu0, as_square("`psi0`", psi0, self._row_shape[0]))
        else:
            native.configure(mu0, lam0, nu0 / 2, psi0 / 2)
