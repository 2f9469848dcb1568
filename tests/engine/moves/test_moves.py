"""Every move, and every schedule, against enumeration."""

import exact
import numpy as np
import pytest
from checks import assert_means, assert_partitions
from harness import (
    EACH_PRIOR,
    INDEXED,
    PRIORS,
    SIZE_BIASED,
    chain_of,
    eppf_of,
    law_of,
    model_of,
    run,
    slow_but_for,
)
from scipy import stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.engine.moves import indexes, pairing
from pymc_oas.engine.moves.atoms import DrawAtoms, Summarise
from pymc_oas.engine.moves.birth_death import BirthDeath
from pymc_oas.engine.moves.block_allocation import BlockAllocation
from pymc_oas.engine.moves.collapsed import CollapsedAllocation
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.peel import Peel
from pymc_oas.engine.moves.regroup import Regroup
from pymc_oas.engine.moves.reindex import Reindex
from pymc_oas.engine.moves.split_merge import SplitMerge
from pymc_oas.engine.moves.unrestricted import UnrestrictedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights
from pymc_oas.engine.runner import Schedule, draw, measure_deviance
from pymc_oas.engine.runtime import threads
from pymc_oas.model import chains

REST = [DrawCountAndWeights, Summarise, DrawAtoms]
WITH_STICKS = [*INDEXED, "dp", "py-negative", "finite"]


@pytest.fixture
def small_blocks(monkeypatch):
    """Six rows then make one full block and one that is not."""
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)


def first_weight(name):
    """E[weight of row 0's cluster]: the prior chance that a seventh row joins it."""
    if name == "esb":  # its EPPF is simulated for six rows only
        return None
    eppf, chances = eppf_of(name), []
    for labels in exact.partitions():
        now = eppf(exact.sizes_of(labels))
        chances.append(eppf(exact.sizes_of(np.append(labels, 0))) / now if now else 0)
    return law_of(name) @ chances


def first_mu(name):
    mu0, lam0 = exact.HYPER[:2]
    together = exact.partitions() == 0
    law = np.atleast_2d(law_of(name)).mean(axis=0)
    return law @ ((lam0 * mu0 + together @ exact.Y) / (lam0 + together.sum(axis=1)))


def check(name, chain, moves, **options):
    allocation, weight, _, atom = run(chain, moves, **options)
    assert_partitions(allocation, law_of(name))
    if (expected := first_weight(name)) is not None:
        assert_means(np.column_stack([weight, atom[:, 0]]), [expected, first_mu(name)])


@pytest.mark.parametrize(
    ("name", "expected", "tolerance"),
    [
        ("dp", [0.0214, 0.1699, 0.4169, 0.3039, 0.0809, 0.0070], 6e-5),
        ("py", [0.0110, 0.0749, 0.2435, 0.3568, 0.2471, 0.0667], 6e-5),
        ("finite", [0.0160, 0.3160, 0.6680, 0, 0, 0], 6e-5),
        ("gnedin", [0.0040, 0.0087, 0.0226, 0.0403, 0.0802, 0.8441], 6e-5),
        ("geometric", [0.0098, 0.0554, 0.1452, 0.2299, 0.2702, 0.2896], 6e-5),
        ("esb", [0.002, 0.049, 0.234, 0.368, 0.262, 0.084], 2e-3),
    ],
)
def test_enumeration_gives_the_reference_values(name, expected, tolerance):
    law = np.atleast_2d(law_of(name)).mean(axis=0)
    np.testing.assert_allclose(exact.law_of_k(law), expected, atol=tolerance)


@pytest.mark.parametrize("name", EACH_PRIOR)
@pytest.mark.parametrize("shuffle", [True, False])
def test_ordered(name, shuffle, small_blocks):
    check(name, *chain_of(model_of(name), method="ordered", shuffle=shuffle))


@pytest.mark.parametrize("name", ["dp", "py-negative", "finite", "finite-sparse"])
@pytest.mark.parametrize("method", ["ordered", "auto"])
def test_size_biased_priors_through_indexes(name, method):
    check(name, *chain_of(model_of(name), method=method, size_biased=False))


@pytest.mark.parametrize("name", SIZE_BIASED)
def test_marginal(name, small_blocks):
    check(name, *chain_of(model_of(name), method="marginal"))


@pytest.mark.parametrize("name", [name for name in WITH_STICKS if name != "geometric"])
def test_slice(name, small_blocks):
    check(name, *chain_of(model_of(name), method="slice"))


@pytest.mark.parametrize("name", EACH_PRIOR)
@pytest.mark.parametrize("large", [False, True])
def test_auto(name, large, monkeypatch):
    if large:
        monkeypatch.setattr(state, "BLOCK_ROWS", 4)
        monkeypatch.setattr(pairing, "CACHED_ROWS", 1)
        monkeypatch.setattr(schedules, "LARGE", 1)
        monkeypatch.setattr(schedules, "MANY", 1)
    chain, moves = chain_of(model_of(name))
    assert isinstance(moves[-1], BlockAllocation) == large
    check(name, chain, moves, sweeps=60_000)


@pytest.mark.parametrize("name", EACH_PRIOR)
def test_unrestricted_alone(name, small_blocks):
    check(name, chain_of(model_of(name))[0], [UnrestrictedAllocation, *REST])


@pytest.mark.parametrize("name", EACH_PRIOR)
@pytest.mark.parametrize("large", [False, True])
def test_split_merge_alone(name, large, monkeypatch):
    if large:
        monkeypatch.setattr(state, "BLOCK_ROWS", 2)
        monkeypatch.setattr(pairing, "CACHED_ROWS", 1)
    chain = chain_of(model_of(name))[0]
    check(
        name,
        chain,
        [Summarise, SplitMerge(chain, 4), DrawCountAndWeights, DrawAtoms],
        sweeps=80_000,
    )


@pytest.mark.parametrize("name", ["dp", "gnedin", "geometric-ab"])
def test_careful_split_merge_gives_up_splits(name):
    chain = chain_of(model_of(name))[0]
    (move := SplitMerge(chain, 4, careful=True)).first_rows = 3
    check(name, chain, [Summarise, move, DrawCountAndWeights, DrawAtoms], sweeps=80_000)


@pytest.mark.parametrize("name", ["finite", "pym", "sticks-fixed"])
@pytest.mark.parametrize("careful", [False, True])
def test_regrouping_alone_samples_the_partitions_that_fill_every_component(name, careful):
    chain, moves = chain_of(model_of(name))
    assert any(isinstance(move, Regroup) for move in moves)
    m = int(chain.clusters.m)
    chains.set_labels(chain, np.arange(6) % m)
    chain.clusters.index[:m] = np.arange(m)
    move = Regroup(chain, 4, careful)
    move.first_rows = 3 if careful else 0
    on_indexes = [Reindex(chain, 1)] if chain.prior.indexed else []
    allocation = run(chain, [Summarise, move, *on_indexes, DrawCountAndWeights, DrawAtoms])[0]
    law = law_of(name) * (exact.partitions().max(axis=1) == m - 1)
    assert_partitions(allocation, law / law.sum())


@pytest.mark.parametrize("name", ["dp", "gnedin", "mfm-poisson", "sticks-random"])
def test_regrouping_needs_a_fixed_m(name):
    """A random m may be out of date while the moves that sum over it run."""
    assert not any(isinstance(move, Regroup) for move in chain_of(model_of(name))[1])


@pytest.mark.parametrize("name", EACH_PRIOR)
def test_collapsed_alone(name, small_blocks):
    check(name, chain_of(model_of(name))[0], [Summarise, CollapsedAllocation, *REST], sweeps=80_000)


@pytest.mark.parametrize("name", slow_but_for({"py", "gnedin", "esb"}, PRIORS))
def test_peel_has_most_of_the_say(name, small_blocks):
    """It cannot part clusters that are not twins, so some other move must run now and then."""
    chain = chain_of(model_of(name))[0]
    moves = [Summarise, SplitMerge(chain, 1), Peel(chain, 30), DrawCountAndWeights, DrawAtoms]
    check(name, chain, moves, sweeps=30_000)


@pytest.mark.parametrize("name", [name for name in PRIORS if name not in INDEXED])
def test_births_and_deaths_alone(name, small_blocks):
    chain = chain_of(model_of(name))[0]
    check(name, chain, [BirthDeath(chain, 10, largest_share=0.9), *REST], sweeps=60_000)


@pytest.mark.parametrize("name", ["dp", "geometric-ab"])
def test_block_allocation_alone_keeps_each_cluster_where_it_starts(name, small_blocks):
    """Alone, it samples the partitions in which the clusters first appear at the same rows."""
    chain = chain_of(model_of(name))[0]
    chain.labels[:], chain.clusters.k, chain.clusters.counts[:3] = [0, 1, 1, 1, 2, 2], 3, [1, 3, 2]
    chain.clusters.index[:3] = [0, 1, 2] if chain.prior.indexed else 0
    indexed = [indexes.SwapWithUnoccupied] if chain.prior.indexed else []
    allocation = run(chain, [*REST, *indexed, BlockAllocation])[0]
    firsts = [np.unique(labels, return_index=True)[1].tolist() for labels in exact.partitions()]
    law = law_of(name) * [first == [0, 1, 4] for first in firsts]
    assert_partitions(allocation, law / law.sum())


def test_a_block_allocation_that_keeps_its_masses(small_blocks):
    chain = chain_of(model_of("dp"))[0]
    moves = [UnrestrictedAllocation(chain, 0.5), *(x(chain) for x in REST)]
    moves.append(BlockAllocation(chain, keeps=True))
    check("dp", chain, moves, sweeps=60_000)
    schedule = Schedule(chain, moves)
    for _ in range(50):
        assert draw(schedule, 1, np.nan)[2] == pytest.approx(measure_deviance(schedule), rel=1e-12)


def test_threads_change_nothing(small_blocks, monkeypatch):
    results = []
    for count in (1, 2):
        monkeypatch.setattr(threads, "thread_count", lambda n, count=count: count)
        chain = chain_of(model_of("dp"))[0]
        in_block = BlockAllocation(chain)
        assert bool(in_block.run_in_threads) == (count > 1)
        results.append(run(chain, [UnrestrictedAllocation, in_block, *REST], 300)[0])
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("name", ["geometric-ab", "esb", "sticks-fixed", "sticks-random", "probit"])
@pytest.mark.parametrize("move", ["exact", "balanced", "swap", "reindex"])
def test_each_index_move(name, move):
    """Repeated, so that it has far more say in the indexes than the allocation has."""
    chain = chain_of(model_of(name))[0]
    moves = {
        "exact": indexes.PermuteIndexes(chain),
        "balanced": indexes.PermuteIndexes(chain, enumerate_up_to=1),
        "swap": indexes.SwapWithUnoccupied(chain),
        "reindex": Reindex(chain, 4),
    }
    repeated = [moves[move]] * 2
    check(name, chain, [OrderedAllocation, *repeated, *REST], sweeps=80_000)


def test_ties_of_many_sticks():
    chain, moves = chain_of(model_of("esb"), method="ordered")
    chain.prior.gibbs_up_to = 0
    check("esb", chain, moves)


@pytest.mark.parametrize(
    ("concentration", "a", "b", "limit"), [(1e-9, 3, 2, "geometric-ab"), (1e9, 1, 0.2, "dp-small")]
)
@pytest.mark.parametrize("method", ["ordered", "auto"])
def test_limits_of_exchangeable_stick_breaking(concentration, a, b, limit, method):
    prior = oas.ExchangeableStickBreaking(concentration, a, b)
    check(limit, *chain_of(model_of(prior), method=method), sweeps=80_000)


@pytest.mark.parametrize(
    ("name", "pmf", "eppf"),
    [
        ("gnedin", exact.gnedin(0.1), lambda m: exact.finite(m, 1)),
        ("gnedin-gamma", exact.gnedin(0.6), lambda m: exact.finite(m, 0.4)),
        ("mfm-poisson", exact.positive(stats.poisson(2.5)), lambda m: exact.finite(m, 1.7)),
        ("mfm-sparse", stats.geom(0.2).pmf, lambda m: exact.finite(m, 1.5 / m)),
        (
            "sticks-gnedin",
            exact.gnedin(0.4),
            lambda m: exact.independent_sticks(exact.beta_moment(1, 2), lambda j: float(j == m)),
        ),
    ],
)
@pytest.mark.parametrize("method", ["ordered", "auto"])
def test_law_of_m(name, pmf, eppf, method):
    marginal, values = exact.normal_marginal(exact.Y), np.arange(2.0, 6)
    evidence = exact.joint(eppf_of(name), marginal).sum()
    expected = [pmf(m) * exact.joint(eppf(m), marginal).sum() / evidence for m in values]
    m = run(*chain_of(model_of(name), method=method), sweeps=80_000)[2]
    assert_means(m[:, None] == values, expected)


@pytest.mark.parametrize("method", ["auto", "ordered", "marginal", "slice"])
def test_too_few_slots_condition_on_k(method):
    chain, moves = chain_of(model_of("py", max_clusters=3), method=method)
    law = law_of("py") * (exact.partitions().max(axis=1) < 3)
    assert_partitions(run(chain, moves, 80_000)[0], law / law.sum())
    assert chain.refused > 0
