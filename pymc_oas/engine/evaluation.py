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
    """Fill each row of `atoms` with a draw from the posterior given these statistics."""
    for j in range(len(atoms)):
        kernel.draw_atom(rng, statistics, atoms[j])


def draw_base_atoms(kernel: Kernel, rng: Random, count: int) -> Matrix:
    """Return `count` draws from the kernel's base, as a matrix with one flat atom to a row."""
    atoms = np.empty((count, kernel.atom_size))
    no_statistics = np.zeros(kernel.statistics_size + 1)
    _draw_atoms(kernel, rng, no_statistics, atoms)
    return atoms


@entry
def log_likelihoods(chain: Chain, atoms: Matrix, out: Matrix) -> None:
    """Fill `out`, atom by row, with the log likelihood of each of the chain's rows."""
    for start in range(0, chain.n, chain.block_rows):
        block, size = tile_at(chain, start)
        for j in range(len(atoms)):
            chain.kernel.log_likelihood(atoms[j], block, out[j][start : start + size])


@entry
def own_log_likelihoods(chain: Chain, out: Floats) -> None:
    """Fill `out` with each row's log likelihood under its own cluster's atom.

    The kernel must not be conjugate, so that all rows lie in one block.
    """
    block = tile_at(chain, 0)[0]
    chain.kernel.log_likelihood_each(chain.atoms, chain.labels, block, out)


@entry
def _displace(kernel: Kernel, atoms: Matrix, steps: Matrix, moved: Matrix, free: Matrix) -> None:
    """Call the kernel's `displace`, which Python cannot call directly."""
    kernel.displace(atoms, steps, moved, free)


def free_coordinates(kernel: Kernel, atoms: Matrix) -> Matrix:
    """Return the atoms' unconstrained coordinates, with one row for each atom."""
    free = np.empty((len(atoms), kernel.free_size + 1))  # the last column gets a log density
    no_steps = np.zeros((len(atoms), kernel.free_size))
    _displace(kernel, atoms, no_steps, np.empty_like(atoms), free)
    return free[:, :-1]
