"""One quantity's values along an attractor, a step at a time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp

from ...model.equations import Parts, Values
from ...status import OK
from ..integrate.control import Control
from ..integrate.integrator import Point
from ..integrate.steppers import Stepper
from ..streams import Stream
from ..trees import choose
from .site import Site

if TYPE_CHECKING:
    from ...systems.stages import StageSystem


def passage(
    system: StageSystem, stepper: Stepper, control: Control, values: Values, site: Site, weights: jax.Array
) -> Stream:
    """From `site` up to the time `control.end`. The quantity is a weighted sum of all that the model reports.

    Each item is one attempt at a step. Its row holds the quantity where it turns within the step, just before any
    events at the step's end, and after them. What did not happen is NaN.
    """
    integrator = system.integrator(system.dynamics(values), control, stepper)

    def observe(y: Parts, t: jax.Array) -> Parts:
        reported = system.equations.flatten(system.equations.observe(y, values, t))
        return (jnp.sum(jnp.where(weights == 0, 0, weights * reported)),)

    def step(old: Point, _: jax.Array) -> tuple[Point, jax.Array]:
        new = choose((old.t < control.end) & (old.status == OK), integrator.step(old, control.end), old)
        turn = jnp.full((), jnp.nan)
        for path in integrator.between(old, new, observe):
            for place, value in path.turning_points():
                turn = jnp.where(place > 0, value, turn)
        ends = [observe(integrator.reported(point), point.t)[0] for point in (integrator.before_events(new), new)]
        return new, jnp.where(new.t > old.t, jnp.stack([turn, *ends]), jnp.nan)

    return Stream(integrator.start(system.equations.unflatten(site.y), site.h), step, lambda point: point.status)
