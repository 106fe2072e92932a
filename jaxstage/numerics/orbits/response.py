"""How an attractor moves with a model's values: an equilibrium or a cycle, by implicit differentiation.

A cycle is a fixed point of its return map. One lap with tangents, to the starting state and to the parameters, gives
that map's derivatives, and a linear system then says how the start and the period move. The same lap carries the
tangents of each quantity's total and of its extremes, which are combined with those moves afterwards.
"""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.drivers import just_around, just_inside
from ...model.entries import Entry
from ...model.equations import Parts, Values, split
from ...status import INACCURATE, NOT_FINITE, OK
from ..derivatives import Packed
from ..equilibria.residual import Residual
from ..integrate.control import Control
from ..integrate.integrator import Point, Side
from ..integrate.steppers import Stepper
from ..integrate.summary import Summaries
from ..integrate.tangents import Tangents
from ..linalg import eigenvalues, jacobian, norm, restricted, solve
from ..trees import Array, Flag, Number, choose, first_status, larger, loop
from .crests import Crests, Highest, Sample
from .recurrence import MapRecurrence
from .site import Site
from .totals import starting_at, with_totals

if TYPE_CHECKING:
    from ...systems.stages import StageSystem

# A cycle whose largest multiplier is this near 1, besides so many times rtol, is one of a neutral family. Were it
# isolated, its derivatives would have the error of a lap divided by this.
_NEUTRAL, _MULTIPLIER_ERROR = 1e-5, 100
# A flow's monodromy matrix maps the velocity to itself. It fails to if the tangents have missed a jump. A miss over
# this share, besides so many times rtol, is far beyond the error of a lap.
_MISSED_JUMP, _VELOCITY_ERROR = 1e-4, 1e3
# As a share of the time. So short a step is not taken again: it lies at a jump, where the cubic never settles.
_SHORTEST_RETAKEN = 1e-11
# A density that is left out is zero, or a trace where the rates at zero are 0/0. A change in its rate of so many times
# itself is an inflow, and no change per head.
_INFLOW = 1e30
# In units of rtol: the error of a tangent after the whole way to an end.
_TANGENT_ERROR = 100


class Question(NamedTuple):
    """What is to be differentiated, and by what."""

    of: tuple[str, ...]  # of what the model reports
    wrt: tuple[Entry, ...]


class Response(NamedTuple):
    """Derivatives, stacked along a first axis. They are NaN where there are none."""

    status: Array
    isolated: Array
    summaries: Summaries
    period: Array


def _fills_the_absent(pushes: jax.Array, causes: Packed, residual: Residual, site: Site) -> jax.Array:
    """For each cause, whether it brings in a state that is left out, which may then go anywhere."""
    _, starts = jacobian(lambda x: residual.system.initial(causes.unpacked(x)), causes.vector)
    is_filled = jnp.abs(pushes) > _INFLOW * site.y[:, None]
    is_started = (starts != 0) & (site.y == 0)[:, None]
    return jnp.any((is_filled | is_started) & ~site.live[:, None], axis=0)


def _response(
    system: StageSystem,
    question: Question,
    status: Number,
    isolated: Flag,
    exists: jax.Array,
    slopes: tuple[jax.Array, jax.Array, jax.Array],
    period: jax.Array,
) -> Response:
    """`slopes` are those of the minima, the maxima and the means, with a row for each cause."""
    shapes = {name: system.reported[name] for name in question.of}
    exists &= isolated
    summaries = Summaries._make(split(jnp.where(exists[:, None], x, jnp.nan), shapes) for x in slopes)
    return Response(status, isolated, summaries, jnp.where(exists, period, jnp.nan))


def _chosen(system: StageSystem, reported: Parts, names: tuple[str, ...]) -> jax.Array:
    """The quantities with those names, as one vector."""
    by_name = dict(zip(system.reported, reported))
    return jnp.concatenate([np.zeros(0), *(jnp.ravel(by_name[name]) for name in names)])


def response_at_rest(residual: Residual, question: Question, values: Values, site: Site, growth: jax.Array) -> Response:
    """Of a stable equilibrium, or of a neutral one that has no derivatives."""
    system: StageSystem = residual.system  # type: ignore[assignment]
    causes = Packed(values, question.wrt)
    _, pushes = jacobian(lambda x: residual(site.y, causes.unpacked(x)), causes.vector)
    moves = residual.response(site.y, values, site.live, pushes)

    def quantities(y: jax.Array, x: jax.Array) -> jax.Array:
        return _chosen(system, system.observe(y, causes.unpacked(x)), question.of)

    def along(move: Array, cause: Array) -> tuple[jax.Array, jax.Array]:
        return jax.jvp(quantities, (jnp.where(site.live, site.y, 0), causes.vector), (move, cause))

    levels, slopes = jax.vmap(along, in_axes=(1, 0))(moves, np.eye(len(causes.vector)))
    isolated = (growth < 0) | ~site.live.any()
    exists = ~_fills_the_absent(pushes, causes, residual, site)
    undefined = jnp.any(exists[:, None] & jnp.isfinite(levels) & ~jnp.isfinite(slopes))
    status = jnp.where(isolated & undefined, NOT_FINITE, OK)
    return _response(system, question, status, isolated, exists, (slopes,) * 3, jnp.full(len(slopes), jnp.nan))


class _Progress(NamedTuple):
    point: Point
    highest: Highest  # of the quantities, followed by their negatives
    stop: Number  # the time at which the next step is to end, at the latest


class _Lap:
    """Once round a cycle. The tangents are to each entry of the start, and then to the parameters in question."""

    def __init__(
        self, system: StageSystem, stepper: Stepper, question: Question, control: Control, values: Values, site: Site
    ) -> None:
        self.parameters = tuple(entry for entry in question.wrt if entry.name not in system.states)
        self._names = question.of
        self._size = system.size
        self._site = site
        self._system = with_totals(system, question.of)
        self._values = starting_at(self._system, site.y, values)
        self._model = Tangents(self._system, (*system.states, *self.parameters), self._values)
        self._integrator = self._system.integrator(self._model.dynamics, control, stepper)

    def _both_signs(self, reported: Parts) -> jax.Array:
        quantities = _chosen(self._system, reported, self._names)
        return jnp.concatenate([quantities, -quantities])

    def _quantities(self, y: Parts, t: jax.Array) -> Parts:
        return (self._both_signs(self._system.equations.observe(y, self._values, t)),)

    def _slopes(self, point: Point) -> jax.Array:
        states = self._model.dynamics.states
        return jax.jvp(self._quantities, (states(point.y), point.t), (states(point.slope), 1.0))[1][0]

    def sample(self, parts: Parts, t: jax.Array, delays: Parts = ()) -> Sample:
        reported, tangents = self._model.observe(parts, t, delays)
        return Sample(self._both_signs(reported), jax.vmap(self._both_signs)(tangents))

    def states(self, parts: Parts) -> jax.Array:
        """The model's own and then the totals, flattened."""
        return self._system.equations.flatten(self._model.dynamics.states(parts))

    def tangents(self, point: Point) -> jax.Array:
        """The same entries, with a row for each direction."""
        return jax.vmap(self._system.equations.flatten)(self._model.dynamics.tangents(point.y))

    def start(self) -> Point:
        """What is left out gets no tangent, which might grow without bound."""
        parts, dynamics = self._model.initial({}), self._model.dynamics
        count = len(dynamics.tangents(parts)[0])
        kept = jnp.concatenate([self._site.live, np.ones(count - self._size, bool)])
        tangents = (x * kept.reshape(-1, *[1] * (x.ndim - 1)) for x in dynamics.tangents(parts))
        return self._integrator.start((*dynamics.states(parts), *tangents), self._site.h)

    def run(self, start: Point, crests: Crests) -> _Progress:
        end = self._integrator.control.end
        first = _Progress(start, crests.before_any(self.sample(start.y, start.t)), end)
        return loop(lambda now: (now.point.t < end) & (now.point.status == OK), partial(self._step, crests), first)

    def _step(self, crests: Crests, now: _Progress) -> _Progress:
        """If it passes over a crest that is far from both its ends, it is dropped and set to end there."""
        integrator, old = self._integrator, now.point
        new, sides = integrator.step_with_sides(old, now.stop)
        stop = jnp.where(new.t < now.stop, now.stop, integrator.control.end)
        paths = integrator.between(old, new, self._quantities)
        if not paths:
            return _Progress(new, now.highest.including(self.sample(new.y, new.t)), stop)

        arrival = integrator.before_events(new)
        ends = map(self.sample, (old.y, arrival.y), just_inside(old.t, new.t))
        highest, share = crests.within(now.highest, paths[0], *ends)
        if self._system.equations.derived_depend_on_time:
            before, after = (x._replace(t=t) for x, t in zip((arrival, new), just_around(new.t)))
            samples = self.sample(arrival.y, before.t), self.sample(arrival.y, after.t)
            highest = crests.at_corner_in_time(highest, samples, (self._slopes(before), self._slopes(after)))
        if sides:
            highest = self._at_jumps(crests, highest, old, new, sides)
        kept = share * (new.t - old.t)
        again = _Progress(integrator.retaken(old, new, old.h), now.highest, old.t + kept)
        return choose((share < 1) & (kept > _SHORTEST_RETAKEN * new.t), again, _Progress(new, highest, stop))

    def _at_jumps(self, crests: Crests, highest: Highest, old: Point, new: Point, sides: list[Side]) -> Highest:
        """Either side of an event may be a crest. A switching is one if it turns a rise into a fall."""
        control, (*at_events, at_switch) = self._integrator.control, sides
        if len(sides) == 2 * len(self._system.equations.events):
            at_events.append(at_switch)
        else:
            turns = (self._slopes(self._integrator.before_events(new)) > 0) & (self._slopes(new) <= 0)
            highest = highest.including(self.sample(at_switch.y, new.t, at_switch.delays), at_switch.happened & turns)
        for side in at_events:
            highest = highest.including(self.sample(side.y, new.t, side.delays), side.happened)
        drift = self._slopes(new) * (control.end - control.start)
        return crests.on_plateau(highest, self.sample(new.y, new.t), drift, (old.t < new.t) & (new.t < control.end))


def response_on_cycle(
    system: StageSystem,
    stepper: Stepper,
    residual: Residual,
    question: Question,
    control: Control,
    values: Values,
    site: Site,
    swings: Parts,
) -> Response:
    """Of the cycle through `site`, which `control` spans once. `swings` are the ranges of all that is reported.

    In a model with a period the cycle's own is locked to that, and so it returns as a map's cycle does.
    """
    size, period = system.size, control.end - control.start
    season = system.equations.definition.period
    recurrence = system.recurrence if season is None else MapRecurrence()
    lap = _Lap(system, stepper, question, control, values, site)
    start = lap.start()
    crests = Crests(jnp.tile(_chosen(system, swings, question.of), 2), control.rtol)
    end, highest, _ = lap.run(start, crests)
    tangents = lap.tangents(end)

    # The return map, in relative terms.
    causes = Packed(values, question.wrt)
    to_parameters = _picking(question.wrt, lap.parameters, values)
    pushes = tangents[size:, :size].T @ to_parameters
    scale = jnp.where(system.densities & (site.y > 0), site.y, jnp.where(site.peak > 0, site.peak, 1))
    monodromy = tangents[:size, :size].T * scale / scale[:, None]
    velocity = lap.states(end.slope)[:size] / scale if end.slope else jnp.zeros(0)
    has_missed: Flag = False
    if end.slope and season is None:
        has_missed = _has_missed_a_jump(monodromy, lap.states(start.slope)[:size] / scale, velocity, control.rtol)
    monodromy, gaps = _with_totals_held(residual, causes, site.y, scale, monodromy, pushes / scale[:, None])
    imposed_lengthening = jnp.zeros(len(causes.vector))
    if isinstance(season, str) and end.slope:
        imposed_lengthening = jax.grad(lambda x: causes.unpacked(x)[season])(causes.vector) * period / values[season]
        gaps += jnp.outer(velocity, imposed_lengthening)

    def closing(gap: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The changes in the start and in the period that close the lap again."""
        return_map = recurrence.return_map(gap, monodromy, velocity)
        matrix = restricted(np.eye(size) - return_map.monodromy, site.live, 1.0)
        move = solve(matrix, jnp.where(site.live, return_map.gap, 0))
        return move * scale, -jnp.asarray(return_map.period_excess(move))

    moves, lengthening = jax.vmap(closing, in_axes=1)(gaps)
    lengthening += imposed_lengthening
    directions = jnp.concatenate([moves, to_parameters.T], axis=1)
    means, at_end = lap.states(end.y)[size:] / period, jnp.split(lap.sample(end.y, end.t).values, 2)[0]
    mean_slopes = (directions @ tangents[:, size:] + lengthening[:, None] * (at_end - means)) / period
    units = jnp.where(causes.vector == 0, 1, jnp.abs(causes.vector))
    extremes = crests.derivatives(highest, directions, jnp.hstack([mean_slopes, -mean_slopes]), units)
    maxima, negated_minima = jnp.split(extremes, 2, axis=1)

    transverse = recurrence.return_map(jnp.zeros(size), monodromy, velocity).monodromy
    multiplier = jnp.abs(eigenvalues(restricted(transverse, site.live, 0.0))).max()
    isolated = multiplier < 1 - _NEUTRAL - _MULTIPLIER_ERROR * control.rtol
    exists = ~_fills_the_absent(pushes, causes, residual, site)
    slopes = -negated_minima, maxima, mean_slopes
    undefined = jnp.any(exists & ~jnp.isfinite(lengthening + mean_slopes.sum(1)))
    status = first_status(
        (end.status != OK, end.status),
        (jnp.isnan(multiplier) | (isolated & undefined), NOT_FINITE),
        (has_missed, INACCURATE),
    )
    return _response(system, question, status, isolated, exists, slopes, lengthening)


def _picking(wrt: tuple[Entry, ...], parameters: tuple[Entry, ...], values: Values) -> np.ndarray:
    """The rows of the identity matrix over all the causes that belong to the `parameters`."""
    is_parameter = [entry in parameters for entry in wrt]
    sizes = [1 if entry.at else jnp.size(values[entry.name]) for entry in wrt]
    return np.eye(sum(sizes))[np.repeat(is_parameter, sizes)]


def _has_missed_a_jump(monodromy: jax.Array, first: jax.Array, last: jax.Array, rtol: Number) -> jax.Array:
    """From the velocities at the lap's two ends."""
    terms = larger(norm(monodromy * first), norm(last))
    return norm(monodromy @ first - last) > (_MISSED_JUMP + _VELOCITY_ERROR * rtol) * terms


def _with_totals_held(
    residual: Residual, causes: Packed, y: jax.Array, scale: jax.Array, monodromy: jax.Array, gaps: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Each conserved total has a multiplier of 1. Move it to 0, and tie the total to that of the initial state."""
    if not residual.redundant:
        return monodromy, gaps

    def pull(x: jax.Array) -> jax.Array:
        moved = causes.unpacked(x)
        reading, spreading, _ = residual.projection(y, moved)
        return spreading @ (reading @ (y - residual.system.initial(moved)))

    reading, spreading, _ = residual.projection(y, causes.unpacked(causes.vector))
    deflated = monodromy - (spreading / scale[:, None]) @ (reading * scale)
    return deflated, gaps - jacobian(pull, causes.vector)[1] / scale[:, None]


def response_at_end(
    system: StageSystem, stepper: Stepper, question: Question, control: Control, values: Values, site: Site
) -> Response:
    """Of an end on a line of equilibria. It depends on the whole way there, so tangents are carried from the start.

    `control` spans that way twice or more. A derivative that still moves over the last quarter has no limit, as when
    its cause does away with the line.
    """
    model = Tangents(system, question.wrt, values)
    integrator = system.integrator(model.dynamics, control, stepper)
    is_left = system.equations.unflatten(~system.densities | (site.y > 0))

    def slopes(parts: Parts) -> jax.Array:
        return jax.vmap(lambda x: _chosen(system, x, question.of))(model.observe(parts).derivatives)

    def tangents(point: Point) -> jax.Array:
        return jax.vmap(system.equations.flatten)(model.dynamics.tangents(point.y))

    def stage(point: Point, share: jax.Array) -> tuple[Point, jax.Array]:
        point = integrator.advance(point, integrator.nearest_time(share * control.end))
        return point, tangents(point)

    end, rows = jax.lax.scan(stage, integrator.begin(model.initial({})), jnp.array([0.75, 1.0]))
    earlier, last = rows
    causes = Packed(values, question.wrt).vector
    units = 1 / jnp.where(causes == 0, 1, jnp.abs(causes))
    is_kept = system.equations.flatten(is_left)
    sizes = jnp.where(system.densities & is_kept, site.y, site.peak) * units[:, None]
    moves = jnp.where(is_kept, last - earlier, last)
    exists = jnp.all(jnp.abs(moves) <= _TANGENT_ERROR * control.rtol * (jnp.abs(last) + sizes), axis=1)

    at_end = slopes(tuple(jnp.where(kept, x, 0) for kept, x in zip(is_left * 2, end.y)))
    no_period = jnp.full(len(causes), jnp.nan)
    response = _response(system, question, end.status, True, exists, (at_end,) * 3, no_period)
    return response._replace(isolated=jnp.zeros((), bool))
