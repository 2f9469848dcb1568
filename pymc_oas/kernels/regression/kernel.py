"""Linear regressions as components, with a normal-inverse-gamma base."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from scipy import special

from pymc_oas import _compat
from pymc_oas.engine.numerics.special import HALF_LOG_TWO_PI
from pymc_oas.graph.values import is_random
from pymc_oas.inputs.data import Array, Table, centre_and_spread, in_column_order, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Range, Values
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells, Laws
from pymc_oas.kernels.normal.family import (
    DEFAULT_PRECISION,
    DEFAULT_SHAPE,
    hand_scales,
    learning_scales,
    normal_logp,
    scale_logp,
    scaled_defaults,
)
from pymc_oas.kernels.normal.hyperpriors import A0_PRIOR, LAM0_PRIOR, IndependentScales
from pymc_oas.kernels.normal.laws import StudentColumn
from pymc_oas.kernels.normal.multivariate import as_square
from pymc_oas.kernels.regression.native import Regressions

_NO_GAPS = "Drop those rows, or model X and y jointly with TableKernel and use `given`."


@dataclass
class _Lines(Laws):
    """Normal about a line. With a `df` it is Student t, and wider by the leverage under `root`."""

    beta: Array
    sigma: Array
    df: Array | None = None
    root: Array | None = None

    def column(self, c: int, points: Cells) -> StudentColumn:
        X, spread = points.covariates["X"].reshape(len(points), -1), self.sigma[:, None]
        if self.root is None or self.df is None:
            return StudentColumn(self.beta @ X.T, spread, None)
        leverage = ((X @ np.linalg.inv(self.root)) ** 2).sum(axis=2)
        return StudentColumn(self.beta @ X.T, spread * np.sqrt(1 + leverage), self.df[:, None])

    def log_density(self, points: Cells) -> Array:
        law, y = self.column(0, points), points.values[:, 0]
        squares = ((y - law.location) / law.spread) ** 2
        if law.df is None:
            total = -squares / 2 - HALF_LOG_TWO_PI
        else:
            total = -special.betaln(law.df / 2, 0.5) - np.log(law.df) / 2
            total = total - (law.df + 1) / 2 * np.log1p(squares / law.df)
        return np.where(np.isnan(y), 0.0, total - np.log(law.spread))

    def means(self, points: Cells, law: Array, point: Array) -> list[Array]:
        X = points.covariates["X"].reshape(len(points), -1)
        return [(self.beta[law] * X[point]).sum(axis=1)]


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
    return {"root": root, "intercept": intercept}


class RegressionKernel(CompiledKernel):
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
    learn : bool, default False
        If true, those of lam0, a0 and b0 that are left out get weak priors, and are sampled.
        A learned lam0 is one number, for the standardised columns.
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
        self,
        X: Any,
        beta0: Any = None,
        lam0: Any = None,
        a0: Any = None,
        b0: Any = None,
        *,
        learn: bool = False,
    ) -> None:
        super().__init__(X=X, beta0=beta0, lam0=lam0, a0=a0, b0=b0, learn=learn)
        if isinstance(X, Variable) and is_random(X):
            raise TypeError(
                "`X` is random. For covariates that the model infers, use CustomKernel."
            )
        self._design = design = read_numbers("X", X, _NO_GAPS).as_matrix()
        p, labels = design.values.shape[1], design.labels[1]
        self._coords = {"covariate": np.arange(p) if labels is None else labels}
        self._parameters["X"] = design.values if design.source is None else design.source
        self._accept_given(beta0=1, lam0=2, a0=0, b0=0)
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
        return read_numbers(argument, data, no_gaps="").as_vector(
            argument, "Pass the covariates as `X`."
        )

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(0)
        self._covariate_matrix(self._design.values, n)
        given = self._parameters
        # The precision is lam0 times root' root. One that the user gives is all in the root.
        if "root" not in given:
            self._learn("lam0", LAM0_PRIOR)
        self._learn("a0", A0_PRIOR)
        self._fix(lam0=1.0 if "root" in given else DEFAULT_PRECISION, a0=DEFAULT_SHAPE)
        self._use_defaults(self._design, _design_defaults, "root")
        if "beta0" not in given:
            self._use_defaults(table, lambda y: {"beta0": centre_and_spread(y)[0]}, "beta0")
            self._use_defaults(self._design, _design_defaults, "intercept")
            given["beta0"] = given["beta0"] * given.pop("intercept")
        if table is not None:
            self._learn("b0", IndependentScales("a0"))
        if "b0" in self._learned:
            self._use_defaults(table, learning_scales, "variance", "floor")
        else:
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
        root = pt.sqrt(values["lam0"]) * values["root"]
        white = (atoms["beta"] - values["beta0"]) @ root.T
        logp = normal_logp(white, 0, atoms["sigma"][:, None]).sum(-1)
        logp += pt.log(pt.abs(_compat.linalg.det(values["root"])))
        logp += len(self._coords["covariate"]) / 2 * pt.log(values["lam0"])
        logp += scale_logp(atoms["sigma"], values["a0"], values["b0"])
        return self._within_range(logp, values)

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        return normal_logp(rows, (values["X"] * atoms["beta"]).sum(-1), atoms["sigma"])

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        X = self._covariate_matrix(values["X"], len(atoms["beta"]))
        return rng.normal((X * atoms["beta"]).sum(-1), atoms["sigma"])

    def _build(self) -> Regressions:
        native = Regressions(len(self._coords["covariate"]))
        self._hand_hyperpriors(native, lam0="lam0_prior", a0="a0_prior")
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        root, native.beta0[:] = np.array(values["root"], order="C"), values["beta0"]
        native.set(root=root, inverse_root=np.linalg.inv(root))
        native.lam0, native.a0, native.b0[:] = values["lam0"], values["a0"], values["b0"]
        if "b0" in self._learned:
            hand_scales(native, values)

    def _read_learned(self, native: Any) -> dict[str, Any]:
        return {"lam0": native.lam0, "a0": native.a0, "b0": native.b0[0]}

    def _engine_rows(self, native: Any, values: Values, rows: Array) -> Array:
        X = self._covariate_matrix(values["X"], len(rows))
        return np.column_stack([X @ native.inverse_root, rows - X @ native.beta0])

    def _from_engine(self, native: Any, values: Values, numbers: Array) -> Array:
        return (numbers[:, -1] + numbers[:, :-1] @ native.root @ native.beta0)[:, None]

    def _laws(self, atoms: Values) -> Laws:
        return _Lines(atoms["beta"], atoms["sigma"])

    def _base_laws(self, values: Values) -> Laws:
        a0, root = values["a0"], np.sqrt(values["lam0"])[:, None, None] * values["root"]
        beta0 = np.broadcast_to(values["beta0"].reshape(len(a0), -1), root.shape[:2])
        return _Lines(beta0, np.sqrt(values["b0"] / a0), 2 * a0, root)
