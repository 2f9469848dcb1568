"""A table's `Profile`, from the moments of its columns and the chances of their labels."""

from collections.abc import Mapping, Sequence

import numpy as np

from pymc_oas._types import Array
from pymc_oas.kernels.profiles import Profile
from pymc_oas.tables.columns import Column


def profile_of(
    columns: Sequence[Column],
    moments: Mapping[int, tuple[Array, Array]],
    chances: Mapping[int, Array],
) -> Profile:
    """Return the profile of some components.

    `moments` has the mean and the variance of each column without labels, by its position.
    `chances` has those of each other column's labels.
    """
    moments = dict(moments)
    for c, own in chances.items():
        if columns[c].numbers:
            numbers = np.array(columns[c].numbers)
            mean = own @ numbers
            moments[c] = mean, np.sum(own * (numbers - mean[:, None]) ** 2, axis=1)
    numeric, labelled = sorted(moments), sorted(chances)
    count = len(moments[numeric[0]][0]) if numeric else len(chances[labelled[0]])
    nothing = np.empty((count, 0))
    return Profile(
        numeric=numeric,
        mean=np.column_stack([nothing, *(moments[c][0] for c in numeric)]),
        variance=np.column_stack([nothing, *(moments[c][1] for c in numeric)]),
        labels=[f"{columns[c].name}={label}" for c in labelled for label in columns[c].levels],
        label_columns=[c for c in labelled for _ in columns[c].levels],
        share=np.column_stack([nothing, *(chances[c] for c in labelled)]),
    )
