"""Units with their own levels, chances or coefficients: by enumeration, and against the prior."""

import functools
import itertools

import exact
import numpy as np
import pandas as pd
import pytest
from checks import assert_means, assert_partitions
from harness import METHODS, eppf_of, model_of, run, slow_but_for
from scipy import integrate, special, stats

import pymc_oas as oas
from pymc_oas.engine import schedules, state
from pymc_oas.engine.blocks import prepare_rows
from pymc_oas.engine.evaluation import draw_base_atoms
from pymc_oas.engine.forward import draw_partition
from pymc_oas.engine.moves.completion import Completion
from pymc_oas.engine.runner import Schedule, draw, measure_deviance, sweep
from pymc_oas.kernels.laws import Cells
from pymc_oas.kernels.units.levels import TableLevels
from pymc_oas.kernels.units.within import WithinPrior
from pymc_oas.model import chains
from pymc_oas.model.declaration import declarations_in

NAN = np.nan
UNITS = np.array([0, 1, 0, 2, 3, 1, 4, 5, 3, 3, 5, 3, 0])
TABLE = pd.DataFrame(
    {
        "x": [-1.9, -1.2, -0.8, 0.1, 0.4, NAN, 2.2, 2.9, 1.1, -0.3, 1.2, 0.8, -1.0],
        "y": [0.3, -0.8, 0.6, NAN, 0.2, 0.1, NAN, 0.4, 0.9, NAN, 1.3, 1.0, -0.2],
        "rounded": [NAN, 0, NAN, NAN, 1, 1, NAN, NAN, NAN, NAN, 2, NAN, NAN],
        "fixed": np.array([-0.5, 0.3, NAN, 1.0, 0.4, 1.6])[UNITS],
        "age": np.array([0, 1, 1, NAN, 2, 2])[UNITS],
        "habit": ["a", "b", "a", "c", "b", None, "c", "c", "b", "a", "c", "b", "b"],
        "sex": np.array(["f", "f", "m", None, "m", "m"])[UNITS],
    }
)
X = np.column_stack([np.ones(13), np.cos(np.arange(13)) + 3])
COLUMNS = {
    "numbers": ["x", "y", "fixed"],
    "rounded": ["x", "rounded", "age"],
    "diagonal": ["x", "rounded", "age"],
    "mixed": ["x", "fixed", "habit", "sex"],
    "labels": ["habit", "sex"],
    "constants": ["fixed", "age", "habit"],
}
CASES = ["curves", *COLUMNS]
EACH_CASE = pytest.mark.parametrize("case", slow_but_for({"curves", "mixed"}, CASES))
ROUNDED, CONSTANT, LABELLED = ("rounded", "age"), ("fixed", "age", "sex"), ("habit", "sex")
ATOMS, REPLICATES = 160_000, 8


def declared(case, prior="dp", table=TABLE, units=UNITS, design=X):
    if case == "curves":
        return model_of(prior, oas.RegressionKernel(design), table["x"], units=units)
    names = COLUMNS[case]
    kernel = oas.TableKernel(
        {name: "category" if name in LABELLED else "real" for name in names},
        resolution={name: float(name in ROUNDED) for name in names if name not in LABELLED},
        covariance="diagonal" if case == "diagonal" else "full",
    )
    return model_of(prior, kernel, table[names], units=units)


def numeric(case):
    return ["x", "slope"] if case == "curves" else [x for x in COLUMNS[case] if x not in LABELLED]


def fixed_values(case):
    """Hyperparameters for the enumeration, in place of those that would be learned."""
    d = len(numeric(case))
    varying = sum(name not in CONSTANT for name in numeric(case))
    values = {"lam0": 0.6, "nu0": d + 5.0, "psi0": 2.0 * np.eye(d) + 0.6}
    values |= {"within_cov": 0.4 * np.eye(varying) + 0.2, "within": np.full(varying, 0.7)}
    if case == "diagonal":
        values["psi0"] = np.full(d, 2.5)
    if case == "curves":
        values["within"] = 0.7
    labelled = len(set(COLUMNS.get(case, ())) & set(LABELLED))
    return values | {"alpha": np.full(labelled, 2.0), "within_alpha": np.array([1.5])}


def frozen(case, prior="dp", method="auto"):
    """A chain that learns nothing, and its moves."""
    model = declared(case, prior)
    step = oas.OrderedAllocationSampler(model=model, rng=1, method=method)
    chain = step._bridge.read(model.initial_point(1))
    step.stop_tuning()
    step._site.kernel.configure(chain.kernel, step._bridge._kernel.values | fixed_values(case))
    chain.kernel.set(learns=False, learns_from_rows=False)
    return chain, step._moves(chain)


def base_atoms(case, rng, count):
    """Drawn with SciPy alone."""
    mixture, values, atoms = declarations_in(declared(case))[0], fixed_values(case), {}
    if d := len(numeric(case)):
        if case == "diagonal":
            variances = values["psi0"] / rng.chisquare(values["nu0"], (count, d))
            cov = variances[:, None] * np.eye(d)
        else:
            cov = stats.invwishart.rvs(values["nu0"], values["psi0"], count, rng)
        noise = np.linalg.cholesky(cov / values["lam0"]) @ rng.standard_normal((count, d, 1))
        atoms = {"mu": mixture.inputs["mu0"].data + noise[:, :, 0], "cov": cov}
    for name in (x for x in LABELLED if x in COLUMNS.get(case, ())):
        counts = TABLE[name].value_counts().sort_index() + 0.5
        atoms[name] = rng.dirichlet(2.0 * counts / counts.sum(), count)
    return atoms


def stacked(case, rows):
    """A unit's cells, which of them are rounded, their loadings on its vector, and their noise."""
    if case == "curves":
        rows = rows[TABLE["x"].notna().to_numpy()[rows]]
        loadings = X[rows] @ np.linalg.inv(declarations_in(declared(case))[0].kernel.root)
        return TABLE["x"].to_numpy()[rows], [], loadings, 0.7**2 * np.eye(len(rows))
    names, values = numeric(case), fixed_values(case)
    within = np.diag(values["within"] ** 2) if case == "diagonal" else values["within_cov"]
    noise = np.zeros((len(names),) * 2)
    noise[: len(within), : len(within)] = within
    table = TABLE[names].to_numpy()[rows]
    table[1:, len(within) :] = NAN
    row, column = np.nonzero(~np.isnan(table))
    rounded = [place for place, c in enumerate(column) if names[c] in ROUNDED]
    noise = noise[np.ix_(column, column)] * (row[:, None] == row)
    return table[row, column], rounded, np.eye(len(names))[column], noise


def unit_density(case, atoms, unit):
    """By dense algebra, and by quadrature over any rounded cells."""
    rows, total = np.flatnonzero(unit == UNITS), 1.0
    if "mu" in atoms:
        cells, rounded, loadings, noise = stacked(case, rows)
        covariance = loadings @ atoms["cov"] @ loadings.T + noise
        precision, total = np.linalg.inv(covariance), 0.0
        nodes = np.transpose(np.polynomial.legendre.leggauss(4)) / 2
        for point in itertools.product(nodes, repeat=len(rounded)):
            offsets = cells - atoms["mu"] @ loadings.T
            offsets[:, rounded] += [shift for shift, _ in point]
            squares = np.einsum("ai,aij,aj->a", offsets, precision, offsets)
            total += np.exp(-squares / 2) * np.prod([width for _, width in point])
        total /= np.sqrt(np.linalg.det(2 * np.pi * covariance))
    for name in atoms.keys() & set(LABELLED):
        own = TABLE[name].iloc[rows[:1] if name in CONSTANT else rows]
        counts = np.array([np.sum(own == x) for x in sorted(TABLE[name].dropna().unique())])
        chances = special.poch(1.5 * atoms[name], counts).prod(axis=1)
        total = total * chances / special.poch(1.5, counts.sum())
    return total


@functools.cache
def densities_under_the_base(case):
    atoms = base_atoms(case, np.random.default_rng(0), ATOMS)
    each = [unit_density(case, atoms, unit) for unit in range(6)]
    return np.reshape(each, (6, REPLICATES, -1))


@functools.cache
def law_of(case, prior="dp"):
    def marginal_in(densities):
        return functools.cache(lambda units: densities[list(units)].prod(axis=0).mean())

    replicates = densities_under_the_base(case).swapaxes(0, 1)
    return np.array([exact.posterior(eppf_of(prior), marginal_in(x)) for x in replicates])


@EACH_CASE
def test_the_partitions(case, monkeypatch):
    monkeypatch.setattr(state, "BLOCK_ROWS", 4)
    for method in METHODS[:4]:
        assert_partitions(run(*frozen(case, method=method), 50_000)[0], law_of(case))
    monkeypatch.setattr(schedules, "LARGE", 1)
    monkeypatch.setattr(schedules, "MANY", 1)
    assert_partitions(run(*frozen(case), 30_000)[0], law_of(case))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["curves", "mixed"])
@pytest.mark.parametrize(
    "prior", ["py", "gnedin", "finite", "ngg", "pym", "geometric-ab", "probit"]
)
def test_other_priors(case, prior):
    assert_partitions(run(*frozen(case, prior), 30_000)[0], law_of(case, prior))


def as_the_kernel_has_them(case, atoms):
    own = {"beta" if case == "curves" else "mu": atoms.get("mu"), "cov": atoms.get("cov")}
    if case == "diagonal":
        own["sigma"] = np.sqrt(np.diagonal(atoms["cov"], 0, 1, 2))
    count = len(next(iter(atoms.values())))
    own["p"] = np.hstack([np.empty((count, 0)), *(atoms[x] for x in LABELLED if x in atoms)])
    shared = fixed_values(case).items()
    return own | {key: np.broadcast_to(x, (count, *np.shape(x))) for key, x in shared}


@EACH_CASE
def test_a_units_density(case):
    """Intervals are taken by their moments, which is only close."""
    mixture = declarations_in(declared(case))[0]
    atoms = base_atoms(case, np.random.default_rng(1), 19)
    points = Cells(mixture.rows, {"X": X}, True)
    own = as_the_kernel_has_them(case, atoms)
    found = mixture.kernel.unit_log_density(own, points, mixture.units)
    expected = np.log([unit_density(case, atoms, unit) for unit in range(6)]).T
    is_close_only = "age" in COLUMNS.get(case, ())
    np.testing.assert_allclose(found, expected, atol=0.05 if is_close_only else 1e-9)


@pytest.mark.parametrize("case", ["curves", "numbers", "mixed"])
def test_the_deviance_has_the_latent_numbers_and_the_gaps_integrated_out(case):
    chain, moves = frozen(case)
    sweep(Schedule(chain, moves), 5)
    mixture, k = declarations_in(declared(case))[0], chain.clusters.k
    shared = {key: np.array([x] * k) for key, x in fixed_values(case).items()}
    atoms = shared | mixture.kernel.split(chain.atoms[:k])
    logs = mixture.kernel.unit_log_density(atoms, Cells(mixture.rows, {"X": X}), mixture.units)
    expected = -2 * np.log(chain.clusters.counts[:k] / 6 @ np.exp(logs)).sum()
    assert measure_deviance(Schedule(chain, [])) == pytest.approx(expected)


def many_units(rng, count=14):
    units = rng.permutation(np.repeat(np.arange(count), rng.integers(1, 6, count)))
    units = pd.factorize(units)[0]
    table = pd.DataFrame(rng.normal(size=(len(units), 3)), columns=["x", "y", "rounded"])
    table = table.assign(fixed=rng.normal(size=count)[units], age=rng.normal(size=count)[units])
    table = table.assign(habit=rng.choice(list("abc"), len(units)), sex=units % 2)
    table[list(ROUNDED)] = table[list(ROUNDED)].round()
    return table, units, np.column_stack([np.ones(len(units)), rng.normal(size=len(units))])


def bounded(values):
    """Statistics of any hyperparameters or atoms that have a finite variance."""
    return np.concatenate([np.arcsinh(np.ravel(x)[[0, -1]]) for x in values if np.size(x)])


def put_unrounded(chain, variates, units):
    """The truth is an exact posterior draw of the rounded cells."""
    for part in chain.kernel.nested():
        if isinstance(part, TableLevels):
            chain.rows[:, part.constant] = variates[units.first_rows][:, part.constant]
            part.table.rows[:] = variates[units.order][: len(part.table.rows), part.noisy]
            part.table.refresh()


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_sweeps_keep_the_joint_law(case):
    """A draw from the prior is an exact posterior draw for rows that are drawn given it."""
    rng = np.random.default_rng(0)
    table, codes, design = many_units(rng)
    model = declared(case, table=table, units=codes, design=design)
    step = oas.OrderedAllocationSampler(model=model, rng=1)
    first, mixture = step._bridge.read(model.initial_point(1)), step._site.declaration
    kernel, units, values = mixture.kernel, mixture.units, dict(step._bridge._kernel.values)
    names = COLUMNS.get(case, ["x"])
    is_gap = (rng.random(mixture.rows.shape) < 0.2) & (np.array(names) != "x")
    is_gap[:3, 0] = case == "curves"
    is_rounded = np.isin(names, ROUNDED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(globals(), "ROUNDED", ())
        unrounded = declarations_in(declared(case, "dp", table, codes, design))[0].kernel
    observed = np.where(is_gap, NAN, mixture.rows)
    chain = chains.new_chain(kernel, values, observed, len(units), first.prior, units)
    chain.set(rng=first.rng, clusters=first.clusters)
    schedule = Schedule(chain, schedules.auto(chain))
    complete = Schedule(chain, [Completion(chain, 0)])

    def measured(sweeps):
        deviance = draw(schedule, sweeps, NAN)[2]
        learned = kernel.read_learned(chain.kernel)
        own = [learned[name] for name in kernel.learned]
        return [chain.clusters.k, *bounded([deviance, *own, chain.atoms[0], chain.rows[0, :2]])]

    changes = []
    for _ in range(2500):
        for name, law in kernel.learned.items():
            values[name] = np.asarray(law.draw(values, rng), float)
        draw_partition(chain.prior, chain.rng, chain.clusters, chain.labels, np.empty(len(units)))
        kernel.configure(chain.kernel, values)
        chain.atoms[: chain.clusters.k] = draw_base_atoms(chain.kernel, chain.rng, chain.clusters.k)
        atoms = kernel.split(chain.atoms[chain.labels])
        atoms |= {key: np.array([values[key]] * len(units)) for key in kernel.shared_keys}
        nothing = Cells(np.full(observed.shape, NAN), {"X": design})
        atoms |= kernel.unit_atoms(atoms, nothing, units, rng)
        rows = unrounded.draw_rows(values, {key: x[codes] for key, x in atoms.items()}, rng)
        recorded = np.where(is_gap, NAN, np.where(is_rounded, rows.round(), rows))
        chains.set_rows(chain, kernel, values, recorded, units)
        put_unrounded(chain, rows, units)
        sweep(complete, 1)
        prepare_rows(chain)
        before = measured(0)
        changes.append(np.subtract(measured(3), before))
    assert_means(changes, 0)


@pytest.mark.parametrize("shape", [(1,), (1, 1), (3, 3)])
def test_the_prior_of_the_spread_within_units_is_that_of_its_draws(shape):
    """One that has a floor is the one with none, given that the floor holds."""
    law, rng = WithinPrior(shape=shape), np.random.default_rng(0)
    values = {"within_scale": np.linspace(1, 2, shape[0]), "within_floor": np.full(shape[0], 0.5)}
    free = values | {"within_floor": np.full(shape[0], 1e-12)}
    drawn = [law.draw(free, rng) for _ in range(3000)]
    weights = np.exp([law.log_density(x, values) - law.log_density(x, free) for x in drawn])
    assert_means(weights, 1)
    floored = [law.draw(values, rng) for _ in range(3000)]
    assert_means(
        weights[:, None] * [bounded([x]) for x in drawn] - [bounded([x]) for x in floored], 0
    )
    if shape[0] == 1:
        total = integrate.quad(
            lambda x: np.exp(law.log_density(np.full(shape, x), values)), 0.5, np.inf, limit=200
        )
        assert total[0] == pytest.approx(1, abs=1e-5)
