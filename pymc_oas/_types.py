"""Names for the types that every part uses."""

from collections.abc import Mapping
from typing import Any, TypeAlias

from numpy.typing import NDArray
from pytensor.tensor import TensorVariable

Array: TypeAlias = NDArray[Any]
Tensor: TypeAlias = TensorVariable
# Hyperparameters or atoms by name: tensors in a graph, and arrays when it runs.
Values: TypeAlias = Mapping[str, Any]
