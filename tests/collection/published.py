"""A published model as its paper prints it, and the same in other units and with its states in another order.

The defaults and ranges are plausible ones, chosen to cross the model's thresholds. They are not all the papers' own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np

import jaxstage as js


@dataclass(frozen=True)
class Guise:
    """How a model is written down. Each is a parameter's value, so that all the guises share compiled code."""

    unit: float = 1.0  # the number that stands for a density of 1
    tempo: float = 1.0  # the paper's units of time in one of ours
    reverse: float = 0.0  # whether the states are in the opposite order


@dataclass(frozen=True, eq=False)
class Published:
    function: Callable
    source: str
    is_map: bool
    state: dict
    params: dict
    ranges: dict  # of two parameters
    has_units: bool  # frequencies have none

    @property
    def name(self):
        return self.function.__name__

    @cached_property
    def initial(self):
        return np.concatenate([np.ravel(x) for x in self.state.values()]).astype(float)

    @property
    def entries(self):
        return [f"x{i}" for i in range(len(self.initial))]

    def rates(self, entries, p):
        """The paper's function, of a list of entries."""
        remaining = iter(entries)
        y = {
            k: jnp.stack([next(remaining) for _ in x]) if np.ndim(x) else next(remaining) for k, x in self.state.items()
        }
        result = self.function(SimpleNamespace(**y), p)
        return [entry for k, x in self.state.items() for entry in (result[k] if np.ndim(x) else [result[k]])]

    @cached_property
    def model(self):
        def in_guise(t, y, p):
            def ordered(entries):
                return [jnp.where(p.reverse > 0, b, a) for a, b in zip(entries, entries[::-1])]

            unit = p.unit if self.has_units else 1
            rates = self.rates(ordered([getattr(y, name) / unit for name in self.entries]), p)
            return {name: rate * unit * p.tempo for name, rate in zip(self.entries, ordered(rates))}

        declare = js.discrete if self.is_map else js.ode
        return declare(dict(zip(self.entries, self.initial)), self.params | vars(Guise()))(in_guise)

    def written(self, guise):
        initial = self.initial[:: -1 if guise.reverse else 1] * guise.unit
        return self.model.replace(**vars(guise), **dict(zip(self.entries, initial)))

    def states(self, result, guise, pattern="{}"):
        """Along a last axis, in the paper's units and order."""
        states = np.stack([result[pattern.format(name)].values for name in self.entries], -1)
        return states[..., :: -1 if guise.reverse else 1] / guise.unit

    def axes(self, *counts):
        """Evenly spread in the logarithm, and off the round numbers at which thresholds tend to lie."""
        shares = [(np.arange(count) + 0.382) / count for count in counts]
        return {k: low * (high / low) ** share for (k, (low, high)), share in zip(self.ranges.items(), shares)}


def _declare(is_map):
    def declare(source, state, params, *, has_units=True, **ranges):
        middles = {name: np.sqrt(low * high) for name, (low, high) in ranges.items()}
        return lambda function: Published(function, source, is_map, state, params | middles, ranges, has_units)

    return declare


flow, recurrence = _declare(is_map=False), _declare(is_map=True)


def all_in(module):
    return [entry for entry in vars(module).values() if isinstance(entry, Published)]
