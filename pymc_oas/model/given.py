"""The inputs of a mixture's variables."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pytensor.tensor import TensorType

from pymc_oas._types import Tensor, Values
from pymc_oas.graph.ops import call

_NAMED = ("atoms", "hyper")


@dataclass(frozen=True, kw_only=True)
class Given:
    """Tensors in a graph, and arrays when it runs. What a variable does not need is None."""

    drawn: Tensor = None  # its own draw from the prior, where several variables are drawn together
    seed: Tensor = None
    allocation: Tensor = None
    n: Tensor = None
    slots: Tensor = None
    m: Tensor = None
    weights: Tensor = None
    data: Tensor = None  # the observed rows
    rows: Tensor = None  # the rows, observed or latent
    atoms: Values = field(default_factory=dict)
    hyper: Values = field(default_factory=dict)  # the names here are the user's or the family's

    def but(self, **changes: Any) -> Self:
        """A copy with some inputs changed."""
        return replace(self, **changes)

    def flat(self) -> dict[Hashable, Tensor]:
        """All inputs in one mapping, as a PyTensor operation takes them."""
        ours = {k: v for k, v in vars(self).items() if k not in _NAMED and v is not None}
        return ours | {(kind, k): v for kind in _NAMED for k, v in getattr(self, kind).items()}

    @classmethod
    def from_flat(cls, flat: Mapping[Any, Any]) -> Self:
        """The inverse of `flat`."""
        fields: dict[str, Any] = {kind: {} for kind in _NAMED}
        for key, value in flat.items():
            if isinstance(key, str):
                fields[key] = value
            else:
                fields[key[0]][key[1]] = value
        return cls(**fields)

    def call(self, function: Callable[["Given"], Any], *types: TensorType) -> Tensor:
        """Apply a Python function to these tensors, less the draw."""
        return call(function, self.but(drawn=None).flat(), *types, pack=Given.from_flat)
