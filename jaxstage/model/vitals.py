"""The functions of an age-structured model, checked and traced: its vital rates and its weighted sizes."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .definition import Definition, Mathematics
from .drivers import driven
from .fingerprint import fingerprint
from .habits import called
from .tracing import Named, Traced, Values, as_float, specs


class Rates(NamedTuple):
    mortality: Any
    fertility: Any
    weights: Any


class AgePulses(NamedTuple):
    births: Any
    deaths: Any


def _scalars(what: str, values: Any) -> jax.Array:
    array = as_float(what, list(values))
    if array.ndim != 1:
        raise ValueError(f"{what} must be single numbers, but has shape {array.shape[1:]}. Index or sum the array.")
    return array


class Vitals(Mathematics):
    """`sizes` is always a vector in the order of their names. The flattened state is births, then the sizes."""

    def __init__(self, definition: Definition) -> None:
        self.definition, self.drivers, given = definition, definition.drivers, definition.functions
        self.params = {name: shape for name, shape in definition.param_shapes.items() if name not in self.drivers}
        self.names, self.panels = tuple(given["sizes"]), given["panels"]
        self.states = dict.fromkeys(("births", *self.names), ())
        self.size, self.sampled_ages = len(self.states), tuple[float, ...]()
        self.is_density = np.arange(self.size) == 0  # only births, which stand for the whole population
        a, y = jax.ShapeDtypeStruct((), float), jax.ShapeDtypeStruct((len(self.names),), float)
        p = specs(definition.param_shapes)
        self._traced = dict(
            ages=Traced("ages", lambda p: _scalars("ages", called(given["ages"], "p", Named("parameter", p))), p),
            rates=Traced("A mortality, fertility or weight", self._rates, a, y, p, is_strict=True),
            pulse_ages=Traced("A pulse", lambda y, p: self._pulses(0, y, p), y, p),
            pulses=Traced("A pulse", lambda y, p: self._pulses(1, y, p), y, p, is_strict=True),
            derived=Traced("A derived quantity", self._derived, a, y, p, is_strict=True),
        )
        if given["initial"] is not None:
            self._traced["initial"] = Traced("initial", self._initial, a, p)
        if self._traced["ages"].output.size < 2:
            raise ValueError("ages must give at least the first age and the last, as in lambda p: (0.0, jnp.inf).")
        if self._traced["pulse_ages"].uses(0):
            raise ValueError("The age of a pulse depends on a size. Let only its strength do so.")
        for position, name in enumerate(sorted(p)):
            if name in self.drivers and (
                self._traced["ages"].uses(position) or self._traced["pulse_ages"].uses(1 + position)
            ):
                raise ValueError(f"{name} sets an age, so it cannot follow a driver. Give a number.")
        if self.drivers:
            self._traced["drivers"] = Traced("A driver", partial(driven, self.drivers, definition.param_shapes), a)
        self.reported = {
            **self.states,
            **{k: x.shape for k, x in zip(given["derived"], self._traced["derived"].output)},
        }
        self.fingerprint = fingerprint(
            (self.reported, sorted(self.params.items()), self.panels), self._traced.values(), self.params
        )

    def _named(self, sizes: jax.Array, p: Values, **more: Any) -> tuple[Named, Named]:
        return Named("size", dict(zip(self.names, sizes), **more)), Named("parameter", p)

    def _initial(self, a: jax.Array, p: Values) -> jax.Array:
        density = called(self.definition.functions["initial"], "a, p", a, Named("parameter", p))
        return _scalars("initial", [density])[0]

    def _rates(self, a: jax.Array, sizes: jax.Array, parameters: Values) -> Rates:
        given, (y, p) = self.definition.functions, self._named(sizes, parameters)
        mortality, fertility = (
            _scalars(name, [called(given[name], "a, y, p", a, y, p)])[0] for name in ("mortality", "fertility")
        )
        weights = [called(weight, "a, p", a, p) for weight in given["sizes"].values()]
        return Rates(mortality, fertility, _scalars("Each weight in sizes", weights))

    def _pulses(self, column: int, sizes: jax.Array, p: Values) -> AgePulses:
        given = self.definition.functions
        listed = [called(given[name], "y, p", *self._named(sizes, p)) for name in ("birth_pulses", "death_pulses")]
        if not all(
            isinstance(x, list | tuple) and all(isinstance(y, list | tuple) and len(y) == 2 for y in x) for x in listed
        ):
            raise ValueError("Pulses are a list of pairs, as in lambda y, p: [(age, strength)].")
        return AgePulses(*(_scalars("Each pulse", (pulse[column] for pulse in pulses)) for pulses in listed))

    def _derived(self, births: jax.Array, sizes: jax.Array, p: Values) -> tuple[jax.Array, ...]:
        named = self._named(sizes, p, births=births)
        return tuple(
            as_float(name, called(f, "y, p", *named)) for name, f in self.definition.functions["derived"].items()
        )

    @property
    def has_birth_pulses(self) -> bool:
        return bool(self._traced["pulses"].output.births.size)

    def values_at(self, t: Any, values: Values) -> Values:
        """With the driven parameters at that time, as the functions below need them."""
        return {**values, **self._traced["drivers"](t)} if self.drivers else values

    def ages(self, values: Values) -> jax.Array:
        return self._traced["ages"](dict(values))

    def rates(self, a: Any, sizes: jax.Array, values: Values) -> Rates:
        """At one age, or at each of an array of them."""
        if jnp.ndim(a):
            return jax.vmap(self.rates, (0, None, None))(a, sizes, values)
        return self._traced["rates"](a, sizes, dict(values))

    def pulse_ages(self, values: Values) -> AgePulses:
        return self._traced["pulse_ages"](np.zeros(len(self.names)), dict(values))

    def pulses(self, sizes: jax.Array, values: Values) -> AgePulses:
        return self._traced["pulses"](sizes, dict(values))

    def initial_density(self, ages: jax.Array, values: Values) -> jax.Array | None:
        function = self._traced.get("initial")
        return None if function is None else jax.vmap(function, (0, None))(ages, dict(values))

    def observe(self, y: jax.Array, values: Values) -> tuple[jax.Array, ...]:
        return (*y, *self._traced["derived"](y[0], y[1:], dict(values)))

    def mask(self, names: Any) -> np.ndarray:
        """Births stand for the whole population: with none, every size is zero."""
        return (np.arange(self.size) == 0) & bool(set(names))

    def named(self, mask: np.ndarray) -> list[str]:
        return ["births"] if mask[0] else []

    def sampled_at(self, ages: tuple[float, ...]) -> "Vitals":
        """The same, reporting the `density` at those ages too."""
        other = object.__new__(Vitals)
        other.__dict__.update(self.__dict__)
        other.sampled_ages, other.fingerprint = ages, self.fingerprint.extended(ages)
        other.reported = {**self.reported, "density": (len(ages),)}
        return other

    def __reduce__(self) -> tuple[Any, ...]:
        return (
            (Vitals.sampled_at, (self.definition.traced(), self.sampled_ages))
            if self.sampled_ages
            else super().__reduce__()
        )
