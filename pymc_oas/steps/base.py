"""What every step of this package shares."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

import numpy as np
import pymc as pm
from pymc.stats.convergence import SamplerWarning, WarningType
from pymc.step_methods.compound import BlockedStep, CompoundStep, StepMethodState, flatten_steps
from pymc.step_methods.state import dataclass_state
from rich.progress import TextColumn
from rich.table import Column

from pymc_oas._compat import ChainSetup
from pymc_oas._types import Array, Seed, Tensor
from pymc_oas.engine import growth
from pymc_oas.engine.runner import Schedule, draw
from pymc_oas.engine.runtime.native import unchecked
from pymc_oas.engine.state import Chain, Move
from pymc_oas.model.declaration import Declaration, Site, declaration_of, declarations_in
from pymc_oas.steps.bridge import Bridge, Snapshot
from pymc_oas.steps.pace import Pace
from pymc_oas.steps.watching import Point

# What a step is given: the variable that `Mixture` returned, or some of the mixture's own.
Variables: TypeAlias = Tensor | Sequence[Tensor]
AnyStep: TypeAlias = BlockedStep | CompoundStep
Stats: TypeAlias = Mapping[str, object]  # a draw's sampler statistics, by name

# Discrete rows have a deviance of at least 0, but for rounding of up to this much in each row.
_ROUNDING_PER_ROW = 1e-6


@dataclass_state
class MixtureStepState(StepMethodState):
    """The state of a step, with the sticks and whatever else the point does not hold."""

    tune: bool
    warned: bool
    pace: Pace
    hidden: Snapshot


@dataclass(frozen=True)
class RunPlan:
    """What `pm.sample` is about to do with a step, which PyMC itself does not tell it."""

    tuning_draws: int = 0
    # Whether the step's points go only into the trace, and those of tuning nowhere. Then it need
    # not write a tuning draw, nor check that a point has come back unchanged.
    is_private: bool = False


def mixtures_among(variables: Variables | None, model: pm.Model) -> list[Declaration]:
    """Return the mixtures that these variables belong to, or for None all of the model's."""
    declared = declarations_in(model)
    found: Sequence[Declaration | None] = declared
    if variables is not None:
        if not isinstance(variables, list | tuple):
            variables = [variables]
        tensors = [each for each in variables if hasattr(each, "owner")]
        found = [declaration_of(model.values_to_rvs.get(each, each)) for each in tensors]
    if not found or not all(mixture in declared for mixture in found):
        raise ValueError(
            "This step needs the variable that oas.Mixture returned in this model, "
            f"not {variables!r}."
        )
    return [mixture for mixture in dict.fromkeys(found) if mixture is not None]


def wants_sticks(site: Site, size_biased: bool | None) -> bool:
    """Return whether to hold the weights in a fixed order, as in Section 3.2 of the paper."""
    prior = site.prior
    if size_biased not in (None, True, False):
        raise ValueError(f"`size_biased` must be None, True or False, not {size_biased!r}.")
    if size_biased is None:
        return not prior.size_biased
    if size_biased and not prior.size_biased:
        raise ValueError(f"{type(prior).__name__} has no size-biased weights. Omit `size_biased`.")
    if not size_biased and not prior.has_sticks:
        raise ValueError(
            f"{type(prior).__name__} has only size-biased weights, so it has no indexes to "
            "sample. Omit `size_biased` and AlphaPermutationStep."
        )
    return not size_biased


class MixtureStep(ChainSetup, BlockedStep):
    """A PyMC step that runs some compiled moves on one mixture."""

    default_blocked = True
    stats_dtypes_shapes: ClassVar[dict[str, tuple[type, list[int] | None]]] = {
        "n_clusters": (np.int64, []),
        "refused_births": (np.int64, []),
        "warning": (SamplerWarning, None),
    }
    _state_class = MixtureStepState
    # The variables that this step answers for. PyMC gives the rest to the whole sampler.
    _roles: ClassVar[tuple[str, ...]] = ()
    plan = RunPlan()

    def __init__(
        self, vars: Variables | None, size_biased: bool | None, model: pm.Model | None, rng: Seed
    ) -> None:
        model = pm.modelcontext(model)
        mixture, *others = mixtures_among(vars, model)
        if others:
            raise ValueError(f"{type(self).__name__} takes one mixture. Make a step for each.")
        site = Site(mixture, model)
        site.check_is_self_contained()
        self._site = site
        self.vars = site.value_vars(*self._roles)
        self._bridge = Bridge(site, wants_sticks(site, size_biased))
        self._schedule: Schedule | None = None
        self._start_chain(np.random.default_rng(rng))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self._site.name})"

    def __getstate__(self) -> dict[str, Any]:
        # These point into compiled code's memory, and are made again at the next draw.
        return self.__dict__ | dict.fromkeys(("_schedule", "_parts", "_chain", "_draw"))

    def _start_chain(self, rng: np.random.Generator) -> None:
        self.rng = rng
        self.tune = True
        self.warned = False
        self.pace = Pace()
        self._is_private = self.plan.is_private
        self._bridge.restart(int(rng.integers(2**63)))
        self._chain: Chain | None = None

    @property
    def _is_alone(self) -> bool:
        """Whether the model has no variable but those that this step answers for."""
        return len(self.vars) == len(self._site.model.value_vars)

    @property
    def hidden(self) -> Snapshot:
        """The part of `sampling_state` that the engine holds."""
        return self._bridge.snapshot()

    @hidden.setter
    def hidden(self, saved: Snapshot) -> None:
        self._bridge.restore(saved)

    @abstractmethod
    def _moves(self, chain: Chain) -> list[Move]:
        """Return the moves of one sweep."""

    def _adapt(self, chain: Chain) -> None:
        """Set the sweeps per draw. This is called at the start, in tuning, and when that ends."""
        self.pace.sweeps = 1

    def _improve_start(self, point: Point) -> None:
        """Move a new chain to a better start. A step that is only part of a sampler does not."""

    def _prepare(self, point: Point, rehearsing: bool = False) -> Schedule:
        """Bring the chain to this point, and return its moves, compiled if they are new."""
        chain = self._bridge.read(point)
        if chain is not self._chain and not rehearsing:
            self._improve_start(point)
        return self._schedule_for(chain)

    def _schedule_for(self, chain: Chain) -> Schedule:
        """Return the moves of one sweep, made afresh if the chain is new or its pace is due."""
        pace = self.pace
        if pace.set_for is not self.tune:
            self._adapt(chain)
            pace.set_for = self.tune
            self._schedule = None
        if self._schedule is None or chain is not self._chain:
            self._schedule = Schedule(chain, self._moves(chain))
            self._chain = chain
            self._parts = self._bridge.parts_of(self._schedule)
            self._draw = unchecked(draw)
            chain.tuner.tuning = self.tune
            is_discrete = self._site.declaration.dtype == "int64"
            self._least_deviance = -_ROUNDING_PER_ROW * chain.n if is_discrete else -np.inf
        return self._schedule

    def _rehearse(self, point: Point) -> None:
        """Compile, and meet any error, before PyMC starts its workers."""
        saved = self._bridge.snapshot()
        pace = copy.deepcopy(self.pace)
        schedule = self._prepare(point, rehearsing=True)
        draw(schedule, 0, np.nan)
        growth.compile_for(schedule.chain)
        self._bridge.restore(saved)
        self._chain = None
        self._schedule = None
        self.pace = pace

    def step(self, point: Point) -> tuple[dict[str, Array], list[Stats]]:
        """Move the mixture, and return the new point and the sampler statistics."""
        # In a private run nothing else touches a point, so a chain that has begun need not read it.
        running = self._chain if self._is_private else None
        schedule = self._prepare(point) if running is None else self._schedule_for(running)
        if self.tune:
            k, m, deviance, refused = self._draw_in_tuning(schedule)
        else:
            k, m, deviance, refused = self._draw(schedule, self.pace.sweeps, np.nan)
        if not self._least_deviance < deviance < np.inf:
            raise self._impossible(deviance)
        stats = {"n_clusters": k, "refused_births": refused, "warning": None}
        if refused and not self.tune and not self.warned:
            stats["warning"] = self._warning()
            self.warned = True
        if self.tune and running is not None:  # nobody will see this draw
            return dict(point), [stats]
        written = self._bridge.write(point, self._parts, k, m, deviance)
        if running is None:
            self._bridge.remember()
        return written, [stats]

    def _draw_in_tuning(self, schedule: Schedule) -> tuple[int, float, float, int]:
        """Make a tuning draw, note it for the pace, and return what `draw` returns."""
        pace = self.pace
        if pace.resting and pace.history:
            pace.resting -= 1
            return self._draw(schedule, 0, pace.last_deviance)
        standing = pace.standing_deviance(schedule.chain)
        k, m, deviance, refused = self._draw(schedule, pace.sweeps, standing)
        pace.history.append((k, deviance, pace.sweeps))
        pace.set_for = None if pace.is_due() else True
        return k, m, deviance, refused

    def _impossible(self, deviance: float) -> ValueError:
        """Return the error for a deviance that no proper likelihood could give."""
        if deviance < 0:
            cause = "gives some rows a probability above 1"
        else:
            cause = "is zero or undefined for some row"
        return ValueError(
            f"The deviance of {self._site.name!r} is {deviance:.6g}, which is impossible: the "
            f"likelihood {cause}. Check that its logp is right and normalised wherever the base "
            "reaches, or choose a base with lighter tails."
        )

    def _warning(self) -> SamplerWarning:
        """Return the warning that a birth was refused for want of a slot."""
        assert self._chain is not None
        message = (
            f"The mixture {self._site.name!r} needed more than {self._chain.max_clusters} "
            "clusters, so these draws are conditional on having no more. Raise `max_clusters` in "
            "oas.Mixture. The sampler statistic `refused_births` counts the refusals."
        )
        kernel = self._site.kernel
        if kernel.is_conjugate and kernel.schema.row_shape and not kernel.learned:
            message += (
                " But first try learn=True in the kernel: a fixed scale may be splitting groups."
            )
        return SamplerWarning(WarningType.BAD_PARAMS, message, "warn")

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[TextColumn], Stats]:
        """Return the column of k for PyMC's progress bar, and its first value in each chain."""
        column = TextColumn("{task.fields[n_clusters]}", table_column=Column("Clusters", ratio=1))
        return [column], {"n_clusters": [0] * n_chains}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[[Stats], Stats], ...]:
        """Return the function that picks k from a draw's statistics, for the progress bar."""
        return (lambda stats: {"n_clusters": stats["n_clusters"]},)


def _mixture_steps(step: AnyStep) -> list[MixtureStep]:
    """Return this package's steps within a step, which may be a compound one."""
    return [each for each in flatten_steps(step) if isinstance(each, MixtureStep)]


def announce_run(step: AnyStep, tuning_draws: int, is_tuning_read: bool) -> None:
    """Give a step, or each in a compound one, the plan of the run that is about to begin."""
    # A subclass with a `step` of its own could edit a point.
    is_only_ours = type(step).step is MixtureStep.step
    plan = RunPlan(tuning_draws, is_private=is_only_ours and not is_tuning_read)
    for each in _mixture_steps(step):
        each.plan = plan


def end_run(step: AnyStep) -> None:
    """Undo `announce_run`, so that the step can go on by hand from its last draw."""
    for each in _mixture_steps(step):
        each.plan = RunPlan()
        each.pace.resting = 0
        if each._is_private:
            each._is_private = False
            each._bridge.remember()


def share_chains(steps: Sequence[AnyStep]) -> None:
    """Let the steps of each mixture work on one chain, so that they see the same sticks."""
    by_mixture: dict[Declaration, list[MixtureStep]] = {}
    for step in steps:
        if isinstance(step, MixtureStep):
            by_mixture.setdefault(step._site.declaration, []).append(step)
    for group in by_mixture.values():
        # If any step needs the indexes, the shared chain must hold them.
        bridges = [step._bridge for step in group]
        shared = max(bridges, key=lambda bridge: bridge.indexed)
        for step in group:
            step._bridge = shared
