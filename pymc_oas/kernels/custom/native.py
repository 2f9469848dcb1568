"""The compiled side of `CustomKernel`: PyTensor graphs behind the engine's interface."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.graph.replace import clone_replace

from pymc_oas._types import Array, Tensor
from pymc_oas.engine import interfaces
from pymc_oas.engine.numerics.draws import Random, uniform
from pymc_oas.engine.numerics.special import INF, copy, fill
from pymc_oas.engine.runtime.intrinsics import call_python
from pymc_oas.engine.runtime.native import Native, compiled, vectorised
from pymc_oas.engine.runtime.structs import Floats, Labels, Matrix

POOL_SIZE = 512


class GraphKernel(interfaces.Kernel):
    """The user's likelihood may use covariates in any way, so it always sees all rows at once.

    A block holds row numbers. Draws from the base are made in Python, many at a time.
    """

    per_row: Matrix  # each row's atom, as a column
    row_logp: Floats
    likelihood_inputs: Floats
    base_inputs: Floats
    evaluate: Callable[[], None]  # from `per_row` to `row_logp`
    pool: Matrix
    left_in_pool: int
    refill_id: int
    _carried = ("pool", "left_in_pool")

    def __init__(self, atom_size: int, free_size: int) -> None:
        super().__init__(atom_size=atom_size, free_size=free_size, draw_atom=_draw_atom)
        self.set(log_likelihood=_log_likelihood, log_likelihood_each=_log_likelihood_each)
        self.pool = np.zeros((POOL_SIZE, atom_size))

    def draw_with(self, draw: Callable[[np.random.Generator], Array]) -> None:
        """Discard the pool, and refill it from this function from now on."""
        pool = self.pool

        def refill(seed: float) -> float:
            pool[:] = draw(np.random.default_rng(int(seed)))
            return 0.0

        self._refill = refill
        self.set(refill_id=id(refill), left_in_pool=0)


@vectorised
def _evaluate_block(kernel: GraphKernel, block: Matrix, out: Floats) -> None:
    kernel.evaluate()
    for b in range(len(out)):
        value = kernel.row_logp[int(block[0, b])]
        out[b] = value if value < INF else -INF  # NaN too


@compiled
def _log_likelihood(kernel: GraphKernel, atom: Floats, block: Matrix, out: Floats) -> None:
    for c in range(len(atom)):
        fill(kernel.per_row[c], atom[c])
    _evaluate_block(kernel, block, out)


@vectorised
def _log_likelihood_each(
    kernel: GraphKernel, atoms: Matrix, labels: Labels, block: Matrix, out: Floats
) -> None:
    for c in range(kernel.atom_size):
        for b in range(len(out)):
            kernel.per_row[c, int(block[0, b])] = atoms[labels[b], c]
    _evaluate_block(kernel, block, out)


@compiled
def _draw_atom(kernel: GraphKernel, rng: Random, statistics: Floats, atom: Floats) -> None:
    if kernel.left_in_pool == 0:
        call_python(kernel.refill_id, uniform(rng) * 2.0**53)
        kernel.left_in_pool = len(kernel.pool)
    kernel.left_in_pool -= 1
    copy(kernel.pool[kernel.left_in_pool], atom)


def flatten(values: Sequence[Tensor]) -> Array:
    """Pack arrays into the one vector that a compiled graph takes."""
    return np.concatenate([np.ravel(value) for value in values] + [[0.0]], dtype=float)


def _compile(output: Tensor, arguments: list[Tensor], packed: dict[Tensor, tuple[int, ...]]) -> Any:
    """A Numba function of the arguments, and of a vector that holds the `packed` variables."""
    flat = pt.dvector()
    start = 0
    replacements = {}
    for variable, shape in packed.items():
        size = math.prod(shape)
        part = flat[start : start + size].reshape(shape) if shape else flat[start]
        part = pt.specify_shape(part, shape) if shape else part
        replacements[variable] = variable.type.filter_variable(part.astype(variable.dtype))
        start += size
    output = clone_replace(output, replacements).astype("float64")
    function = pytensor.function([*arguments, flat], output, mode="NUMBA", on_unused_input="ignore")
    return function.vm.jit_fn


def compile_likelihood(
    logp: Tensor, per_row: Tensor, packed: dict[Tensor, tuple[int, ...]]
) -> Native:
    """Compile `GraphKernel.evaluate`."""
    function = _compile(logp, [per_row], packed)

    def evaluate(kernel: GraphKernel) -> None:
        result = function(kernel.per_row, kernel.likelihood_inputs)[0]
        row_logp = kernel.row_logp
        for i in range(len(row_logp)):
            row_logp[i] = result[i]

    return Native(evaluate, cache=False, _nrt=True)


def compile_displace(
    result: Tensor, arguments: list[Tensor], packed: dict[Tensor, tuple[int, ...]]
) -> Native:
    """Compile `Kernel.displace`. Each row of `result` is a row of `moved`, then one of `free`."""
    function = _compile(result, arguments, packed)

    def displace(
        kernel: GraphKernel, atoms: Matrix, steps: Matrix, moved: Matrix, free: Matrix
    ) -> None:
        rows = function(atoms, steps, kernel.base_inputs)[0]
        size = kernel.atom_size
        for j in range(len(atoms)):
            for c in range(size):
                moved[j, c] = rows[j, c]
            for c in range(kernel.free_size + 1):
                free[j, c] = rows[j, size + c]

    return Native(displace, cache=False, _nrt=True)
