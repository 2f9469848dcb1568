"""The base distribution of a `CustomKernel`: its density, its draws, and unconstrained steps."""

import math
from collections.abc import Iterable, Mapping
from typing import Literal

import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import CircularTransform, Interval, _default_transform
from pymc.logprob.transforms import Transform
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.graph.replace import graph_replace, vectorize_graph
from pytensor.graph.traversal import ancestors

from pymc_oas._types import Tensor
from pymc_oas.graph.template import Template, with_checks_by_row
from pymc_oas.graph.values import interpret, is_draw, random_inputs
from pymc_oas.inputs.parameters import describe

# A distribution with one of these in the name of its class may lack its normalising constant.
_MAYBE_UNNORMALISED = ("CustomDist", "CustomSymbolicDist", "LKJ", "CAR", "Wishart")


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
    ops = [x.owner.op for x in _up_to_the_model(dist) if x.name is None and x.owner]
    if any(isinstance(op, pm.Flat | pm.HalfFlat) for op in ops):
        raise ValueError(
            f"{label} is improper, so no new atom can be drawn from it. Use a proper distribution."
        )


def _up_to_the_model(dist: Tensor) -> Iterable[Tensor]:
    """Return the variables of a distribution's graph, as far back as the first named ones."""
    named = [variable for variable in ancestors([dist]) if variable.name is not None]
    return ancestors([dist], blockers=named)


def _tensor(shape: tuple[int | None, ...]) -> Tensor:
    """Return a new tensor of doubles, as atoms are whatever PyTensor's `floatX`."""
    return pt.tensor(dtype="float64", shape=shape)


def _shape(dist: Tensor) -> tuple[int, ...]:
    """Return the shape of one draw, which is computed if the type leaves it open."""
    shape = dist.type.shape
    if None in shape:
        shape = interpret([], dist.shape)()
    return tuple(map(int, shape))


def _transform(dist: Tensor) -> Transform | None:
    """Return the map to unconstrained coordinates, or None if the values are unconstrained.

    It must be one-to-one, or a merge could not undo a split. PyMC's map for angles is not.
    """
    transform = _default_transform(dist.owner.op, dist)
    return Interval(-math.pi, math.pi) if isinstance(transform, CircularTransform) else transform


def _has_its_constant(op: Op) -> bool:
    """Return whether one distribution is known to have its normalising constant."""
    if getattr(op, "inline_logprob", False):  # PyMC derives that density itself
        return True
    if not type(op).__module__.startswith(("pymc.", "pytensor.")):
        return False
    class_names = [kind.__name__ for kind in type(op).__mro__]
    return not any(part in name for part in _MAYBE_UNNORMALISED for name in class_names)


def _is_normalised(dist: Tensor) -> bool:
    """Return whether a base's density is known to integrate to 1, as splits and merges need."""
    draws = [x for x in _up_to_the_model(dist) if is_draw(x) and not x.name]
    return all(_has_its_constant(draw.owner.op) for draw in draws)


class Base:
    """Graphs of the base, over a batch of atoms. One distribution may depend on another.

    `dists` has the distribution of each part of an atom, by name.
    """

    def __init__(self, dists: Mapping[str, Tensor]) -> None:
        self.shapes = {name: _shape(dist) for name, dist in dists.items()}
        self.template = Template(dists, {}, "base:")
        # The inputs of the graphs: each part of a batch of atoms, and of a single atom.
        self.atoms = {name: _tensor((None, *shape)) for name, shape in self.shapes.items()}
        self._one = {name: _tensor(shape) for name, shape in self.shapes.items()}
        self._given_parents = self._condition_on_parents(self.template.outputs)

        self._logp = self._logp_of_one()
        self.template.inputs |= self.atoms
        self.template.outputs = {"logp": self._over_batch(self._logp)}
        self.is_normalised = all(map(_is_normalised, dists.values()))

        self._transforms = {name: _transform(dist) for name, dist in self._given_parents.items()}
        # The unconstrained coordinates of each part of the single atom.
        self._free = {name: self._apply(name, "forward", self._one[name]) for name in self.shapes}
        outer = [self.template.inputs[key] for key in self.template.outer]
        # A function that gives their shapes, from an atom's parts and then the model's values.
        self.free_shapes = interpret(
            [*self._one.values(), *outer], [free.shape for free in self._free.values()]
        )

    def _condition_on_parents(self, dists: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Return each part's distribution given the single atom's other parts, parents first."""
        # A parent has fewer ancestors than its child.
        parents_first = sorted(dists, key=lambda name: len(list(ancestors([dists[name]]))))
        conditioned: dict[str, Tensor] = {}
        for name in parents_first:
            parents = {
                dists[earlier]: self._one[earlier].astype(dists[earlier].dtype)
                for earlier in conditioned
                if dists[earlier] is not dists[name]  # two parts may be given one distribution
            }
            conditioned[name] = graph_replace(dists[name], parents, strict=False)
        return conditioned

    def _logp_of_one(self) -> Tensor:
        """Return the log density of the single atom."""
        logp = sum(pm.logp(dist, self._one[k]).sum() for k, dist in self._given_parents.items())
        if random_inputs([logp]):
            raise TypeError(
                "A base of CustomKernel has an unnamed `.dist()` as a parameter. Make that a model "
                "variable, or pass it as another base."
            )
        return with_checks_by_row(logp, [])

    def _over_batch(self, output: Tensor, extra: Mapping[Tensor, Tensor] | None = None) -> Tensor:
        """Return a graph of the single atom, or a list of them, for each atom of the batch.

        `extra` maps any other inputs to their own batches.
        """
        batch = {self._one[name]: atoms for name, atoms in self.atoms.items()}
        return vectorize_graph(output, batch | dict(extra or {}))

    def _apply(
        self, name: str, method: Literal["forward", "backward", "log_jac_det"], value: Tensor
    ) -> Tensor:
        """Return a method of one part's transform at a value. No transform is the identity."""
        transform = self._transforms[name]
        if transform is None:
            return pt.zeros(()) if method == "log_jac_det" else value
        inputs = self._given_parents[name].owner.inputs
        return getattr(transform, method)(value, *inputs)

    def draws(self, count: int) -> list[Tensor]:
        """Return a batch of `count` random atoms, as a tensor for each part."""
        batch: dict[str, Tensor] = {}
        for name, dist in self._given_parents.items():
            parents = {self._one[k]: batch[k] for k in batch if self._one[k] in ancestors([dist])}
            if parents:
                drawn = vectorize_graph(dist, parents)
            else:
                drawn = change_dist_size(dist, (count,), expand=True)
            batch[name] = drawn.astype("float64")
        return [batch[name] for name in self.shapes]

    def displaced(self, steps: Tensor, shapes: list[tuple[int, ...]]) -> Tensor:
        """Return the batch of atoms after each has taken a step in unconstrained coordinates.

        `steps` has a flat row for each atom, and `shapes` the shape of each part's coordinates. A
        row of the result has the moved atom, then its coordinates, and last their log density.
        """
        batched_steps = {}
        free = {}
        start = 0
        for name, shape in zip(self.shapes, shapes, strict=True):
            step = _tensor(shape)
            stop = start + math.prod(shape)
            if shape:
                batched_steps[step] = steps[:, start:stop].reshape((-1, *shape))
            else:
                batched_steps[step] = steps[:, start]
            free[name] = self._free[name] + step
            start = stop

        moved, log_jacobian = self._constrained(free)
        log_density = self._logp_at(moved) + log_jacobian
        moved_parts = [moved[one] for one in self._one.values()]
        batches = self._over_batch([*moved_parts, *free.values(), log_density], batched_steps)
        matrices = [x[:, None] if x.ndim == 1 else x.flatten(2) for x in batches]
        return pt.concatenate(matrices, axis=1)

    def _constrained(self, free: Mapping[str, Tensor]) -> tuple[dict[Tensor, Tensor], Tensor]:
        """Return the atom that has these unconstrained coordinates, and the log Jacobian.

        Its parts are keyed by the single atom's, which they are to replace.
        """
        moved: dict[Tensor, Tensor] = {}
        log_jacobian = pt.zeros(())
        for name in self._given_parents:
            z = free[name].type()  # stands in while the parents change, as `free` uses the old ones
            parts = [self._apply(name, "backward", z), self._apply(name, "log_jac_det", z)]
            parts = graph_replace(parts, moved, strict=False)
            value, log_determinant = graph_replace(parts, {z: free[name]}, strict=False)
            one = self._one[name]
            moved[one] = one.type.filter_variable(value.astype("float64"))
            log_jacobian += log_determinant.sum()
        return moved, log_jacobian

    def _logp_at(self, moved: Mapping[Tensor, Tensor]) -> Tensor:
        """Return the log density of the single atom, with its parts replaced by these."""
        # The new parts are functions of the old ones, so they go in by way of stand-ins.
        stand_ins = {one: one.type() for one in moved}
        logp = graph_replace(self._logp, stand_ins, strict=False)
        return graph_replace(logp, {stand_ins[one]: moved[one] for one in moved}, strict=False)
