"""The estimators, as scikit-learn and its users call them."""

import itertools
import logging
import pickle
import subprocess
import sys
import threading
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytest
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.utils.estimator_checks import parametrize_with_checks

import pymc_oas as oas
from pymc_oas.analysis.groups import disagreement
from pymc_oas.sklearn import BayesianMixture, MixtureImputer, imputer
from pymc_oas.sklearn.quiet import quietly

RNG = np.random.default_rng(0)
GROUP = np.arange(150) % 2
WHOLE = pd.DataFrame(
    {
        "x": 8 * GROUP + RNG.normal(size=150),
        "size": np.exp(2 * GROUP + RNG.normal(size=150)),
        "kind": np.array(["cat", "dog"])[GROUP],
    },
    index=RNG.permutation(150) + 10,
)
TABLE = WHOLE.mask(np.arange(150)[:, None] % 7 == np.arange(3))
SHORT = {"draws": 20, "tune": 20, "chains": 2, "random_state": 0}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
@parametrize_with_checks(
    [kind(draws=10, tune=10, chains=1) for kind in (BayesianMixture, MixtureImputer)],
)
def test_scikit_learns_own_checks(estimator, check):
    """None is excused. It skips that of the array API itself, as our engine takes only NumPy."""
    check(estimator)


@pytest.mark.slow
def test_the_package_does_not_import_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import pymc_oas; import pymc_oas.sklearn"
    error = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "pymc_oas.sklearn needs scikit-learn" in error


@pytest.fixture(scope="module")
def mixture():
    return BayesianMixture(**SHORT).fit(TABLE)


def test_groups_and_density(mixture):
    assert mixture.n_clusters_ == 2 and adjusted_rand_score(GROUP, mixture.labels_) == 1
    np.testing.assert_array_equal(mixture.predict(TABLE[::-1]), mixture.labels_[::-1])
    chances = mixture.predict_proba(TABLE.head(2).assign(x=[1e9, np.nan], size=np.nan, kind=None))
    np.testing.assert_allclose(chances, 0.5, atol=0.03)
    only_x = TABLE.head(3).assign(x=[0, 8, 1e6], size=np.nan, kind=None)
    scores = mixture.score_samples(only_x)
    np.testing.assert_allclose(scores[:2], stats.norm.logpdf(0) - np.log(2), atol=0.25)
    assert -np.inf < scores[2] < -30
    rows, labels = mixture.sample(300)
    assert list(rows) == list(TABLE) and rows["x"].dtype == float and len(rows) == 300
    assert adjusted_rand_score(rows["x"] > 4, labels) > 0.9


def test_a_seed_survives_cloning_and_pickling_and_nothing_is_logged(mixture, caplog, capsys):
    with caplog.at_level(logging.INFO, "pymc"), pm.Model() as model:
        copies = clone(mixture).fit(TABLE), pickle.loads(pickle.dumps(mixture))
        assert [x.score(TABLE) for x in copies] == [mixture.score(TABLE)] * 2
        assert not (caplog.text or any(capsys.readouterr()) or model.named_vars)
        clone(mixture).set_params(verbose=True).fit(TABLE)
    assert "columns are read" in caplog.text


def test_the_imputer_keeps_a_frame_and_its_cells():
    fitted = MixtureImputer(**SHORT).fit(TABLE)
    assert "X_effects" in fitted.idata_.posterior
    assert fitted.transform(TABLE).dtype == object
    for rows in (TABLE, TABLE[:50]):
        filled = fitted.set_output(transform="pandas").transform(rows)
        pd.testing.assert_frame_equal(filled.mask(rows.isna()), rows)
        assert (filled["kind"] == WHOLE["kind"][: len(rows)]).all()
        assert (filled["x"] - WHOLE["x"]).abs().max() < 4
    polars = fitted.set_output(transform="polars").transform(pl.from_pandas(TABLE))
    assert (
        polars.schema == pl.from_pandas(WHOLE).schema and not polars.null_count().to_numpy().any()
    )
    with pytest.warns(UserWarning, match="never saw.*'size': -1.0, 'kind': 'emu'"):
        filled = fitted.transform(WHOLE.head(2).assign(kind="emu", size=-1.0))
    assert (filled["kind"] == "emu").all() and (filled["size"] == -1).all()


@pytest.mark.parametrize("dtype", [float, "Int64", "category"])
def test_an_observed_value_is_never_changed(dtype):
    table = WHOLE[["x"]].assign(children=np.arange(150) % 4).astype({"children": dtype})
    imputer = MixtureImputer(**SHORT).set_output(transform="pandas").fit(table)
    new = pd.DataFrame({"x": [np.nan, 1.0], "children": pd.Series([6, None]).astype(dtype)})
    with pytest.warns(UserWarning, match="never saw.*'children': 6"):
        filled = imputer.transform(new)
    assert filled["children"][0] == 6 and filled["children"][1] in range(4)
    assert filled["x"].notna().all()


def test_the_same_rows_get_the_same_values_in_an_array_of_their_own():
    numbers = TABLE[["x", "size"]].to_numpy()
    imputer = MixtureImputer(**SHORT).fit(numbers)
    filled = imputer.transform(numbers)
    np.testing.assert_array_equal(imputer.transform(numbers[::-1])[::-1], filled)
    beside_a_new_row = imputer.transform(np.vstack([numbers[:9], [np.nan, 3.0]]))
    np.testing.assert_array_equal(beside_a_new_row[:9], filled[:9])
    assert not np.isnan(beside_a_new_row).any()
    assert filled.flags.writeable and imputer.transform(filled).flags.writeable


def test_impossible_values_score_low_but_finite(mixture):
    rows = WHOLE.iloc[[0] * 5].assign(size=[1, 0, -5, -500, 1], kind=[*["cat"] * 4, "emu"])
    with pytest.warns(UserWarning, match="never saw.*very unlikely"):
        typical, zero, near, far, unseen = mixture.score_samples(rows)
    assert -np.inf < far < near < zero < mixture.score_samples(WHOLE).mean() - 3
    assert -np.inf < unseen < typical - 3


@pytest.mark.parametrize("iteration", [5, 30, 70], ids=["tuning", "first chain", "last chain"])
def test_an_interrupt_stops_the_fit(iteration, monkeypatch):
    step, calls = oas.OrderedAllocationSampler.step, itertools.count()

    def interrupted(self, point):
        if next(calls) == iteration:
            raise KeyboardInterrupt
        return step(self, point)

    monkeypatch.setattr(oas.OrderedAllocationSampler, "step", interrupted)
    estimator = BayesianMixture(**SHORT)
    with pytest.raises(KeyboardInterrupt):
        estimator.fit(TABLE)
    assert next(calls) <= iteration + 2 and not hasattr(estimator, "idata_")


def test_a_quiet_fit_leaves_other_threads_logging(caplog):
    logger = logging.getLogger("pymc.sampling.mcmc")
    with caplog.at_level(logging.INFO, "pymc"), quietly(True):
        logger.warning("from the fit")
        thread = threading.Thread(target=logger.info, args=["from another thread"])
        thread.start()
        thread.join()
        assert logging.getLogger("pymc").level == logging.INFO
    assert caplog.messages == ["from another thread"]


@pytest.mark.slow
def test_draws_differ_between_calls_and_follow_the_seed():
    first, second = (MixtureImputer(sample_posterior=True, **SHORT).fit(TABLE) for _ in range(2))
    for rows in (TABLE, TABLE[:20]):
        drawn, again = (
            np.array([x.transform(rows)[0, 0] for _ in range(30)]) for x in (first, second)
        )
        np.testing.assert_array_equal(drawn, again)
        assert 0.5 < drawn.std() < 1.6


def test_cross_validation_meets_a_new_label():
    table = TABLE.assign(kind=["emu", *TABLE["kind"][1:]])
    pipeline = make_pipeline(
        MixtureImputer(**SHORT).set_output(transform="pandas"),
        make_column_transformer(
            (OneHotEncoder(handle_unknown="ignore"), ["kind"]), remainder="passthrough"
        ),
        LinearRegression(),
    )
    with pytest.warns(UserWarning, match="'emu'"):
        assert cross_val_score(pipeline, table, GROUP, cv=2, error_score="raise").min() > 0.95


@pytest.mark.parametrize(
    ("kind", "module"), [(BayesianMixture, disagreement), (MixtureImputer, imputer)]
)
def test_chains_that_disagree_raise_a_convergence_warning(kind, module, monkeypatch):
    estimator = kind(**SHORT | {"draws": 100})
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        estimator.fit(TABLE)
    monkeypatch.setattr(module, "LEAST_AGREEMENT", 1.01)
    with pytest.warns(ConvergenceWarning, match="chains disagree"):
        estimator.fit(TABLE)


@pytest.mark.parametrize(
    ("options", "message"), [({"n_clusters": "all"}, "`n_clusters`"), ({"draws": 0}, "`draws`")]
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        BayesianMixture(**options).fit(TABLE)
