"""Normal components for one column."""

from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt

from pymc_oas.inputs.data import Array, Table, read_numbers
from pymc_oas.inputs.parameters import POSITIVE, REAL, Values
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
from pymc_oas.kernels.normal.hyperpriors import A0_PRIOR, LAM0_PRIOR, IndependentScales
from pymc_oas.kernels.normal.independent import IndependentNormals
from pymc_oas.kernels.normal.laws import independent_columns


class NormalKernel(NormalFamily):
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

    _ranges: ClassVar = {"mu0": REAL, "lam0": POSITIVE, "a0": POSITIVE, "b0": POSITIVE}
    _atom_dims = {"mu": (), "sigma": ()}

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

    def _read(self, argument: str, data: Any) -> Table:
        remedy = "For several columns, use MvNormalKernel."
        return read_numbers(argument, data, no_gaps="").as_vector(argument, remedy)

    def _complete(self, table: Table | None, n: int) -> None:
        self._require_row_ndim(0)
        self._read_resolution(table)
        self._learn("lam0", LAM0_PRIOR)
        self._learn("a0", A0_PRIOR)
        if table is not None:
            self._learn("b0", IndependentScales("a0"))
        self._fix(lam0=DEFAULT_PRECISION, a0=DEFAULT_SHAPE)
        self._default_from(table, scaled_defaults, "mu0", "b0")
        if "b0" in self._learned:
            self._default_from(table, learning_scales, "variance", "floor")

    def _atom_logp(self, values: Values, atoms: Values) -> Any:
        logp = normal_logp(atoms["mu"], values["mu0"], atoms["sigma"] / pt.sqrt(values["lam0"]))
        logp += scale_logp(atoms["sigma"], values["a0"], values["b0"])
        return self._within_range(logp, values)

    def _complete_row_logp(self, values: Values, rows: Any, atoms: Values) -> Any:
        return normal_logp(rows, atoms["mu"], atoms["sigma"])

    def _draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        return self._record(np.asarray(rng.normal(atoms["mu"], atoms["sigma"])))

    def _build(self) -> IndependentNormals:
        native = IndependentNormals(1)
        self._hand_hyperpriors(native, lam0="lam0_prior", a0="a0_prior")
        return native

    def _configure(self, native: Any, values: Values) -> None:
        self._check(values)
        if "b0" in self._learned:
            hand_scales(native, values)
        native.configure(*(values[name] for name in self._ranges))

    def _read_learned(self, native: Any) -> dict[str, Any]:
        return {"lam0": native.lam0, "a0": native.a0, "b0": native.b0[0]}

    def _laws(self, atoms: Values) -> Laws:
        return independent_columns(self._scales, atoms["mu"][:, None], atoms["sigma"][:, None] ** 2)

    def _base_laws(self, values: Values) -> Laws:
        return self._independent_base(*(values[name] for name in self._ranges))
