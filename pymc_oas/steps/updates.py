"""A step for each update in the paper. Each keeps the posterior, so any order is valid."""

from typing import Any

import pymc as pm

from pymc_oas.engine import schedules
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights, DrawWeights
from pymc_oas.engine.state import Chain, Move
from pymc_oas.model.declaration import Site
from pymc_oas.steps.base import MixtureStep, mixtures_among, share_chains, wants_sticks


class _Update(MixtureStep):
    def __init__(
        self, vars: Any, *, model: pm.Model | None = None, rng: Any = None, **kwargs: Any
    ) -> None:
        if unknown := kwargs.keys() - {"initial_point", "compile_kwargs", "blocked"}:
            raise TypeError(f"{type(self).__name__} has no option {unknown.pop()!r}.")
        super().__init__(vars, None, model, rng)


class AllocationStep(_Update):
    """Update the ordered allocation variables, one row at a time among its admissible moves.

    It also redraws any missing or rounded cells.

    Parameters
    ----------
    vars : TensorVariable
        What `Mixture` returned.
    shuffle : bool, default True
        Whether to permute the data first (Section 3.3 of the paper).
    model : pm.Model, optional
        By default the one in context.
    rng : seed or Generator, optional
    """

    name = "oas_allocation"
    _roles = ("allocation", "n_clusters")

    def __init__(self, vars: Any, *, shuffle: bool = True, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.shuffle = bool(shuffle)

    def _moves(self, chain: Chain) -> list[Move]:
        return [OrderedAllocation(chain, self.shuffle), *schedules.completion(chain)]


class AtomStep(_Update):
    """Update the atoms of the occupied components, and what the kernel learns.

    Parameters
    ----------
    vars : TensorVariable
        What `Mixture` returned.
    model : pm.Model, optional
    rng : seed or Generator, optional
    """

    name = "oas_atoms"

    def __init__(self, vars: Any, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        kernel = self._site.kernel
        self.vars = self._site.value_vars(*kernel.atom_dims, *kernel.learned, "deviance")

    def _moves(self, chain: Chain) -> list[Move]:
        return schedules.atom_moves(chain)


class WeightStep(_Update):
    """Update the weights, through their sticks, and what the prior learns.

    Parameters
    ----------
    vars : TensorVariable
        What `Mixture` returned.
    model : pm.Model, optional
    rng : seed or Generator, optional
    """

    name = "oas_weights"

    def __init__(self, vars: Any, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.vars = self._site.value_vars("weights", "weight_summary", *self._site.prior.learned)

    def _moves(self, chain: Chain) -> list[Move]:
        return [*schedules.prior_learning(chain), DrawWeights(chain)]


class AlphaPermutationStep(_Update):
    """Update which weight each cluster has, for weights in a fixed order (Section 3.2).

    It permutes the occupied indexes, then offers each cluster an unoccupied one. With a prior that
    has size-biased weights, it makes all steps of the mixture use indexes.

    Parameters
    ----------
    vars : TensorVariable
        What `Mixture` returned.
    model : pm.Model, optional
    rng : seed or Generator, optional
    """

    name = "oas_alpha"

    def __init__(self, vars: Any, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._bridge.indexed = wants_sticks(self._site, False)

    def _moves(self, chain: Chain) -> list[Move]:
        return schedules.index_moves(chain)


class ComponentCountStep(_Update):
    """Update a random number of components m, in a block with the weights.

    Parameters
    ----------
    vars : TensorVariable
        What `Mixture` returned.
    model : pm.Model, optional
    rng : seed or Generator, optional
    """

    name = "oas_count"
    _roles = ("n_components",)

    def __init__(self, vars: Any, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        if not self.vars:
            raise ValueError(f"m is not random under {self._site.prior!r}. Leave this step out.")

    def _moves(self, chain: Chain) -> list[Move]:
        return [DrawCountAndWeights(chain)]


def gibbs_steps(
    y: Any, *, shuffle: bool = True, size_biased: bool | None = None, model: pm.Model | None = None
) -> list[MixtureStep]:
    """The separate steps that a mixture needs, for ``pm.sample(step=...)``.

    Parameters
    ----------
    y : TensorVariable
        What `Mixture` returned.
    shuffle, size_biased
        As in `OrderedAllocationSampler`.
    model : pm.Model, optional
        By default the one in context.

    Returns
    -------
    list of step methods
        Valid in any order.
    """
    model = pm.modelcontext(model)
    site = Site(mixtures_among(y, model)[0], model)
    kinds: list[Any] = [AlphaPermutationStep] if wants_sticks(site, size_biased) else []
    kinds += [ComponentCountStep] if site.prior.count.is_random else []
    steps: list[MixtureStep] = [AllocationStep(y, shuffle=shuffle, model=model)]
    steps += [kind(y, model=model) for kind in (*kinds, WeightStep, AtomStep)]
    share_chains(steps)
    return steps
