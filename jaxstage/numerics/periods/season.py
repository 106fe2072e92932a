"""Where one period of a model lies in time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ...model.equations import Equations
from ...model.traced_resets import TracedEvery, time_value
from ...model.tracing import Values
from ..arrays import Scalar
from ..trees import larger

# A first event that is later than one interval by only this share of the period is so by rounding.
_ROUNDING = 1e-14


class Season(NamedTuple):
    """The first period that holds every repeating event. It starts just after any events at its start."""

    number: Scalar  # of the periods before it; 0 unless an event first happens later than one of its intervals
    length: Scalar

    @property
    def start(self) -> Scalar:
        return self.number * self.length


def season_of(equations: Equations, values: Values) -> Season:
    assert equations.definition.period is not None
    length = time_value(equations.definition.period, values)
    number: Scalar = jnp.zeros(())
    for event in equations.events:
        if isinstance(event, TracedEvery):
            number = larger(jnp.ceil((event.first(values) - event.interval(values)) / length - _ROUNDING), number)
    return Season(jax.lax.stop_gradient(number), length)
