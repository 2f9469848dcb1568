"""The inputs of a mixture's variables."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

from pytensor.tensor import TensorType

from pymc_oas._types import Tensor, Values
from pymc_oas.graph.ops import call

_NAMED = ("atoms", "hyper")  # the fields that hold several inputs, each under a name


@dataclass(frozen=True, kw_only=True)
class Given:
    """The inputs of one of a mixture's variables. Those that it does not need are None.

    They are tensors in a graph, and arrays when it runs.
    """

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

    def but(self, **changes: Tensor | Values) -> Self:
        """Return a copy with some inputs changed."""
        return replace(self, **changes)

    def flat(self) -> dict[Hashable, Tensor]:
        """Return all inputs in one mapping, as a PyTensor operation takes them.

        A key is a field's name, or a pair such as `("atoms", "mu")`.
        """
        flat: dict[Hashable, Tensor] = {}
        for kind, value in vars(self).items():
            if kind not in _NAMED and value is not None:
                flat[kind] = value
        for kind in _NAMED:
            for name, value in getattr(self, kind).items():
                flat[kind, name] = value
        return flat

    @classmethod
    def from_flat(cls, flat: Mapping[Any, Tensor]) -> Self:
        """Rebuild the inputs from the mapping that `flat` gave."""
        single: dict[str, Tensor] = {}
        named: dict[str, dict[str, Tensor]] = {kind: {} for kind in _NAMED}
        for key, value in flat.items():
            if isinstance(key, str):
                single[key] = value
            else:
                kind, name = key
                named[kind][name] = value
        return cls(**single, **named)

    def call(self, function: Callable[["Given"], object], *types: TensorType) -> Tensor:
        """Apply a Python function to these tensors, less the draw. `types` are of its results."""
        return call(function, self.but(drawn=None).flat(), *types, pack=Given.from_flat)
