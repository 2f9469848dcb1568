"""A kernel's densities and draws, for use outside sampling."""

import numpy as np

from pymc_oas.engine.blocks import tile_at
from pymc_oas.engine.draws import Random
from pymc_oas.engine.interfaces import Kernel
from pymc_oas.engine.metropolis import locate
from pymc_oas.engine.native import entry
from pymc_oas.engine.special import copy
from pymc_oas.engine.state import Chain
from pymc_oas.engine.structs import Floats, Matrix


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
def free_coordinates(chain: Chain, atom: Matrix, out: Floats) -> None:
    """One atom's unconstrained coordinates."""
    locate(chain, atom)
    copy(chain.free[0][: len(out)], out)
