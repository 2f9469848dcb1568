"""What a plain `print` shows of the summaries."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from families import COUNTS, X, Y
from harness import model_of, sample

import pymc_oas as oas

PENGUINS = oas.datasets.penguins()


@pytest.fixture(scope="module")
def idata():
    return sample(model_of(None, oas.TableKernel({"sex": "ordinal"}), PENGUINS), 100, 50, chains=2)


def test_whether_it_has_settled_comes_first(idata):
    table = oas.summary(idata)
    lines = repr(table).splitlines()
    assert isinstance(table, pd.DataFrame) and max(map(len, lines)) <= 80
    assert "ettled: R-hat" in lines[0] and "R-hat" in table._repr_html_()[:40]
    assert re.search(rf"y_n_clusters +{table['r_hat'].iloc[0]:.3f}", repr(table))
    table.loc["y_alpha[year]", "r_hat"] = 9.0
    assert repr(table).startswith("Not settled: R-hat is 9.00 for y_alpha[year]")
    assert repr(oas.summary(idata.isel(chain=[0]))).startswith("Cannot tell")


def test_clusters_show_sizes_centres_and_labels(idata):
    table = oas.cluster_summary(idata, partition=pd.factorize(PENGUINS["species"])[0])
    text = repr(table)
    assert max(map(len, text.splitlines())) <= 80
    assert re.search(r"size +152 +124 +68", text) and re.search(r"sex( +(fe)?male){3}", text)
    assert re.search(r"species +Adelie \d+% +Gentoo \d+% +Chinstrap \d+%", text)
    assert re.search(r"body_mass_g +3,[67]\d\d +5,[01]\d\d +3,[67]\d\d", text)
    assert repr(pickle.loads(pickle.dumps(table))) == text
    assert repr(table.round(2)).startswith("3 clusters of 344 rows")
    assert type(table[["size"]]) is type(table.T) is pd.DataFrame
    table["mine"] = 1
    assert repr(table) == repr(pd.DataFrame(table))


def test_many_clusters_and_long_names_stay_within_the_width():
    names = [f"{'a very long name ' * 5}{c}" for c in range(30)]
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 30)) * 1e7, columns=names)
    idata = sample(model_of(None, oas.MvNormalKernel(covariance="diagonal"), rows), 10, 0)
    for table in (oas.cluster_summary(idata, partition=np.arange(60) % 20), oas.summary(idata)):
        assert max(map(len, repr(table).splitlines())) <= 80 and len(repr(table)) < 8000


@pytest.mark.parametrize(
    ("kernel", "data", "shown"),
    [
        (oas.CategoricalKernel, pd.DataFrame({"pet": list("aaaaab")}), r"pet +a \d\d%"),
        (oas.CategoricalKernel, list("aaaaab"), r" +a \d\d%"),
        (oas.PoissonKernel, COUNTS, r"mu +\d"),
        (lambda: oas.RegressionKernel(X), Y, r"beta\[1\] +-?\d"),
    ],
)
def test_other_kernels(kernel, data, shown):
    table = oas.cluster_summary(sample(model_of("dp", kernel(), data), 50), partition=[0] * 6)
    assert re.search(shown, repr(table))
