"""Keeps an engine chain and PyMC's point in agreement."""

from collections.abc import Mapping
from typing import Any
from weakref import WeakSet

import numpy as np

from pymc_oas.engine.runner import Schedule
from pymc_oas.engine.state import Chain
from pymc_oas.graph.values import Evaluator, evaluate
from pymc_oas.inputs.data import Array
from pymc_oas.model import chains
from pymc_oas.model.declaration import Site
from pymc_oas.model.starts import check_allocation

Point = Mapping[str, Any]

# Those with a chain that holds sticks, which no point does.
_INDEXED: "WeakSet[Bridge]" = WeakSet()


def _same(point: Point, remembered: Point) -> bool:
    for name, value in remembered.items():
        # A worker hands back copies in shared memory.
        if point[name] is not value and np.asarray(point[name]).tobytes() != value.tobytes():
            return False
    return True


class _Watched:
    """Some tensors, computed again when the variables that they depend on have moved."""

    def __init__(self, site: Site, tensors: Mapping[str, Any]) -> None:
        model = site.model
        in_values = dict(
            zip(tensors, model.replace_rvs_by_values(list(tensors.values())), strict=True)
        )
        self._evaluator = Evaluator(in_values, model.value_vars)
        self.seen: dict[str, Array] = {}
        self.values: dict[str, Any] = {}

    def compute(self, point: Point) -> dict[str, Any]:
        self.seen = {name: np.array(point[name]) for name in self._evaluator.input_names}
        self.values = self._evaluator(self.seen)
        return self.values

    def moved(self, point: Point) -> bool:
        if _same(point, self.seen):
            return False
        self.compute(point)
        return True


class Bridge:
    """One mixture's chain, shared by the steps that move it.

    The point holds the occupied components. The chain holds the same more precisely, and also the
    sticks and indexes, so it is loaded from the point only when something else has changed that.
    """

    def __init__(self, site: Site, indexed: bool) -> None:
        self.site, self.indexed = site, indexed
        self.chain: Chain | None = None
        self._seed = 0
        self._saved: dict[str, Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        kept = {name: getattr(self, name) for name in ("site", "indexed", "_seed")}
        return kept | {"chain": None, "_saved": self.snapshot()}

    def restart(self, seed: int) -> None:
        """Forget the chain. The next `read` starts another, with the model's current data."""
        self.chain, self._saved, self._seed = None, None, seed

    def snapshot(self) -> dict[str, Any]:
        """All that is needed to go on exactly."""
        if self.chain is None:
            return self._saved or {"seed": self._seed}
        seen = self._prior.seen | self._kernel.seen | self._rows.seen
        return {
            "seed": self._seed,
            "chain": self.chain.snapshot(),
            "seen": seen,
            "written": self._written,
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Go on from a snapshot at the next `read`."""
        self.restart(saved["seed"])
        self._saved = saved if "chain" in saved else None

    def read(self, point: Point) -> Chain:
        """The chain, at this point."""
        chain = self.chain or self._open(point)
        site, prior_moved = self.site, False
        if self._watching:
            if prior_moved := self._prior.moved(point):
                site.prior._configure(chain.prior, self._prior.values, chain.n)
            if kernel_moved := self._kernel.moved(point):
                site.kernel._configure(chain.kernel, self._kernel.values)
            if self._rows.moved(point) or kernel_moved:
                chains.set_rows(chain, site.kernel, self._kernel.values, self._rows.values["rows"])
        if self._written and _same(point, self._written):
            if prior_moved:
                site.prior._follow(chain.prior, chain.rng, chain.clusters, self._prior.values)
        elif not (self.indexed and self._take_over(chain, point)):
            self._load(chain, point)
        return chain

    def _take_over(self, chain: Chain, point: Point) -> bool:
        """Copy the state behind a point that another step, made and run by hand, has written."""
        name = self.site.names["weights"]
        for other in list(_INDEXED):
            wrote_it = other.chain is not None and other._written.get(name) is point[name]
            if wrote_it and other.site.model is self.site.model and _same(point, other._written):
                state = other.snapshot()["chain"]
                chain.restore({k: state[k] for k in ("labels", "clusters", "prior", "atoms")})
                self.site.prior._follow(chain.prior, chain.rng, chain.clusters, self._prior.values)
                return True
        return False

    def _open(self, point: Point) -> Chain:
        site, saved = self.site, self._saved
        self._prior, self._kernel = (
            _Watched(site, site.prior_inputs),
            _Watched(site, site.kernel_inputs),
        )
        self._rows = _Watched(site, {"rows": site.rows})
        prior_values, kernel_values, rows = (
            watched.compute(saved["seen"] if saved else point)
            for watched in (self._prior, self._kernel, self._rows)
        )
        self._watching = bool(self._prior.seen or self._kernel.seen or self._rows.seen)
        data, slots = site.kernel._check_rows(rows["rows"]), int(evaluate(site.slots))
        prior = site.prior._build(slots, self.indexed)
        site.prior._configure(prior, prior_values, len(data))
        chain = chains.new_chain(site.kernel, kernel_values, data, slots, prior)
        chain.rng.seed(self._seed)

        self._written: dict[str, Array] = {}
        if saved:
            chain.restore(saved["chain"])
            self._written = saved["written"]
        else:
            chains.guess_step_sizes(chain)
        types = {role: np.dtype(site.model[name].dtype) for role, name in site.names.items()}
        self._label_type, self._count_type = types["allocation"], types.get("n_components")
        self.chain, self._saved = chain, None
        if self.indexed:
            _INDEXED.add(self)
        return chain

    def _load(self, chain: Chain, point: Point) -> None:
        """Take the state from the point, and mend what `initvals` has left inconsistent."""
        site, clusters, values = self.site, chain.clusters, self._prior.values
        given = {role: np.asarray(point[name]) for role, name in site.names.items()}
        slots, count = chain.max_clusters, site.prior._count
        labels = check_allocation(site.declaration, given["allocation"], chain.n, slots)
        used = chains.set_labels(chain, labels)
        k = len(used)
        if k > count._largest(values, slots):
            raise ValueError(
                f"The initial value of {site.names['allocation']!r} has {k} clusters, more than "
                "the prior's m allows. Change `initvals`."
            )
        clusters.m = count._mend(values, slots, k, given.get("n_components"))

        chain.atoms[:k] = site.kernel._join({a: given[a][used] for a in site.kernel._atom_dims})
        if not site.kernel._are_valid(site.kernel._split(chain.atoms[:k])):
            chains.fit_atoms(chain)

        weights = given["weights"][used]
        if not (np.all(weights > 0) and weights.sum() < 1 + 1e-9):
            weights = clusters.counts[:k] / (chain.n + 1)
        leftover = max(1 - weights.sum(), 1e-16) if k < clusters.m else 0.0
        clusters.log_weights[:k] = np.log(weights / (weights.sum() + leftover))
        clusters.log_leftover = np.log(leftover) if leftover else -np.inf
        site.prior._adopt(chain.prior, chain.rng, clusters, values)
        chains.make_possible(chain)

    def write(
        self, point: Point, parts: Mapping[str, Array], k: int, m: float, deviance: float
    ) -> dict[str, Any]:
        """The point with the chain's draw in it. `parts` are views of the weights and atoms."""
        chain, names = self.chain, self.site.names
        assert chain is not None
        self._written = written = {names["allocation"]: chain.labels.astype(self._label_type)}
        for name, part in parts.items():
            written[name] = part.copy()
        if self._count_type is not None:
            written[names["n_components"]] = np.array(m, self._count_type)
        result = {**point, **written}
        result[names["n_clusters"]], result[names["deviance"]] = np.array(k), np.array(deviance)
        if "weight_summary" in names:
            summary = self.site.prior._summarise(chain.prior, chain.clusters)
            result[names["weight_summary"]] = np.array(summary, dtype=float)
        return result

    def parts_of(self, schedule: Schedule) -> dict[str, Array]:
        """Views of where a schedule writes the weights and atoms, by variable name."""
        parts = {"weights": schedule.weights} | self.site.kernel._split(schedule.atoms)
        return {self.site.names[role]: part for role, part in parts.items()}
