"""The model's log density of rows whose units have latent numbers, which are integrated out."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given


def by_row(mixture: Declaration, given: Given) -> Array:
    """Return each unit's log density under its own cluster, shared equally among its rows."""
    kernel = mixture.kernel
    units = mixture.units
    assert isinstance(kernel, CompiledKernel) and units is not None
    covariates = {key: given.hyper[key] for key in kernel.likelihood_keys}
    values = given.rows.reshape(len(units.codes), -1).astype(float)
    points = Cells(values, covariates, recorded=True)
    shared = {key: given.hyper[key][None] for key in kernel.shared_keys}
    labels = mixture.by_member(given.allocation)
    by_unit = np.empty(len(units))
    for j in np.unique(labels):
        atom = kernel.own({name: part[j : j + 1] for name, part in given.atoms.items()})
        is_member = labels == j
        rows, members = units.select(is_member)
        by_unit[is_member] = kernel.unit_log_density({**atom, **shared}, points[rows], members)[0]
    is_split = units.vary(given.allocation.astype(float))
    by_unit[is_split] = -np.inf
    return np.asarray((by_unit / units.sizes)[units.codes])
