"""A scale's cells, edges, values and means describe one law."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from pymc_oas.tables.scales import Scale, Steps

WHOLE, TENTHS = np.arange(1.0, 13), np.arange(5, 60) / 10
ROUNDED, COUNT = Scale.of(WHOLE, width=1), Scale.of(WHOLE - 1, "count")
# A scale, and the mean and the standard deviation of a variate that reaches its features.
SCALES = {
    "limits": (Scale().bounded(-1, 0, True, True).bounded(1, 3, True, True), 1, 2),
    "held": (Scale().bounded(-1, 0, False), 1, 2),
    "zero for a limit": (Scale().bounded(-1, 4, True, recorded_as=0), 5, 2),
    "ratings": (ROUNDED.bounded(-1, 1, True).bounded(1, 12, True), 6, 4),
    "heaps": (replace(ROUNDED, holes=(4.0, 8.0)).bounded(-1, 2, True).bounded(1, 11, True), 6, 3),
    "log": (Scale.of(TENTHS, "positive").bounded(-1, 0.5, True).bounded(1, 5.9, True), 0.5, 1),
    "rounded log": (
        Scale.of(TENTHS, "positive", 0.1).bounded(-1, 0.4, True, recorded_as=0),
        0,
        0.6,
    ),
    "hurdle": (replace(COUNT, holes=(5.0,)).bounded(-1, 1, True).bounded(1, 10, True), 1.5, 0.8),
    "held count": (COUNT.bounded(1, 14, False), 2, 0.8),
    "ordinal": (Steps.of_codes(np.array([0, 1, 1, 3.0]), 4), 0.3, 1.2),
}
Z = special.ndtri((np.arange(200_000) + 0.5) / 200_000)


@pytest.mark.parametrize("name", SCALES)
def test_a_value_lies_in_its_own_cell(name):
    scale, mu, sigma = SCALES[name]
    variates = mu + sigma * Z[::50]
    values = scale.value(variates)
    lower, upper, factor = scale.cells(values, True)
    is_held = np.isin(values, [end.value for _, end in scale.ends if not end.is_atom])
    assert np.isfinite(factor).all() and not np.isin(values, scale.holes).any()
    assert np.all(is_held | (lower - 1e-9 <= variates) & (variates <= upper + 1e-9))
    centre = scale.centre(values)
    assert np.all((lower - 1e-9 <= centre) & (centre <= upper + 1e-9))


@pytest.mark.parametrize("name", SCALES)
def test_the_distribution_function_and_the_mean(name):
    scale, mu, sigma = SCALES[name]
    values = scale.value(mu + sigma * Z, recorded=False)
    at = np.append(np.arange(-1, 15, 0.25), [0.5, 5.9])
    below = special.ndtr((scale.edge(at) - mu) / sigma)
    np.testing.assert_allclose(below, np.searchsorted(values, at, "right") / len(Z), atol=1e-5)
    mean = scale.mean(np.array([mu], float), np.array([sigma**2], float))[0]
    if name == "ordinal":
        np.testing.assert_allclose(mean, np.bincount(values.astype(int)) / len(Z), atol=1e-5)
    else:  # across a hole it takes a step for a ramp
        assert mean == pytest.approx(
            np.minimum(values, scale.cap).mean(), abs=2e-3 if scale.holes else 1e-4
        )
