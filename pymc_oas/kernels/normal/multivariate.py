"""Multivariate normal components."""

import math
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas import _compat
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.inputs.data import Array, Table, centre_and_spread, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Values, warn
from pymc_oas.kernels.laws import Laws
from pymc_oas.kernels.normal.family import (
    DEFAULT_PRECISION,
    DEFAULT_SHAPE,
    NormalFamily,
    hand_scales,
    learning_scales,
    normal_logp,
    scale_logp,
    scaled_defaults,
)
from pymc_oas.kernels.normal.hyperpriors import (
    A0_PRIOR,
    LAM0_PRIOR,
    TYPICAL_SHARE,
    IndependentScales,
    WishartScale,
    degrees_of_freedom,
)
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.laws import Elliptical, independent_columns
from pymc_oas.kernels.normal.wishart_learning import LearningNormals

_MANY_COLUMNS, _COLLINEAR = 10, 0.01  # the second is an eigenvalue of the correlation matrix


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


def _warn_if_poor(rows: Array) -> None:
    """Where the fixed scale is known to split groups, or to merge them."""
    centre, spread = centre_and_spread(rows)
    varied = np.nan_to_num((rows - centre) / spread)[:, np.nanmax(rows, 0) > np.nanmin(rows, 0)]
    n, d = varied.shape
    if d >= _MANY_COLUMNS:
        cause = f"{d} columns"
    elif 1 < d < n - 1 and np.linalg.eigvalsh(np.corrcoef(varied.T))[0] < _COLLINEAR:
        cause = "nearly collinear columns"
    else:
        return
    warn(f"With {cause}, the default `psi0` of MvNormalKernel often fits badly. Pass learn=True.")


def _whitened(factor: Any, vectors: Any) -> tuple[Any, Any]:
    """The squared Mahalanobis lengths, and half the log determinants, for lower factors."""
    white = _compat.linalg.solve_triangular(factor, vectors, lower=True, b_ndim=1)
    return (white**2).sum(-1), pt.log(pt.diagonal(factor, axis1=-2, axis2=-1)).sum(-1)


class MvNormalKernel(NormalFamily):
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
    learn : bool, default False
        If true, those of lam0, nu0 and psi0 that are left out get weak priors, and are sampled.
        This is much better than the fixed defaults with many or strongly correlated columns.
    resolution : float, or one per column as a sequence or a dict, optional
        For rounded or binned data: each value stands for the interval of this width around it.
    """

    _ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "nu0": POSITIVE, "psi0": REAL}
    _column = "column"  # the name of the dim

    def __init__(
        self,
        mu0: Any = None,
        lam0: Any = None,
        nu0: Any = None,
        psi0: Any = None,
        covariance: str = "full",
        *,
        learn: bool = False,
        resolution: Any = None,
    ) -> None:
        super().__init__(
            mu0=mu0,
            lam0=lam0,
            nu0=nu0,
            psi0=psi0,
            covariance=covariance,
            learn=learn,
            resolution=resolution,
        )
        if covariance not in ("full", "diagonal"):
            raise ValueError(f'`covariance` must be "full" or "diagonal", not {covariance!r}.')
        self._full = covariance == "full"
        self._accept_given(mu0=1, lam0=0, nu0=0, psi0=1 + self._full)

    def _read(self, argument: str, data: Any) -> Table:
        return read_numbers(argument, data, no_gaps="").as_matrix()

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(1)
        self._read_resolution(table)
        d, dims = self._row_shape[0], (self._column, f"{self._column}_bis")[: 1 + self._full]
        self._atom_dims = {"mu": dims[:1], "cov" if self._full else "sigma": dims}
        labels = np.arange(d) if self._column_labels is None else self._column_labels
        self._coords = {dim: labels for dim in dims if dim != "column"}
        self._learn("lam0", LAM0_PRIOR)
        self._learn("nu0", degrees_of_freedom(d if self._full else 1))
        if table is not None and self._lacks("psi0"):
            if self._full:
                self._learn("psi0_df", degrees_of_freedom(d, spread=2.0))
                self._learn("psi0", WishartScale(dims=dims, shape=(d, d)))
            else:
                self._learn("psi0", IndependentScales("nu0", dims=dims, shape=(d,)))
            if self._learns:
                self._default_from(table, learning_scales, "variance", "floor")
            elif self._full:
                _warn_if_poor(table.values)
        self._fix(lam0=DEFAULT_PRECISION, nu0=2 * DEFAULT_SHAPE + (d - 1 if self._full else 0))
        self._default_from(table, _full_defaults if self._full else scaled_defaults, "mu0", "psi0")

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

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        if not self._full:
            return normal_logp(rows, atoms["mu"], atoms["sigma"]).sum(-1)
        factor = _compat.linalg.cholesky(atoms["cov"])
        distance, half_log_determinant = _whitened(factor, rows - atoms["mu"])
        return -distance / 2 - half_log_determinant - self._row_shape[0] * HALF_LOG_TWO_PI

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        if not self._full:
            return self._record(np.asarray(rng.normal(atoms["mu"], atoms["sigma"])))
        # The jitter is for prior draws so extreme that rounding has made them singular.
        cov = atoms["cov"] * (1 + 1e-13 * np.eye(self._row_shape[0]))
        noise = rng.standard_normal(atoms["mu"].shape)
        return self._record(atoms["mu"] + np.einsum("nij,nj->ni", np.linalg.cholesky(cov), noise))

    def _build(self) -> interfaces.Kernel:
        d = self._row_shape[0]
        native: Any = LearningNormals(d) if self._full else IndependentNormals(d)
        self._hand_hyperpriors(native, lam0="lam0_prior", psi0_df="rho_prior")
        if self._full:
            self._hand_hyperpriors(native, nu0="nu0_prior")
        elif "nu0" in self._learned:  # which is twice a0
            native.a0_prior.set(**A0_PRIOR.fields())
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        mu0, lam0, nu0, psi0 = (values[name] for name in self._ranges)
        if "psi0_df" in self._learned:
            native.rho, native.floor[:] = values["psi0_df"], values["floor"]
            native.typical[:] = TYPICAL_SHARE * values["variance"]
        elif "psi0" in self._learned:
            hand_scales(native, values)
        if self._full:
            native.configure(mu0, lam0, nu0, as_square("`psi0`", psi0, self._row_shape[0]))
        else:
            native.configure(mu0, lam0, nu0 / 2, psi0 / 2)

    def _read_learned(self, native: Any) -> dict[str, Any]:
        if not self._full:
            return {"lam0": native.lam0, "nu0": 2 * native.a0, "psi0": 2 * native.b0}
        psi0 = native.psi0[:, : len(native.psi0)]
        return {"lam0": native.lam0, "nu0": native.nu0, "psi0_df": native.rho, "psi0": psi0}

    def _laws(self, atoms: Values) -> Laws:
        if self._full:
            return Elliptical(self._scales, atoms["mu"], atoms["cov"])
        return independent_columns(self._scales, atoms["mu"], atoms["sigma"] ** 2)

    def _base_laws(self, values: Values) -> Laws:
        mu0, lam0, nu0, psi0 = (values[name] for name in self._ranges)
        if not self._full:
            return self._independent_base(mu0, lam0, nu0 / 2, psi0 / 2)
        count, d = len(nu0), self._row_shape[0]
        psi0 = psi0 if psi0.ndim == 3 else np.eye(d) * psi0.reshape(count, -1, 1)
        df, mu0 = nu0 - d + 1, np.broadcast_to(mu0.reshape(count, -1), (count, d))
        return Elliptical(self._scales, mu0, psi0 * ((1 + 1 / lam0) / df)[:, None, None], df)

    def _describe(self, atoms: Values) -> dict[str, Array]:
        logged = np.array([scale.log for scale in self._scales])
        if not logged.any():
            return dict(atoms)
        variance = np.diagonal(atoms["cov"], 0, 1, 2) if self._full else atoms["sigma"] ** 2
        pairs = zip(self._scales, atoms["mu"].T, variance.T, strict=True)
        mu = np.column_stack([scale.mean(*moments) for scale, *moments in pairs])
        slope = np.where(logged, mu + [scale.count for scale in self._scales], 1.0)
        if not self._full:
            spread = np.where(logged, np.expm1(np.minimum(variance, 50) * logged), variance)
            return {"mu": mu, "sigma": slope * np.sqrt(spread)}
        both = logged[:, None] & logged
        spread = np.where(both, np.expm1(np.minimum(atoms["cov"], 50) * both), atoms["cov"])
        return {"mu": mu, "cov": spread * slope[:, None] * slope[:, :, None]}
