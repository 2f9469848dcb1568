"""Exact posteriors over the partitions of six points. Shares no code with the package."""

import collections
import functools
import itertools
import math

import numpy as np
from scipy import integrate, special, stats

Y = np.array([-1.9, -1.2, 0.1, 0.4, 2.2, 2.9])
HYPER = (0.0, 0.2, 2.0, 0.7)


@functools.cache
def partitions(n=6):
    """Every partition, as labels in order of appearance."""
    rows = [(0,)]
    for _ in range(n - 1):
        rows = [(*row, label) for row in rows for label in range(max(row) + 2)]
    return np.array(rows)


def blocks(labels):
    return [tuple(np.flatnonzero(labels == j)) for j in range(max(labels) + 1)]


def sizes_of(labels):
    return tuple(sorted(np.bincount(labels).tolist()))


def joint(eppf, marginal, n=6):
    """P(partition, data) for each partition. `eppf` may return an array of replicates."""
    eppf, marginal = functools.cache(eppf), functools.cache(marginal)
    terms = [eppf(sizes_of(p)) * math.prod(map(marginal, blocks(p))) for p in partitions(n)]
    return np.array(terms).T


def posterior(eppf, marginal=None):
    weights = joint(eppf, marginal or normal_marginal(Y))
    return weights / weights.sum(axis=-1, keepdims=True)


def law_of_k(probabilities):
    return np.bincount(partitions().max(axis=1), probabilities)


def normal_marginal(y, mu0=HYPER[0], lam0=HYPER[1], a0=HYPER[2], b0=HYPER[3]):
    return regression_marginal(y, np.ones((len(y), 1)), np.array([mu0]), np.eye(1) * lam0, a0, b0)


def regression_marginal(y, X, beta0, precision, a0, b0):
    """A cluster's rows are jointly Student t."""

    def marginal(rows):
        design = X[list(rows)]
        shape = b0 / a0 * (np.eye(len(rows)) + design @ np.linalg.solve(precision, design.T))
        return stats.multivariate_t(design @ beta0, shape, 2 * a0).pdf(y[list(rows)])

    return marginal


def wishart_marginal(y, mu0, lam0, nu0, psi0):
    def marginal(rows):
        x = y[list(rows)]
        (n, d), mean = x.shape, x.mean(axis=0)
        psi = psi0 + (x - mean).T @ (x - mean)
        psi += lam0 * n / (lam0 + n) * np.outer(mean - mu0, mean - mu0)
        log = special.multigammaln((nu0 + n) / 2, d) - special.multigammaln(nu0 / 2, d)
        log += nu0 / 2 * np.log(np.linalg.det(psi0)) - (nu0 + n) / 2 * np.log(np.linalg.det(psi))
        return np.exp(log) * (lam0 / (lam0 + n)) ** (d / 2) / np.pi ** (n * d / 2)

    return marginal


def quadrature_marginal(likelihood, base, points=4000):
    """For a scalar atom. `likelihood(atoms)` is atom by row, and `base` a SciPy distribution."""
    table = likelihood(base.ppf((np.arange(points) + 0.5) / points)[:, None])
    return lambda rows: table[:, list(rows)].prod(axis=1).mean()


def pitman_yor(discount, concentration):
    def eppf(sizes):
        opening = math.prod(concentration + j * discount for j in range(1, len(sizes)))
        growth = math.prod(special.poch(1 - discount, size - 1) for size in sizes)
        return opening * growth / special.poch(concentration + 1, sum(sizes) - 1)

    return eppf


def finite(m, gamma):
    """`m` and `gamma` may be arrays."""
    return pitman_yor(-gamma, m * gamma)


def generalized_gamma(discount, concentration):
    """By adaptive quadrature over the logarithm of the usual latent variable."""

    @functools.cache
    def v(n, k):
        def integrand(x):
            tilt = np.logaddexp(0, x)
            exponent = concentration * tilt * special.exprel(min(discount * tilt, 500))
            return np.exp(n * x - (n - k * discount) * tilt - exponent)

        cuts = [-np.inf, -5, 0, 5, 20, 100, np.inf]
        parts = [
            integrate.quad(integrand, *ends, epsabs=1e-25) for ends in itertools.pairwise(cuts)
        ]
        return sum(part[0] for part in parts) * concentration**k / math.gamma(n)

    return lambda sizes: (
        v(sum(sizes), len(sizes)) * special.poch(1 - discount, np.subtract(sizes, 1)).prod()
    )


def pitman_yor_multinomial(m, discount, concentration):
    """By its definition: each block of a Pitman-Yor partition picks one of m atoms."""
    fine = functools.cache(pitman_yor(discount, concentration))

    def eppf(sizes):
        ways = [collections.Counter(map(sizes_of, partitions(size))).items() for size in sizes]
        total = 0.0
        for choice in itertools.product(*ways):
            parts = tuple(sorted(part for split, _ in choice for part in split))
            total += math.prod(count for _, count in choice) * fine(parts) / m ** len(parts)
        return math.perm(m, len(sizes)) * total

    return eppf


def mixed_finite(pmf, gamma=lambda m: 1.0, largest=100_000):
    """The mass beyond `largest` is put at a vast m, where the EPPF has stopped changing."""
    m = np.arange(1.0, largest + 1)
    mass = np.append(pmf(m), max(1 - pmf(m).sum(), 0))
    m = np.append(m, 100.0 * largest)
    return lambda sizes: (mass * finite(m, gamma(m))(sizes)).sum()


def gnedin(lam):
    log_factor = math.log(lam) - math.lgamma(1 - lam)
    return lambda m: np.exp(log_factor + special.gammaln(m - lam) - special.gammaln(m + 1))


def positive(dist):
    return lambda m: dist.pmf(m) / dist.sf(0)


def _without(sizes, i):
    return sizes[:i] + sizes[i + 1 :]


def independent_sticks(moment, ends=lambda j: 0.0, largest=150):
    """By recursion over the sticks. `moment(j, r, s)` is E[v_j^r (1 - v_j)^s].

    `ends(j)` is the chance that stick j is the last, given that no earlier one is.
    """

    @functools.cache
    def from_stick(j, sizes):
        if not sizes or j > largest:
            return float(not sizes)
        rows = sum(sizes)
        total = moment(j, 0, rows) * from_stick(j + 1, sizes)
        for i, size in enumerate(sizes):
            total += moment(j, size, rows - size) * from_stick(j + 1, _without(sizes, i))
        return (1 - ends(j)) * total + ends(j) * (len(sizes) == 1)

    return lambda sizes: from_stick(1, sizes)


def beta_moment(a, b):
    a, b = (f if callable(f) else (lambda j, f=f: f) for f in (a, b))
    return lambda j, r, s: np.exp(special.betaln(a(j) + r, b(j) + s) - special.betaln(a(j), b(j)))


def hazard(pmf):
    def ends(j):
        left = 1 - pmf(np.arange(1.0, j)).sum()
        return min(pmf(float(j)) / left, 1.0) if left > 1e-12 else 1.0

    return functools.cache(ends)


def probit_moment(mu, sigma):
    z, weights = np.polynomial.hermite_e.hermegauss(80)
    v = stats.norm.cdf(mu + sigma * z)
    moment = functools.cache(lambda r, s: np.average(v**r * (1 - v) ** s, weights=weights))
    return lambda j, r, s: moment(r, s)


def geometric(a, b):
    def given_v(v, sizes):
        if not sizes:
            return 1.0
        rows = sum(sizes)
        terms = (
            v**size * (1 - v) ** (rows - size) * given_v(v, _without(sizes, i)) * sizes.count(size)
            for i, size in enumerate(sizes)
            if size not in sizes[:i]
        )
        return sum(terms) / -np.expm1(rows * np.log1p(-v))

    law = stats.beta(a, b)
    return lambda sizes: integrate.fixed_quad(lambda u: given_v(law.ppf(u), sizes), 0, 1, n=300)[0]


def exchangeable(concentration, a, b, replicates=10, draws=20_000, sticks=60):
    """By simulating the sticks, and Moebius inversion of the power sums of the weights."""
    rng, total = np.random.default_rng(0), replicates * draws
    v = rng.beta(a, b, (sticks, total))
    for j in range(1, sticks):
        tied = np.flatnonzero(rng.random(total) < j / (concentration + j))
        v[j, tied] = v[rng.integers(j, size=len(tied)), tied]
    sums, left = np.zeros((7, total)), np.ones(total)
    for stick in v:
        power = weight = stick * left
        for r in range(2, 7):
            power = power * weight
            sums[r] += power
        left *= 1 - stick
    sums[1] = 1

    def eppf(sizes):
        value = 0
        for grouping in partitions(len(sizes)):
            value += math.prod(
                (-1) ** (len(group) - 1)
                * math.factorial(len(group) - 1)
                * sums[sum(sizes[i] for i in group)]
                for group in blocks(grouping)
            )
        return value.reshape(replicates, draws).mean(axis=1)

    return eppf


def over(dist, build, points=40):
    """Nodes of a hyperprior, their weights, and what `build` gives at each."""
    u, weights = np.polynomial.legendre.leggauss(points)
    nodes = dist.ppf((u + 1) / 2)
    return nodes, weights / 2, np.array([build(node) for node in nodes])
