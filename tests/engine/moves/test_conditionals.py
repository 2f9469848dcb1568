"""Moves of the indexes and the atoms, with all else held fixed.

The law of the partition barely feels an error in these, so each is held to its own conditional law.
"""

import functools
import itertools

import exact
import numpy as np
import pytest
from checks import assert_means
from families import normal_inverse_gamma
from harness import chain_of, model_of, run
from scipy import special

from pymc_oas.engine.moves import indexes
from pymc_oas.engine.moves.metropolis import MoveAtoms
from pymc_oas.model.chains import fit_atoms, set_labels

LABELS, COUNTS = np.array([0, 0, 1, 1, 1, 2]), np.array([2, 3, 1])


@pytest.mark.parametrize("move", ["exact", "balanced", "swap"])
def test_indexes_given_the_sticks(move):
    chain = chain_of(model_of("sticks-fixed"))[0]
    set_labels(chain, LABELS)
    chain.clusters.index[:3] = [0, 1, 3]
    weights = np.array([0.45, 0.1, 0.25, 0.2])
    tails = np.append(np.cumsum(weights[::-1])[::-1], 0)
    with np.errstate(divide="ignore"):
        chain.prior.log_v[:4], chain.prior.log_tail[:5] = np.log(weights / tails[:4]), np.log(tails)
    chain.prior.size, chain.clusters.log_leftover = 4, np.log(weights[2])
    chain.clusters.log_weights[:3] = np.log(weights[[0, 1, 3]])
    if move == "swap":
        update, reachable = indexes.SwapWithUnoccupied(chain), weights
    else:
        update = indexes.PermuteIndexes(chain, enumerate_up_to=4 if move == "exact" else 1)
        reachable = weights[[0, 1, 3]]
    layouts = np.array(list(itertools.permutations(reachable, 3)))
    law = (layouts**COUNTS).prod(axis=1)
    expected = law @ (layouts[:, :1] == reachable) / law.sum()
    assert_means(np.isclose(run(chain, [update], 80_000)[1][:, None], reachable), expected)


@functools.cache
def custom_chain():
    return chain_of(model_of("dp", normal_inverse_gamma(*exact.HYPER)))[0]


@pytest.mark.slow
def test_atoms_given_the_partition():
    chain, rows, (mu0, lam0, a0, b0) = custom_chain(), exact.Y[:2], exact.HYPER
    chain.rng.seed(1)
    set_labels(chain, LABELS)
    fit_atoms(chain)
    mu, variance = run(chain, [MoveAtoms], 80_000)[3].T
    lam, a = lam0 + 2, a0 + 1
    centre = (lam0 * mu0 + rows.sum()) / lam
    b = b0 + (rows @ rows + lam0 * mu0**2 - lam * centre**2) / 2
    z = (mu - centre) * np.sqrt(lam / variance)
    moments = np.column_stack([z, z**2, b / variance, np.log(b / variance)])
    assert_means(moments, [0, 1, a, special.digamma(a)])
