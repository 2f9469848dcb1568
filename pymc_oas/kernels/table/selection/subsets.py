"""Which parts are relevant: the prior, and the compiled state.

A subset of s parts has the weight 1 / C(columns, s), so that every size is as likely as any other,
however many columns are idle. It may not be empty. Each of its parts also pays a fee, and the
number of its numeric parts pays another. `fees.py` says why.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_oas._types import Array, Values
from pymc_oas.engine.runtime.native import inline
from pymc_oas.engine.runtime.structs import Floats, Struct
from pymc_oas.inputs.hyperpriors import NumericHyperprior

RELEVANT = "relevant_parts"  # the hyperparameter with a 1 or a 0 for each part, the numbers first


class Subset(Struct):
    """Which parts are relevant. The compiled numbers and labels share it."""

    relevant: Floats  # 1 or 0 for each part
    count: int  # of the relevant ones
    log_weights: Floats  # by the count
    is_held: bool  # whether no move may change it. Only the search for a start sets that

    def __init__(self, parts: int, columns: int) -> None:
        super().__init__(relevant=np.zeros(parts), log_weights=log_size_weights(parts, columns))

    def configure(self, relevant: Array) -> None:
        """Set which parts are relevant."""
        self.relevant[:] = relevant
        self.count = int(np.sum(relevant))


@inline
def flip(subset: Subset, part: int) -> None:
    """Make an idle part relevant, or a relevant one idle."""
    subset.count += -1 if subset.relevant[part] else 1
    subset.relevant[part] = 1 - subset.relevant[part]


def log_size_weights(parts: int, columns: int) -> Array:
    """Return the log weight of a subset of each size, from 0 to `parts`."""
    sizes = np.arange(parts + 1)
    columns = max(columns, parts)
    weights = special.betaln(sizes + 1, columns - sizes + 1)
    return np.where(sizes > 0, weights, -np.inf)


def _log_totals(fees: Array) -> Array:
    """Return the log weight of all subsets of the first i parts that have s, as i by s."""
    totals = np.full((len(fees) + 1, len(fees) + 1), -np.inf)
    totals[:, 0] = 0.0
    for i, fee in enumerate(fees):
        totals[i + 1, 1:] = np.logaddexp(totals[i, 1:], totals[i, :-1] - fee)
    return totals


def _draw_of_size(fees: Array, size: int, rng: np.random.Generator) -> Array:
    """Return a subset of this size, in proportion to its weight by the fees."""
    totals = _log_totals(fees)
    chosen = np.zeros(len(fees))
    for i in reversed(range(len(fees))):
        chance_without = np.exp(totals[i, size] - totals[i + 1, size])
        if rng.random() >= chance_without:
            chosen[i] = 1
            size -= 1
    return chosen


@dataclass(frozen=True)
class SubsetPrior(NumericHyperprior):
    """The prior of which parts are relevant. An infinite fee keeps a part idle."""

    numeric: int  # how many of the parts are numbers
    columns: int  # of the table, some of which may be no part

    @property
    def needs(self) -> tuple[str, ...]:
        of_numbers = ("numeric_fees", "size_fees") if self.numeric else ()
        of_labels = ("label_fees",) if self.numeric < self.shape[0] else ()
        return of_numbers + of_labels

    def _fees(self, values: Values) -> tuple[Array, Array]:
        """Return the fees of the numbers, and those of the categories."""
        return values.get("numeric_fees", np.empty(0)), values.get("label_fees", np.empty(0))

    def _by_counts(self, values: Values) -> Array:
        """Return the log weight that a subset has by its counts, as numbers by labels."""
        numbers, labels = np.ogrid[: self.numeric + 1, : self.shape[0] - self.numeric + 1]
        size_fees = values.get("size_fees", np.zeros(1))
        by_size = log_size_weights(self.shape[0], self.columns)
        return np.asarray(by_size[numbers + labels] - size_fees[numbers])

    def _log_masses(self, values: Values) -> Array:
        """Return the log weight of all subsets with the same counts, as numbers by labels."""
        of_numbers, of_labels = (_log_totals(fees)[-1] for fees in self._fees(values))
        return np.asarray(self._by_counts(values) + of_numbers[:, None] + of_labels)

    def typical(self, values: Values) -> Array:
        return np.isfinite(np.concatenate(self._fees(values)))

    def draw(self, values: Values, rng: np.random.Generator) -> Array:
        masses = self._log_masses(values)
        # The largest of these is a draw of the two counts, in proportion to their masses.
        races = masses + rng.gumbel(size=masses.shape)
        counts = np.unravel_index(np.argmax(races), masses.shape)
        pairs = zip(self._fees(values), counts, strict=True)
        return np.concatenate([_draw_of_size(fees, int(size), rng) for fees, size in pairs])

    def log_density(self, value: Array, values: Values) -> float:
        is_relevant = value > 0
        counts = is_relevant[: self.numeric].sum(), is_relevant[self.numeric :].sum()
        fees = np.concatenate(self._fees(values))[is_relevant].sum()
        total = special.logsumexp(self._log_masses(values))
        return float(self._by_counts(values)[counts] - fees - total)
