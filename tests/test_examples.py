"""Every public name is in the reference, and has an example that runs."""

import doctest
import inspect
import operator
import re
from pathlib import Path

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from harness import slow_but_for
from matplotlib import pyplot as plt

import pymc_oas as oas
import pymc_oas.sklearn

REFERENCE = Path(__file__).parents[1] / "docs" / "reference.md"
SHORT_RUN = {"draws": 100, "tune": 200, "chains": 2, "cores": 1, "progressbar": False}


def defined_in(module):
    functions = inspect.getmembers(module, inspect.isfunction)
    own = (name for name, function in functions if function.__module__ == module.__name__)
    return [name for name in own if not name.startswith("_")]


PUBLIC = [
    *(name for name in oas.__all__ if name != "datasets"),
    *(f"datasets.{name}" for name in defined_in(oas.datasets)),
    *(f"sklearn.{name}" for name in oas.sklearn.__all__),
]


def shortened(sample):
    """Return `pm.sample` with a short run as its default."""

    def sample_briefly(*draws, **options):
        return sample(*draws, **options) if draws else sample(**SHORT_RUN | options)

    return sample_briefly


def test_the_reference_has_just_the_public_names():
    listed = re.findall(r"^::: pymc_oas\.(\S+)", REFERENCE.read_text("utf-8"), re.MULTILINE)
    assert sorted(listed) == sorted(PUBLIC)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_of_itself(name):
    examples = operator.attrgetter(name)(oas).__doc__.partition("Examples\n")[2]
    assert ">>> " in examples
    assert name.rpartition(".")[2].lower() in examples.lower()


@pytest.mark.parametrize("name", slow_but_for("groups", PUBLIC))
def test_its_examples_run(name, monkeypatch, tmp_path):
    monkeypatch.setattr(pm, "sample", shortened(pm.sample))
    monkeypatch.setattr("pymc_oas.progress._PATIENCE", np.inf)  # a bar would count as output
    monkeypatch.chdir(tmp_path)
    imported = {"az": az, "np": np, "oas": oas, "pd": pd, "pm": pm}
    tests = doctest.DocTestFinder().find(operator.attrgetter(name)(oas), name, globs=imported)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    report = []
    results = [runner.run(test, out=report.append) for test in tests]
    plt.close("all")
    assert sum(result.attempted for result in results) > 0
    assert not any(result.failed for result in results), "".join(report)
