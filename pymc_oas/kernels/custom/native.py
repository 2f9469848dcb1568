"""The compiled side of `CustomKernel`: PyTensor graphs behind the engine's interface."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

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

POOL_SIZE = 512  # atoms that are drawn from the base at once, since a call into Python is slow
_SEED_LIMIT = 2.0**53  # a seed passes as a float, which holds every whole number up to this

# Variables of a graph with their shapes, in the order in which `flatten` packs their values.
Shapes: TypeAlias = dict[Tensor, tuple[int, ...]]


class GraphKernel(interfaces.Kernel):
    """A kernel whose likelihood and base are compiled PyTensor graphs.

    The user's likelihood may use covariates in any way, so it always sees all rows at once, and a
    block holds only row numbers. Draws from the base are made in Python, many at a time.
    """

    per_row: Matrix  # each row's atom, as a column
    row_logp: Floats
    likelihood_inputs: Floats  # all that the likelihood takes but the atoms, packed by `flatten`
    base_inputs: Floats  # likewise for the base
    evaluate: Callable[[], None]  # from `per_row` to `row_logp`
    pool: Matrix  # draws from the base, which are used from the last to the first
    left_in_pool: int
    refill_id: int  # the `id` of the Python function that refills the pool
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

        self._refill = refill  # keeps it alive, as compiled code has only its `id`
        self.refill_id = id(refill)
        self.left_in_pool = 0


@vectorised
def _evaluate_block(kernel: GraphKernel, block: Matrix, out: Floats) -> None:
    """Evaluate all rows under their atoms in `per_row`, and put the block's results in `out`."""
    kernel.evaluate()
    for b in range(len(out)):
        value = kernel.row_logp[int(block[0, b])]
        out[b] = value if value < INF else -INF  # NaN too


@compiled
def _log_likelihood(kernel: GraphKernel, atom: Floats, block: Matrix, out: Floats) -> None:
    """Write each row's log density under the atom."""
    for c in range(len(atom)):
        fill(kernel.per_row[c], atom[c])
    _evaluate_block(kernel, block, out)


@vectorised
def _log_likelihood_each(
    kernel: GraphKernel, atoms: Matrix, labels: Labels, block: Matrix, out: Floats
) -> None:
    """Write each row's log density under the atom that its label picks."""
    for c in range(kernel.atom_size):
        for b in range(len(out)):
            kernel.per_row[c, int(block[0, b])] = atoms[labels[b], c]
    _evaluate_block(kernel, block, out)


@compiled
def _draw_atom(kernel: GraphKernel, rng: Random, statistics: Floats, atom: Floats) -> None:
    """Draw an atom given its cluster's statistics, or from the base if those are all 0."""
    if kernel.left_in_pool == 0:
        call_python(kernel.refill_id, uniform(rng) * _SEED_LIMIT)
        kernel.left_in_pool = len(kernel.pool)
    kernel.left_in_pool -= 1
    copy(kernel.pool[kernel.left_in_pool], atom)


def flatten(values: Sequence[Array]) -> Array:
    """Return arrays packed into the one vector that a compiled graph takes."""
    parts = [np.ravel(value) for value in values]
    return np.concatenate([*parts, [0.0]], dtype=float)  # the 0 is there in case nothing else is


def _compile(
    output: Tensor, arguments: list[Tensor], packed: Shapes
) -> Callable[..., tuple[Array, ...]]:
    """Return a Numba function of the arguments, and of a vector that holds the `packed` variables.

    That function returns a tuple, which holds just the output.
    """
    flat = pt.dvector()
    replacements = {}
    start = 0
    for variable, shape in packed.items():
        stop = start + math.prod(shape)
        part = pt.specify_shape(flat[start:stop].reshape(shape), shape) if shape else flat[start]
        replacements[variable] = variable.type.filter_variable(part.astype(variable.dtype))
        start = stop
    output = clone_replace(output, replacements).astype("float64")
    function = pytensor.function([*arguments, flat], output, mode="NUMBA", on_unused_input="ignore")
    return function.vm.jit_fn


def compile_likelihood(logp: Tensor, per_row: Tensor, packed: Shapes) -> Native:
    """Return `GraphKernel.evaluate` for a graph of `per_row` and of the `packed` variables."""
    function = _compile(logp, [per_row], packed)

    def evaluate(kernel: GraphKernel) -> None:
        result = function(kernel.per_row, kernel.likelihood_inputs)[0]
        row_logp = kernel.row_logp
        for i in range(len(row_logp)):
            row_logp[i] = result[i]

    return Native(evaluate, cache=False, _nrt=True)


def compile_displace(result: Tensor, arguments: list[Tensor], packed: Shapes) -> Native:
    """Return `Kernel.displace` for a graph of the `arguments` and of the `packed` variables.

    The arguments are the atoms and the steps. Each row of `result` is a row of `moved`, and then
    one of `free`.
    """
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
