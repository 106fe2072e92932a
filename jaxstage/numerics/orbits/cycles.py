"""Confirms a cycle by Newton's method on its return map, and by its Floquet multipliers."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...status import OK
from ..equilibria.balance import Balance
from ..integrate.motion import Control, Motion, System
from ..integrate.summary import Recorder
from ..integrate.tangents import pushed
from ..linalg import diagonal_matrix, eigenvalues, norm, restricted, solve
from ..trees import larger, loop
from .returns import GONE, Return, Section
from .watch import Stretch

_ITERATIONS, _CONVERGED, _NEUTRAL = 7, 3e-5, 1e-5
_TANGENT_SLACK = 1e3  # multipliers need fewer digits than the cycle does


def linearised_system(balance: Balance, values: Values) -> System:
    """The model with tangents, stacked along a first axis, as further parts."""
    system, own = System.of(balance.equations, values), len(balance.equations.states)

    def field(t: jax.Array, parts: Parts) -> Parts:
        rates, tangents = pushed(lambda y: system.field(t, y), (parts[:own],), (parts[own:],))
        return (*rates, *tangents)

    def floors(parts: Parts, *_: Any) -> Parts:
        return tuple(_TANGENT_SLACK * (jnp.abs(tangent).max(0) + jnp.abs(x)) for x, tangent in zip(parts, parts[own:]))

    return system.extended(own, jax.jit(field), floors)


class Shot(NamedTuple):
    y: jax.Array
    period: jax.Array
    first_guess: jax.Array  # where the first Newton step led
    monodromy: jax.Array
    shorter: Return
    reach: jax.Array  # how far the orbit goes from its start
    tries: jax.Array
    converged: jax.Array


def confirm(
    balance: Balance, implicit: bool, control: Control, values: Values, near: Stretch, period: jax.Array
) -> Any:
    """`near.y` is close to a cycle of about that period, with any fading entries set to zero."""
    equations, size, own, discrete = balance.equations, balance.size, len(balance.equations.states), balance.discrete
    present, live = (near.y != 0) | ~balance.densities, (near.high > 0) | ~balance.densities
    logged, amplitude = present & balance.densities, jnp.minimum(near.amplitude, 1)
    control = control._replace(rtol=larger(control.rtol * amplitude, 1e-14))
    span = jnp.where(live, jnp.where(balance.densities, near.high, near.peak), 1) + GONE
    noise = 1e-13 if discrete else 30 * control.rtol
    motion = Motion(linearised_system(balance, values), control, implicit)

    def scale_of(y: jax.Array) -> jax.Array:
        return jnp.where(logged, y, jnp.where(near.peak > 0, near.peak, 1))

    def shoot(s: Shot) -> Shot:
        scale = scale_of(s.y)
        start = motion.start((*equations.unflatten(s.y), *equations.unflatten(diagonal_matrix(scale * live))), near.h)
        section = Section(balance, start, near.peak, jnp.zeros(size, bool), amplitude)

        def onward(state: Any) -> Any:
            new = motion.step(state[0], s.period)
            reach = larger(norm((equations.flatten(new.y[:own]) - s.y) / span), state[2])
            return new, section.update(state[1], state[0], new, 0.75 * s.period), reach

        end, shorter, reach = loop(
            lambda x: (x[0].t < s.period) & (x[0].status == OK), onward, (start, Return.none(size), 0.0)
        )
        y = equations.flatten(end.y[:own])
        weight = 1 / scale_of(y)
        monodromy = jax.vmap(equations.flatten)(end.y[own:]).T * weight[:, None]
        gap = jnp.where(logged, jnp.log(y / s.y), (y - s.y) * weight)
        if balance.redundant:
            reading, spreading, _ = balance.pull(s.y, values)
            monodromy = monodromy - (spreading / scale[:, None]) @ (reading * scale)
            gap = gap - spreading @ (reading @ (s.y - balance.initial(values))) / scale
        late = 0.0
        if not discrete:  # slide along the orbit onto the section, which also removes the multiplier 1
            velocity = equations.flatten(end.slope[:own]) * weight
            timing = velocity / (velocity @ velocity)
            late, delays = timing @ gap, timing @ monodromy
            gap, monodromy = gap - late * velocity, monodromy - jnp.outer(velocity, delays)
        move = solve(restricted(np.eye(size) - monodromy, present, 1.0), gap)
        # Among neutral cycles Newton's step means nothing, so a gap that the period's error explains is left.
        slid = 0.0 if discrete else norm(late * velocity)
        closed = (norm(gap) < noise + 10 * slid**2 / amplitude) & ~(norm(move) < 1e3 * norm(gap))
        move = jnp.where(closed | (norm(gap) == 0), 0, move)
        change = 0.0 if discrete else late + delays @ move
        y_next = jnp.where(logged, s.y * jnp.exp(move), s.y + move * scale)
        tolerance = _CONVERGED * amplitude * (1e-2 if discrete else 1)
        converged = (norm(move) < tolerance) & (slid < tolerance) & (~closed | (norm(gap) < noise))
        lost = (end.status != OK) | ~(norm(move) < 0.3 * size * amplitude) | ~(jnp.abs(change) < 0.3 * s.period)
        lost |= jnp.any(~present & (y != 0))
        count = jnp.where(lost, _ITERATIONS, s.tries + 1)
        first_guess = jnp.where(s.tries == 0, y_next, s.first_guess)
        return Shot(y_next, s.period - change, first_guess, monodromy, shorter, reach, count, converged & ~lost)

    first = Shot(
        near.y,
        period,
        near.y,
        jnp.zeros((size, size)),
        Return.none(size),
        jnp.zeros(()),
        jnp.asarray(0.0),
        jnp.asarray(False),
    )
    last = loop(lambda s: ~s.converged & (s.tries < _ITERATIONS), shoot, first)
    multiplier = jnp.abs(eigenvalues(restricted(last.monodromy, live, 0.0))).max()
    # The trajectory is bound for this cycle only if the return map is close to linear between them.
    travelled, missed = (norm((last.y - y) / scale_of(last.y)) / amplitude for y in (near.y, last.first_guess))
    bound = (travelled < 0.3) & (missed < 0.25 * travelled + 1e-4)
    bound &= last.reach > 0.1 * amplitude + 1e-9  # or Newton has shrunk a spiral onto its equilibrium
    return dict(
        confirmed=last.converged & bound & (multiplier < jnp.where(travelled < 1e-6, 1 + _NEUTRAL, 1 - _NEUTRAL / 10)),
        y=last.y,
        period=last.period,
        lyapunov=jnp.log(multiplier) / last.period if discrete else 0.0,
        travelled=travelled,
        shorter=last.shorter,
    )


def measure(balance: Balance, implicit: bool, control: Control, values: Values, y: jax.Array, h: jax.Array) -> Any:
    """The extremes and means up to the time `control.end`."""
    recorder, end = Recorder(balance.equations, values, control, implicit, balance.equations.unflatten(y)), control.end
    record = loop(
        lambda r: (r.point.t < end) & (r.point.status == OK), lambda r: recorder.step(r, end), recorder.start(h)
    )
    return record.point.status, recorder.summaries(record, end)
