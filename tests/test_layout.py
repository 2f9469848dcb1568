"""Imports run one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = sorted(path for path in ROOT.glob("pymc_oas/**/*.py") if path.name != "__init__.py")

# From the bottom up. A module belongs to the longest name that it starts with.
LAYERS = [
    "engine.runtime",
    "engine.numerics",
    "engine",
    "engine.moves",
    "engine.ahead",
    "engine.schedules",
    "engine.evidence",
    "engine.growth",
    "_types",
    "_compat",
    "progress",
    "graph",
    "inputs",
    "tables",
    "autocorrelation",
    "priors",
    "kernels",
    "model",
    "steps",
    "analysis",
    "plots",
    "study",
    "sklearn",
]
APART = [
    ("kernels", "priors"),
    ("analysis", "steps"),
    ("plots", "steps"),
    ("inputs", "engine"),
    ("tables", "engine"),
]


def layer_of(module):
    return max((x for x in LAYERS if f"{module}.".startswith(f"pymc_oas.{x}.")), key=len)


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "the cache's stamp follows only absolute imports"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            for alias in node.names:
                assert not alias.name.startswith("pymc_oas"), "the stamp follows only `from`"
                yield alias.name


@pytest.mark.parametrize("path", FILES, ids=lambda path: str(path.relative_to(ROOT)))
def test_imports(path):
    own = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
    for name in imports(path):
        package = name.split(".")[0]
        if package == "pymc_oas":
            assert LAYERS.index(layer_of(name)) <= LAYERS.index(own), name
            assert (own, layer_of(name).split(".")[0]) not in APART, name
        assert package not in ("numba", "llvmlite") or own == "engine.runtime", name
        assert package not in ("pymc", "pytensor") or not own.startswith("engine"), name
        assert package != "sklearn" or own == "sklearn", name
        assert package != "matplotlib" or own == "plots", name


def private_names(path, kinds):
    nodes = (
        node for node in ast.walk(ast.parse(path.read_text("utf-8"))) if isinstance(node, kinds)
    )
    for node in nodes:
        name = getattr(node, "attr", None) or node.name
        is_own = getattr(getattr(node, "value", None), "id", None) == "self"
        if name.startswith("_") and not name.endswith("__"):
            yield name, is_own


@pytest.mark.parametrize("folder", ["tables", "kernels", "priors"])
def test_no_other_folder_uses_private_members(folder):
    inside = {path for path in FILES if folder in path.relative_to(ROOT).parts}
    found = (private_names(path, ast.FunctionDef | ast.Attribute) for path in inside)
    hidden = {name for each in found for name, _ in each}
    for path in set(FILES) - inside:
        used = {name for name, is_own in private_names(path, ast.Attribute) if not is_own}
        assert not used & hidden, path
