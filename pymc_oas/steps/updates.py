"""A step for each update in the paper. Each keeps the posterior, so any order is valid."""

from typing import Any

import pymc as pm

from pymc_oas._types import Seed, Tensor
from pymc_oas.engine import schedules
from pymc_oas.engine.moves.ordered import OrderedAllocation
from pymc_oas.engine.moves.weights import DrawCountAndWeights, DrawWeights
from pymc_oas.engine.state import Chain, Move
from pymc_oas.model.declaration import Site
from pymc_oas.steps.base import MixtureStep, Variables, mixtures_among, share_chains, wants_sticks

_PASSED_BY_PYMC = {"initial_point", "compile_kwargs", "blocked"}  # to any step, and ignored here


class _Update(MixtureStep):
    """A step that makes one of the paper's updates, once in each draw."""

    def __init__(
        self, vars: Variables, *, model: pm.Model | None = None, rng: Seed = None, **kwargs: Any
    ) -> None:
        if unknown := kwargs.keys() - _PASSED_BY_PYMC:
            raise TypeError(f"{type(self).__name__} has no option {unknown.pop()!r}.")
        super().__init__(vars, size_biased=None, model=model, rng=rng)


class AllocationStep(_Update):
    """Update the ordered allocation variables, one row at a time among its admissible moves.

    It also redraws any missing or rounded cells.

    Parameters
    ----------
    vars : TensorVariable
        The variable that `Mixture` returned.
    shuffle : bool, default True
        Whether to permute the data first (Section 3.3 of the paper).
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.

    Examples
    --------
    >>> with pm.Model():
    ...     prior = oas.DirichletProcess()
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = [oas.AllocationStep(y), oas.WeightStep(y), oas.AtomStep(y)]
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> idata.posterior["y_allocation"].shape[-1]
    82
    """

    name = "oas_allocation"
    _roles = ("allocation", "n_clusters")

    def __init__(self, vars: Variables, *, shuffle: bool = True, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self.shuffle = bool(shuffle)

    def _moves(self, chain: Chain) -> list[Move]:
        return [OrderedAllocation(chain, self.shuffle), *schedules.completion(chain)]


class AtomStep(_Update):
    """Update the atoms of the occupied components, and what the kernel learns.

    Parameters
    ----------
    vars : TensorVariable
        The variable that `Mixture` returned.
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.

    Examples
    --------
    >>> with pm.Model():
    ...     prior = oas.DirichletProcess()
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = [oas.AllocationStep(y), oas.WeightStep(y), oas.AtomStep(y)]
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> idata.posterior["y_mu"].dims
    ('chain', 'draw', 'y_cluster')
    """

    name = "oas_atoms"

    def __init__(self, vars: Variables, **kwargs: Any) -> None:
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
        The variable that `Mixture` returned.
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.

    Examples
    --------
    >>> with pm.Model():
    ...     prior = oas.DirichletProcess()
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = [oas.AllocationStep(y), oas.WeightStep(y), oas.AtomStep(y)]
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> idata.posterior["y_weights"].dims
    ('chain', 'draw', 'y_cluster')
    """

    name = "oas_weights"

    def __init__(self, vars: Variables, **kwargs: Any) -> None:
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
        The variable that `Mixture` returned.
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.

    Examples
    --------
    >>> with pm.Model():
    ...     prior = oas.GeometricProcess()
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = [oas.AllocationStep(y), oas.AlphaPermutationStep(y)]
    ...     steps += [oas.WeightStep(y), oas.AtomStep(y)]
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> idata.posterior["y_weights"].dims
    ('chain', 'draw', 'y_cluster')
    """

    name = "oas_alpha"

    def __init__(self, vars: Variables, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        self._bridge.indexed = wants_sticks(self._site, size_biased=False)

    def _moves(self, chain: Chain) -> list[Move]:
        return schedules.index_moves(chain)


class ComponentCountStep(_Update):
    """Update a random number of components m, in a block with the weights.

    Parameters
    ----------
    vars : TensorVariable
        The variable that `Mixture` returned.
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.

    Examples
    --------
    >>> with pm.Model():
    ...     prior = oas.MixtureOfFiniteMixtures(oas.Gnedin(0.5))
    ...     y = oas.Mixture("y", prior, oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = [oas.AllocationStep(y), oas.ComponentCountStep(y)]
    ...     steps += [oas.WeightStep(y), oas.AtomStep(y)]
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> idata.posterior["y_n_components"].dims
    ('chain', 'draw')
    """

    name = "oas_count"
    _roles = ("n_components",)

    def __init__(self, vars: Variables, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        if not self.vars:
            raise ValueError(f"m is not random under {self._site.prior!r}. Leave this step out.")

    def _moves(self, chain: Chain) -> list[Move]:
        return [DrawCountAndWeights(chain)]


def gibbs_steps(
    y: Tensor,
    *,
    shuffle: bool = True,
    size_biased: bool | None = None,
    model: pm.Model | None = None,
) -> list[MixtureStep]:
    """Return the separate steps that a mixture needs, for `pm.sample(step=...)`.

    Parameters
    ----------
    y : TensorVariable
        The variable that `Mixture` returned.
    shuffle : bool, default True
        Whether to permute the data before each update of the allocation (Section 3.3 of the paper).
    size_biased : bool, optional
        Whether to hold the weights in order of appearance. By default they are if the prior
        allows. False samples such a prior through weights in a fixed order (Section 3.2).
    model : pm.Model, optional
        The model of the mixture. By default the one in context.

    Returns
    -------
    list of step methods
        One for each update. They are valid in any order.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     steps = oas.gibbs_steps(y)
    ...     idata = pm.sample(step=steps, random_seed=1)
    >>> steps
    [AllocationStep(y), WeightStep(y), AtomStep(y)]
    """
    model = pm.modelcontext(model)
    site = Site(mixtures_among(y, model)[0], model)
    has_indexes = wants_sticks(site, size_biased)
    steps: list[MixtureStep] = [AllocationStep(y, shuffle=shuffle, model=model)]
    if has_indexes:
        steps.append(AlphaPermutationStep(y, model=model))
    if site.prior.count.is_random:
        steps.append(ComponentCountStep(y, model=model))
    steps.append(WeightStep(y, model=model))
    steps.append(AtomStep(y, model=model))
    share_chains(steps)
    return steps
