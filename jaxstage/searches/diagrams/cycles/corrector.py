"""Runs the kernels of multiple shooting on tables of cycles."""

from typing import NamedTuple

import jax
import numpy as np

from ....engine import Kernel
from ....numerics.arrays import Array, Column, Indices, Number, RowMask, Vectors
from ....numerics.branches.curve import PARAMETER
from ....numerics.cycles.newton import Correction, newton_step
from ....numerics.cycles.segment import Segment, ShootingNode, follow_segment, reported_at
from ....numerics.integrate.control import Control
from ....numerics.summaries.extremes import Summaries, summarise
from ....status import OK
from ... import blocks
from ...ragged import overwrite, select
from ..diagram_arrays import NodeScalars, NodeVectors, Unknowns
from ..diagram_problem import Members
from . import cycle_tests
from .cycle_tests import CycleTests
from .rings import Orbits, normalised, sizes_of, states_at

# Each segment's tolerance leaves periods and points good to about eight digits, and two fewer where rates have kinks.
# The most steps are some twenty times those at which a segment is found stiff.
_CONTROL = Control.of(0.0, 0.0, rtol=1e-10, atol=None, max_steps=20_000, max_dt=None)
# Newton has converged after a move this short, in units of arclength. The cycle is then right to the integrator's
# error, and the multipliers, which are those before the move, to about six digits.
CONVERGED = 1e-7
# After one this short, the multipliers too are as good as the integrator makes them.
FINEST = 1e-10
# A segment must then have ended this near the next node, or its derivative is not that of the cycle.
_CLOSED = 1e-6
# From a good prediction Newton takes two or three iterations. One that needs over twice that wants a shorter step.
_MOST_ITERATIONS = 7
# Newton is lost if it moves by several of the longest steps, or if a move after the second is no shorter than this
# share of the last.
_LONGEST_MOVE, _SLOWEST_CONTRACTION = 0.1, 0.7


class CycleSolution(NamedTuple):
    """Solutions of the shooting equations: a row for each cycle on a branch."""

    orbits: Orbits
    tangent: Unknowns  # of unit length, in the units of x
    tests: CycleTests


class CycleGeometry(NamedTuple):
    """What remeshing and the tests for a branch's end need of each cycle."""

    velocities: NodeVectors  # du/dt
    stretches: NodeScalars  # about the largest factor by which each segment magnifies a disturbance
    halfway: Vectors  # the state half a period after the first node


class CorrectedCycles(NamedTuple):
    """The corrector's result, with a row for each guess."""

    solution: CycleSolution
    geometry: CycleGeometry
    converged: RowMask
    iterations: Indices


def segments_from(members: Members, orbits: Orbits, node: np.ndarray, durations: NodeScalars) -> Segment:
    """Follow each orbit from some of its nodes for some durations. Both have a row for each orbit, as the results do.

    An orbit that proves stiff is marked so, in place.
    """
    count, width = durations.shape
    # Like segments of neighbouring orbits take much the same steps, so they go side by side.
    orbit, node = np.tile(np.arange(count), width), np.broadcast_to(node, durations.shape).T.ravel()
    member = orbits.member[orbit]
    sizes = sizes_of(members, orbits)
    first = ShootingNode(orbits.coordinates[orbit, node], orbits.present[orbit, node], sizes[orbit])
    problem, values = members.problem, members.values_at(member, orbits.parameter[orbit])
    static, control = (
        (problem.residual, problem.along, members.timing.extension),
        _CONTROL._replace(end=durations.T.ravel()),
    )
    segments, is_stiff = problem.integration.run(
        members.run, follow_segment, static, control, values, first, is_stiff=orbits.is_stiff[orbit]
    )
    orbits.is_stiff[orbit[is_stiff]] = True
    return Segment._make(column.reshape(width, count, *column.shape[1:]).swapaxes(0, 1) for column in segments)


def segments_of(members: Members, orbits: Orbits) -> Segment:
    return segments_from(members, orbits, np.arange(members.segments), orbits.durations)


def _newton_step(
    members: Members, orbits: Orbits, units: Unknowns, normal: Unknowns
) -> tuple[Correction, CycleGeometry]:
    """One Newton step, and the geometry of the cycles before it.

    One extra segment is integrated, to give the state at T/2. It starts from the last node before that time.
    """
    system, times, half = members.system, orbits.times, members.timing.axis.floor(orbits.period / 2)
    before_half = (times <= half[:, None]).sum(axis=1).clip(1) - 1
    node = np.column_stack([np.tile(np.arange(members.segments), (len(half), 1)), before_half])
    durations = np.column_stack([orbits.durations, half - times[np.arange(len(half)), before_half]])
    segments = segments_from(members, orbits, node, durations)

    ring = Segment._make(np.asarray(column)[:, :-1] for column in segments)
    kernel = Kernel(newton_step, (members.timing.phase_conditions,), blocks.of(system, blocks.BRANCH))
    correction = members.run(kernel, ring, orbits.x, orbits.present, units, normal)
    halfway = states_at(members, np.asarray(segments.end[:, -1]), np.asarray(segments.present[:, -1]))
    return correction, CycleGeometry(np.asarray(ring.first_velocity), np.asarray(correction.stretches), halfway)


def corrected(
    members: Members, guesses: Orbits, direction: Unknowns, units: Unknowns, tolerance: float = CONVERGED
) -> CorrectedCycles:
    """The corrector: Newton's method for φ(uᵢ, τᵢ, p) = uᵢ₊₁ and direction·(x − guess) = 0 (Keller 1977).

    The product is taken in `units`, those of arclength. A `tolerance` under the usual one is tried for, and not
    insisted on.
    """
    orbits, normal = jax.tree.map(np.array, guesses), normalised(direction / units)
    count = len(orbits.member)
    active, iterations, last_length = np.arange(count), np.zeros(count, int), np.full(count, np.inf)
    for iteration in range(_MOST_ITERATIONS):
        iterate = orbits if iteration == 0 else select(orbits, active)
        step, geometry = _newton_step(members, iterate, units[active], normal[active])
        if iteration == 0:
            last_step, last_geometry = jax.tree.map(np.array, (step, geometry))
        else:
            overwrite((last_step, last_geometry), active, (step, geometry))
        orbits.x[active] += step.move
        orbits.is_stiff[active] = iterate.is_stiff
        iterations[active] += 1

        # Gaps blur the direction of a small cycle or of one that lingers by an equilibrium, and so its multipliers.
        own_tolerance = np.where(cycle_tests.uncertainty(iterate, step) < cycle_tests.CERTAIN, tolerance, FINEST)
        is_done = (step.length < own_tolerance) & (step.gap < _CLOSED)
        contracts = (step.length < _SLOWEST_CONTRACTION * last_length[active]) | (iteration < 2)
        may_converge = contracts & (step.length < _LONGEST_MOVE) & (orbits.durations[active] >= 0).all(axis=1)
        last_length[active] = step.length
        if not (active := active[may_converge & ~is_done]).size:
            break

    tests = cycle_tests.evaluate(members, orbits, last_step)
    converged = (last_step.length < CONVERGED) & (last_step.gap < _CLOSED) & (orbits.durations >= 0).all(axis=1)
    converged &= np.isfinite(last_step.tangent).all(axis=1) & ~np.isnan(tests.margins).any(axis=1)
    return CorrectedCycles(CycleSolution(orbits, last_step.tangent, tests), last_geometry, converged, iterations)


def along_parameter(orbits: Orbits, sign: Column | float = 1.0) -> Unknowns:
    """The direction with which `corrected` keeps the parameter as it is."""
    direction = np.zeros_like(orbits.x)
    direction[PARAMETER] = sign
    return direction


def reported_on(members: Members, member: Indices, parameter: Column, y: Vectors) -> tuple[Array, ...]:
    """All that the model reports at these states."""
    kernel = Kernel(reported_at, (members.system,), blocks.of(members.system, blocks.ONE_ROOT))
    return members.run(kernel, members.values_at(member, parameter), y)


def summaries_of(members: Members, orbits: Orbits) -> Summaries:
    """The true extremes and means of all that the model reports, a segment at a time. NaN where one fails."""
    node, orbit = np.nonzero(orbits.durations.T > 0)
    durations = orbits.durations[orbit, node]
    values = members.values_at(orbits.member[orbit], orbits.parameter[orbit])
    (status, of_segments), _ = members.problem.integration.run(
        members.run,
        summarise,
        (members.system,),
        _CONTROL._replace(end=durations),
        values,
        orbits.states(members)[orbit, node],
        0.0,
        is_stiff=orbits.is_stiff[orbit],
    )

    def over_cycles(combine: np.ufunc, identity: float, parts: tuple[Array, ...], weight: Number) -> tuple[Array, ...]:
        def of(part: Array) -> np.ndarray:
            table = np.full((members.segments, len(orbits.member), *part.shape[1:]), identity)
            table[node, orbit] = (part.T * np.where(status == OK, weight, np.nan)).T
            return combine.reduce(table, axis=0)

        return tuple(map(of, parts))

    return Summaries(
        min=over_cycles(np.minimum, np.inf, of_segments.min, 1.0),
        max=over_cycles(np.maximum, -np.inf, of_segments.max, 1.0),
        mean=over_cycles(np.add, 0.0, of_segments.mean, durations / orbits.period[orbit]),
    )
