"""The start that grows from a subsample."""

import numpy as np
import pytest
from harness import flat, model_of, sample
from scipy import stats

import pymc_oas as oas

RNG = np.random.default_rng(0)
GROUPS = RNG.choice(4, 20_000, p=[0.4, 0.3, 0.2, 0.1])
ROWS = 8.0 * GROUPS + RNG.normal(size=len(GROUPS))


@pytest.mark.parametrize("prior", ["dp", "mfm-poisson", "probit"])
def test_the_first_draw_has_found_the_groups(prior):
    idata = sample(model_of(prior, oas.NormalKernel(), ROWS), 1, 0, chains=2)
    ideal = (
        -2
        * np.log(np.bincount(GROUPS)[GROUPS] / len(ROWS) * stats.norm.pdf(ROWS, 8 * GROUPS)).sum()
    )
    assert np.all(np.abs(flat(idata, "y_deviance") - ideal) < 50)
    assert not np.array_equal(*flat(idata, "y_allocation"))


def test_it_depends_on_the_seed_alone_and_spares_a_chosen_start():
    rows = np.where(np.arange(2000) % 10, ROWS[:2000], np.nan)
    model = model_of(oas.DirichletProcess(learn=True), oas.NormalKernel(learn=True), rows)
    serial, forked = (sample(model, 2, 0, chains=2, cores=cores, mp_ctx="fork") for cores in (1, 2))
    np.testing.assert_array_equal(flat(serial, "y_allocation"), flat(forked, "y_allocation"))
    options = {"initvals": {"y_allocation": np.zeros(2000)}, "oas": {"method": "ordered"}}
    assert np.mean(flat(sample(model, 1, 0, **options), "y_allocation") == 0) > 0.9
