"""`RegressionKernel`, as the user declares it."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas import _compat
from pymc_oas._types import Array
from pymc_oas.graph.values import is_random
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Data, Hyperparameters
from pymc_oas.kernels.normal.bound import as_square
from pymc_oas.kernels.normal.defaults import centre_and_spread, settle_precision, settle_variance
from pymc_oas.kernels.regression.curve_priors import bind_curves
from pymc_oas.kernels.regression.curves import Curves
from pymc_oas.kernels.regression.lines import NO_GAPS, Lines, checked_design
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame, read_frame
from pymc_oas.tables.schema import Schema
from pymc_oas.tables.unit_labels import refuse_lone_rows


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


def _centre(y: Array) -> dict[str, Array]:
    return {"beta0": centre_and_spread(y[:, 0])[0]}


class RegressionKernel(Kernel):
    """A mixture of linear regressions: y ~ Normal(X @ beta, sigma) within each cluster.

    sigma^2 ~ InverseGamma(a0, b0), and beta is normal with mean beta0 and precision
    lam0 / sigma^2. The atoms are ``beta`` and ``sigma``. Each hyperparameter is numeric or a PyMC
    variable.

    With `units` in `Mixture`, each unit has its own coefficients. In a cluster they are normal,
    with the mean ``beta`` and the covariance ``cov``. The rows vary about their unit's line by
    ``within``, whose square is InverseGamma(a0, b0). The rest is learned, so `lam0` is refused.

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

    ranges: ClassVar = Lines.ranges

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
        self._design = read_frame("X", X).refuse_gaps(NO_GAPS)
        p = self._design.matrix().shape[1]
        self._accept_given(beta0=1, lam0=2, a0=0, b0=0)
        precision = self.parameters.pop("lam0", None)
        if isinstance(precision, np.ndarray):
            self.parameters["root"] = np.linalg.cholesky(as_square("`lam0`", precision, p)).T
        elif precision is not None and precision.ndim == 2:
            self.parameters["root"] = _compat.linalg.cholesky(precision).T
        elif precision is not None:
            self.parameters["root"] = np.eye(p) * pt.sqrt(precision)

    def read(self, frame: Frame) -> Schema:
        reading.refuse_several(frame, "Pass the covariates as `X`.")
        return reading.numbers(frame)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Lines | Curves:
        self._require_row_ndim(schema.row_shape, 0)
        X = self._design.beside(frame) if frame else self._design
        given = hyper.inputs
        design = Data(
            X.matrix(), X.source[:, None] if X.source is not None and X.ndim == 1 else X.source
        )
        names = tuple(X.names if X.ndim == 2 else [0])
        checked_design(design.values, n, len(names))
        given["X"] = design.values if design.source is None else design.source
        if hyper.units is not None:
            refuse_lone_rows(hyper.units, self.title)
            return bind_curves(schema, hyper, design.values, names)
        if "root" in given:  # which then holds all of the user's lam0
            hyper.fix(lam0=1.0)
        settle_precision(hyper)
        hyper.scale(_design_defaults, "root", to=design)
        if "beta0" not in given:
            hyper.scale(_centre, "beta0")
            hyper.scale(_design_defaults, "intercept", to=design)
            given["beta0"] = given["beta0"] * given.pop("intercept")
        settle_variance(hyper)
        return Lines(schema, hyper.learned, names)
