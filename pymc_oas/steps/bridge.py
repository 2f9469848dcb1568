"""Keeps an engine chain and PyMC's point in agreement."""

from collections.abc import Iterable, Mapping
from typing import Any, NotRequired, TypedDict
from weakref import WeakSet

import numpy as np

from pymc_oas._types import Array
from pymc_oas.engine.moves.completion import Completion
from pymc_oas.engine.runner import Schedule, sweep
from pymc_oas.engine.state import Chain
from pymc_oas.graph.values import evaluate
from pymc_oas.kernels.base import Bound
from pymc_oas.model import chains
from pymc_oas.model.declaration import Site
from pymc_oas.model.simulation import padded
from pymc_oas.model.starts import CHOSEN_START, DEFAULT_START, check_allocation
from pymc_oas.priors.base import Prior
from pymc_oas.steps.search import Search
from pymc_oas.steps.watching import Point, Watched

_FLAT = ""  # in place of the names of the atoms, where their parts are yet to be computed
_ROUNDING = 1e-9  # by which a point's weights may sum to more than 1

# Steps that are made and run by hand find each other's state here.
_LIVE: "WeakSet[Bridge]" = WeakSet()


class Snapshot(TypedDict):
    """All that a bridge needs to go on exactly. Before its first draw, that is only the seed."""

    seed: int
    chain: NotRequired[dict[str, Any]]  # the chain's own snapshot
    seen: NotRequired[dict[str, Array]]  # the variables that the chain was last set up for
    written: NotRequired[bytes]  # the values of the point that was written from it


class Bridge:
    """One mixture's chain, shared by the steps that move it.

    The point holds the occupied components. The chain holds the same more precisely, and also the
    sticks and indexes, so it is loaded from the point only when something else has changed that.
    Such hidden state is found again by the values of the point that was written from it.
    """

    def __init__(self, site: Site, indexed: bool) -> None:
        self.site = site
        self.indexed = indexed
        self.chain: Chain | None = None
        self._seed = 0
        self._saved: Snapshot | None = None  # to go on from, when the chain is next opened
        self._written = b""  # the values last written, end to end, with the atoms last
        self._last: dict[str, Array] = {}  # those values, until `remember` has packed them
        _LIVE.add(self)

    def __getstate__(self) -> dict[str, Any]:
        return {"site": self.site, "indexed": self.indexed, "_saved": self.snapshot()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self.restore(state["_saved"])
        _LIVE.add(self)

    def restart(self, seed: int) -> None:
        """Forget the chain. The next `read` starts another, with the model's current data."""
        self.chain = None
        self._saved = None
        self._last = {}
        self._seed = seed

    def snapshot(self) -> Snapshot:
        """Return all that is needed to go on exactly."""
        if self.chain is None or not self._written:
            return self._saved or {"seed": self._seed}
        seen = self._prior.seen | self._kernel.seen | self._rows.seen | self._read_learned()
        return {
            "seed": self._seed,
            "chain": self.chain.snapshot(),
            "seen": seen,
            "written": self._written,
        }

    def restore(self, saved: Snapshot) -> None:
        """Go on from a snapshot at the next `read`."""
        self.restart(saved["seed"])
        self._saved = saved if "chain" in saved else None

    def read(self, point: Point) -> Chain:
        """Bring the chain to this point, and return it."""
        chain = self.chain or self._open(point)
        is_ours = bool(self._written) and self._wrote(point)
        prior_moved = kernel_moved = False
        if self._watching or not is_ours:
            prior_moved, kernel_moved = self._follow_inputs(chain, point, is_ours)
        if not is_ours:
            self._go_to(chain, point)
        elif prior_moved:
            self.site.prior.follow(chain.prior, chain.rng, chain.clusters, self._prior.values)
        if (kernel_moved or not is_ours) and chain.incomplete:
            sweep(Schedule(chain, [Completion(chain, share=0)]), 1)
        return chain

    def _follow_inputs(self, chain: Chain, point: Point, is_ours: bool) -> tuple[bool, bool]:
        """Give the chain the hyperparameters and the rows at this point, where they have moved.

        Return whether the prior's hyperparameters have, and whether the kernel's have.
        """
        site = self.site
        prior_moved = self._prior.moved(point)
        kernel_moved = self._kernel.moved(point)
        if not is_ours:  # then those that the chain learns may have moved too
            prior_moved |= bool(site.prior.learned)
            kernel_moved |= bool(site.kernel.learned)
        if prior_moved:
            site.prior.configure(chain.prior, self._prior.read_learned(point), chain.n)
        if kernel_moved:
            site.kernel.configure(chain.kernel.family(), self._kernel.read_learned(point))
        if self._rows.moved(point) or kernel_moved:
            rows = self._rows.values["rows"]
            chains.set_rows(chain, site.kernel, self._kernel.values, rows, site.declaration.units)
        return prior_moved, kernel_moved

    def _go_to(self, chain: Chain, point: Point) -> None:
        """Give the chain the state of a point that it did not write last, or refuse."""
        site = self.site
        if not self._is_start(point):
            if self._take_over(chain, point):
                return
            if self._written and self._hides_state(chain):
                raise ValueError(
                    f"No step of {site.name!r} wrote this point last, and a point does not hold "
                    f"the whole state of {type(site.prior).__name__} with these data, so the chain "
                    "cannot go on exactly. Give each chain its own steps, and leave the mixture's "
                    "variables to them. To return to a point, restore its `sampling_state`."
                )
        self._load(chain, point)

    def _wrote(self, point: Point) -> bool:
        """Return whether the mixture's values at this point are the ones last written."""
        try:  # with no conversion, since this runs at every draw
            if b"".join([point[name].tobytes() for name in self._types]) == self._written:
                return True
        except AttributeError:  # not all are arrays
            pass
        return self._pack(point, self._types) == self._written

    def _pack(self, point: Point, names: Iterable[str]) -> bytes:
        """Return these variables' values end to end, each in its own dtype."""
        return b"".join(np.asarray(point[name], self._types[name]).tobytes() for name in names)

    def search(self, point: Point, tune: int) -> int:
        """If nobody chose this start, find a better one, in place of some of `tune` draws.

        Return how many of them the search stands for.
        """
        chain = self.chain
        assert chain is not None
        is_default = float(point[self.site.names["deviance"]]) == DEFAULT_START
        if not is_default or self._written or not chain.kernel.conjugate or self.site.latent:
            return 0
        rows = self.site.declaration.check_rows(self._rows.values["rows"])
        return Search(chain, self.site, self._prior.values, self._kernel.values, rows).run(tune)

    def _is_start(self, point: Point) -> bool:
        """Return whether this is an initial point, which is marked by its deviance."""
        return float(point[self.site.names["deviance"]]) in (DEFAULT_START, CHOSEN_START)

    def _hides_state(self, chain: Chain) -> bool:
        """Return whether the chain holds what `_load` cannot draw from its conditional law."""
        if chains.has_intervals(chain):
            return True
        return chain.prior.hides_state() and not (self.indexed and self.site.prior.size_biased)

    def _take_over(self, chain: Chain, point: Point) -> bool:
        """Copy the state behind this partition and these weights, if some chain still has it.

        Return whether one had.
        """
        source = self._find_writer(point)
        if source is None:
            return False
        is_same_form = source.indexed == self.indexed
        own = {"rng", "kernel", "tuner", "atoms"}
        if not is_same_form:
            own.add("prior")
        state = source.snapshot()["chain"]
        chain.restore({key: value for key, value in state.items() if key not in own})
        prior = self.site.prior
        if is_same_form:
            prior.follow(chain.prior, chain.rng, chain.clusters, self._prior.values)
        else:
            prior.adopt(chain.prior, chain.rng, chain.clusters, self._prior.values)
        self._load_atoms(chain, point, np.arange(chain.clusters.k))
        return True

    def _find_writer(self, point: Point) -> "Bridge | None":
        """Return a live bridge of a like mixture that last wrote this point, its atoms aside."""
        site = self.site
        atoms = [site.names[role] for role in site.kernel.atom_dims]
        all_but_atoms = self._pack(point, (name for name in self._types if name not in atoms))
        for other in (self, *_LIVE):
            if type(other.site.prior) is not type(site.prior) or other.site.names != site.names:
                continue
            written = other.last_written()
            if written and written.startswith(all_but_atoms):
                return other
        return None

    def last_written(self) -> bytes | None:
        """Return the packed values of the point behind the chain, or behind a restored snapshot."""
        if self.chain:
            return self._written
        return self._saved.get("written") if self._saved else None

    def _load_atoms(self, chain: Chain, point: Point, used: Array) -> None:
        """Take the atoms from the slots `used` of the point, or fit new ones if any is invalid."""
        kernel = self.site.kernel
        names = self.site.names
        k = len(used)
        self._written = b""  # the chain is no longer the one behind it
        parts = {role: np.asarray(point[names[role]])[used] for role in kernel.atom_dims}
        chain.atoms[:k] = kernel.join(kernel.own(parts))
        if not kernel.are_valid(kernel.split(chain.atoms[:k])):
            chains.fit_atoms(chain)

    def _open(self, point: Point) -> Chain:
        """Make and return a chain for the model's present data, from any restored snapshot."""
        saved = self._saved
        self._watch_inputs(saved["seen"] if saved else point)
        chain = self._new_chain()
        self._written = b""
        if saved:
            chain.restore(saved["chain"])
            self._written = saved["written"]
        else:
            chains.guess_step_sizes(chain)
        self._prepare_to_write(chain)
        self.chain = chain
        self._saved = None
        return chain

    def _watch_inputs(self, point: Point) -> None:
        """Compute the hyperparameters and the rows at this point, and watch them from now on."""
        site = self.site
        self._prior = Watched(site, site.prior_inputs, site.prior.learned)
        self._kernel = Watched(site, site.kernel_inputs, site.kernel.learned)
        self._rows = Watched(site, {"rows": site.rows})
        for watched in (self._prior, self._kernel, self._rows):
            watched.compute(point)
        self._watching = bool(self._prior.seen or self._kernel.seen or self._rows.seen)

    def _new_chain(self) -> Chain:
        """Return a seeded chain for the watched hyperparameters and rows."""
        site = self.site
        mixture = site.declaration
        rows = mixture.check_rows(self._rows.values["rows"])
        slots = int(evaluate(site.slots))
        prior = site.prior.build(slots, self.indexed)
        site.prior.configure(prior, self._prior.values, mixture.count_members(len(rows)))
        kernel_values = self._kernel.values
        chain = chains.new_chain(site.kernel, kernel_values, rows, slots, prior, mixture.units)
        chain.rng.seed(self._seed)
        return chain

    def _prepare_to_write(self, chain: Chain) -> None:
        """Look up once what `write` and `remember` need at every draw."""
        site = self.site
        types = {role: np.dtype(site.model[name].dtype) for role, name in site.names.items()}
        self._label_type = types["allocation"]
        self._count_type = types.get("n_components")

        # The variables by which a point is known again, in the order in which they are packed.
        learned = (*site.prior.learned, *site.kernel.learned)
        roles = ("allocation", "n_components", "weights", *learned, *site.kernel.atom_dims)
        self._types = {site.names[role]: types[role] for role in roles if role in types}

        # The prior and the kernel, each with its compiled form, if it learns anything.
        pairs: list[tuple[Prior | Bound, Any]] = [
            (site.prior, chain.prior),
            (site.kernel, chain.kernel.family()),
        ]
        self._learners = [(family, native) for family, native in pairs if family.learned]

    def _load(self, chain: Chain, point: Point) -> None:
        """Take the state from the point, and mend what `initvals` has left inconsistent."""
        site = self.site
        clusters = chain.clusters
        values = self._prior.values
        given = {role: np.asarray(point[name]) for role, name in site.names.items()}
        slots = chain.max_clusters
        count = site.prior.count

        units = site.declaration.units
        rows = chain.n if units is None else len(units.codes)
        labels = check_allocation(site.declaration, given["allocation"], rows, slots)
        used = chains.set_labels(chain, labels)
        k = len(used)
        if k > count.largest(values, slots):
            raise ValueError(
                f"The initial value of {site.names['allocation']!r} has {k} clusters, more than "
                "the prior's m allows. Change `initvals`."
            )
        clusters.m = count.mend(values, slots, k, given.get("n_components"))

        self._load_atoms(chain, point, used)

        weights = given["weights"][used]
        if not (np.all(weights > 0) and weights.sum() < 1 + _ROUNDING):
            weights = chains.shares_of(chain)
        chains.set_weights(chain, weights)
        site.prior.adopt(chain.prior, chain.rng, clusters, values)
        chains.make_possible(chain)

    def write(
        self, point: Point, parts: Mapping[str, Array], k: int, m: float, deviance: float
    ) -> dict[str, Array]:
        """Return the point with the chain's draw in it. `parts` are those of `parts_of`.

        This runs at every draw, so it is not split into further calls.
        """
        chain = self.chain
        names = self.site.names
        kernel = self.site.kernel
        assert chain is not None
        labels = self.site.declaration.by_row(chain.labels.astype(self._label_type))
        written = {names["allocation"]: labels}
        for name, part in parts.items():
            written[name] = part.copy()
        if self._learners:
            written |= self._read_learned()
        if not kernel.shows_its_own_atoms:
            atoms = kernel.split(written.pop(_FLAT)[:k])
            shared = {key: written[names[key]] for key in kernel.shared_keys}
            for role, part in kernel.shown(atoms, shared).items():
                written[names[role]] = padded(part, chain.max_clusters)
        if self._count_type is not None:
            written[names["n_components"]] = np.array(m, self._count_type)
        self._last = written

        # The rest follow from those, so they are not needed to know the point again.
        result = {**point, **written}
        result[names["n_clusters"]] = np.array(k)
        result[names["deviance"]] = np.array(deviance)
        if "weight_summary" in names:
            summary = self.site.prior.summarise(chain.prior, chain.clusters)
            result[names["weight_summary"]] = np.array(summary, dtype=float)
        return result

    def remember(self) -> None:
        """Note the values that `write` gave last, so that `read` knows them when they come back."""
        if self._last:
            self._written = b"".join([self._last[name].tobytes() for name in self._types])
            self._last = {}

    def _read_learned(self) -> dict[str, Array]:
        """Return the hyperparameters that the chain learns, by variable name."""
        learned: dict[str, Array] = {}
        names = self.site.names
        for family, native in self._learners:
            values = family.read_learned(native)
            for key, law in family.learned.items():
                learned[names[key]] = np.array(values[key], law.dtype, order="C")
        return learned

    def parts_of(self, schedule: Schedule) -> dict[str, Array]:
        """Return views of where a schedule writes the weights and atoms, by variable name."""
        if not self.site.kernel.shows_its_own_atoms:
            return {self.site.names["weights"]: schedule.weights, _FLAT: schedule.atoms}
        parts = {"weights": schedule.weights, **self.site.kernel.split(schedule.atoms)}
        return {self.site.names[role]: part for role, part in parts.items()}
