"""Simulated tables whose groups are known: latent classes, shapes, and single clouds."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special, stats
from sklearn import datasets

KINDS = ("binary", "ratings", "profiles", "mixed")
ROWS = (500, 1000, 2000)
LEAST_SHARE = 0.1
ENTROPIES = (0.6, 0.97)  # the range of the relative entropy. At 1, every membership is certain
RATING_CUTS = np.array([-1.5, -0.5, 0.5, 1.5])
_TRIAL_ROWS = 4000  # on which the entropy is estimated


@dataclass
class Classes:
    """A latent class model. Given the class, the columns are independent."""

    shares: np.ndarray
    centres: np.ndarray  # class by column, of a normal variate with variance 1
    kinds: list[str]  # how each column's variate is recorded: "binary", "rating" or "number"

    def draw(self, n, rng):
        """The recorded rows, and their classes."""
        classes = rng.choice(len(self.shares), n, p=self.shares)
        rows = self.centres[classes] + rng.normal(size=(n, len(self.kinds)))
        for c, kind in enumerate(self.kinds):
            if kind != "number":
                rows[:, c] = np.digitize(rows[:, c], _cuts(kind))
        return rows, classes

    def chances(self, c):
        """Class by level, for a column that is cut into levels."""
        edges = np.concatenate([[-np.inf], _cuts(self.kinds[c]), [np.inf]])
        return np.diff(stats.norm.cdf(edges - self.centres[:, c, None]), axis=1)

    def memberships(self, rows):
        """Row by class, by Bayes' rule."""
        logs = np.tile(np.log(self.shares), (len(rows), 1))
        for c, kind in enumerate(self.kinds):
            if kind == "number":
                logs += stats.norm.logpdf(rows[:, c, None], self.centres[:, c])
            else:
                logs += np.log(self.chances(c)[:, rows[:, c].astype(int)].T + 1e-300)
        return special.softmax(logs, axis=1)

    def means(self):
        """Class by column, of the recorded values."""
        means = self.centres.copy()
        for c, kind in enumerate(self.kinds):
            if kind != "number":
                means[:, c] = self.chances(c) @ np.arange(len(_cuts(kind)) + 1)
        return means

    def entropy(self):
        """The relative entropy, as latent class programs report it."""
        rows, _ = self.draw(_TRIAL_ROWS, np.random.default_rng(0))
        doubt = stats.entropy(self.memberships(rows), axis=1).mean()
        return 1 - doubt / np.log(len(self.shares))


def _cuts(kind):
    return RATING_CUTS if kind == "rating" else np.zeros(1)


@dataclass
class Study:
    """One table, with all that is true of it."""

    kind: str
    model: Classes
    table: pd.DataFrame
    classes: np.ndarray
    outcome: np.ndarray  # not in the table. Its mean is the class's number, and its variance 1


def _column_kinds(kind, rng):
    if kind == "binary":
        return ["binary"] * rng.integers(10, 16)
    if kind == "ratings":
        return ["rating"] * rng.integers(8, 13)
    if kind == "profiles":
        return ["number"] * rng.integers(4, 9)
    return ["number"] * 3 + ["rating"] * 3 + ["binary"] * 4


def _patterns(count, columns, rng):
    """Each class is high or low in each column, and any two differ in a third of them or more."""
    while True:
        signs = rng.choice([-1, 1], (count, columns))
        differences = (signs[:, None] != signs).sum(axis=2)
        if differences[np.triu_indices(count, 1)].min() >= columns // 3:
            return signs * rng.uniform(0.7, 1.3, signs.shape)


def latent_classes(seed):
    """The seed picks the kind of table and its classes' number in turn, and the rest by chance."""
    rng = np.random.default_rng(seed)
    kind = KINDS[seed % len(KINDS)]
    count = 2 + seed // len(KINDS) % 4
    kinds = _column_kinds(kind, rng)
    shares = LEAST_SHARE + (1 - count * LEAST_SHARE) * rng.dirichlet(np.ones(count))
    patterns = _patterns(count, len(kinds), rng)
    wanted = rng.uniform(*ENTROPIES)

    def excess(scale):
        return Classes(shares, scale * patterns, kinds).entropy() - wanted

    model = Classes(shares, optimize.brentq(excess, 0.01, 4, xtol=1e-3) * patterns, kinds)
    rows, classes = model.draw(rng.choice(ROWS), rng)
    table = pd.DataFrame(rows, columns=[f"{x}{c}" for c, x in enumerate(kinds)])
    return Study(kind, model, table, classes, classes + rng.normal(size=len(classes)))


def _spirals(n, rng):
    classes = np.arange(n) % 2
    angle = np.sqrt(rng.uniform(1, 9, n)) * np.pi
    arm = angle[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    return arm * (1 - 2 * classes[:, None]) + 0.3 * rng.normal(size=(n, 2)), classes


def _waves(n, rng):
    classes = np.arange(n) % 3
    x = rng.uniform(0, 9, n)
    return np.column_stack([x, np.sin(x) + 2 * classes + 0.15 * rng.normal(size=n)]), classes


def _ring_and_blob(n, rng):
    classes = (np.arange(n) % 3 == 0).astype(int)
    angle = rng.uniform(0, 2 * np.pi, n)
    ring = np.column_stack([np.cos(angle), np.sin(angle)])
    return 3 * ring * (classes == 0)[:, None] + 0.3 * rng.normal(size=(n, 2)), classes


def _linked_rings(n, rng):
    classes = np.arange(n) % 2
    angle = rng.uniform(0, 2 * np.pi, n)
    across = np.sin(angle)
    rows = np.column_stack([np.cos(angle) + classes, across * (1 - classes), across * classes])
    return rows + 0.08 * rng.normal(size=(n, 3)), classes


def _squares(n, rng):
    classes = np.arange(n) % 3
    return rng.random((n, 2)) + 1.4 * np.array([[0, 0], [1, 0], [0.5, 1]])[classes], classes


def _skewed_pair(n, rng):
    classes = np.arange(n) % 2
    return rng.gamma(2, size=(n, 2)) * [1, -1] + np.array([[0, 0], [-5, 4]])[classes], classes


def _blobs(n, rng):
    classes = np.arange(n) % 3
    centres = np.array([[0, 0], [7, 1], [3, 7]])
    spreads = np.array([0.6, 1.6, 1.0])
    return centres[classes] + spreads[classes, None] * rng.normal(size=(n, 2)), classes


def _seed_of(rng):
    return int(rng.integers(2**31))


SHAPES = {
    "moons": lambda n, rng: datasets.make_moons(n, noise=0.06, random_state=_seed_of(rng)),
    "noisy moons": lambda n, rng: datasets.make_moons(n, noise=0.1, random_state=_seed_of(rng)),
    "circles": lambda n, rng: datasets.make_circles(
        n, noise=0.04, factor=0.5, random_state=_seed_of(rng)
    ),
    "spirals": _spirals,
    "waves": _waves,
    "ring and blob": _ring_and_blob,
    "linked rings": _linked_rings,
    "squares": _squares,
    "skewed pair": _skewed_pair,
    "blobs": _blobs,
}


def _banana(n, rng):
    x = rng.normal(size=n)
    return np.column_stack([x, x**2 + 0.5 * rng.normal(size=n)])


CLOUDS = {
    "normal": lambda n, rng: rng.normal(size=(n, 5)) @ rng.normal(size=(5, 5)),
    "flat line": lambda n, rng: rng.random((n, 1)),
    "flat square": lambda n, rng: rng.random((n, 2)),
    "flat cube": lambda n, rng: rng.random((n, 4)),
    "exponential": lambda n, rng: rng.exponential(size=(n, 2)) - 1,
    "log-normal": lambda n, rng: rng.lognormal(0, 0.7, (n, 3)) - 1,
    "gamma": lambda n, rng: rng.gamma(3, size=(n, 6)) - 3,
    "t2": lambda n, rng: rng.standard_t(2, (n, 2)),
    "joint t4": lambda n, rng: rng.normal(size=(n, 5)) / np.sqrt(rng.chisquare(4, (n, 1))),
    "banana": _banana,
}
