"""Any PyMC distribution as the kernel."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_oas.graph.template import Template, with_checks_by_row
from pymc_oas.graph.values import (
    random_inputs,
    refuse_named_axes,
    typical_values,
    with_shapes_inferred,
)
from pymc_oas.inputs.parameters import describe
from pymc_oas.kernels.base import Kernel
from pymc_oas.kernels.custom.base import Base, check_base
from pymc_oas.kernels.custom.bound import NO_GAPS, Graphs, misfit
from pymc_oas.kernels.hyperparameters import Hyperparameters
from pymc_oas.tables import reading
from pymc_oas.tables.frames import Frame
from pymc_oas.tables.scales import COUNTS
from pymc_oas.tables.schema import Schema

_RESERVED = ("allocation", "weights", "weight_summary", "n_clusters", "n_components", "deviance")
_RESERVED_DIMS = ("cluster", "obs", "column")


class CustomKernel(Kernel):
    """Any PyMC likelihood, with any continuous base distributions.

    Parameters
    ----------
    likelihood : callable
        Takes the atoms by keyword, and returns a PyMC ``.dist()`` for all rows. Each argument holds
        one value per row, along its first axis. It may use covariates and other variables of the
        model, but a row must depend on no other row's atom.
    **base : PyMC distributions
        An unnamed ``.dist()`` for each atom, scalar or not. It may depend on variables of the
        model, and on another of these distributions.

    Examples
    --------
    >>> kernel = oas.CustomKernel(
    ...     lambda mu, sigma: pm.StudentT.dist(4, mu=mu, sigma=sigma),
    ...     mu=pm.Normal.dist(20, 10),
    ...     sigma=pm.HalfNormal.dist(3),
    ... )
    """

    def __init__(self, likelihood: Callable[..., Any], **base: Any) -> None:
        super().__init__(likelihood=likelihood, **base)
        if not callable(likelihood) or not base:
            raise TypeError(
                "CustomKernel needs a function as `likelihood`, and a base for each of its "
                "arguments: CustomKernel(lambda mu: pm.Normal.dist(mu), mu=pm.Normal.dist(0, 10))."
            )
        try:
            inspect.signature(likelihood).bind(**base)
        except TypeError as error:
            raise TypeError(
                f"`likelihood` must take just the bases {list(base)} as arguments: {error}."
            ) from None
        for name, dist in base.items():
            if name in _RESERVED + _RESERVED_DIMS:
                raise ValueError(f"The mixture uses the name `{name}` itself. Rename that base.")
            check_base(name, dist)
        self._likelihood = likelihood
        self._dists = base

    def read(self, frame: Frame) -> Schema:
        return reading.numbers(frame.refuse_gaps(NO_GAPS))

    def bind(self, schema: Schema, hyper: Hyperparameters, n: int, frame: Frame | None) -> Graphs:
        if hyper.units is not None:
            raise ValueError(
                "CustomKernel cannot take `units`. Give each unit one row, with a column for each "
                "visit, and let `likelihood` return the law of that row. Or use another kernel."
            )
        base = Base(self._dists)
        template = self._trace_likelihood(base, (n, *schema.row_shape))
        if template.inputs["rows:"].dtype == "int64":
            columns = (replace(x, kind="integer", scale=COUNTS, whole=True) for x in schema.columns)
            schema = replace(schema, columns=tuple(columns))
        hyper.inputs |= base.template.outer | template.outer
        values = typical_values(hyper.inputs)
        ones = map(np.ones, base.shapes.values())
        with np.errstate(all="ignore"):
            shapes = base.free_shapes(*ones, *map(values.get, base.template.outer))
        free_shapes = [tuple(map(int, shape)) for shape in shapes]
        bound = Graphs(schema, base=base, template=template, free_shapes=free_shapes)
        bound.check_rows_are_separate(values, bound.read_rows(schema, frame) if frame else None, n)
        return bound

    def _trace_likelihood(self, base: Base, shape: tuple[int, ...]) -> Template:
        atoms = {name: batch.type() for name, batch in base.atoms.items()}
        try:
            dist = self._likelihood(**atoms)
        except (ValueError, AssertionError) as error:
            raise misfit(shape, error) from error
        refuse_named_axes("likelihood(...)", dist)
        if not (isinstance(dist, Variable) and random_inputs([dist])) or dist.name is not None:
            raise TypeError(
                f"`likelihood` must return an unnamed distribution such as pm.Normal.dist(mu), "
                f"not {describe(dist)}."
            )
        if dist.ndim != len(shape):
            raise ValueError(
                f"`likelihood` returns {dist.ndim} dimension(s), but the data have shape "
                f"{shape}. Each argument has the rows on its first axis."
            )
        dtype = "float64" if dist.dtype.startswith("float") else "int64"
        template = Template({"dist": dist}, atoms, "likelihood:", rows=shape[0])
        rows = template.inputs["rows:"] = pt.tensor(dtype=dtype, shape=(None,) * dist.ndim)
        logp = pm.logp(template.outputs["dist"], rows, warn_rvs=False)
        logp = with_checks_by_row(logp, list(atoms.values()))
        if random_inputs([logp]):  # PyMC 5 leaves a mixture's components in, for their shapes
            logp = with_shapes_inferred(logp)
        if random_inputs([logp]):
            raise TypeError(
                "`likelihood` has an unnamed `.dist()` or a `pm.Minibatch` as a parameter. Make "
                "the one a base, and give all rows for the other."
            )
        template.outputs["logp"] = logp.sum(axis=tuple(range(1, logp.ndim)))
        return template
