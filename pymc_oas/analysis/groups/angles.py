"""Parameters of a `CustomKernel` that are angles, or times of day.

Draws on either side of the wrap are close, though their numbers are far apart. Nothing declares a
parameter periodic, so the likelihood is tried: does a whole turn leave it unchanged?
"""

import math

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.analysis.densities.points import GraphPoints
from pymc_oas.analysis.densities.unit_points import observed_points
from pymc_oas.analysis.fit.fit import Fit

# Turns and half turns in radians and degrees, a fraction, and the units of clocks and calendars.
_PERIODS = sorted([np.pi, 2 * np.pi, 180, 360, 1, 7, 12, 24, 52, 60, 365, 365.25, 1440, 86_400])
_TOLERANCE = 1e-7  # a log density that moves by less is unchanged, but for rounding


def _periods(fit: Fit) -> dict[int, float]:
    """Return the period of each entry of a flat atom that has one."""
    points = observed_points(fit.thinned(1))
    assert isinstance(points, GraphPoints)
    draws, _ = next(points.visit("", progressbar=False))
    atoms = points.parts.atoms[points.parts.of(draws)]
    reference = points.log_densities_under(atoms)

    def is_unchanged(entry: int, shift: float) -> bool:
        shifted = atoms.copy()
        shifted[:, entry] += shift
        logs = points.log_densities_under(shifted)
        return np.allclose(logs, reference, rtol=_TOLERANCE, atol=_TOLERANCE)

    periods = {}
    for entry in range(atoms.shape[1]):
        for period in _PERIODS:
            # A parameter that the likelihood ignores is unchanged by any shift.
            if is_unchanged(entry, period) and not is_unchanged(entry, period / math.e):
                periods[entry] = period
                break
    return periods


def unwrapped(fit: Fit, atoms: Values, group: Array) -> Values:
    """Return the atoms, with each angle within half a turn of its group's mean direction.

    `group` has each atom's group.
    """
    flat = fit.kernel.join(atoms)
    for entry, period in _periods(fit).items():
        for g in np.unique(group):
            own = group == g
            values = flat[own, entry]
            directions = np.exp(2j * np.pi * values / period)
            # One of the draws is the centre, so that the result stays on the user's turn.
            alignment = np.real(directions * directions.mean().conjugate())
            centre = values[np.argmax(alignment)]
            flat[own, entry] = centre + (values - centre + period / 2) % period - period / 2
    return fit.kernel.split(flat)
