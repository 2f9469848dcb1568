"""The search for a good start, which each chain makes by itself before its first draw.

In many columns a chain can settle where no move leads out, far below the best partitions. So, as
latent class programs do, it tries several short starts beside one thorough start, and goes on from
the best. None of this need be exact, and no chain learns anything from another.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_oas._types import Array, Values
from pymc_oas.engine import evidence, growth, schedules
from pymc_oas.engine.state import Chain
from pymc_oas.model import chains
from pymc_oas.model.declaration import Site

TUNING_DRAWS_PER_START = 200
_DRAWS_SPENT_PER_START = 80  # nearly the sweeps that the whole search takes, for each short start
_MOST_SHORT_STARTS = 50
# Merges come easily and splits do not, so some partitions are reached only from many clusters.
_FIRST_CLUSTERS = (32, 4, 16, 8, 24)
_FEWEST_ROWS = 3  # for each first cluster
_SHORT_SWEEPS = 40  # in which a short start grows
_SWEEPS_TO_JUDGE = 10  # over which its mass is then estimated
_FINAL_SWEEPS = 10  # of each of the two finalists, for each short start
# Beside short starts, the thorough one gets so many sweeps for each, within these limits.
_THOROUGH_SWEEPS = 25
_FEWEST_THOROUGH_SWEEPS = 100
_MOST_THOROUGH_SWEEPS = 600  # which it always has where it is the only start


@dataclass(frozen=True)
class _State:
    """All of a chain but its random numbers."""

    of_chain: dict[str, object]
    prior_values: Values
    kernel_values: Values


@dataclass(frozen=True)
class _Trial:
    """Where a start has got to, and about how much of the posterior lies there, as a logarithm."""

    state: _State
    log_mass: float


def _copied(values: Values) -> Values:
    return {key: np.array(value) for key, value in values.items()}


def _best(trials: list[_Trial]) -> _Trial:
    return max(trials, key=lambda trial: trial.log_mass)


@dataclass(frozen=True)
class Search:
    """A conjugate chain at PyMC's initial point, with the values of its model's inputs there."""

    chain: Chain
    site: Site
    prior_values: Values
    kernel_values: Values
    rows: Array  # as the model has them

    def run(self, tune: int) -> int:
        """Leave the chain at a good start, and return for how many tuning draws the search stands.

        `tune` is how many of those the search may draw on.
        """
        count = self._count_short_starts(tune)
        if not count:
            self._start_thoroughly(_MOST_THOROUGH_SWEEPS)
            return 0
        initial = self._state()

        sweeps = max(_THOROUGH_SWEEPS * count, _FEWEST_THOROUGH_SWEEPS)
        self._start_thoroughly(min(sweeps, _MOST_THOROUGH_SWEEPS))
        thorough = self._state()

        first_clusters = itertools.islice(itertools.cycle(_FIRST_CLUSTERS), count)
        short_trials = [self._short_trial(initial, k) for k in first_clusters]
        challenger = _best(short_trials).state

        final_sweeps = _FINAL_SWEEPS * count
        finalists = [self._continued(state, final_sweeps) for state in (thorough, challenger)]
        self._return_to(_best(finalists).state)
        return count * _DRAWS_SPENT_PER_START

    def _count_short_starts(self, tune: int) -> int:
        """Return how many short starts fit in so many tuning draws.

        There are none where the moves need no help, or where the kernel tries starts of its own.
        """
        if not schedules.is_wide(self.chain) or self.site.kernel.tries_several_starts:
            return 0
        return min(tune // TUNING_DRAWS_PER_START, _MOST_SHORT_STARTS)

    def _set_size(self, n: int) -> None:
        """Set the prior up for a chain of n rows, and keep what it has learned."""
        prior = self.site.prior
        learned = prior.read_learned(self.chain.prior)
        prior.configure(self.chain.prior, {**self.prior_values, **learned}, n)

    def _start_thoroughly(self, most_sweeps: int) -> None:
        """Grow the chain from its present state, with the kernel's help."""

        def improve(part: Chain, settle: Callable[[], None]) -> None:
            self.site.kernel.improve_start(part, self.kernel_values, settle)

        growth.grow(self.chain, self._set_size, improve, most_sweeps)

    def _scatter(self, k: int) -> None:
        """Give the chain a random partition into at most k clusters, with weights and atoms."""
        chain = self.chain
        clusters = chain.clusters
        count = self.site.prior.count
        slots = chain.max_clusters
        most = min(slots, count.largest(self.prior_values, slots), chain.n // _FEWEST_ROWS)
        centres = int(np.clip(most, 1, k))
        units = self.site.declaration.units
        points = self.rows if units is None else units.means(self.rows)
        rng = np.random.default_rng(chain.rng.a)  # seeded by a word of the chain's own generator
        chains.set_labels(chain, chains.around_centres(points, centres, rng))
        clusters.m = count.mend(self.prior_values, slots, clusters.k, clusters.m)
        chains.set_weights(chain, chains.shares_of(chain))
        self.site.prior.adopt(chain.prior, chain.rng, clusters, self.prior_values)
        chains.fit_atoms(chain)

    def _short_trial(self, initial: _State, k: int) -> _Trial:
        """Return where a short run leads from a random partition into at most k clusters."""
        self._return_to(initial)
        self._scatter(k)
        growth.grow_quickly(self.chain, self._set_size, _SHORT_SWEEPS)
        log_mass = evidence.log_mass_of_run(self.chain, _SWEEPS_TO_JUDGE)
        return _Trial(self._state(), log_mass)

    def _continued(self, state: _State, sweeps: int) -> _Trial:
        """Return where so many more sweeps lead from a state."""
        self._return_to(state)
        log_mass = evidence.log_mass_of_run(self.chain, sweeps)
        return _Trial(self._state(), log_mass)

    def _state(self) -> _State:
        """Return a copy of the chain's state, with the hyperparameters that it has learned."""
        chain = self.chain
        of_chain = chain.snapshot()
        del of_chain["rng"]
        prior_learned = _copied(self.site.prior.read_learned(chain.prior))
        kernel_learned = _copied(self.site.kernel.read_learned(chain.kernel.family()))
        return _State(
            of_chain,
            prior_values={**self.prior_values, **prior_learned},
            kernel_values={**self.kernel_values, **kernel_learned},
        )

    def _return_to(self, state: _State) -> None:
        chain = self.chain
        self.site.prior.configure(chain.prior, state.prior_values, chain.n)
        self.site.kernel.configure(chain.kernel.family(), state.kernel_values)
        chain.restore(state.of_chain)
