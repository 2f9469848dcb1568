"""Whole sweeps in one compiled call."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, CompoundStep

from pymc_oas._types import Seed, Tensor
from pymc_oas.engine import schedules
from pymc_oas.engine.state import Chain, Move
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.model.declaration import is_internal
from pymc_oas.priors.base import Prior
from pymc_oas.steps.base import AnyStep, MixtureStep, Variables, mixtures_among
from pymc_oas.steps.pace import fixed_sweeps
from pymc_oas.steps.watching import Point


def methods_for(prior: Prior) -> list[str]:
    """Return the methods that can serve a prior."""
    methods = ["auto", "ordered"]
    if prior.has_urn:
        methods.append("marginal")
    if prior.has_sticks:
        methods.append("slice")
    return methods


def read_options(
    method: object = "auto", shuffle: object = True, size_biased: object = None
) -> str:
    """Refuse options that suit no prior, and return the method that the others amount to."""
    if not isinstance(method, str) or method not in schedules.METHODS:
        raise ValueError(f"`method` must be one of {list(schedules.METHODS)}, not {method!r}.")
    if shuffle not in (True, False):
        raise ValueError(f"`shuffle` must be True or False, not {shuffle!r}.")
    if not shuffle and method in ("marginal", "slice"):
        raise ValueError(f"method={method!r} never permutes the data. Omit `shuffle`.")
    # The slice sampler needs weights in a fixed order, and the marginal one size-biased weights.
    unable = "slice" if size_biased else "marginal"
    if size_biased is not None and method == unable:
        raise ValueError(f"method={method!r} cannot run with size_biased={size_biased}.")
    return method if shuffle else "ordered"


def can_serve(
    prior: Prior, method: str = "auto", size_biased: bool | None = None, **_: object
) -> bool:
    """Return whether options that `read_options` has passed suit this prior."""
    if size_biased is None:
        has_weights = True
    elif size_biased:
        has_weights = prior.size_biased
    else:
        has_weights = prior.has_sticks
    return has_weights and method in methods_for(prior)


class OrderedAllocationSampler(MixtureStep):
    """The step that samples a whole mixture. `pm.sample()` assigns it by itself.

    Pass its options as arguments, or as `pm.sample(oas={...})`.

    Parameters
    ----------
    vars : TensorVariable, optional
        The variable that `Mixture` returned. By default every mixture of the model.
    method : {"auto", "ordered", "marginal", "slice"}, default "auto"
        All are exact. "auto" is the fastest schedule for the model, and "ordered" is the paper's
        sampler. "marginal" is Neal's Algorithm 8, and "slice" the dependent slice-efficient one.
    sweeps : int, optional
        Sweeps per recorded draw. By default it depends on the model and on how k and the deviance
        mixed during tuning, and never on the clock.
    shuffle : bool, default True
        Whether the paper's sampler permutes the data before each sweep (Section 3.3). False also
        turns "auto" into "ordered".
    size_biased : bool, optional
        Whether to hold the weights in order of appearance. By default it does so if the prior
        allows. False samples such a prior through weights in a fixed order (Section 3.2).
    model : pm.Model, optional
        The model of the mixture. By default the one in context.
    rng : seed or Generator, optional
        The random numbers for stepping by hand. `pm.sample` uses its own `random_seed`.
    initial_point, compile_kwargs : optional
        Ignored. PyMC passes them to every step that it assigns.

    References
    ----------
    De Blasi and Gil-Leyva (2023). Gibbs sampling for mixtures in order of appearance: the ordered
    allocation sampler. arXiv:2107.08380.

    Examples
    --------
    >>> with pm.Model():
    ...     y = oas.Mixture("y", kernel=oas.NormalKernel(), observed=oas.datasets.galaxy())
    ...     step = oas.OrderedAllocationSampler(y, method="ordered", sweeps=2)
    ...     idata = pm.sample(step=step, random_seed=1)
    >>> idata.posterior["y_n_clusters"].dims
    ('chain', 'draw')
    """

    name = "oas"

    def __new__(cls, vars: Variables | None = None, **kwargs: Any) -> AnyStep:
        """Return one step for one mixture, and for several a compound step with one for each."""
        model = pm.modelcontext(kwargs.get("model"))
        mixtures = mixtures_among(vars, model)
        if len(mixtures) == 1:
            return super().__new__(cls, model[mixtures[0].name], **kwargs)
        streams = np.random.default_rng(kwargs.pop("rng", None)).spawn(len(mixtures))
        steps = []
        for mixture, rng in zip(mixtures, streams, strict=True):
            steps.append(cls(model[mixture.name], rng=rng, **kwargs))
        return CompoundStep(steps)

    def __init__(
        self,
        vars: Variables | None = None,
        *,
        method: str = "auto",
        sweeps: int | None = None,
        shuffle: bool = True,
        size_biased: bool | None = None,
        model: pm.Model | None = None,
        rng: Seed = None,
        initial_point: Point | None = None,
        compile_kwargs: object = None,
    ) -> None:
        super().__init__(vars, size_biased, model, rng)
        self.method = read_options(method, shuffle, size_biased)
        self.shuffle = shuffle
        prior = self._site.prior
        if not can_serve(prior, method):
            lacks = "urn scheme" if method == "marginal" else "weights in a fixed order"
            raise ValueError(
                f"method={method!r} cannot serve {type(prior).__name__}, which has no {lacks}. "
                f"Use one of {methods_for(prior)}."
            )
        self.sweeps = None if sweeps is None else whole_number("sweeps", sweeps)
        if method == "slice":
            self._bridge.indexed = True
        self.vars = self._site.value_vars(*self._site.names)

    def __repr__(self) -> str:
        options = f"method={self.method!r}, sweeps={self.sweeps}, shuffle={self.shuffle}"
        return f"OrderedAllocationSampler({self._site.name}, {options})"

    def _moves(self, chain: Chain) -> list[Move]:
        if self.method == "marginal" and chain.prior.indexed:
            raise ValueError('method="marginal" cannot share a mixture with a step on its indexes.')
        if self.method == "ordered":
            return schedules.ordered(chain, self.shuffle)
        if self.method == "auto":
            return schedules.auto(chain, self.pace.k, self.tune)
        return schedules.METHODS[self.method](chain)

    def _adapt(self, chain: Chain) -> None:
        self.pace.adapt(chain, self.tune, self._is_alone)
        if self.sweeps:
            self.pace.sweeps = self.sweeps
        elif self.method != "auto" or not chain.kernel.conjugate:
            self.pace.sweeps = fixed_sweeps(chain.n)

    def _improve_start(self, point: Point) -> None:
        # Another step would change the target under a search, and needs all its tuning draws.
        may_search = self._is_alone and self.method == "auto"
        tuning_draws = self.plan.tuning_draws if may_search else 0
        spent = self._bridge.search(point, tuning_draws)
        self.pace.count_search(spent, tuning_draws)

    @staticmethod
    def competence(var: Tensor, has_grad: bool) -> Competence:
        """Tell PyMC that this step is ideal for a mixture's own variables, and takes no other."""
        return Competence.IDEAL if is_internal(var) else Competence.INCOMPATIBLE
