"""A table's numbers on a common scale, for the quick looks that choose a model's form."""

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.normal.defaults import centre_and_spread
from pymc_oas.tables.scales import by_column
from pymc_oas.tables.schema import Schema

CLEAR_CORRELATION = 3.5  # standard errors, from which one is beyond doubt
_BEYOND_AN_END = 0.4  # the mean distance of a value that is cut off, in standard deviations


def standardised(schema: Schema, rows: Array) -> tuple[Array, Array]:
    """Return the variates less their centres and over their spreads, and those spreads.

    A value that stands for an interval gets a random point of it, the same at every call. Rounding
    would otherwise look like many humps. A gap stays one.
    """
    scales = [column.scale for column in schema.kept]
    variates = by_column("centre", scales, rows)
    centre, spread = centre_and_spread(variates)
    rng = np.random.default_rng(0)
    for c, scale in enumerate(scales):
        if not scale.has_intervals:
            continue
        lower, upper, _ = scale.cells(rows[:, c], True)
        beyond = rng.exponential(_BEYOND_AN_END * spread[c], len(rows))
        with np.errstate(invalid="ignore"):
            within = lower + rng.random(len(rows)) * (upper - lower)
        # An interval with one open end gets a point beyond its other end. One with two is a gap.
        beyond_the_end = np.where(np.isinf(lower), upper - beyond, lower + beyond)
        drawn = np.where(np.isfinite(within), within, beyond_the_end)
        variates[:, c] = np.where(np.isfinite(drawn), drawn, variates[:, c])
    return (variates - centre) / spread, spread
