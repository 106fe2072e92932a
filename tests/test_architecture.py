"""Imports run one way, no code asks a model's kind, and each name and each mechanism has one home."""

import ast
import graphlib
import re
from collections import defaultdict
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
    "systems": {"model", "numerics", "searches"},
    "verbs": {"model", "numerics", "engine", "searches", "systems", "space", "tables"},
    "pure": {"model", "numerics", "searches", "systems", "verbs"},
    "fitting": {"model", "numerics", "engine", "space", "tables", "searches", "systems", "verbs"},
    "plot": {"labels", "model", "verbs"},
    "checkup": {"compiler", "engine", "space", "systems", "verbs"},
    "cli": {"plot", "tables", "model", "checkup", "engine"},
}
TREES = {path: ast.parse(path.read_text("utf-8")) for path in sorted(ROOT.glob("jaxstage/**/*.py"))}


def imported(path):
    """The absolute name of everything that a file imports: at its top, in a function, or only for the type checker."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(TREES.get(path) or ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [*package[: len(package) - node.level + 1]] if node.level else []
            yield from ([*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names)


def imports_of(pattern):
    return [name for path in ROOT.glob(pattern) for name in imported(path)]


def where(path):
    return path.relative_to(ROOT / "jaxstage").as_posix()


@pytest.mark.parametrize("layer", sorted(ALLOWED))
def test_a_layer_imports_only_those_below_it(layer):
    names = imports_of(f"jaxstage/{layer}/**/*.py") + imports_of(f"jaxstage/{layer}.py")
    assert {name[1] for name in names if name[0] == "jaxstage" and name[1:]} <= ALLOWED[layer] | BASICS | {layer}


def test_no_modules_import_each_other():
    modules = {path.relative_to(ROOT).with_suffix("").parts: path for path in TREES}
    modules = {name[:-1] if name[-1] == "__init__" else name: path for name, path in modules.items()}
    graph = {
        name: {tuple(x) if tuple(x) in modules else tuple(x[:-1]) for x in imported(path)} & modules.keys() - {name}
        for name, path in modules.items()
    }
    assert sum(map(len, graph.values())) > len(graph)
    graphlib.TopologicalSorter(graph).prepare()  # which raises, with the circle


def test_numerics_know_no_batches_and_the_compiler_no_ecology():
    assert not {name[0] for name in imports_of("jaxstage/numerics/**/*.py")} & {"xarray", "pandas", "threading"}
    names = imports_of("jaxstage/compiler/**/*.py")
    assert {name[1] for name in names if name[0] == "jaxstage"} == {"compiler", "jaxprs"}


def test_the_command_takes_only_the_check_of_room_from_the_engine():
    names = imports_of("jaxstage/cli/**/*.py")
    assert {name[2] for name in names if name[:2] == ["jaxstage", "engine"]} == {"room"}


def test_nothing_outside_systems_asks_which_kind_it_has():
    kinds = {"ode", "discrete", "continuous", "age_structured", "ODE", "MAP", "AGE_STRUCTURED", "Vitals", "Equations"}
    kinds |= {"Ode", "Map", "Renewal", "PeriodMap", "Dynamical", "RealTimes", "WholeTimes", "FreePeriod", "WholeSteps"}
    kinds |= {"StagePlans", "OdePlans", "MapPlans", "SeasonalPlans", "AgePlans"}
    questions = []
    for path, tree in TREES.items():
        for node in ast.walk(tree) if path.parent.name != "systems" else ():
            is_isinstance = isinstance(node, ast.Call) and ast.unparse(node.func) == "isinstance"
            if (is_isinstance or isinstance(node, ast.Compare)) and kinds & set(re.findall(r"\w+", ast.unparse(node))):
                questions.append(where(path))
    # A picture draws dots or lines by the `model_time` that a result records, which any kind may set either way.
    assert [path for path in questions if not path.startswith("plot/")] == []


def test_a_kind_has_no_flags():
    """What differs between kinds is a method or a record, so there is nothing for other code to branch on."""
    protocols = {"ModelKind", "Steady", "Dynamical", "Plans", "StagePlans", "TimeAxis", "Timing", "Recurrence"}
    classes = [node for tree in TREES.values() for node in tree.body if getattr(node, "name", "") in protocols]
    fields = [ast.unparse(x) for node in classes for x in node.body if isinstance(x, ast.AnnAssign | ast.Assign)]
    assert len(classes) == len(protocols) and [x for x in fields if re.search(r"\bbool\b| = (True|False)", x)] == []


def test_none_of_our_classes_is_extended_at_run_time():
    functions = [node for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.FunctionDef)]
    made = [ast.unparse(x.bases) for node in functions for x in ast.walk(node) if isinstance(x, ast.ClassDef)]
    assert made == ["cloudpickle.Pickler"]  # which only a cluster installs, so it cannot be imported sooner


def test_no_two_modules_or_classes_share_a_name():
    homes = defaultdict(list)
    for path, tree in TREES.items():
        classes = [node.name for node in tree.body if isinstance(node, ast.ClassDef)]
        for name in (path.name, *classes):
            homes[name] += [] if name.startswith("_") else [where(path)]
    assert {name: paths for name, paths in homes.items() if len(paths) > 1} == {}


@pytest.mark.parametrize(
    ("call", "homes"),
    [
        (r"\.with_tangents\(", {"numerics/flow_map.py", "numerics/trajectories/sensitivities.py"}),
        (r"\bflow\.step\(", {"numerics/integrate/loop.py", "numerics/orbits/passage.py"}),  # a row for each step
        (r"[=!]= STIFF\b", {"numerics/integrate/handover.py"}),
        (r"\bMultipliers\(", {"numerics/floquet.py"}),
    ],
)
def test_a_mechanism_has_one_home(call, homes):
    assert {where(path) for path in TREES if re.search(call, path.read_text("utf-8"))} == homes


def test_experiments_use_the_public_interface():
    assert {tuple(name) for name in imports_of("experiments/*.py") if name[0] == "jaxstage"} == {("jaxstage",)}
