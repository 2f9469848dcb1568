"""The base distribution of a `CustomKernel`: its density, its draws, and unconstrained steps."""

import math
from collections.abc import Mapping
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import CircularTransform, Interval, _default_transform
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_oas._types import Tensor
from pymc_oas.graph.template import Template, with_checks_by_row
from pymc_oas.graph.values import interpret, is_draw, random_inputs
from pymc_oas.inputs.parameters import describe


def check_base(name: str, dist: Tensor) -> None:
    """Refuse what cannot be the law of an atom."""
    label = f"The base `{name}` of CustomKernel"
    if not (isinstance(dist, Variable) and is_draw(dist)):
        raise TypeError(
            f"{label} must be a PyMC distribution such as pm.Normal.dist(0, 1), not "
            f"{describe(dist)}. Use a value that all clusters share directly in the likelihood."
        )
    if dist.name is not None:
        raise TypeError(
            f"{label} is the model variable {dist.name!r}. Pass an unnamed `.dist()` to give each "
            "cluster its own value, or use the variable directly in the likelihood to share it."
        )
    if not dist.dtype.startswith("float"):
        raise ValueError(
            f"{label} is discrete, so two clusters could have the same atom. Use a continuous one."
        )
    parts = (
        x.owner.op for x in ancestors([dist], blockers=_named(dist)) if x.name is None and x.owner
    )
    if any(isinstance(op, pm.Flat | pm.HalfFlat) for op in parts):
        raise ValueError(
            f"{label} is improper, so no new atom can be drawn from it. Use a proper distribution."
        )


def _named(dist: Tensor) -> list[Tensor]:
    return [variable for variable in ancestors([dist]) if variable.name is not None]


def _tensor(shape: tuple[int | None, ...]) -> Tensor:
    """Atoms are doubles, whatever PyTensor's `floatX`."""
    return pt.tensor(dtype="float64", shape=shape)


def _shape(dist: Tensor) -> tuple[int, ...]:
    known = None not in dist.type.shape
    return tuple(map(int, dist.type.shape if known else interpret([], dist.shape)()))


def _transform(dist: Tensor) -> Tensor:
    """A one-to-one map to unconstrained coordinates, without which a merge cannot undo a split."""
    transform = _default_transform(dist.owner.op, dist)
    return Interval(-math.pi, math.pi) if isinstance(transform, CircularTransform) else transform


def _is_normalised(dist: Tensor) -> bool:
    """Whether the density is known to have its right constant. Only splits and merges need it."""
    ops = (
        x.owner.op for x in ancestors([dist], blockers=_named(dist)) if is_draw(x) and not x.name
    )
    doubtful = ("CustomDist", "CustomSymbolicDist", "LKJ", "CAR", "Wishart")
    return all(
        type(op).__module__.startswith(("pymc.", "pytensor."))
        and not any(part in kind.__name__ for part in doubtful for kind in type(op).__mro__)
        for op in ops
        if not getattr(op, "inline_logprob", False)  # PyMC derives that density itself
    )


class Base:
    """Graphs of the base, over a batch of atoms. One distribution may depend on another."""

    def __init__(self, dists: Mapping[str, Tensor]) -> None:
        self.shapes = {name: _shape(dist) for name, dist in dists.items()}
        self.template = Template(dists, {}, "base:")
        self.atoms = {name: _tensor((None, *s)) for name, s in self.shapes.items()}
        self._one = {name: _tensor(shape) for name, shape in self.shapes.items()}
        cut = self.template.outputs
        # A parent has fewer ancestors than its child, so this order has parents first.
        self._given_parents: dict[str, Any] = {}
        for name in sorted(cut, key=lambda name: len(list(ancestors([cut[name]])))):
            earlier = (k for k in self._given_parents if cut[k] is not cut[name])
            parents = {cut[k]: self._one[k].astype(cut[k].dtype) for k in earlier}
            self._given_parents[name] = graph_replace(cut[name], parents, strict=False)

        logp = sum(pm.logp(dist, self._one[k]).sum() for k, dist in self._given_parents.items())
        if random_inputs([logp]):
            raise TypeError(
                "A base of CustomKernel has an unnamed `.dist()` as a parameter. Make that a model "
                "variable, or pass it as another base."
            )
        self._logp = with_checks_by_row(logp, [])
        self.template.inputs |= self.atoms
        self.template.outputs = {"logp": self._over_batch(self._logp)}
        self._transforms = {name: _transform(dist) for name, dist in self._given_parents.items()}
        self.is_normalised = all(map(_is_normalised, dists.values()))
        self._free = {name: self._apply(name, "forward", self._one[name]) for name in self.shapes}
        inputs = [self.template.inputs[key] for key in self.template.outer]
        self.free_shapes = interpret(
            [*self._one.values(), *inputs], [free.shape for free in self._free.values()]
        )

    def _over_batch(self, output: Tensor, extra: Mapping[Tensor, Tensor] | None = None) -> Tensor:
        batch = {self._one[name]: atoms for name, atoms in self.atoms.items()}
        return vectorize_graph(output, batch | dict(extra or {}))

    def _apply(self, name: str, method: str, value: Any) -> Tensor:
        transform = self._transforms[name]
        inputs = self._given_parents[name].owner.inputs
        if transform is None:
            return pt.zeros(()) if method == "log_jac_det" else value
        return getattr(transform, method)(value, *inputs)

    def draws(self, count: int) -> list[Tensor]:
        """A batch of random atoms, part by part."""
        batch: dict[str, Any] = {}
        for name, dist in self._given_parents.items():
            parents = {self._one[k]: batch[k] for k in batch if self._one[k] in ancestors([dist])}
            if parents:
                batch[name] = vectorize_graph(dist, parents)
            else:
                batch[name] = change_dist_size(dist, (count,), expand=True)
            batch[name] = batch[name].astype("float64")
        return [batch[name] for name in self.shapes]

    def displaced(self, steps: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
        """For each atom after a step: its parts, its unconstrained coordinates, their density."""
        one_step = {}
        start = 0
        free = {}
        for name, shape in zip(self.shapes, shapes, strict=True):
            step = _tensor(shape)
            size = math.prod(shape)
            part = (
                steps[:, start : start + size].reshape((-1, *shape)) if shape else steps[:, start]
            )
            one_step[step], free[name], start = part, self._free[name] + step, start + size

        moved: dict[Tensor, Tensor] = {}
        log_jacobian = pt.zeros(())
        for name in self._given_parents:
            z = free[name].type()  # stands in while the parents change, as `free` uses the old ones
            parts = [self._apply(name, method, z) for method in ("backward", "log_jac_det")]
            parts = graph_replace(parts, moved, strict=False)
            value, log_determinant = graph_replace(parts, {z: free[name]}, strict=False)
            moved[self._one[name]] = self._one[name].type.filter_variable(value.astype("float64"))
            log_jacobian += log_determinant.sum()
        stand_ins = {one: one.type() for one in moved}
        logp = graph_replace(self._logp, stand_ins, strict=False)
        logp = graph_replace(logp, {stand_ins[one]: moved[one] for one in moved}, strict=False)
        parts = [*(moved[one] for one in self._one.values()), *free.values(), logp + log_jacobian]
        batches = self._over_batch(parts, one_step)
        return pt.concatenate(
            [x[:, None] if x.ndim == 1 else x.flatten(2) for x in batches], axis=1
        )
