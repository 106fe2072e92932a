"""Checks the declaration of a model with a fixed set of states."""

import inspect
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from .. import errors
from .base import Model, build, check_durations
from .checks import checked_function, checked_names
from .definition import DeclaredKind, Definition
from .equations import Equations
from .resets import Time, check_name, checked_duration, checked_events
from .time_axis import TimeAxis
from .tracing import Shapes


def _checked_period(period: object, params: Shapes, axis: TimeAxis) -> Time:
    checked = checked_duration("period", period)
    check_name("period", checked, params)
    if not isinstance(checked, str):
        check_durations("period", np.array([checked]), axis)
    return checked


def declaration(
    kind: DeclaredKind,
    state: Mapping[str, object],
    params: Mapping[str, object] | None = None,
    derived: Mapping[str, Callable[..., object]] | None = None,
    signed: Iterable[str] = (),
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
    events: object = (),
    period: object = None,
) -> Callable[[Callable[..., object]], Model]:
    """Check the names and the values, and give the decorator that makes a model of that kind."""
    if callable(state):
        name = kind.name
        raise TypeError(f"@js.{name} needs the states' names: write @js.{name}(state=dict(x=1.0), params=dict(r=0.5)).")
    params, derived = params or {}, derived or {}
    checked_names(state=state, params=params, derived=derived)
    if not state:
        raise ValueError("A model needs at least one state, as in state=dict(x=1.0).")
    values = {name: errors.floats(name, value) for name, value in {**state, **params}.items()}
    state_shapes, param_shapes = ({name: values[name].shape for name in group} for group in (state, params))
    quantities = {name: checked_function(f"The derived quantity {name}", f, "y, p") for name, f in derived.items()}
    signed_names = errors.names("state", signed, state)
    listed_events = checked_events(events, param_shapes)
    repeats_after = None if period is None else _checked_period(period, param_shapes, kind.axis)

    def decorate(function: Callable[..., object]) -> Model:
        functions = dict(rates=checked_function("A model", function, "t, y, p"), derived=quantities)
        functions["events"] = [event.functions for event in listed_events]
        definition = Definition(
            kind, Equations, functions, state_shapes, param_shapes, signed_names, listed_events, repeats_after
        )
        name, description = getattr(function, "__name__", "model"), inspect.getdoc(function) or ""
        return build(name, definition, values, description=description, citation=citation, meanings=meanings or {})

    return decorate
