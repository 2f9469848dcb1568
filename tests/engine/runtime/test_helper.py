"""The process that compiles ahead."""

import sys

import numpy as np
import pymc as pm
import pytest
from harness import sample
from numba import config

import pymc_oas as oas
from pymc_oas.engine import ahead
from pymc_oas.engine.numerics.special import log_add
from pymc_oas.engine.runtime.helper import Helper, is_uncompiled
from pymc_oas.engine.runtime.native import Native


@pytest.fixture
def helper(tmp_path, monkeypatch):
    """A helper on a machine with two cores and an empty cache."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(config, "NUMBA_NUM_THREADS", 2)
    monkeypatch.setattr("multiprocessing.parent_process", lambda: None)
    helper = Helper()
    yield helper
    helper.stop()


def test_what_the_helper_compiles_is_loaded_and_not_compiled_again(helper):
    unloaded = Native(log_add.py_func)
    assert is_uncompiled(unloaded)
    helper.start([log_add])
    assert helper._process.wait() == 0
    assert not is_uncompiled(unloaded)
    assert unloaded.address
    assert len(unloaded.stats.cache_hits) == 1


def test_it_is_stopped_without_waiting_for_its_work(helper):
    helper.start(ahead._USUAL)
    process = helper._process
    helper.stop()
    assert process.returncode not in (None, 0)


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (config, "NUMBA_NUM_THREADS", 1),
        (sys, "frozen", True),
        (sys, "executable", ""),
        (sys, "executable", "no such program"),
    ],
)
def test_none_starts_without_a_spare_core_or_a_python(helper, monkeypatch, owner, name, value):
    monkeypatch.setattr(owner, name, value, raising=False)
    helper.start([log_add])
    assert helper._process is None


def test_only_a_first_fit_has_a_helper_and_it_ends_before_the_chains_begin(monkeypatch):
    events = []
    monkeypatch.setattr(ahead._HELPER, "start", lambda functions: events.append("start"))
    monkeypatch.setattr(ahead._HELPER, "stop", lambda: events.append("stop"))
    with pm.Model() as model:
        oas.Mixture("y", oas.DirichletProcess(), oas.NormalKernel(), observed=np.arange(6.0))
    with monkeypatch.context() as first_fit:
        first_fit.setattr(ahead, "is_uncompiled", lambda function: True)
        sample(model, 1, 0, callback=lambda **_: events.append("draw"))
    assert events == ["start", "stop", "draw"]
    sample(model, 1, 0)
    assert events.count("start") == 1
