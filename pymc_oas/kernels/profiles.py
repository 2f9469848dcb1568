"""What a table's components are like, column by column."""

from dataclasses import dataclass

from pymc_oas._types import Array


@dataclass(frozen=True)
class Profile:
    """The means, variances and shares of labels of some components, in the user's units.

    Each array has a row for each component.
    """

    numeric: list[int]  # the kept columns that hold numbers, or labels that are numbers
    mean: Array  # of those columns
    variance: Array
    labels: list[str]  # of all columns that have any, as in "sex=male"
    label_columns: list[int]  # the kept column of each
    share: Array  # of those labels
