"""Models with a fixed set of states: differential equations and maps."""

import inspect
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import errors
from .base import Definition, Mathematics, Model, build, checked_function, checked_names
from .tracing import Named, Shapes, Traced, as_float, fingerprint, specs

Parts = tuple[jax.Array, ...]
Values = Mapping[str, Any]


class Equations(Mathematics):
    """A state is a tuple of arrays in the order of `states`; `values` maps the model's names to arrays."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self.states, self.params = definition, definition.state_shapes, definition.param_shapes
        self.discrete = definition.kind == "discrete"
        self.densities = tuple(name not in definition.signed for name in self.states)
        self.size = sum(map(math.prod, self.states.values()))
        time = jax.ShapeDtypeStruct((), np.int64 if self.discrete else np.float64)
        example = tuple(specs(self.states).values()), specs(self.params)
        self.traced_rates = Traced("The model's function", self._rates, time, *example)
        self._traced_derived = Traced("A derived quantity", self._derived, *example)
        derived = {name: x.shape for name, x in zip(definition.functions["derived"], self._traced_derived.output)}
        self.reported = {**self.states, **derived}
        self.autonomous = not self.traced_rates.uses(0)
        names = (definition.kind, self.reported, sorted(self.params.items()), self.densities)
        self.fingerprint = fingerprint(names, [self.traced_rates, self._traced_derived])

    def _named(self, y: Parts, p: Values) -> tuple[Named, Named]:
        return Named("state", dict(zip(self.states, y))), Named("parameter", p)

    def _rates(self, t: jax.Array, y: Parts, p: Values) -> Parts:
        return _returned(self.definition.functions["rates"](t, *self._named(y, p)), self.states)

    def _derived(self, y: Parts, p: Values) -> Parts:
        return tuple(as_float(k, f(*self._named(y, p))) for k, f in self.definition.functions["derived"].items())

    def parameters(self, values: Values) -> dict[str, Any]:
        return {name: values[name] for name in self.params}

    def initial(self, values: Values) -> Parts:
        return tuple(values[name] for name in self.states)

    def rates(self, t: Any, y: Parts, values: Values) -> Parts:
        """The derivatives of an ODE, or the next state of a map."""
        return self.traced_rates(t, y, self.parameters(values))

    def observe(self, y: Parts, values: Values) -> Parts:
        """Everything in `reported`."""
        return (*y, *self._traced_derived(y, self.parameters(values)))

    def flatten(self, y: Parts) -> jax.Array:
        return jnp.concatenate([jnp.ravel(part) for part in y])

    def unflatten(self, vector: Any) -> Parts:
        return split(vector, self.states)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Which entries of a flattened state belong to `names`."""
        chosen = set(names)
        return np.repeat([name in chosen for name in self.states], [math.prod(s) for s in self.states.values()])

    def named(self, mask: np.ndarray) -> list[str]:
        """The states that have an entry in a mask."""
        return [name for name in self.states if (mask & self.mask([name])).any()]


def split(vector: Any, shapes: Shapes) -> tuple[Any, ...]:
    """Cut the last axis into arrays of the given shapes."""
    parts, start = [], 0
    for shape in shapes.values():
        parts.append(vector[..., start : start + math.prod(shape)].reshape((*vector.shape[:-1], *shape)))
        start += math.prod(shape)
    return tuple(parts)


def entry_names(shapes: Shapes) -> list[str]:
    """A name for each entry that `split` cuts: mu, beta[0], beta[1] and so on."""
    return [f"{name}{list(at) if at else ''}" for name, shape in shapes.items() for at in np.ndindex(shape)]


def _returned(result: Any, states: Shapes) -> Parts:
    example = f"return dict({', '.join(f'{name}=...' for name in states)})"
    if not isinstance(result, Mapping):
        raise ValueError(f"The model's function must return a dict, not {type(result).__name__}: {example}.")
    for name in result:
        if name not in states:
            raise ValueError(f"The model's function returns an extra state. {errors.unknown('state', name, states)}")
    if missing := [name for name in states if name not in result]:
        raise ValueError(f"What the model's function returns is missing {', '.join(map(repr, missing))}: {example}.")
    parts = tuple(as_float(f"What the model returns for {name}", result[name]) for name in states)
    for (name, shape), part in zip(states.items(), parts):
        if part.shape != shape:
            raise ValueError(f"The model returns shape {part.shape} for {name}. Return that state's shape, {shape}.")
    return parts


def _decorator(
    kind: str, state: Values, params: Values, derived: Values, signed: Any, **about: Any
) -> Callable[[Callable[..., Any]], Model]:
    if callable(state):
        raise TypeError(f"@js.{kind} needs the states' names: write @js.{kind}(state=dict(x=1.0), params=dict(r=0.5)).")
    checked_names(state=state, params=params, derived=derived)
    if not state:
        raise ValueError("A model needs at least one state, as in state=dict(x=1.0).")
    values = {name: errors.floats(name, value) for name, value in {**state, **params}.items()}
    shapes = [{name: values[name].shape for name in group} for group in (state, params)]
    quantities = {name: checked_function(f"The derived quantity {name}", f, "y, p") for name, f in derived.items()}
    signed = errors.names("state", signed, state)

    def decorate(function: Callable[..., Any]) -> Model:
        functions = dict(rates=checked_function("A model", function, "t, y, p"), derived=quantities)
        definition = Definition(kind, Equations, functions, shapes[0], shapes[1], signed)
        name = getattr(function, "__name__", "model")
        return build(name, definition, values, description=inspect.getdoc(function) or "", **about)

    return decorate


def ode(
    state: Values,
    params: Values | None = None,
    derived: Values | None = None,
    signed: Iterable[str] = (),
    *,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Make a model of a function `f(t, y, p)` that returns a dict of each state's rate of change.

    `state` holds names and initial values, `params` names and defaults, and `derived` functions of `(y, p)` that
    are reported beside the states. States are densities, never negative, unless they are listed in `signed`.
    """
    return _decorator("ode", state, params or {}, derived or {}, signed, citation=citation, meanings=meanings or {})


def discrete(
    state: Values,
    params: Values | None = None,
    derived: Values | None = None,
    signed: Iterable[str] = (),
    *,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """As `ode`, for a map: the function returns the next state, and `t` is the integer count of steps."""
    about = dict(citation=citation, meanings=meanings or {})
    return _decorator("discrete", state, params or {}, derived or {}, signed, **about)
