"""Values with a probability of their own, which the curve of a density cannot show.

A *pile* is a spike, a bound or a zero that several rows are at.
"""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from pymc_oas.analysis.densities.curves import Curves, rows_at
from pymc_oas.plots.axis import Axis
from pymc_oas.tables.scales import equal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DRAWS = 200  # enough for a mean
_COLOUR = "0.3"


def _probability(curves: Curves, cells: dict[int, float]) -> float:
    """Return the probability that a new row has these piles, which are by their columns."""
    row = rows_at(curves.fit, {column: np.array([pile]) for column, pile in cells.items()})
    return float(curves.density(row, _DRAWS).mean())


def mark_piles(ax: "Axes", axis: Axis, all_curves: list[Curves], with_data: bool) -> None:
    """Draw a line at each pile on the axis, with its probability and the data's share.

    Several curves give a range of probabilities.
    """
    left, right = ax.get_xlim()
    for pile in axis.piles:
        if not left <= pile <= right:
            continue
        probabilities = [_probability(curves, {axis.column: pile}) for curves in all_curves]
        least = f"{min(probabilities):.1%}"
        most = f"{max(probabilities):.1%}"
        text = least if least == most else f"{least} to {most}"
        text += f" at {pile:g}"
        if with_data:
            text += f" (data: {equal(axis.seen, pile).mean():.1%})"
        foot = ax.get_xaxis_transform()  # x is a value, and y a share of the height
        ax.vlines(pile, 0, 1, transform=foot, color=_COLOUR, linestyle=":", linewidth=1)
        ax.annotate(
            text,
            (pile, 0.02),
            xycoords=foot,
            xytext=(3, 0),
            textcoords="offset points",
            rotation=90,
            color=_COLOUR,
            fontsize="small",
        )


def mass_off_piles(curves: Curves, across: Axis, up: Axis) -> float:
    """Return the probability that a new row is at no pile of either of two columns."""
    first = [{across.column: pile} for pile in across.piles]
    second = [{up.column: pile} for pile in up.piles]
    at_one = sum(_probability(curves, cell) for cell in first + second)
    pairs = itertools.product(first, second)
    at_both = sum(_probability(curves, one | other) for one, other in pairs)
    return 1 - at_one + at_both
