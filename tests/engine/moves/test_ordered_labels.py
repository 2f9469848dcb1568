"""Admissible moves and the data permutation, against brute force and Appendix D of the paper."""

import numpy as np
import pytest
from harness import chain_of, model_of

from pymc_oas.engine.labels import Labeller, relabel_along
from pymc_oas.engine.moves.ordered import admissible
from pymc_oas.engine.runtime.native import entry
from pymc_oas.engine.runtime.structs import Labels
from pymc_oas.model.chains import set_labels


def is_ordered(labels):
    return list(dict.fromkeys(labels)) == list(range(max(labels) + 1))


def moves(labels, i):
    labels, order = np.array(labels, np.int32), np.arange(len(labels), dtype=np.int32)
    return list(range(*admissible(labels, order, i, len(set(labels[:i])), labels.max() + 1)))


def test_admissible_sets_equal_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(1000):
        labels, opening = [0], rng.random()
        for _ in range(rng.integers(12)):
            k = max(labels) + 1
            labels.append(k if rng.random() < opening else int(rng.integers(k)))
        for i in range(len(labels)):
            allowed = [d for d in range(14) if is_ordered([*labels[:i], d, *labels[i + 1 :]])]
            assert moves(labels, i) == allowed, (labels, i)


@pytest.mark.parametrize(
    ("d", "i", "expected"),
    [
        ([1, 2, 1, 2, 3], 1, [1]),
        ([1, 2, 1, 2, 3], 2, [1, 2]),
        ([1, 1, 1, 2, 3], 3, [1, 2]),
        ([1, 1, 1, 2, 3], 4, [2]),  # the paper prints {4}
        ([1, 1, 1, 2, 3], 5, [1, 2, 3]),
    ],
)
def test_the_admissible_moves_of_appendix_d(d, i, expected):
    assert [move + 1 for move in moves(np.array(d) - 1, i - 1)] == expected


@entry
def _relabel_along(labeller: Labeller, order: Labels) -> None:
    relabel_along(labeller, order)


def test_the_permutation_of_appendix_d_carries_indexes_and_atoms():
    chain = chain_of(model_of("geometric", y=np.arange(5.0)))[0]
    set_labels(chain, np.array([1, 2, 1, 2, 3]) - 1)
    chain.clusters.index[:3], chain.atoms[:3, 0] = [4, 0, 7], [10, 20, 30]
    rho = np.array([2, 1, 3, 5, 4], np.int32) - 1
    _relabel_along(Labeller(chain), rho)
    assert (chain.labels[rho] + 1).tolist() == [1, 2, 2, 3, 1]
    assert chain.clusters.index[:3].tolist() == [0, 4, 7]
    assert chain.atoms[:3, 0].tolist() == [20, 10, 30]
