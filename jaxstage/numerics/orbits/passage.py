"""One quantity's values along an attractor, a step at a time."""

import jax.numpy as jnp

from ...model.tracing import Parts, Values
from ...status import OK
from ..arrays import Array, Scalar
from ..dynamical import Dynamical
from ..integrate.control import Control
from ..integrate.hermite import Cubic
from ..integrate.state import State
from ..streams import Stream
from ..trees import choose
from .attractor_point import AttractorPoint


def passage(system: Dynamical, control: Control, values: Values, point: AttractorPoint, weights: Array) -> Stream:
    """From `point` up to the time `control.end`. The quantity is a weighted sum of all that the model reports.

    Each item is one attempt at a step. Its row holds the quantity where it turns within the step, just before any
    events at the step's end, and after them. What did not happen is NaN.
    """
    flow = system.flow(system.dynamics(values).for_summaries(), control)

    def quantity(reported: Parts) -> Scalar:
        return jnp.sum(jnp.where(weights == 0, 0, weights * system.equations.flatten(reported)))

    def attempt(old: State, _: Array) -> tuple[State, Array]:
        step, extremum = flow.step(old, control.end), jnp.full((), jnp.nan)
        if paths := flow.paths(step):
            for theta, value in Cubic(*map(quantity, zip(*paths))).turning_points():
                extremum = jnp.where(theta > 0, value, extremum)
        new = choose((old.t < control.end) & (old.status == OK), step.new, old)
        ends = [quantity(flow.observe(state)) for state in (step.arrival, step.new)]
        return new, jnp.where(new.t > old.t, jnp.stack([extremum, *ends]), jnp.nan)

    return Stream(flow.init(system.equations.unflatten(point.y), point.h), attempt, lambda state: state.status)
