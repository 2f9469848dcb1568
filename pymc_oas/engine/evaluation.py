"""A kernel's densities and draws, for use outside sampling."""

import numpy as np

from pymc_oas.engine.blocks import tile_at
from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.numerics.draws import Random
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Floats, Matrix
from pymc_oas.engine.state import Chain


@entry
def _draw_atoms(kernel: Kernel, rng: Random, statistics: Floats, atoms: Matrix) -> None:
    for j in range(len(atoms)):
        kernel.draw_atom(rng, statistics, atoms[j])


def draw_base_atoms(kernel: Kernel, rng: Random, count: int) -> Matrix:
    """Flat atoms from the base."""
    atoms = np.empty((count, kernel.atom_size))
    _draw_atoms(kernel, rng, np.zeros(kernel.statistics_size + 1), atoms)
    return atoms


@entry
def log_likelihoods(chain: Chain, atoms: Matrix, out: Matrix) -> None:
    """Fill `out`, atom by row."""
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        for j in range(len(atoms)):
            chain.kernel.log_likelihood(atoms[j], block, out[j][start : start + size])


@entry
def own_log_likelihoods(chain: Chain, out: Floats) -> None:
    """Each row under its own cluster's atom, for a kernel that is not conjugate."""
    chain.kernel.log_likelihood_each(chain.atoms, chain.labels, tile_at(chain, 0)[0], out)


@entry
def _displace(kernel: Kernel, atoms: Matrix, steps: Matrix, moved: Matrix, free: Matrix) -> None:
    kernel.displace(atoms, steps, moved, free)


def free_coordinates(kernel: Kernel, atoms: Matrix) -> Matrix:
    """The atoms' unconstrained coordinates."""
    free = np.empty((len(atoms), kernel.free_size + 1))
    _displace(kernel, atoms, np.zeros((len(atoms), kernel.free_size)), np.empty_like(atoms), free)
    return free[:, :-1]
