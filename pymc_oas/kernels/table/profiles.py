"""A table's `Profile`, from the moments of its columns and the chances of their labels."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.profiles import Profile
from pymc_oas.tables.columns import Column


@dataclass(frozen=True)
class Margins:
    """Each column under each of some components, by its position and in the user's units."""

    moments: dict[int, tuple[Array, Array]]  # the mean and the variance, if it has no labels
    chances: dict[int, Array]  # or else those of its labels


def profile_of(columns: Sequence[Column], margins: Margins) -> Profile:
    """Return the profile of the components."""
    moments = dict(margins.moments)
    chances = margins.chances
    for c, own in chances.items():
        if columns[c].numbers:  # labels that are numbers have moments too
            numbers = np.array(columns[c].numbers)
            mean = own @ numbers
            variance = np.sum(own * (numbers - mean[:, None]) ** 2, axis=1)
            moments[c] = mean, variance
    numeric = sorted(moments)
    labelled = sorted(chances)
    means = [moments[c][0] for c in numeric]
    variances = [moments[c][1] for c in numeric]
    shares = [chances[c] for c in labelled]
    components = len(means[0]) if numeric else len(shares[0])
    nothing = np.empty((components, 0))  # gives the shape where there is no column to stack
    return Profile(
        numeric=numeric,
        mean=np.column_stack([nothing, *means]),
        variance=np.column_stack([nothing, *variances]),
        labels=[f"{columns[c].name}={label}" for c in labelled for label in columns[c].levels],
        label_columns=[c for c in labelled for _ in columns[c].levels],
        share=np.column_stack([nothing, *shares]),
    )
