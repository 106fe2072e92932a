"""The extremes and the means of all that a model reports over one period, as functions of the state at its start.

An extreme that is reached twice, as a constant's is, may have only one-sided derivatives. They are then NaN.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ...model.drivers import just_around, just_inside
from ...model.equations import Parts, Values, split
from ...status import OK
from ..integrate.integrator import Point
from ..integrate.summary import Summaries, summarise
from ..integrate.tangents import Tangents
from ..orbits.crests import Crests, Highest, Sample
from ..trees import Number, choose, loop
from .period_map import PeriodMap
from .variations import arguments, is_period, moving

# The tolerance for the derivatives, which no root depends on. It leaves them eight digits.
_SLOPES_RTOL = 1e-10
# As a share of the time. So short a step is not taken again: it lies at a corner, where the cubic never settles.
_SHORTEST_RETAKEN = 1e-11


def period_summaries(period_map: PeriodMap, y: jax.Array, values: Values) -> Summaries:
    """They are NaN if the period cannot be followed."""
    return _summaries(period_map, *arguments(period_map, y, values))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
@partial(jax.jit, static_argnums=0)
def _summaries(period_map: PeriodMap, y: jax.Array, values: Values) -> Summaries:
    control = period_map.control(values)
    status, summaries = summarise(period_map.flow, period_map.stepper, control, values, y, jnp.zeros(()))
    return jax.tree.map(lambda x: jnp.where(status == OK, x, jnp.nan), summaries)


@partial(_summaries.defjvp, symbolic_zeros=True)
def _rule(period_map: PeriodMap, primals: Any, changes: Any) -> tuple[Summaries, Summaries]:
    summaries = _summaries(period_map, *primals)
    y, values, known = jax.lax.stop_gradient((*primals, summaries))
    names, direction = moving(changes, y)
    period_map = replace(period_map, rtol=max(period_map.rtol, _SLOPES_RTOL))
    highest, mean_slopes = _slopes(period_map, names, y, values, known)

    causes = jnp.abs(_flat((y, *(values[name] for name in names))))
    unit = 1 / (jnp.abs(direction) / jnp.where(causes > 0, causes, 1)).max(keepdims=True)
    means = direction @ mean_slopes
    crests = _crests(period_map, known).derivatives(highest, direction[None], jnp.append(means, -means), unit)
    maxima, negated_minima = jnp.split(crests[0], 2)
    slopes = Summaries._make(split(x, period_map.flow.reported) for x in (-negated_minima, maxima, means))
    return summaries, jax.tree.map(lambda x: x * _last_differentiation(primals), slopes)


@jax.custom_jvp
def _last_differentiation(causes: Any) -> jax.Array:
    """A factor of 1 whose own derivative is NaN, since second derivatives are not known."""
    return jnp.ones(())


@_last_differentiation.defjvp
def _unknown(primals: Any, changes: Any) -> tuple[jax.Array, jax.Array]:
    return jnp.ones(()), jnp.nan * _flat(tuple(jax.tree.leaves(changes))).sum()


def _flat(parts: Parts) -> jax.Array:
    return jnp.concatenate([jnp.ravel(part) for part in parts])


def _both_signs(reported: Parts) -> jax.Array:
    return jnp.concatenate([_flat(reported), -_flat(reported)])


def _crests(period_map: PeriodMap, known: Summaries) -> Crests:
    return Crests(jnp.tile(_flat(known.max) - _flat(known.min), 2), period_map.rtol)


def _sample(model: Tangents, parts: Parts, t: jax.Array, delays: Parts = ()) -> Sample:
    """Of all that is reported, followed by its negative."""
    reported, tangents = model.observe(parts, t, delays)
    return Sample(_both_signs(reported), jax.vmap(_both_signs)(tangents))


@partial(jax.jit, static_argnums=(0, 1))
def _slopes(
    period_map: PeriodMap, names: tuple[str, ...], y: jax.Array, values: Values, known: Summaries
) -> tuple[Highest, jax.Array]:
    """The crests, and the means' derivatives. The directions are the start's entries, and then the parameters'."""
    follow = _along_steps if period_map.flow.whole_steps else _along_flow
    status, *results = follow(period_map, names, period_map.starting_at(y, values), known)
    highest, mean_slopes = jax.tree.map(lambda x: jnp.where(status == OK, x, jnp.nan), results)
    return highest, mean_slopes


def _along_steps(
    period_map: PeriodMap, names: tuple[str, ...], values: Values, known: Summaries
) -> tuple[jax.Array, Highest, jax.Array]:
    model = Tangents(period_map.flow, (*period_map.flow.states, *names), values)
    integrator = period_map.integrator(model.dynamics, values)
    end = integrator.control.end

    def step(before: tuple[Point, Highest, jax.Array]) -> tuple[Point, Highest, jax.Array]:
        point = integrator.step(before[0], end)
        sample = _sample(model, point.y, point.t)
        return point, before[1].including(sample), before[2] + sample.tangents

    start = integrator.start(model.initial({}))
    sample = _sample(model, start.y, start.t)
    first = start, _crests(period_map, known).before_any(sample), jnp.zeros_like(sample.tangents)
    last, highest, sums = loop(lambda now: now[0].t < end, step, first)
    return last.status, highest, jnp.split(sums, 2, axis=1)[0] / period_map.season(values).length


class _Progress(NamedTuple):
    point: Point
    highest: Highest
    stop: Number  # the time at which the next step is to end, at the latest


def _along_flow(
    period_map: PeriodMap, names: tuple[str, ...], values: Values, known: Summaries
) -> tuple[jax.Array, Highest, jax.Array]:
    """The totals are states too, so that their tangents get the term of each jump."""
    flow, season, count = period_map.flow, period_map.season(values), len(period_map.flow.states)
    with_totals = flow.dynamics(values).with_totals(len(flow.reported), lambda t, y, p: flow.equations.observe(y, p, t))
    model = Tangents(flow, (*flow.states, *names), values, dynamics=with_totals)
    integrator, lengthening = period_map.integrator(model.dynamics, values), is_period(period_map, names, values)
    end, crests = integrator.control.end, _crests(period_map, known)

    def delayed(point: Point, periods: jax.Array) -> Parts:
        """With the tangents at a time that is so many periods, and so moves with the period."""
        pairs = zip(model.dynamics.tangents(point.y), point.slope)
        return model.dynamics.states(point.y) + tuple(x + jnp.tensordot(periods * lengthening, k, 0) for x, k in pairs)

    def observe(y: Parts, t: jax.Array) -> Parts:
        return (_both_signs(flow.equations.observe(y[:count], values, t)),)

    def slopes(point: Point, t: jax.Array) -> jax.Array:
        return jax.jvp(observe, (point.y[:count], t), (point.slope[:count], 1.0))[1][0]

    def step(now: _Progress) -> _Progress:
        old, (new, sides) = now.point, integrator.step_with_sides(now.point, now.stop)
        (path,) = integrator.between(old, new, observe)
        arrival = integrator.before_events(new)
        ends = map(partial(_sample, model), (old.y, arrival.y), just_inside(old.t, new.t))
        highest, share = crests.within(now.highest, path, *ends)
        if flow.equations.derived_depend_on_time:
            before, after = just_around(new.t)
            samples = _sample(model, arrival.y, before), _sample(model, arrival.y, after)
            highest = crests.at_corner_in_time(highest, samples, (slopes(arrival, before), slopes(new, after)))
        for side in sides:
            highest = highest.including(_sample(model, side.y, new.t, side.delays), side.happened)
        kept = share * (new.t - old.t)
        again = _Progress(integrator.retaken(old, new, old.h), now.highest, old.t + kept)
        onward = _Progress(new, highest, jnp.where(new.t < now.stop, now.stop, end))
        return choose((share < 1) & (kept > _SHORTEST_RETAKEN * end), again, onward)

    own = model.initial({})
    totals = tuple(jnp.zeros(shape) for shape in flow.reported.values())
    first = (*own[:count], *totals, *own[count:], *(jnp.zeros((len(lengthening), *x.shape)) for x in totals))
    start = integrator.start(delayed(integrator.start(first), -season.number) if lengthening.any() else first)
    progress = _Progress(start, crests.before_any(_sample(model, first, start.t)), end)
    last, highest, _ = loop(lambda now: (now.point.t < end) & (now.point.status == OK), step, progress)

    of_totals = jax.vmap(_flat)(model.dynamics.tangents(delayed(last, season.number + 1))[count:])
    return last.status, highest, (of_totals - jnp.outer(lengthening, _flat(known.mean))) / season.length
