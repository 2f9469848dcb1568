"""A `CustomKernel`, bound: the graphs of its likelihood and its base, and their compiled forms."""

import logging
import math
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.distributions.shape_utils import change_dist_size
from pymc.logprob.transforms import Transform
from pytensor.graph.replace import clone_replace

from pymc_oas._types import Array, Tensor, Values
from pymc_oas.engine.runtime.native import Native
from pymc_oas.graph.rounding import less_its_error
from pymc_oas.graph.template import Template, hoist
from pymc_oas.graph.values import Sampler, interpret, is_draw
from pymc_oas.kernels.base import BoundKernel
from pymc_oas.kernels.custom import native as custom_native
from pymc_oas.kernels.custom.base import Base
from pymc_oas.tables.columns import check_whole
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.schema import Schema

_log = logging.getLogger("pymc.oas")
T = TypeVar("T")
NO_GAPS = "CustomKernel takes no gaps. Drop those rows, or use TableKernel or another."


def misfit(shape: tuple[int, ...], cause: object) -> ValueError:
    """The error for a likelihood that cannot be evaluated."""
    return ValueError(
        f"`likelihood` does not fit data of shape {shape}. Check that every covariate has "
        f"{shape[0]} rows, and that the rows lie on the first axis. The cause: "
        + str(cause).splitlines()[0]
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Graphs(BoundKernel[custom_native.GraphKernel]):
    """It holds PyTensor graphs, so a trace cannot record it."""

    base: Base
    template: Template
    free_shapes: list[tuple[int, ...]]
    _cache: dict[Hashable, Any] = field(default_factory=dict)

    positive_atoms = ()
    title = "CustomKernel"

    def __getstate__(self) -> dict[str, object]:
        return self.__dict__ | {"_cache": {}}

    def _cached(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._cache:
            self._cache[key] = make()
        return self._cache[key]

    @property
    def atom_dims(self) -> Mapping[str, tuple[str, ...]]:
        shapes = self.base.shapes.items()
        return {name: tuple(f"{name}_dim_{i}" for i in range(len(shape))) for name, shape in shapes}

    @property
    def coords(self) -> Mapping[str, Array]:
        pairs = (
            zip(dims, self.base.shapes[name], strict=True) for name, dims in self.atom_dims.items()
        )
        return {dim: np.arange(size) for each in pairs for dim, size in each}

    @property
    def likelihood_keys(self) -> tuple[str, ...]:
        return tuple(self.template.outer)

    def read_rows(self, schema: Schema, frame: Frame) -> Array:
        return schema.encode(frame.refuse_gaps(NO_GAPS), absent=False)

    def read_covariate(
        self, data: Any, like: Array, beside: Frame | None, **options: bool
    ) -> Array:
        values = super().read_covariate(data, like, beside, infinite=True)
        if like.dtype.kind == "f":
            return values
        return check_whole("covariates", values, "The observed ones are whole numbers.").astype(
            np.int64
        )

    def check_rows_are_separate(self, values: Values, rows: Array | None, n: int) -> None:
        """Change the atoms of some rows, and see that the other rows do not notice."""
        template = self.template
        rng = np.random.default_rng(0)
        logp = interpret(list(template.inputs.values()), template.outputs["logp"])
        pool = self._draw_pool(values, rng)

        def log_likelihood(which: Array) -> Array:
            given = {**values, **self.split(pool[which]), "rows:": data}
            return logp(*(np.asarray(given[k], root.dtype) for k, root in template.inputs.items()))

        which = rng.integers(len(pool), size=n)
        shape = (n, *self.schema.row_shape)
        data = np.ones(shape) if rows is None else rows.reshape(shape)
        try:
            with np.errstate(all="ignore"):
                reference = log_likelihood(which)
        except (ValueError, AssertionError, IndexError, TypeError) as error:
            raise misfit(shape, error) from error
        if reference.shape != (n,):
            raise misfit(shape, f"its log density has shape {reference.shape}.")
        # Any two rows differ in some bit of their number, so every pair is tried both ways.
        for bit, value in np.ndindex((n - 1).bit_length(), 2):
            changed = (np.arange(n) >> bit) & 1 == value
            with np.errstate(all="ignore"):
                result = log_likelihood(np.where(changed, rng.integers(len(pool), size=n), which))
            if not np.allclose(result[~changed], reference[~changed], 1e-11, 0, equal_nan=True):
                raise ValueError(
                    "In `likelihood`, a row depends on the atoms of other rows, so this is not a "
                    "mixture. Do not sum, sort or shift along the first axis of an argument."
                )

    def transform(self) -> Transform | None:
        dist = self.template.outputs["dist"]
        transform = transforms._default_transform(dist.owner.op, dist) if is_draw(dist) else None
        if not isinstance(transform, transforms.IntervalTransform):
            return transform
        bounds = transform.args_fn(*dist.owner.inputs)
        try:
            return transforms.Interval(
                *(b if b is None else b.eval(mode="FAST_COMPILE").item() for b in bounds)
            )
        except Exception:
            raise ValueError(
                "The support of a latent mixture must not depend on atoms or other variables. "
                "Give `likelihood` constant bounds."
            ) from None

    def covariates(self, values: Values, n: int) -> dict[str, str]:
        outer = self.template.outer
        per_row = [key for key in outer if n > 1 and n in np.shape(values[key])]
        if any(len(values[key]) != n for key in per_row):
            raise ValueError(
                f"`likelihood` uses an array with the {n} rows on a later axis, so it cannot be "
                "evaluated at other points. Put the rows of every covariate on its first axis."
            )
        return {outer[key].name or f"covariate_{i}": key for i, key in enumerate(per_row)}

    def atom_logp(self, values: Values, atoms: Values) -> Tensor:
        return self.base.template("logp", {**values, **atoms})

    def row_logp(self, values: Values, rows: Tensor, atoms: Values) -> Tensor:
        return self.template("logp", {**values, **atoms, "rows:": rows})

    def _draw_pool(self, values: Values, rng: np.random.Generator) -> Array:
        base = self.base
        inputs = [base.template.inputs[key] for key in base.template.outer]
        draw = self._cached("base", lambda: Sampler(inputs, base.draws(custom_native.POOL_SIZE)))
        parts = draw(rng, *map(values.get, base.template.outer))
        return self.join(dict(zip(base.shapes, parts, strict=True)))

    def draw_atoms(self, values: Values, count: int, seed: int | np.integer) -> Array:
        rng = np.random.default_rng(int(seed))
        pools = -(-count // custom_native.POOL_SIZE)
        return np.concatenate([self._draw_pool(values, rng) for _ in range(pools)])[:count]

    def draw_rows(self, values: Values, atoms: Values, rng: np.random.Generator) -> Array:
        template = self.template
        n = len(next(iter(atoms.values())))
        keys = [key for key in template.inputs if key != "rows:"]

        def make() -> Sampler:
            dist = template.outputs["dist"]
            if is_draw(dist) and dist.owner.op.ndim_supp == 0:
                dist = change_dist_size(dist, (n, *self.schema.row_shape))
            return Sampler([template.inputs[key] for key in keys], [dist])

        rows = self._cached(("rows", n), make)(rng, *map({**values, **atoms}.get, keys))[0]
        return np.reshape(rows, (n, -1))

    def build(self) -> custom_native.GraphKernel:
        native = custom_native.GraphKernel(self.atom_size, sum(map(math.prod, self.free_shapes)))
        native.normalised = self.base.is_normalised
        return native

    def configure(self, native: custom_native.GraphKernel, values: Values) -> None:
        template = self.base.template
        shapes = {template.inputs[key]: np.shape(values[key]) for key in template.outer}

        def make() -> Native:
            atoms = pt.dmatrix()
            steps = pt.dmatrix()
            result = self.base.displaced(steps, self.free_shapes)
            result = clone_replace(result, self._parts(template, atoms))
            return custom_native.compile_displace(result, [atoms, steps], shapes)

        native.displace = self._cached(("displace", *shapes.values()), make)
        native.base_inputs = custom_native.flatten([values[key] for key in template.outer])
        native.draw_with(lambda rng: self._draw_pool(values, rng))

    def _parts(self, template: Template, flat: Tensor) -> dict[Tensor, Tensor]:
        """Replacements for a template's atoms, from a tensor of flat ones."""
        columns = self.atom_columns
        parts = dict(self.split(flat))
        for name, shape in self.base.shapes.items():
            parts[name] = parts[name] if shape else flat[:, columns[name].start]
        return {
            template.inputs[k]: template.inputs[k].type.filter_variable(parts[k]) for k in parts
        }

    def engine_rows(self, native: custom_native.GraphKernel, values: Values, rows: Array) -> Array:
        template = self.template
        n = len(rows)
        rows = rows.reshape(n, *self.schema.row_shape)
        keys = [key for key in template.inputs if key not in self.atom_dims]

        def hoisted() -> tuple[list[Tensor], Callable[..., list[Array]]]:
            parts = hoist(template.outputs["logp"], [template.inputs[k] for k in self.atom_dims])
            inputs = [template.inputs[key] for key in keys]
            return parts, interpret(inputs, parts, allow_input_downcast=True)

        parts, function = self._cached("hoisted", hoisted)
        try:
            with np.errstate(all="ignore"):
                inputs = function(*map({**values, "rows:": rows}.get, keys))
        except (ValueError, AssertionError, IndexError, TypeError) as error:
            raise misfit((n, *self.schema.row_shape), error) from error

        def make() -> Native:
            _log.info("Compiling the likelihood of a CustomKernel, which takes some seconds.")
            self.check_rows_are_separate(values, rows, n)  # `pm.set_data` may have changed shapes
            per_row = pt.tensor(dtype="float64", shape=(self.atom_size, n))
            stand_ins = {part: part.type() for part in parts}
            logp = clone_replace(template.outputs["logp"], stand_ins)
            logp = clone_replace(logp, self._parts(template, per_row.T))
            logp = less_its_error(logp, [per_row])
            packed = dict(zip(stand_ins.values(), map(np.shape, inputs), strict=True))
            return custom_native.compile_likelihood(logp, per_row, packed)

        native.evaluate = self._cached(("likelihood", n, *map(np.shape, inputs)), make)
        native.set(likelihood_inputs=custom_native.flatten(inputs), row_logp=np.empty(n))
        native.per_row = np.ones((self.atom_size, n))
        return np.arange(n)[:, None]
