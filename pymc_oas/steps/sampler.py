"""Whole sweeps in one compiled call."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import Competence, CompoundStep

from pymc_oas.engine import schedules
from pymc_oas.engine.state import Chain, Move
from pymc_oas.inputs.parameters import whole_number
from pymc_oas.model.declaration import is_internal
from pymc_oas.priors.base import Prior
from pymc_oas.steps.base import MixtureStep, mixtures_among
from pymc_oas.steps.bridge import Point
from pymc_oas.steps.pace import fixed_sweeps


def methods_for(prior: Prior) -> list[str]:
    """The methods that can serve a prior."""
    return ["auto", "ordered"] + ["marginal"] * prior.has_urn + ["slice"] * prior.has_sticks


def read_options(method: Any = "auto", shuffle: Any = True, size_biased: Any = None) -> str:
    """Refuse options that suit no prior, and return the method that the others amount to."""
    if not isinstance(method, str) or method not in schedules.METHODS:
        raise ValueError(f"`method` must be one of {list(schedules.METHODS)}, not {method!r}.")
    if shuffle not in (True, False):
        raise ValueError(f"`shuffle` must be True or False, not {shuffle!r}.")
    if not shuffle and method in ("marginal", "slice"):
        raise ValueError(f"method={method!r} never permutes the data. Omit `shuffle`.")
    if size_biased is not None and method == ("slice" if size_biased else "marginal"):
        raise ValueError(f"method={method!r} cannot run with size_biased={size_biased}.")
    return method if shuffle else "ordered"


def can_serve(prior: Prior, method: str = "auto", size_biased: Any = None, **_: Any) -> bool:
    """Whether valid options suit this prior."""
    has_weights = size_biased is None or (prior.size_biased if size_biased else prior.has_sticks)
    return has_weights and method in methods_for(prior)


class OrderedAllocationSampler(MixtureStep):
    """Sample a whole mixture. ``pm.sample()`` assigns this step by itself.

    Pass its options as arguments, or as ``pm.sample(oas={...})``.

    Parameters
    ----------
    vars : TensorVariable, optional
        What `Mixture` returned. By default every mixture of the model.
    method : {"auto", "ordered", "marginal", "slice"}, default "auto"
        All are exact. "auto" is the fastest schedule for the model, and "ordered" is the paper's
        sampler. "marginal" is Neal's Algorithm 8, and "slice" the dependent slice-efficient one.
    sweeps : int, optional
        Sweeps per recorded draw. By default it depends on the model and on how k and the deviance
        mixed during tuning, and never on the clock.
    shuffle : bool, default True
        The data permutation of the paper's sampler. False also turns "auto" into "ordered".
    size_biased : bool, optional
        False samples a prior that has size-biased weights through indexed ones (Section 3.2).
    model : pm.Model, optional
        By default the one in context.
    rng : seed or Generator, optional
        For stepping by hand. ``pm.sample`` uses its own `random_seed`.

    References
    ----------
    De Blasi and Gil-Leyva (2023). Gibbs sampling for mixtures in order of appearance: the ordered
    allocation sampler. arXiv:2107.08380.
    """

    name = "oas"

    def __new__(cls, vars: Any = None, **kwargs: Any) -> Any:
        model = pm.modelcontext(kwargs.get("model"))
        mixtures = mixtures_among(vars, model)
        if len(mixtures) == 1:
            return super().__new__(cls, model[mixtures[0].name], **kwargs)
        streams = np.random.default_rng(kwargs.pop("rng", None)).spawn(len(mixtures))
        pairs = zip(mixtures, streams, strict=True)
        return CompoundStep([cls(model[each.name], rng=rng, **kwargs) for each, rng in pairs])

    def __init__(
        self,
        vars: Any = None,
        *,
        method: str = "auto",
        sweeps: int | None = None,
        shuffle: bool = True,
        size_biased: bool | None = None,
        model: pm.Model | None = None,
        rng: Any = None,
        initial_point: Any = None,
        compile_kwargs: Any = None,
    ) -> None:
        super().__init__(vars, size_biased, model, rng)
        self.method = read_options(method, shuffle, size_biased)
        self.shuffle = shuffle
        if not can_serve(prior := self._site.prior, method):
            lacks = "urn scheme" if method == "marginal" else "weights in a fixed order"
            raise ValueError(
                f"method={method!r} cannot serve {type(prior).__name__}, which has no {lacks}. "
                f"Use one of {methods_for(prior)}."
            )
        self.sweeps = None if sweeps is None else whole_number("sweeps", sweeps)
        self._bridge.indexed |= method == "slice"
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
        if self.sweeps or self.method != "auto" or not chain.kernel.conjugate:
            self.pace.sweeps = self.sweeps or fixed_sweeps(chain.n)

    def _improve_start(self, point: Point) -> None:
        # Another step would change the target under a search, and needs all its tuning draws.
        may_search = self._is_alone and self.method == "auto"
        tuning_draws = self.plan.tuning_draws if may_search else 0
        spent = self._bridge.search(point, tuning_draws)
        self.pace.count_search(spent, tuning_draws)

    @staticmethod
    def competence(var: Any, has_grad: bool) -> Competence:
        """Ideal for the variables that `Mixture` adds, and unable to sample any other."""
        return Competence.IDEAL if is_internal(var) else Competence.INCOMPATIBLE
