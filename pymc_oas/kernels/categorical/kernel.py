"""Latent classes: independent categorical columns, each with a Dirichlet base."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from pymc_oas._types import Parameter
from pymc_oas.inputs.hyperpriors import LogNormalAbove
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.categorical.bound import Categories
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.tables import reading
from pymc_oas.tables.columns import Column
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.labels import in_order
from pymc_oas.tables.schema import Schema

_MOST_CATEGORIES = 1000  # of all columns together, since an atom has each for every column
_NO_FRACTIONS = "CategoricalKernel needs labels or whole numbers. Bin the column first."


def _shared_codes(by_column: Sequence[Sequence[Hashable]]) -> list[tuple[Hashable, ...]]:
    """Return each column's levels, laid out so that a label has the same code in all columns.

    `by_column` has each column's labels. A column gets None in the place of a label that it lacks.
    """
    labels = list(dict.fromkeys(label for own in by_column for label in own))
    if len(labels) > _MOST_CATEGORIES:
        raise ValueError(
            f"`observed` has {len(labels)} categories, and the limit is "
            f"{_MOST_CATEGORIES}. Drop columns of identifiers, and bin numeric ones."
        )
    if all(isinstance(label, int | np.integer) for label in labels):
        labels = in_order(labels)
    labels = [x.item() if isinstance(x, np.number | np.str_) else x for x in labels]
    levels = []
    for own in map(set, by_column):
        levels.append(tuple(label if label in own else None for label in labels))
    return levels


class CategoricalKernel(Kernel):
    """Latent classes: within a cluster, the columns are independent and categorical.

    The data may be booleans, whole numbers, strings or pandas categoricals. The atom `p` holds
    each column's probabilities over all columns' categories, with 0 for those that it lacks. In
    the model, the variable holds each value's position in the category coordinate.

    Parameters
    ----------
    alpha : float, one per column, or PyMC variable, default 1
        Each column's probabilities in a cluster are Dirichlet(alpha, ..., alpha). A small value
        favours clusters whose rows mostly have the same label.
    categories : sequence, or mapping from column name to sequence, optional
        The possible values. By default those of a pandas categorical, else those seen in the
        column; a column of 0s and 1s always has both. With `pm.Data` they must be 0, 1, 2, ...
    learn : bool, default False
        If true, and `alpha` is left out, each column's `alpha` gets a weak prior and is sampled.

    Examples
    --------
    >>> labels = oas.datasets.penguins()[["species", "island"]]
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.CategoricalKernel(), observed=labels)
    ...     idata = pm.sample(random_seed=1)
    >>> idata.posterior["y_p"].dims
    ('chain', 'draw', 'y_cluster', 'y_column', 'y_category')
    >>> sorted(idata.posterior["y_category"].values.tolist())
    ['Adelie', 'Biscoe', 'Chinstrap', 'Dream', 'Gentoo', 'Torgersen']
    """

    ranges: ClassVar = Categories.ranges

    def __init__(
        self,
        alpha: Parameter | None = None,
        categories: Iterable[Hashable] | Mapping[Any, Iterable[Hashable]] | None = None,
        *,
        learn: bool = False,
    ) -> None:
        if alpha is None and not learn:
            alpha = 1.0
        super().__init__(alpha=alpha, categories=categories, learn=learn)
        self._accept_given(alpha=1)
        is_collection = np.iterable(categories) and not isinstance(categories, str)
        if categories is not None and not is_collection:
            raise TypeError("`categories` must list the possible values, such as range(3).")

    def _categories_of(self, frame: Frame, c: int) -> list[Hashable]:
        """Return the possible values of column c: the user's, or else those that the data show."""
        frame.refuse_empty(c)
        given = self.arguments["categories"]
        if isinstance(given, Mapping):
            given = given.get(frame.names[c])
        if given is not None:
            return list(given)
        labels = reading.categories_of(frame, c, _NO_FRACTIONS)
        if frame.source is not None:
            # `pm.Data` holds the codes themselves. One more than the limit is enough to be refused.
            count = np.clip(frame.numbers(c).max() + 1, 2, _MOST_CATEGORIES + 1)
            return list(range(int(count)))
        if set(labels) <= {0, 1} and frame.column(c).dtype != "category":
            return [0, 1]
        return labels

    def read(self, frame: Frame) -> Schema:
        shared = _shared_codes([self._categories_of(frame, c) for c in range(len(frame.names))])
        columns = [Column.of(frame, c, "category", levels=own) for c, own in enumerate(shared)]
        schema = Schema.of(frame, columns, is_vector=frame.ndim == 1)
        if frame.source is not None and not np.array_equal(schema.encode(frame), frame.matrix()):
            raise ValueError("With `pm.Data`, `categories` must be 0, 1, 2, ... Recode the data.")
        return schema

    def read_latent(self, row_shape: tuple[int, ...]) -> Schema:
        given = self.arguments["categories"]
        if given is None or isinstance(given, Mapping):
            raise ValueError("With no observed data, give `categories` as one list, by name.")
        levels = _shared_codes([list(given)])[0]
        return Schema.unnamed(row_shape, kind="category", levels=levels)

    def bind(
        self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None
    ) -> Categories:
        bound = Categories(schema, hyper.learned)
        hyper.learn("alpha", LogNormalAbove(1.0, dims=bound.column_dims, shape=schema.row_shape))
        return bound
