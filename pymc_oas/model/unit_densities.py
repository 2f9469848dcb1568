"""The model's log density of rows whose units have latent numbers, which are integrated out."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.compiled import CompiledKernel
from pymc_oas.kernels.laws import Cells
from pymc_oas.model.declaration import Declaration
from pymc_oas.model.given import Given


def by_row(mixture: Declaration, given: Given) -> Array:
    """Return that of each unit under its own cluster, in equal parts for its rows."""
    kernel = mixture.kernel
    units = mixture.units
    assert isinstance(kernel, CompiledKernel) and units is not None
    covariates = {key: given.hyper[key] for key in kernel.likelihood_keys}
    points = Cells(given.rows.reshape(len(units.codes), -1).astype(float), covariates, True)
    shared = {key: given.hyper[key][None] for key in kernel.shared_keys}
    labels = mixture.by_member(given.allocation)
    total = np.empty(len(units))
    for j in np.unique(labels):
        atom = kernel.own({name: part[j : j + 1] for name, part in given.atoms.items()})
        rows, members = units.select(labels == j)
        total[labels == j] = kernel.unit_log_density({**atom, **shared}, points[rows], members)[0]
    total[units.vary(given.allocation.astype(float))] = -np.inf
    return np.asarray((total / units.sizes)[units.codes])
