"""Names for the types that every part uses, and for what a user may pass."""

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, Union

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from pytensor.tensor import TensorVariable

if TYPE_CHECKING:
    from arviz import InferenceData  # which only ArviZ 0 has

# What passes between our own modules.

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = TensorVariable
# Many formulas serve both: a tensor in the model's graph, and an array when that runs.
Numeric: TypeAlias = Array | Tensor
# Hyperparameters or atoms by name: tensors in a graph, and arrays when it runs.
Values: TypeAlias = Mapping[str, Any]

# What a user may pass.


class ArrowTable(Protocol):
    """A Polars or Arrow table, or any other that can hand over its columns as Arrow's."""

    def __arrow_c_stream__(self, requested_schema: object = None) -> object: ...


# What `pm.sample` returns: a DataTree under PyMC 6, and an InferenceData under PyMC 5.
Trace: TypeAlias = Union[xr.DataTree, "InferenceData"]
# Rows of data. A vector is one column, a mapping has columns by name, and a tensor is `pm.Data`.
TableLike: TypeAlias = (
    pd.DataFrame
    | pd.Series
    | ArrayLike
    | Mapping[Any, ArrayLike]
    | xr.DataArray
    | xr.Dataset
    | ArrowTable
    | Tensor
)
# One label for each row, such as its cluster or its unit.
LabelsLike: TypeAlias = pd.Series | xr.DataArray | Array | Sequence[Hashable]
# A column's name or its position.
ColumnKey: TypeAlias = Hashable
# A hyperparameter: a number, an array, or a variable of the model.
Parameter: TypeAlias = float | ArrayLike | Tensor
Seed: TypeAlias = int | Sequence[int] | np.random.Generator | None
