"""The inputs of a mixture's variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pymc_oas.graph.ops import call
from pymc_oas.inputs.parameters import Values

_NAMED = ("atoms", "hyper")


@dataclass(frozen=True, kw_only=True)
class Given:
    """Tensors in a graph, and arrays when it runs. What a variable does not need is None."""

    drawn: Any = None  # its own draw from the prior, where several variables are drawn together
    seed: Any = None
    allocation: Any = None
    n: Any = None
    slots: Any = None
    m: Any = None
    weights: Any = None
    data: Any = None  # the observed rows
    rows: Any = None  # the rows, observed or latent
    atoms: Values = field(default_factory=dict)
    hyper: Values = field(default_factory=dict)  # the names here are the user's or the family's

    def but(self, **changes: Any) -> Self:
        """A copy with some inputs changed."""
        return replace(self, **changes)

    def flat(self) -> dict[Any, Any]:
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

    def call(self, function: Callable[["Given"], Any], *types: Any) -> Any:
        """Apply a Python function to these tensors, less the draw."""
        return call(function, self.but(drawn=None).flat(), *types, pack=Given.from_flat)
