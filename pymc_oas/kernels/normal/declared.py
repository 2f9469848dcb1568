"""Normal components, for one column or several."""

from typing import Any, ClassVar

import numpy as np

from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.kernels.normal import defaults
from pymc_oas.kernels.normal.bound import Diagonal, Full, Normals, Univariate
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.guesses.relations.search import warn_of_relations
from pymc_oas.tables.guesses.repeats import warn_of_repeats
from pymc_oas.tables.schema import Schema

_MOST_SPREADS = 1e6  # between mu0 and the data. Squares of that keep four digits of a variance


def _check_reach(schema: Schema, hyper: Hyperparameters) -> None:
    """Sums of squares are taken about mu0, and a small lam0 then takes most of them away again."""
    mu0, lam0 = (hyper.inputs.get(name) for name in ("mu0", "lam0"))
    if (
        hyper.observed is None
        or not isinstance(mu0, np.ndarray)
        or mu0.size not in (1, len(schema.kept))
    ):
        return
    if len(schema.kept) == 1 and not (isinstance(lam0, np.ndarray) and lam0 < _MOST_SPREADS**-2):
        return  # what the base adds to the one variance is then far above what is lost
    centre = np.nanmean(hyper.observed.values, axis=0)
    spread = np.nanstd(hyper.observed.values, axis=0)
    if np.any((np.abs(centre - mu0) > _MOST_SPREADS * spread) & (spread > 1e-14 * np.abs(centre))):
        raise ValueError(
            "`mu0` lies over a million standard deviations from the data, so rounding error would "
            "swamp the clusters' spread. Centre the data, or move `mu0` toward them, or omit it."
        )


class _Normal(Kernel):
    _row_ndim: ClassVar[int]

    def read(self, frame: Frame) -> Schema:
        if not self._row_ndim:
            reading.refuse_several(frame, "For several columns, use MvNormalKernel.")
        schema = reading.numbers(frame, self.arguments["resolution"], as_table=bool(self._row_ndim))
        if self.arguments["resolution"] is None:
            defaults.warn_of_ties(schema, frame.matrix())
        if self._row_ndim and self.arguments["covariance"] == "full":
            warn_of_relations(
                frame.matrix(),
                frame.names,
                "Drop that column, or use TableKernel, which sets it apart.",
            )
            if frame.units is None:
                warn_of_repeats(schema.measured(frame.matrix()), {})
        return schema

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        self._require_row_ndim(row_shape, self._row_ndim)
        schema = super().read_latent(row_shape)
        if any(reading.read_widths(self.arguments["resolution"], schema.titles)):
            raise ValueError("`resolution` describes observed data. Omit it for a latent mixture.")
        return schema


class NormalKernel(_Normal):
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
    learn : bool, default False
        If true, those of lam0, a0 and b0 that are left out get weak priors, and are sampled.
    resolution : float, optional
        For rounded or binned data: each value stands for the interval of this width around it.
    """

    ranges: ClassVar = Univariate.ranges
    _row_ndim = 0

    def __init__(
        self,
        mu0: Any = None,
        lam0: Any = None,
        a0: Any = None,
        b0: Any = None,
        *,
        learn: bool = False,
        resolution: Any = None,
    ) -> None:
        super().__init__(mu0=mu0, lam0=lam0, a0=a0, b0=b0, learn=learn, resolution=resolution)
        self._accept_given(mu0=0, lam0=0, a0=0, b0=0)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Univariate:
        _check_reach(schema, hyper)
        defaults.settle_precision(hyper)
        defaults.settle_variance(hyper, "mu0")
        return Univariate(schema, hyper.learned)


class MvNormalKernel(_Normal):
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

    ranges: ClassVar = Full.ranges
    _row_ndim = 1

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
        self._accept_given(mu0=1, lam0=0, nu0=0, psi0=1 + (covariance == "full"))

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Normals[Any]:
        bound = (Full if self.arguments["covariance"] == "full" else Diagonal)(
            schema, hyper.learned
        )
        _check_reach(schema, hyper)
        defaults.settle_matrix(hyper, len(schema.kept), bound.scale_dims, bound.variates)
        return bound
