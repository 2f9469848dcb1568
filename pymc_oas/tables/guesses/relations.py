"""Finding the columns that follow from others, exactly or to their rounding."""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction

import numpy as np

from pymc_oas._types import Array
from pymc_oas.inputs.parameters import warn
from pymc_oas.tables.relations import FORMS, Relation, Term

_SEARCHED_ROWS, _CHECKED_ROWS = 400, 5000
_SPARE_ROWS = 12  # beyond one for each weight
_MOST_TERMS, _LEAST_GAIN = 40, 0.02  # the search stops when a term explains less of what is left
_MOST_CURVED = 60  # columns, beyond which only plain sums are looked for
_SLIPS = 0.02  # the share of rows that may break a relation
# The error may be this share of the follower's spread, or more if its own rounding explains it.
_ERROR, _OWN_ERROR = 0.1, 0.3
_COPY = 2e-3  # of the same, within which a logarithm is one whatever its rounding


@dataclass(frozen=True)
class _Feature:
    """A column in one form, standardised."""

    column: int
    form: str
    values: Array
    errors: Array  # the width of each value's rounding, on the same scale
    centre: float
    spread: float


def _rounding(values: Array) -> Array:
    """For each value, its last decimal place, or that of its last significant digit."""
    seen = values[np.isfinite(values) & (values != 0)]
    size = np.abs(np.nan_to_num(values)).clip(1e-300)

    def fits(steps: Array | float) -> bool:
        return bool(np.all(np.abs(seen - np.round(seen / steps) * steps) <= 1.3e-7 * np.abs(seen)))

    top, own = (
        np.floor(np.log10(np.abs(seen).max(initial=1e-300))),
        np.floor(np.log10(np.abs(seen))),
    )
    fixed = next((10.0**-k for k in range(int(7 - top)) if fits(10.0**-k)), 0.0)
    digits = next((k for k in range(2, 7) if fits(10 ** (own + 1 - k))), 7)
    return (
        np.maximum(10 ** (np.floor(np.log10(size)) + 1 - digits) * (digits < 7 or not fixed), fixed)
        + 2e-7 * size
    )


def _features(c: int, values: Array, forms: Sequence[str], is_exact: bool) -> Iterator[_Feature]:
    steps = np.zeros(len(values)) if is_exact else _rounding(values)
    least, seen = np.nanmin(values, initial=np.inf), np.sum(~np.isnan(values))
    for form in forms:
        if form == "plain" or (
            np.sum(values <= 0) <= _SLIPS * seen if form == "log" else least >= 0
        ):
            own = np.where(values > 0, values, np.nan) if form == "log" else values
            shaped = FORMS[form][0](own)
            centre, spread = float(np.nanmean(shaped)), float(np.nanstd(shaped))
            errors = FORMS[form][0](own + steps) - shaped
            if 0 < spread < np.inf:
                yield _Feature(c, form, (shaped - centre) / spread, errors / spread, centre, spread)


def _fit(target: _Feature, sources: Sequence[_Feature]) -> tuple[Array, Array] | None:
    """The constant and the weights, and the rows that keep to them. None if it is no relation."""
    design = np.column_stack([np.ones(len(target.values)), *(x.values for x in sources)])
    seen = kept = np.flatnonzero(~np.isnan(design).any(axis=1) & ~np.isnan(target.values))
    if len(seen) < len(sources) + _SPARE_ROWS:
        return None
    for _ in range(3):
        weights = np.linalg.lstsq(design[kept], target.values[kept])[0]
        misses = np.abs(design[seen] @ weights - target.values[seen])
        kept = seen[np.argsort(misses)[: len(seen) - int(_SLIPS * len(seen))]]
    widths = np.column_stack([target.errors, *(x.errors for x in sources)])[kept] * np.abs(
        [1, *weights[1:]]
    )
    misses = np.abs(design[kept] @ weights - target.values[kept])
    error = np.sqrt(np.sum(misses**2) / (len(kept) - len(weights)))
    own, whole = (1.2 * np.sqrt(np.mean(x**2, axis=0).sum() / 12) for x in (widths[:, :1], widths))
    spread = target.values[kept].std() * (len(np.unique(target.values[kept])) >= 5)
    is_small = error <= max(min(whole, _ERROR * spread), min(own, _OWN_ERROR * spread))
    is_within = np.mean(misses <= 0.55 * widths.sum(axis=1) + 0.5 * error) >= 1 - _SLIPS
    # A spreadsheet gives small numbers fewer digits than the rest, which `_rounding` cannot see.
    is_copy = len(sources) == 1 and sources[0].form == "log" and misses.max() < _COPY * spread
    return (weights, kept) if spread and (is_copy or (is_small and is_within)) else None


def _unexplained(target: Array, chosen: Array, candidates: Array) -> Array:
    """For each candidate, the share of the target's residual that it leaves, on common rows."""
    known = np.column_stack([np.ones(len(target)), chosen, target])
    rows = ~np.isnan(known).any(axis=1)
    known, seen, candidates = (
        known[rows],
        ~np.isnan(candidates[rows]),
        np.nan_to_num(candidates[rows]),
    )
    size = known.shape[1]
    gram = np.empty((candidates.shape[1], size + 1, size + 1))
    gram[:, :size, :size] = (
        seen.T @ (known[:, :, None] * known[:, None]).reshape(len(known), -1)
    ).reshape(-1, size, size)
    gram[:, size, :size] = gram[:, :size, size] = candidates.T @ known
    gram[:, size, size] = np.sum(candidates**2, axis=0)
    fitted = np.linalg.solve(gram[:, :-2, :-2] + 1e-10 * np.eye(size - 1), gram[:, :-2, -2:])
    left = gram[:, -2:, -2:] - gram[:, -2:, :-2] @ fitted
    spare = seen.sum(axis=0) - size
    share = 1 - left[:, 0, 1] ** 2 / np.maximum(left[:, 0, 0] * left[:, 1, 1], 1e-300)
    is_usable = (spare >= _SPARE_ROWS) & (left[:, 1, 1] > 1e-9 * len(known))
    return np.where(is_usable, share * (1 + 3 / np.maximum(spare, 1)), np.inf)


def _search(target: _Feature, pool: list[_Feature], most: int) -> list[_Feature] | None:
    """Add the source that explains most, until only rounding is left. Then drop the idle ones."""
    pool, chosen = [x for x in pool if x.column != target.column], list[int]()
    values = np.array([x.values[:_SEARCHED_ROWS] for x in pool]).T
    while len(chosen) < min(most, len(pool)):
        shares = _unexplained(target.values[:_SEARCHED_ROWS], values[:, chosen], values)
        if not shares.min() < 1 - _LEAST_GAIN:
            return None
        chosen.append(int(shares.argmin()))
        if shares.min() < 0.9 and _fit(target, [pool[i] for i in chosen]):
            for idle in list(chosen):
                if len(chosen) > 1 and _fit(target, [pool[i] for i in chosen if i != idle]):
                    chosen.remove(idle)
            return [pool[i] for i in sorted(chosen)]
    return None


def _simplest(target: Array, sources: Array, weights: Array) -> tuple[Array, float, float]:
    """The weights, the constant and the error, with simple fractions if those fit as well."""
    fractions = np.array(
        [float(Fraction(w).limit_denominator(max(12, len(weights)))) for w in weights]
    )
    fitted = np.std(target - sources @ weights) + 1e-12 * target.std()
    for tried in (fractions, np.array([float(f"{w:.6g}") for w in weights]), weights):
        misses = target - sources @ tried
        for constant in (0.0, np.round(misses.mean()), misses.mean()):
            if (error := np.sqrt(np.mean((misses - constant) ** 2))) <= 1.15 * fitted:
                return tried, float(constant), float(error)
    return weights, float(misses.mean()), float(fitted)


def _relation(
    features: list[_Feature], numbers: Mapping[int, tuple[float, ...]], may_follow: Collection[int]
) -> Relation:
    """The first feature follows, unless another is the total of the rest."""
    weights, rows = _fit(features[0], features[1:]) or (np.empty(0), np.empty(0, int))
    weights = np.append(-1, weights[1:]) / [x.spread for x in features]
    alone = [i for i, w in enumerate(weights) if np.sum(weights * w > 0) == 1 and len(weights) > 2]
    first = next(
        (i for i in alone if features[i].column in may_follow and features[i].form == "plain"), 0
    )
    order = [
        first,
        *sorted((i for i in range(len(features)) if i != first), key=lambda i: features[i].column),
    ]
    features, weights = [features[i] for i in order], -weights[order] / weights[first]
    values = np.column_stack([x.values[rows] * x.spread + x.centre for x in features])
    weights[1:], constant, error = _simplest(values[:, 0], values[:, 1:], weights[1:])
    terms = (
        Term(x.column, float(w), x.form, numbers.get(x.column, ()), float(abs(w) * x.spread))
        for x, w in zip(features, weights, strict=True)
        if w != 0  # as a simple fraction, a source's weight may have come to nothing
    )
    return Relation(tuple(terms), constant, error)


def among_numbers(
    rows: Array,
    may_follow: Collection[int],
    numbers: Mapping[int, tuple[float, ...]] = {},
    curved: bool = True,
) -> list[Relation]:
    """In an order in which they can be computed. `numbers` has the values of categories' codes.

    A column of `rows` that can take no part is all NaN.
    """
    rows = rows[np.random.default_rng(0).permutation(len(rows))[:_CHECKED_ROWS]]
    usable = [c for c in range(rows.shape[1]) if np.sum(~np.isnan(rows[:, c])) > _SPARE_ROWS]
    forms = list(FORMS) if curved and len(usable) <= _MOST_CURVED else ["plain"]
    pool = [
        x
        for c in usable
        for x in _features(c, rows[:, c], forms[: 1 if c in numbers else None], c in numbers)
    ]
    found: list[Relation] = []
    # Copies first, so that no sum is written in terms of one. Later columns tend to follow.
    searches = [(["plain"], ["plain"], 1), (["plain"], forms[1:], 1), (forms[1:2], forms[1:2], 1)]
    searches += [(["plain"], ["plain"], _MOST_TERMS), (forms[1::-1], forms[1:2], 4)]
    for (own_forms, source_forms, most), c in itertools.product(
        searches, sorted(may_follow, reverse=True)
    ):
        for target in (x for x in pool if x.column == c and x.form in own_forms):
            others = [x for x in pool if x.form in source_forms]
            if sources := _search(target, others, most):
                found.insert(0, _relation([target, *sources], numbers, may_follow))
                pool = [x for x in pool if x.column != found[0].follower]
                break
    return found


def among_labels(
    codes: Mapping[int, Array], sizes: Mapping[int, int], may_follow: Collection[int]
) -> list[Relation]:
    """Categories that are one to one with another, such as a code and its name."""
    found: dict[int, Relation] = {}
    for pair in itertools.combinations(codes, 2):
        source, copy = pair if pair[1] in may_follow else pair[::-1]
        taken = {x.sources[0] for x in found.values()}
        if (
            copy not in may_follow
            or copy in taken
            or {source, copy} & found.keys()
            or not sizes[source] == sizes[copy] > 1
        ):
            continue
        both = (codes[source] * sizes[copy] + codes[copy])[codes[source] + codes[copy] >= 0]
        counts = np.bincount(both.astype(int), minlength=sizes[copy] ** 2).reshape(sizes[copy], -1)
        is_one_to_one = np.all((counts > 0).sum(axis=0) == 1) and np.all(
            (counts > 0).sum(axis=1) == 1
        )
        if is_one_to_one and counts.sum() - counts.max() >= _SPARE_ROWS / 2:
            term = Term(source, 1.0, numbers=tuple(map(float, range(sizes[copy]))))
            mapped = tuple(counts.argmax(axis=0).astype(float).tolist())
            found[copy] = Relation((replace(term, column=copy, weight=-1.0, numbers=mapped), term))
    return list(found.values())


def warn_of_relations(variates: Array, names: Sequence[object], remedy: str) -> None:
    """For columns that a full covariance will take as they are."""
    for relation in (
        among_numbers(variates, range(len(names)), curved=False) if 1 < len(names) <= 100 else ()
    ):
        warn(
            f"In `observed`, {relation.describe(names)}. The rows have no spread along that, which "
            f"can merge all clusters into one. {remedy}"
        )
