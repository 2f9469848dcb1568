"""The integrated autocorrelation time."""

import numpy as np
import pytest
import xarray as xr
from scipy import signal

import pymc_oas as oas
from pymc_oas._compat import mean_ess


def autoregressive(phi, shape, seed=0):
    """Stationary chains whose tau is (1 + phi) / (2 (1 - phi))."""
    noise = np.random.default_rng(seed).normal(size=shape)
    noise[..., 0] /= np.sqrt(1 - phi**2)
    return signal.lfilter([1], [1, -phi], noise)


@pytest.mark.parametrize("phi", [0, 0.5, 0.9, 0.99])
def test_recovers_tau_and_agrees_with_arviz(phi):
    chains = autoregressive(phi, (4, 250_000))
    result = oas.iat(chains)
    assert result.tau == pytest.approx((1 + phi) / (2 - 2 * phi), abs=4 * result.standard_error)
    assert result.tau == pytest.approx(
        chains.size / 2 / mean_ess(chains), abs=result.standard_error * 2
    )


def test_follows_the_definition():
    x = autoregressive(0.7, 3000)
    centred = x - x.mean()
    rho = np.array([centred[: 3000 - lag] @ centred[lag:] for lag in range(200)]) / (
        centred @ centred
    )
    window = np.argmax(np.abs(rho) < 2 / np.sqrt(3000))
    result = oas.iat(x.tolist())
    assert result.window == window
    assert result.tau == pytest.approx(0.5 + rho[1:window].sum())
    assert result.standard_error == pytest.approx(result.tau * np.sqrt(2 * (2 * window + 1) / 3000))


def test_the_standard_error_is_calibrated():
    results = [oas.iat(chain) for chain in autoregressive(0.9, (300, 50_000))]
    z = np.array([(result.tau - 9.5) / result.standard_error for result in results])
    # Sokal's formula is for a window far above tau. This one is about 5 tau, so it errs high.
    assert 0.6 < np.sqrt(np.mean(z**2)) < 1 + 4 / np.sqrt(2 * 300)


def test_a_data_array_in_any_order():
    chains = autoregressive(0.5, (3, 2000))
    assert oas.iat(xr.DataArray(chains.T, dims=("draw", "chain"))) == oas.iat(chains)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (np.ones(100), "is constant"),
        ([autoregressive(0, 500), np.zeros(500)], "Chain 1 is constant"),
        (autoregressive(0.99, 300), "too short"),
        (autoregressive(0, (2, 1000)) + np.array([[0], [3]]), "too short"),
    ],
)
def test_says_when_it_cannot_be_trusted(x, message):
    with pytest.warns(RuntimeWarning, match=message):
        oas.iat(x)


@pytest.mark.parametrize("x", [[], [1.0], [1, np.nan, 2], np.ones((2, 9, 2)), np.ones((9, 2)), "k"])
def test_bad_input(x):
    with pytest.raises((ValueError, TypeError), match="`x`"):
        oas.iat(x)
