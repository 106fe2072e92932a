"""The functions of a model with a fixed set of states, checked and traced."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from .. import errors
from .definition import Definition, Mathematics
from .drivers import driven
from .entries import chosen_entries, entry_mask, masked_entries
from .fingerprint import Fingerprint, fingerprint
from .habits import called
from .traced_resets import traced_events
from .tracing import Named, Parts, Shapes, Traced, Values, as_float, specs


class Equations(Mathematics):
    """A state is a tuple of arrays in the order of `states`; `values` maps the model's names to arrays."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self.states, self.param_shapes = definition, definition.state_shapes, definition.param_shapes
        self.params = {name: shape for name, shape in definition.param_shapes.items() if name not in definition.drivers}
        self.densities = tuple(name not in definition.signed for name in self.states)
        self.is_density = ~self.mask(definition.signed)  # of each entry of a flattened state
        self.size = sum(map(math.prod, self.states.values()))
        time = jax.ShapeDtypeStruct((), self.axis.dtype)
        self.arguments = time, tuple(specs(self.states).values()), specs(self.params)  # of (t, y, parameters)
        self.traced_derived = Traced("A derived quantity", self._derived, *self.arguments, is_strict=True)
        self.derived_depend_on_time = self.traced_derived.uses(0)
        self.traced_rates = Traced("The model's function", self._rates, *self.arguments)
        derived = {name: x.shape for name, x in zip(definition.functions["derived"], self.traced_derived.output)}
        self.reported = {**self.states, **derived}
        self.autonomous = not self.traced_rates.uses(0)
        self.events = traced_events(self, definition.events)
        self.fingerprint = self._fingerprint()

    def _fingerprint(self) -> Fingerprint:
        definition = self.definition
        names: tuple[object, ...] = (definition.kind.name, self.reported, sorted(self.params.items()), self.densities)
        functions = [self.traced_rates, self.traced_derived]
        if definition.events or definition.period is not None:  # stores know other models by the above alone
            names += (definition.period, [event.timing for event in definition.events])
            functions += [function for event in self.events for function in event.traced]
        return fingerprint(names, functions, self.params)

    def as_named(self, y: Parts, p: Values, t: jax.Array) -> tuple[Named, Named]:
        """The `y` and the `p` that a user's function receives at the time `t`."""
        now = driven(self.definition.drivers, self.definition.param_shapes, t)
        return Named("state", dict(zip(self.states, y))), Named("parameter", {**p, **now})

    def _rates(self, t: jax.Array, y: Parts, p: Values) -> Parts:
        return _returned(called(self.definition.functions["rates"], "t, y, p", t, *self.as_named(y, p, t)), self.states)

    def _derived(self, t: jax.Array, y: Parts, p: Values) -> Parts:
        derived, named = self.definition.functions["derived"], self.as_named(y, p, t)
        return tuple(as_float(name, called(f, "y, p", *named)) for name, f in derived.items())

    def parameters(self, values: Values) -> dict[str, jax.Array]:
        return {name: values[name] for name in self.params}

    def initial(self, values: Values) -> Parts:
        return tuple(values[name] for name in self.states)

    def rates(self, t: ArrayLike, y: Parts, values: Values) -> Parts:
        """What the model's function returns."""
        return self.traced_rates(t, y, self.parameters(values))

    def observe(self, y: Parts, values: Values, t: ArrayLike = 0) -> Parts:
        """Everything in `reported`, by default at the start of a period."""
        return (*y, *self.traced_derived(t, y, self.parameters(values)))

    @property
    def may_cancel(self) -> bool:
        """Whether the rates or a derived quantity hold a value that cancellation may spoil."""
        return self.traced_rates.mended.is_doubtful or self.traced_derived.mended.is_doubtful

    def flatten(self, y: Parts) -> jax.Array:
        return jnp.concatenate([jnp.ravel(part) for part in y])

    def unflatten(self, vector: jax.Array | np.ndarray) -> Parts:
        return split(vector, self.states)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        return entry_mask(chosen_entries("state", names, self.states), self.states)

    def named(self, mask: np.ndarray) -> list[str]:
        return list(map(str, masked_entries(mask, self.states)))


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
