"""A model: a definition, and the values that go with it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from types import MappingProxyType
from typing import Any, cast

import jax
import numpy as np

from .. import errors
from . import evaluation
from .definition import Definition, Mathematics
from .drivers import Driver
from .equations import Equations
from .resets import Event, Time, spelled
from .time_axis import TimeAxis
from .tracing import Shapes


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A population model. Make one with `ode`, `discrete` or `age_structured`; change its values with `replace`.

    Attributes:
        name: What results call it.
        description: What it is: its function's docstring.
        citation: Where it was published.
        meanings: What each name stands for.

    Example:
        >>> model = js.catalog.rosenzweig_macarthur
        >>> model.kind, dict(model.state), model.params["K"], model.meanings["K"]
        ('ode', {'R': 1.0, 'C': 0.5}, 2.0, "the prey's carrying capacity")
    """

    name: str
    _definition: Definition
    _values: dict[str, np.ndarray]
    description: str = ""
    citation: str = ""
    meanings: Mapping[str, str] = field(default_factory=dict)

    @property
    def kind(self) -> str:
        """One of "ode", "discrete" and "age_structured"."""
        return self._definition.kind.name

    @property
    def state(self) -> Mapping[str, Any]:
        """The initial values."""
        return self._view(self._definition.state_shapes)

    @property
    def params(self) -> Mapping[str, Any]:
        """The parameters' values, or their drivers."""
        return self._view(self._definition.param_shapes)

    @property
    def derived(self) -> tuple[str, ...]:
        """The names of the derived quantities."""
        return tuple(self._definition.functions["derived"])

    @property
    def sizes(self) -> tuple[str, ...]:
        """The names of an age-structured model's weighted sizes."""
        return tuple(self._definition.functions.get("sizes", ()))

    @property
    def signed(self) -> tuple[str, ...]:
        """The states that may be negative."""
        return self._definition.signed

    @property
    def events(self) -> tuple[Event, ...]:
        """The events, in the order in which they act at one time."""
        return self._definition.events

    @property
    def period(self) -> Time | None:
        """The time after which the rates and the events repeat: a number, a parameter's name, or None."""
        return self._definition.period

    def _view(self, shapes: Shapes) -> Mapping[str, Any]:
        values = {**{k: x if x.ndim else float(x) for k, x in self._values.items()}, **self._definition.drivers}
        return MappingProxyType({name: values[name] for name in shapes})

    def replace(self, /, **values: Any) -> Model:
        """Change some defaults or initial values.

        Args:
            **values: The new values by name. A single number fills an array. A parameter may be given a `driver`.

        Returns:
            A copy, which shares this model's compiled code unless its drivers differ.

        Example:
            >>> enriched = js.catalog.rosenzweig_macarthur.replace(K=4, R=0.1)
            >>> enriched.params["K"], enriched.state["R"]
            (4.0, 0.1)
        """
        drivers = {name: own for name, own in self._definition.drivers.items() if name not in values}
        drivers |= {name: _checked_driver(self, name, x) for name, x in values.items() if isinstance(x, Driver)}
        numbers = {name: errors.floats(name, x) for name, x in values.items() if name not in drivers}
        changed = {name: conform(self, name, x[None])[0, ...] for name, x in numbers.items()}
        return replace(self, _definition=self._definition.with_drivers(drivers), _values={**self._values, **changed})

    def rates(self, /, t: Any = 0, **values: Any) -> dict[str, Any]:
        """Evaluate the model's function, in double precision. Events play no part.

        Args:
            t: The time.
            **values: States and parameters by name, in place of the model's own. Arrays of them broadcast as NumPy's
                do. The last axes of a value for an array are that array's own.

        Returns:
            Each state's rate of change, or for a map its next value, as a number or a NumPy array.

        Example:
            >>> model = js.catalog.rosenzweig_macarthur
            >>> model.rates(R=1, C=0.5)
            {'R': 0.25, 'C': 0.0}
            >>> model.rates(R=[0, 1, 2], C=0)["R"]
            array([0. , 0.5, 0. ])
        """
        return evaluation.rates(*self._evaluable(values), t, values)

    def jacobian(self, /, t: Any = 0, **values: Any) -> np.ndarray:
        """Differentiate `rates` by the states, exactly and in double precision.

        Args:
            t: The time.
            **values: States and parameters by name, in place of the model's own. Arrays broadcast as in `rates`.

        Returns:
            The matrix whose entry [i, j] is the derivative of the i-th rate by the j-th state. They are in the order
            of `state`, with each array flattened. Many points give many matrices, along the first axes. At a kink,
            such as that of `jnp.maximum`, there is no Jacobian, and this is JAX's choice among the one-sided ones.

        Example:
            >>> js.catalog.rosenzweig_macarthur.jacobian(R=1, C=1)
            array([[-0.25 , -0.5  ],
                   [ 0.125,  0.   ]])
        """
        return evaluation.jacobian(*self._evaluable(values), t, values)

    def _evaluable(self, given: Mapping[str, object]) -> tuple[Equations, dict[str, np.ndarray]]:
        """Its equations and its own values, without the drivers of the parameters that are given."""
        if not self.state:
            raise ValueError(
                f"{self.name} has ages in place of a list of states, so it has no rates and no Jacobian to evaluate. "
                "js.equilibrium gives its stability, and js.simulate its course."
            )
        model = undriven(self, given)
        return cast(Equations, mathematics(model)), defaults(model)

    def __repr__(self) -> str:
        listed = (", ".join(f"{k}={np.asarray(v).tolist()!r}" for k, v in d.items()) for d in (self.state, self.params))
        period = "" if self.period is None else f"period {spelled(self.period)}"
        return f"<{self.kind} model {self.name}: {'; '.join(filter(None, (*listed, period, *map(str, self.events))))}>"


def mathematics(model: Model) -> Mathematics:
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a model, not {getattr(model, '__name__', model)!r}. Decorate a function with @js.ode(...) or "
            "@js.discrete(...), or take one from js.catalog, where deroos_general and deroos_stages must be called."
        )
    return model._definition.traced()


def defaults(model: Model) -> dict[str, np.ndarray]:
    """Initial values and parameters together, as arrays. Those that follow a driver are left out."""
    return {name: value for name, value in model._values.items() if name not in model._definition.drivers}


def drivers_of(model: Model) -> Mapping[str, Driver]:
    return model._definition.drivers


def undriven(model: Model, names: Iterable[str]) -> Model:
    """For a caller that gives these names values of its own. It passes on anything but a model, to be refused later."""
    drivers = drivers_of(model) if isinstance(model, Model) else {}
    undone = {name: drivers[name].values[0] for name in names if name in drivers}
    return model.replace(**undone) if undone else model


def _checked_driver(model: Model, name: str, driver: Driver) -> Driver:
    definition = model._definition
    if errors.one_of("parameter or state", name, model._values) in definition.state_shapes:
        raise ValueError(f"{name} is a state, which the model itself moves. Only a parameter can follow a driver.")
    definition.kind.check_driver(name, driver)
    if name == definition.period or any(name in jax.tree.leaves(event.timing[1:]) for event in definition.events):
        raise ValueError(f"{name} is the period or the time of an event, so it cannot follow a driver. Give a number.")
    conform(model, name, driver.values)
    return driver


def conform(model: Model, name: str, rows: np.ndarray) -> np.ndarray:
    """Check values for one name, a row a member. A single number fills an array."""
    shape = model._values[errors.one_of("parameter or state", name, model._values)].shape
    if rows.ndim > 1 and rows.shape[1:] != shape:
        wanted = f"an array of shape {shape}" if shape else "a single number"
        raise ValueError(f"{name} is {wanted} in {model.name}, but got shape {rows.shape[1:]}. Give {wanted}.")
    if name in model._definition.state_shapes:
        if not np.isfinite(rows).all():
            raise ValueError(f"The initial value of {name} is infinite. Give a finite number.")
        if name not in model.signed and (rows < 0).any():
            raise ValueError(
                f"{name} is a density, but starts negative ({rows.min():g}). "
                f"Give a value of 0 or more, or declare the model with signed=({name!r},)."
            )
    if model._definition.is_duration(name):
        check_durations(name, rows, model._definition.kind.axis)
    return rows if rows.ndim > 1 else np.broadcast_to(rows.reshape(-1, *[1] * len(shape)), (len(rows), *shape))


def check_durations(name: str, times: np.ndarray, axis: TimeAxis) -> None:
    """Of a period, or of the interval between events."""
    if (bad := times[~((times > 0) & (times < np.inf))]).size:
        raise ValueError(
            f"{name} is the time after which something repeats, so it cannot be {bad[0]:g}. Give one above 0."
        )
    if (bad := times[axis.lacks(times)]).size:
        raise ValueError(f"{name} is the period of a map, so it cannot be {bad[0]:g}. Give a whole number of steps.")


def build(name: str, definition: Definition, values: dict[str, np.ndarray], **about: Any) -> Model:
    model = Model(name, definition, values, **about)
    for key, value in values.items():
        if not value.size:
            raise ValueError(f"{key} is an empty array. Give it at least one value.")
        conform(model, key, value[None])
    return model
