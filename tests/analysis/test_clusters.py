"""`similarity`, `partition`, `classify`, `cluster_summary`, `summary` and choosing a prior."""

import functools

import exact
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checks import assert_means, mean_and_error
from harness import eppf_of, flat, law_of, model_of, sample
from scipy import stats

import pymc_oas as oas
from pymc_oas.analysis.groups import salso


def trace_of(allocation):
    variable = ("chain", "draw", "y_obs"), np.asarray(allocation)[None]
    return xr.DataTree.from_dict({"posterior": xr.Dataset({"y_allocation": variable})})


def binder(a, b):
    return np.sum((a[:, None] == a) != (b[:, None] == b))


def variation(a, b):
    def entropy(labels):
        return stats.entropy(np.bincount(labels))

    return 2 * entropy(6 * a + b) - entropy(a) - entropy(b)


@functools.cache
def losses(loss):
    """Between every two partitions of six rows."""
    table = exact.partitions()
    if loss == "binder":
        return np.array([[binder(a, b) for b in table] for a in table])
    cells = np.eye(36)[6 * table[:, None] + table].sum(axis=2)
    joint = stats.entropy(cells, axis=2)
    assert 2 * joint[5, 9] - joint[5, 5] - joint[9, 9] == pytest.approx(
        variation(table[5], table[9])
    )
    return 2 * joint - np.diag(joint) - np.diag(joint)[:, None]


@pytest.mark.parametrize("prior", ["dp", "py", "finite", "geometric-ab"])
def test_against_the_exact_posterior(prior):
    idata, table = sample(model_of(prior), 10_000), exact.partitions()
    labels = flat(idata, "y_allocation")
    drawn = (labels[:, None] == table).all(axis=2).argmax(axis=1)
    for loss in salso.LOSSES:
        found = (table == oas.partition(idata, loss).values).all(axis=1).argmax()
        assert found == np.argmin(losses(loss)[:, drawn].mean(axis=1))
        # It is the exact posterior's minimiser, or so near it that the draws cannot tell.
        exactly = losses(loss) @ law_of(prior)
        error = mean_and_error((losses(loss)[found] - losses(loss)[exactly.argmin()])[drawn])[1]
        assert exactly[found] - exactly.min() <= 4.5 * error
    together = oas.similarity(idata)
    assert together.dims == ("y_obs", "y_obs_bis")
    np.testing.assert_allclose(together, (labels[:, None] == labels[..., None]).mean(axis=0))
    np.testing.assert_array_equal(oas.similarity(idata, rows=[4, 1]), together[[4, 1], [4, 1]])


@pytest.mark.parametrize("loss", salso.LOSSES)
def test_partition_finds_the_minimiser_also_where_it_was_never_sampled(loss):
    rng, table, unsampled = np.random.default_rng(0), exact.partitions(), 0
    for _ in range(150):
        drawn = rng.integers(len(table), size=rng.integers(2, 12))
        found = oas.partition(trace_of(table[drawn]), loss).values
        expected = losses(loss)[:, drawn].mean(axis=1)
        assert expected[(table == found).all(axis=1)].item() == pytest.approx(expected.min())
        unsampled += expected.min() < expected[drawn].min() - 1e-9
    assert unsampled > 20


def test_many_rows_need_no_square_matrix(capsys):
    rng, groups = np.random.default_rng(0), np.arange(100_000) % 3
    noise = rng.integers(3, size=(520, 100_000), dtype=np.int8)
    noisy = np.where(
        rng.integers(10, size=noise.shape, dtype=np.int8), groups.astype(np.int8), noise
    )
    np.testing.assert_array_equal(oas.partition(trace_of(noisy)), groups)
    assert "Partition" in capsys.readouterr().out
    with pytest.raises(ValueError, match=r"74\.5 GiB.*`rows`"):
        oas.similarity(trace_of(noisy))
    assert oas.similarity(trace_of(noisy), rows=slice(None, None, 1000)).shape == (100, 100)


def test_classify_against_enumeration():
    """These labels cut across the clusters, so a new row takes that of a random fellow."""
    model, labels, new = model_of("dp"), np.array([0, 1, 2, 0, 1, 2]), [-1.5, 1.2, 7.0]
    idata, table, expected = sample(model, 500, chains=50), exact.partitions(7), []
    fellows = table[:, :6] == table[:, 6:]
    shares = fellows @ np.eye(3)[labels] / np.maximum(fellows.sum(axis=1, keepdims=True), 1)
    for value in new:
        law = exact.joint(eppf_of("dp"), exact.normal_marginal(np.append(exact.Y, value)), 7)
        expected.append(law @ np.column_stack([shares, ~fellows.any(axis=1)]) / law.sum())
    found = [
        oas.classify(idata.isel(chain=[c]), new, partition=labels, model=model) for c in range(50)
    ]
    assert found[0]["cluster"].values.tolist() == [0, 1, 2, -1]
    assert_means(found, np.ravel(expected))


def test_cluster_summary_is_free_of_label_switching():
    rng = np.random.default_rng(0)
    # The first row lies between the groups, so that each is slot 0 in some draws.
    y = np.concatenate([[0.0], rng.normal(-3, 1, 100), rng.normal(3, 1, 100)])
    model = model_of(oas.FiniteDirichlet(2), oas.NormalKernel(), y)
    idata = sample(model, 1000)
    assert 0.1 < np.mean(flat(idata, "y_mu")[:, 0] > 0) < 0.9
    table = oas.cluster_summary(idata, model=model).sort_values("mu")
    assert table["size"].sum() == 201
    ordered = np.sort(flat(idata, "y_mu")[:, :2], axis=1)
    expected = np.quantile(ordered, [0.5, 0.025, 0.975], axis=0).T
    np.testing.assert_allclose(table[["mu", "mu_lower", "mu_upper"]], expected)
    assert (table["weight_lower"] < table["size"] / 201).all()
    assert (table["weight_upper"] > table["size"] / 201).all()


def test_cluster_summary_names_each_entry():
    model = model_of("dp", oas.MvNormalKernel(), oas.datasets.faithful())
    columns = oas.cluster_summary(sample(model, 50, 50), model=model).columns
    assert {"mu[waiting]", "cov[eruptions, waiting]_upper"} <= set(columns)
    assert "cov[waiting, eruptions]" not in columns


def test_summary():
    idata = sample(model_of("mfm-poisson"), 1000, chains=2)
    table = oas.summary(idata)
    assert table.index.tolist() == ["y_n_clusters", "y_n_components", "y_deviance"]
    for name in table.index:
        assert table.loc[name, "iat"] == pytest.approx(
            oas.iat(idata.posterior[name]).tau, abs=0.006
        )
        assert table.loc[name, "mean"] == pytest.approx(flat(idata, name).mean(), abs=0.001)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda idata: oas.partition(idata, "rand"), "`loss`"),
        (lambda idata: oas.partition(idata, var_name="x"), "`var_name`"),
        (lambda idata: oas.similarity(idata, rows=[6]), "`rows`"),
        (lambda idata: oas.cluster_summary(idata, partition=[0, 1]), "`partition`"),
        (lambda idata: oas.cluster_summary(idata, prob=95), "`prob`"),
        (lambda idata: oas.partition(idata.isel(chain=0)), "chain and draw"),
        (lambda idata: oas.partition(sample(None, 2, var_names=["y_mu"])), "lacks 'y_allocation'"),
        (lambda idata: oas.concentration_for(1, 10), "`n_clusters`"),
        (lambda idata: oas.prior_n_clusters(oas.NormalKernel(), 10), "`prior`"),
    ],
)
def test_errors(call, message):
    with model_of("dp") as model, pytest.raises((ValueError, TypeError), match=message):
        call(sample(model, 5, 0))


@pytest.mark.parametrize("discount", [0, 0.4])
@pytest.mark.parametrize("wanted", [1.2, 3, 5.9])
def test_concentration_for(discount, wanted):
    concentration = oas.concentration_for(wanted, 6, discount=discount)
    law = exact.joint(exact.pitman_yor(discount, concentration), lambda rows: 1.0)
    assert exact.law_of_k(law) @ np.arange(1, 7) == pytest.approx(wanted)


def test_the_prior_of_k_for_many_rows_and_under_a_hyperprior():
    prior = oas.DirichletProcess(oas.concentration_for(20, 10**6))
    law = oas.prior_n_clusters(prior, 10**6, random_seed=1)
    assert (law * law["n_clusters"]).sum() == pytest.approx(20, abs=4.5 * np.sqrt(20 / 50_000))

    with pm.Model():
        prior = oas.DirichletProcess(pm.Uniform("alpha", 0, 4))
    # Two rows are together with probability 1 / (1 + alpha), which varies by less than 1/4.
    law = oas.prior_n_clusters(prior, 2, random_seed=1)
    assert law[0] == pytest.approx(np.log(5) / 4, abs=4.5 * np.sqrt(1 / 16 / 2000 + 1 / 4 / 50_000))


def test_row_labels_are_respected():
    frame = oas.datasets.faithful()[:30].rename(index=lambda i: f"row {i}")
    with model_of("dp", oas.MvNormalKernel(), frame) as model:
        idata = sample(model, 50, 50)
        labels = oas.partition(idata).to_series()
        expected = oas.classify(idata, frame[5:8])
        assert expected["point"].values.tolist() == ["row 5", "row 6", "row 7"]
        found = oas.classify(idata, frame[5:8], partition=labels.sort_index())
        xr.testing.assert_identical(found, expected)
        with pytest.raises(ValueError, match="row labels of `partition`"):
            oas.cluster_summary(idata, partition=labels.rename(str.upper))
        with pytest.raises(TypeError, match=r"in the column\(s\) \['waiting'\]"):
            oas.density(idata, frame.assign(waiting="long"))
