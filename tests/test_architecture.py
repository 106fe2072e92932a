"""Imports run one way."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
BASICS = {"errors", "jaxprs", "keywords", "ranges", "status", "results", "_version"}
ALLOWED = {
    **{name: set() for name in BASICS},
    "tables": set(),
    "sobol": set(),
    "space": {"tables", "sobol"},
    "model": set(),
    "catalog": {"model", "systems"},
    "numerics": {"model"},
    "compiler": set(),
    "engine": {"space", "compiler"},
    "searches": {"model", "numerics", "engine"},
    "systems": {"model", "numerics", "engine", "searches"},
    "verbs": {"model", "numerics", "engine", "searches", "systems", "space", "tables"},
    "pure": {"model", "numerics", "searches", "systems", "verbs"},
    "fitting": {"model", "numerics", "engine", "space", "tables", "searches", "systems", "verbs"},
    "plot": {"labels", "model", "verbs"},
    "checkup": {"compiler", "engine", "space", "systems", "verbs"},
    "cli": {"plot", "tables", "model", "checkup", "engine"},
}


def running_code(node):
    """Every node under this one, but for what only a type checker reads."""
    yield node
    if not (isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING"):
        for child in ast.iter_child_nodes(node):
            yield from running_code(child)


def imported(path):
    """The absolute name of everything that a file imports."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in running_code(ast.parse(path.read_text("utf-8"))):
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
    names = imports_of("jaxstage/compiler/**/*.py")
    assert {name[1] for name in names if name[0] == "jaxstage"} == {"compiler", "jaxprs"}


def test_the_command_takes_only_the_check_of_room_from_the_engine():
    names = imports_of("jaxstage/cli/**/*.py")
    assert {name[2] for name in names if name[:2] == ["jaxstage", "engine"]} == {"room"}


def test_nothing_outside_systems_asks_which_kind_it_has():
    kinds = {"ode", "discrete", "age_structured", "Ode", "Map", "AgeStructured", "Vitals", "Equations"}
    questions = []
    for path in ROOT.glob("jaxstage/**/*.py"):
        for node in running_code(ast.parse(path.read_text("utf-8"))) if path.parent.name != "systems" else ():
            is_isinstance = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
            if (is_isinstance or isinstance(node, ast.Compare)) and kinds & set(re.findall(r"\w+", ast.unparse(node))):
                questions.append(f"{path.name}: {ast.unparse(node)}")
    # A result's attribute, which says whether its time is discrete, and which any kind may set either way.
    assert [question for question in questions if "model_time" not in question] == []


def test_experiments_use_the_public_interface():
    assert {tuple(name) for name in imports_of("experiments/*.py") if name[0] == "jaxstage"} == {("jaxstage",)}
