"""The disk cache."""

import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core import caching

import pymc_oas
from pymc_oas.engine.runtime.cache import open_cache
from pymc_oas.engine.runtime.native import compiled, entry


@pytest.fixture
def package(tmp_path):
    """A copy of the engine, which needs nothing else of the package."""
    package = tmp_path / "pymc_oas"
    source = Path(pymc_oas.__file__).parent / "engine"
    shutil.copytree(source, package / "engine", ignore=shutil.ignore_patterns("__pycache__"))
    (package / "__init__.py").touch()
    return package


def output_of(code, package):
    environment = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", code]
    printed = subprocess.check_output(command, cwd=package.parent, env=environment)
    return tuple(map(float, printed.split()))


def test_a_cache_that_names_a_type_of_an_earlier_release_is_ignored(package):
    source = (
        "from pymc_oas.engine.runtime.native import entry\n"
        "from pymc_oas.engine.runtime.structs import Struct\n"
        "class Old(Struct):\n    x: float\n"
        "@entry\ndef read(record: Old) -> float:\n    return record.x\n"
        "print(read(Old(x=2)))"
    )
    for name in ("Old", "New"):
        (package / "reader.py").write_text(source.replace("Old", name))
        assert output_of("import pymc_oas.reader", package) == (2,)


def test_the_cache_is_used_and_an_edit_to_a_callee_is_seen(package):
    for name, source, imported, callee in [
        ("middle", "engine.numerics", "special", "special.log_add"),
        ("caller", "middle", "middle", "middle"),
    ]:
        (package / f"{name}.py").write_text(
            "from pymc_oas.engine.runtime.native import entry\n"
            f"from pymc_oas.{source} import (\n    {imported},\n)\n"
            "@entry\n"
            f"def {name}(a: float, b: float) -> float:\n"
            f"    return {callee}(a, b)\n"
        )

    def run():
        code = "from pymc_oas.caller import caller as f; print(f(0., 0.), len(f.stats.cache_hits))"
        return output_of(code, package)

    assert run() == (math.log(2), 0)
    assert run() == (math.log(2), 1)
    callee = package / "engine" / "numerics" / "special.py"
    callee.write_text(callee.read_text().replace("high + math.log1p", "high - math.log1p"))
    assert run() == (-math.log(2), 0)


def test_stale_code_is_not_run_after_a_process_stopped_between_the_index_and_the_code(package):
    source = (
        "from pymc_oas.engine.runtime.native import entry\n"
        "@entry\ndef answer(x: float) -> float:\n    return x + 1.5\n"
    )
    ask = "from pymc_oas.answer import answer; print(answer(0.))"
    (package / "answer.py").write_text(source)
    assert output_of(ask, package) == (1.5,)
    (package / "answer.py").write_text(source.replace("1.5", "2.5"))
    stop = (
        "import os; from numba.core.caching import IndexDataCacheFile as Files; "
        "Files._save_data = lambda *arguments: os._exit(0); "
    )
    assert output_of(stop + ask, package) == ()
    assert output_of(ask, package) == (2.5,)


def halve(x: float) -> float:
    return x / 2


@pytest.mark.parametrize("internal", ["FunctionCache", "IndexDataCacheFile"])
def test_functions_compile_without_a_cache_whose_internals_have_moved(internal, monkeypatch):
    assert open_cache(halve) is not None
    monkeypatch.setattr(getattr(caching, internal), "__init__", lambda *args, **kwargs: None)
    assert open_cache(halve) is None
    assert entry(halve)(3.0) == 1.5


@compiled
def third(x: float) -> float:
    return x / 3


HIDDEN = (third,)


@entry
def through_a_tuple(x: float) -> float:
    return HIDDEN[0](x)


def test_a_callee_that_the_cache_could_not_find_is_refused():
    with pytest.raises(Exception, match="through_a_tuple must call third by a global name"):
        through_a_tuple(1.0)
