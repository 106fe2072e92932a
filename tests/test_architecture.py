"""Imports run one way."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BASICS = {"errors", "status", "labelling", "_version"}
ALLOWED = {
    **{name: set() for name in BASICS},
    "tables": set(),
    "space": {"tables"},
    "model": set(),
    "catalog": {"model"},
    "numerics": {"model"},
    "engine": {"space"},
    "analysis": {"model", "numerics", "engine", "space", "tables"},
    "pure": {"model", "numerics", "analysis"},
    "fitting": {"model", "numerics", "engine", "space", "tables", "analysis"},
    "plot": {"labels"},
    "cli": set(),
}


def imported(path):
    """The absolute name of everything that a file imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) - node.level + 1]] if node.level else []
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def imports_of(pattern):
    return [name for path in ROOT.glob(pattern) for name in imported(path)]


@pytest.mark.parametrize("layer", sorted(ALLOWED))
def test_a_layer_imports_only_those_below_it(layer):
    names = imports_of(f"jaxstage/{layer}/**/*.py") + imports_of(f"jaxstage/{layer}.py")
    assert {name[1] for name in names if name[0] == "jaxstage" and name[1:]} <= ALLOWED[layer] | BASICS | {layer}


def test_numerics_know_no_batches_and_the_compiler_no_ecology():
    assert not {name[0] for name in imports_of("jaxstage/numerics/**/*.py")} & {"xarray", "pandas", "threading"}
    names = imports_of("jaxstage/engine/fused/*.py")
    assert {name[2] for name in names if name[0] == "jaxstage"} == {"fused", "kernel"}


def test_experiments_use_the_public_interface():
    assert {tuple(name) for name in imports_of("experiments/*.py") if name[0] == "jaxstage"} == {("jaxstage",)}
