"""A model: a definition, and the values that go with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_
from types import MappingProxyType
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .. import errors
from .drivers import Driver, common_period
from .fingerprint import Fingerprint
from .resets import Event, Time, spelled
from .tracing import Shapes
from .watcher import Watcher

if TYPE_CHECKING:
    from ..systems.protocol import System
    from .traced_resets import TracedEvent


class Mathematics:
    """A model's traced functions. Two that compute the same thing are equal, and share compiled code."""

    definition: Definition
    fingerprint: Fingerprint
    states: Shapes
    params: Shapes  # but for those that follow a driver
    reported: Shapes  # what a result holds of the model's own: its states or sizes, and derived quantities
    size: int  # of the flattened state
    autonomous = True  # whether the rates are free of the time
    derived_depend_on_time = False  # as they do if they read a driver
    events: tuple[TracedEvent, ...] = ()

    @property
    def depends_on_time(self) -> bool:
        """Whether the rates or any event do."""
        return not self.autonomous or any(event.depends_on_time for event in self.events)

    def check_covers(self, start: float, end: float) -> None:
        """Refuse a run that leaves a driver's times."""
        for name, own in self.definition.drivers.items():
            own.check_covers(f"The driver of {name}", *self._needed(start, end))

    def covers(self, start: Any, end: Any) -> Any:
        """Whether a run stays within them. These times may be traced."""
        return reduce(and_, (own.covers(*self._needed(start, end)) for own in self.definition.drivers.values()), True)

    def _needed(self, start: Any, end: Any) -> tuple[Any, Any]:
        """A map's last step reads the values of the time before."""
        return start, end - (self.definition.system.whole_steps and not self.derived_depend_on_time)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Which entries of a flattened state belong to `names`, each of which is a state or one entry of it."""
        raise NotImplementedError

    def named(self, mask: np.ndarray) -> list[str]:
        """The reverse of `mask`."""
        raise NotImplementedError

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mathematics) and self.fingerprint == other.fingerprint

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_elsewhere, (self.definition, self.fingerprint.digest)


def _traced_elsewhere(definition: Definition, digest: str) -> Mathematics:
    """A cluster's worker traces the model for itself, with its own copies of the modules that the model imports."""
    traced = definition.traced()
    if traced.fingerprint.digest != digest:
        raise RuntimeError(
            "A worker finds other mathematics in this model than its caller does. It has another version of JAX, or "
            "of a module or a file that the model reads. Give both the same, and restart the workers."
        )
    return traced


@dataclass(eq=False)
class Definition:
    """A model's Python functions and the shapes of its names, shared by all its replacements with the same drivers."""

    system: type[System]  # its kind
    tracer: Callable[[Definition], Mathematics]
    functions: dict[str, Any]  # all of the user's code, that of the events included, for the watcher
    state_shapes: Shapes
    param_shapes: Shapes
    signed: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    declared_period: Time | None = None
    drivers: Mapping[str, Driver] = field(default_factory=dict)
    without_drivers: Definition | None = field(default=None, repr=False)  # if it has any
    _watcher: Watcher = field(default_factory=Watcher, repr=False)

    def traced(self) -> Mathematics:
        return self._watcher.current(self.functions, lambda: self.tracer(self))

    @property
    def period(self) -> Time | None:
        return common_period(self.drivers) if self.declared_period is None else self.declared_period

    def with_drivers(self, drivers: Mapping[str, Driver]) -> Definition:
        """These in place of its own."""
        plain = self.without_drivers or self
        if drivers == self.drivers:
            return self
        return replace(plain, drivers=drivers, without_drivers=plain, _watcher=Watcher()) if drivers else plain

    def is_duration(self, name: str) -> bool:
        """Whether a parameter is the period, or the interval of an event."""
        return name == self.period or any(name in event.durations for event in self.events)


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
        return self._definition.system.kind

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
        from .evaluation import rates  # which is built on this module

        return rates(self, t, values)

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
        from .evaluation import jacobian

        return jacobian(self, t, values)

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
    if definition.system.has_grid and not driver.is_continuous:
        raise ValueError(
            f"{name} jumps in time, but an age-structured model takes steps of one length, which cannot stop at a "
            "jump. Simulate it with a js.driver that has between='linear', or write it with stages, as an ODE."
        )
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
        check_durations(name, rows, model._definition.system.whole_steps)
    return rows if rows.ndim > 1 else np.broadcast_to(rows.reshape(-1, *[1] * len(shape)), (len(rows), *shape))


def check_durations(name: str, times: np.ndarray, whole_steps: bool) -> None:
    """Of a period, or of the interval between events."""
    if (bad := times[~((times > 0) & (times < np.inf))]).size:
        raise ValueError(
            f"{name} is the time after which something repeats, so it cannot be {bad[0]:g}. Give one above 0."
        )
    if whole_steps and (bad := times[times != np.round(times)]).size:
        raise ValueError(f"{name} is the period of a map, so it cannot be {bad[0]:g}. Give a whole number of steps.")


def build(name: str, definition: Definition, values: dict[str, np.ndarray], **about: Any) -> Model:
    model = Model(name, definition, values, **about)
    for key, value in values.items():
        if not value.size:
            raise ValueError(f"{key} is an empty array. Give it at least one value.")
        conform(model, key, value[None])
    return model
