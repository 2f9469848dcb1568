"""Eight laws at once give what each gives alone."""

import numpy as np
import pytest

from pymc_oas.kernels.normal import conditioning, in_lanes
from pymc_oas.kernels.normal.conditioning import Conditioner, Pairs

LAWS, POINTS, COLUMNS = 11, 60, 6


def conditioner(df, widths):
    """The last column is a gap in every point."""
    rng = np.random.default_rng(0)
    roots = rng.normal(size=(LAWS, COLUMNS, COLUMNS + 2))
    values = rng.normal(0, 4, (POINTS, COLUMNS))
    lower = values - rng.choice(widths, values.shape)
    upper = np.where(lower < values, values + rng.choice(widths[:-1], values.shape), values)
    is_gap = (rng.random(values.shape) < 0.2) | (np.arange(COLUMNS) == COLUMNS - 1)
    is_gap[0] = True
    lower[is_gap], upper[is_gap] = -np.inf, np.inf
    means = rng.normal(size=(LAWS, COLUMNS))
    return Conditioner(means, roots @ roots.mT, df * rng.uniform(1, 2, LAWS), lower, upper)


@pytest.mark.parametrize("df", [3, np.inf])
@pytest.mark.parametrize("widths", [[0, 0.001, 0.001], [0, 0, 0.05, 2, np.inf]])
def test_densities(df, widths):
    work = conditioner(df, widths)
    alone, together = np.empty((2, LAWS, POINTS))
    conditioning.write_inexact_densities(work, alone)
    in_lanes.write_inexact_densities(in_lanes.InLanes(work), together)
    np.testing.assert_allclose(together, alone, rtol=1e-8, atol=1e-8)


@pytest.mark.parametrize("df", [3, np.inf])
def test_one_column_given_the_others(df):
    work = conditioner(df, [0, 0])
    work.places[COLUMNS - 1] = 0
    pairs = Pairs(*np.indices((LAWS, POINTS)).reshape(2, -1), np.empty((0, 0)), 1)
    conditioning.one_node(work, pairs)
    locations, spreads, dfs = in_lanes.laws_of_wanted(in_lanes.InLanes(work, COLUMNS - 1))
    np.testing.assert_allclose(locations.ravel(), pairs.mean[:, 0], atol=1e-9)
    np.testing.assert_allclose(spreads.ravel() ** 2, pairs.variance[:, 0])
    np.testing.assert_allclose(np.inf if dfs is None else dfs.ravel(), pairs.df)
