"""Finds a model by name, and describes the catalog."""

import runpy
import sys
import traceback
from pathlib import Path
from typing import Annotated, Any

import typer

import jaxstage as js

from ..results.spelling import visible
from . import options
from .settings import value_or_driver

_BUILDERS = ("deroos_general", "deroos_stages")  # functions of the catalog that make a model from their defaults
_user_files: list[str] = []


def describe(error: Exception) -> str:
    """The message, with the line of the user's own file if that is where it arose."""
    is_ours = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
    is_ours |= type(error).__module__.startswith("jaxstage.")
    message = str(error).split("\n\n")[0] if is_ours else f"{type(error).__name__}: {error}"
    frames = [frame for e in (error, error.__cause__) if e for frame in traceback.extract_tb(e.__traceback__)]
    own = [frame for frame in frames if frame.filename in _user_files]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}: {message}" if own else message


def _is_model(value: Any) -> bool:
    from ..model import Model

    return isinstance(value, Model)


def _catalog_names() -> list[str]:
    return [name for name in js.catalog.__all__ if name in _BUILDERS or _is_model(getattr(js.catalog, name))]


def _from_catalog(name: str) -> Any:
    entry = getattr(js.catalog, name)
    return entry() if name in _BUILDERS else entry


def load(text: str, settings: options.Words = None) -> Any:
    from ..errors import one_of

    file, _, name = text.rpartition(":") if not text.endswith(".py") else (text, "", "")
    if file:
        if not Path(file).is_file():
            raise FileNotFoundError(f"There is no file {file!r}. Check its name and the folder you are in.")
        _user_files.append(file)
        sys.path.insert(0, str(Path(file).resolve().parent))  # as for a script, so that it can import its neighbours
        found = {key: value for key, value in runpy.run_path(file).items() if _is_model(value)}
        if not found:
            raise ValueError(f"{file} defines no model. Put @js.ode(...) or @js.discrete(...) over its function.")
        if not name and len(found) > 1:
            raise ValueError(f"{file} has the models {', '.join(found)}. Name one, as in {file}:{next(iter(found))}.")
        model = found[one_of(f"model in {file}", name or next(iter(found)), found)]
    else:
        model = _from_catalog(one_of("model", name, _catalog_names()))
    pairs = options.assignments("--set", settings, "r=0.5")
    return model.replace(**{key: value_or_driver(key, value) for key, value in pairs})


def models(name: Annotated[str | None, typer.Argument(help="A catalog name, or file.py:name.")] = None) -> None:
    """List the catalog, or describe one model."""
    import numpy as np
    from rich.console import Console
    from rich.table import Table

    console = Console(markup=False, emoji=False, highlight=False)
    table = Table(*(("name", "is", "value", "meaning") if name else ("model", "kind", "what it is")), box=None)
    table.columns[0].no_wrap = table.columns[1].no_wrap = True

    def add_row(*cells: str) -> None:
        table.add_row(*map(visible, cells))

    if name is None:
        for key in _catalog_names():
            model = _from_catalog(key)
            add_row(key, model.kind, model.description.split("\n")[0])
    else:
        model = load(name)
        about = filter(None, (f"{model.name} ({model.kind})", model.description, model.citation))
        console.print(visible("\n\n".join(about)) + "\n")
        for role, group in (("state", model.state), ("parameter", model.params)):
            for key, value in group.items():
                shown = str(value) if callable(value) else ",".join(f"{x:g}" for x in np.ravel(value))
                add_row(key, role, shown, model.meanings.get(key, ""))
        for role, keys in (("size", model.sizes), ("derived", model.derived)):
            for key in keys:
                add_row(key, role, "", model.meanings.get(key, ""))
        if model.period is not None:
            add_row("", "period", model.period if isinstance(model.period, str) else f"{model.period:g}", "")
        for event in model.events:
            add_row("", "event", "", str(event))
    console.print(table)
