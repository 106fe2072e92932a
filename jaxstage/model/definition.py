"""What a user declares of a model, apart from its values, and the traced functions that come of that."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import and_
from typing import Any, Protocol

import numpy as np

from .drivers import Driver, common_period
from .entries import chosen_entries
from .fingerprint import Fingerprint
from .resets import Event, Time
from .time_axis import TimeAxis
from .traced_resets import TracedEvent
from .tracing import Shapes
from .watcher import Watcher


class DeclaredKind(Protocol):
    """What a declaration needs of its kind of model. The whole record is `systems.kinds.ModelKind`."""

    @property
    def name(self) -> str: ...

    @property
    def axis(self) -> TimeAxis: ...

    @property
    def check_driver(self) -> Callable[[str, Driver], None]: ...


class Mathematics:
    """A model's traced functions. Two that compute the same thing are equal, and share compiled code."""

    definition: Definition
    fingerprint: Fingerprint
    states: Shapes
    params: Shapes  # but for those that follow a driver
    reported: Shapes  # what a result holds of the model's own: its states or sizes, and derived quantities
    size: int  # of the flattened state
    is_density: np.ndarray  # of each entry of it: whether it is never negative
    autonomous = True  # whether the rates are free of the time
    derived_depend_on_time = False  # as they do if they read a driver
    events: tuple[TracedEvent, ...] = ()

    @property
    def axis(self) -> TimeAxis:
        return self.definition.kind.axis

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
        return start, end - (0 if self.derived_depend_on_time else self.axis.step)

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Which entries of a flattened state belong to `names`, each of which is a state or one entry of it."""
        raise NotImplementedError

    def named(self, mask: np.ndarray) -> list[str]:
        """The reverse of `mask`."""
        raise NotImplementedError

    def present(self, absent: Iterable[str], what: str = "absent state") -> np.ndarray:
        """The mask of the entries that a user has not named, by their state or as "N[0]"."""
        return ~self.mask(map(str, chosen_entries(what, absent, self.states)))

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

    kind: DeclaredKind
    tracer: Callable[[Definition], Mathematics]
    functions: dict[str, Any]  # all of the user's code, that of the events included, for the watcher
    state_shapes: Shapes
    param_shapes: Shapes
    signed: tuple[str, ...] = ()
    events: tuple[Event, ...] = ()
    declared_period: Time | None = None
    drivers: Mapping[str, Driver] = field(default_factory=dict)
    without_drivers: Definition | None = field(default=None, repr=False)  # if it has any
    _watcher: Watcher[Mathematics] = field(default_factory=Watcher, repr=False)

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
