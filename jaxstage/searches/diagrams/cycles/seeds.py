"""Where branches of cycles are taken up: at bifurcation points, and at the cycles that `attractor` finds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ....numerics.arrays import Column, Indices, RowMask, Vectors
from ....numerics.branches.curve import PARAMETER, STATE
from ....numerics.trees import TINY
from ....results.categories import Ending, Kind, Regime
from ....status import OK
from ...ragged import concatenated, select
from ..criticality import Onsets
from ..diagram_arrays import Masks, NodeMasks, NodeMatrices, NodeScalars, NodeVectors, Unknowns
from ..diagram_problem import Members
from ..points import Points
from ..seeding import stations
from .corrector import along_parameter, segments_from, segments_of
from .endings import BranchEnd
from .locating import LocatedCycles
from .rings import Orbits, dots, even_durations, normalised, orbits_through, packed, states_at, units_of

# The first cycle beside a Hopf point or a flip is this far from it, in units of arclength. Its multiplier is then a
# millionth or so from 1, which is just enough to tell on which side.
_OFFSET_TO_SMALL_CYCLE = 3e-4
# Beside a branch point the corrector could fall back onto the old branch, so the step is longer.
_OFFSET_ON_SAME_FACE = 3e-3
# An invader starts at this share of its floor, where its branch is still as near the point as that.
_RARE_INVADER = 1e-5
# An entry of an eigenvector that is under this share of the largest is rounding error: that stage does not invade.
_NEGLIGIBLE_ENTRY = 1e-9
# At a branch point of a map's equilibria, other multipliers this near the unit circle cross it there too.
_ON_CIRCLE = 1e-6


class CycleSeeds(NamedTuple):
    """A row for each branch to start. Its first cycle is sought `offset` along `direction`, on the normal plane."""

    orbits: Orbits
    direction: Unknowns
    offset: Column
    # How a branch that arrives at this seed from the other side ends. `Ending.none` marks a cycle in the midst of a
    # branch, which is followed both ways.
    origin: Indices
    doublings: Indices  # of the period, that have led to it


def _seeds(orbits: Orbits, direction: Unknowns, offset: float, origin: Ending, doublings: Indices | int) -> CycleSeeds:
    count = len(orbits.member)
    return CycleSeeds(orbits, direction, np.full(count, offset), np.full(count, origin), np.full(count, doublings))


def _two_way_seeds(orbits: Orbits, doublings: Indices | int) -> CycleSeeds:
    """Seeds at cycles that lie within a branch, and so are followed both ways."""
    return _seeds(orbits, along_parameter(orbits), 0.0, Ending.none, doublings)


def _at_rest(members: Members, points: Points, period: Column) -> Orbits:
    """Equilibria, as cycles of that period."""
    y = np.repeat(points.z[STATE][:, None], members.segments, axis=1)
    return orbits_through(members, points.member, y, even_durations(members, period), points.z[PARAMETER])


# From equilibria


def at_onsets(members: Members, points: Points, present: Masks) -> CycleSeeds:
    """At Hopf points and flips: the cycle of the linearisation, y + ε Re(q exp(2πit/T)) for the eigenvector q."""
    onsets = Onsets(members, points, present)
    is_flip = points.kind == Kind.flip
    orbits = _at_rest(members, points, np.where(is_flip, 2, 2 * np.pi / points.frequency))
    phases = np.exp(2j * np.pi * orbits.times / orbits.period[:, None])
    mode = (phases[..., None] * (onsets.eigenvector * onsets.units)[:, None]).real
    mode = mode / np.where(members.system.densities, points.z[STATE] + TINY, 1)[:, None] * orbits.present
    return _seeds(orbits, packed(mode, 0.0, 0.0), _OFFSET_TO_SMALL_CYCLE, Ending.merged, is_flip.astype(int))


def at_synchronous_invasions(members: Members, points: Points) -> CycleSeeds | None:
    """At a map's branch points, where an invader's stages take turns and its generations never overlap.

    Its multipliers are then all the roots of 1 of some order, and one generation alone grows in a cycle of that period.
    """
    resting = _at_rest(members, points, np.ones(len(points.member)))
    one_step = segments_from(members, resting, np.zeros(1, int), np.ones((len(points.member), 1)))
    is_absent = ~resting.present[:, 0]
    matrices = np.nan_to_num(one_step.transition[:, 0]) * is_absent[:, :, None] * is_absent[:, None, :]
    period = (np.abs(np.abs(np.linalg.eigvals(matrices)) - 1) < _ON_CIRCLE).sum(axis=1)
    q = _eigenvectors(matrices, 1.0)

    # One generation is the stages that the most numerous reaches in a whole number of periods.
    generation = np.arange(members.system.size) == q.argmax(axis=1)[:, None]
    reached = generation.copy()
    for steps in range(1, period.max() * members.system.size + 1):
        reached = ((matrices > 0) & reached[:, None, :]).any(axis=2)
        generation |= reached & (steps % period.clip(1) == 0)[:, None]
    takes_turns = (period > 1) & (q >= 0).all(axis=1) & ((q > 0) & ~generation).any(axis=1)
    if not takes_turns.any():
        return None
    orbits = _at_rest(members, select(points, takes_turns), period[takes_turns].astype(float))
    return _invaded(
        members, orbits, np.asarray(segments_of(members, orbits).transition), (q * generation)[takes_turns], 0
    )


# From trajectories


def at_attractors(members: Members, member: Indices) -> CycleSeeds | None:
    """At the cycles to which these members' initial states lead, at several values of the parameter."""
    assert members.problem.long_run is not None
    parameters = stations(members.problem.span)
    # Members vary fastest, so that neighbouring lanes do much the same work.
    parameter, member = np.repeat(parameters, len(member)), np.tile(member, len(parameters))
    verdicts, axis = members.problem.long_run(members.run, members.values_at(member, parameter)), members.timing.axis
    period = axis.nearest(verdicts.period / members.time_units(member, parameter))
    cycles = np.flatnonzero((verdicts.regime == Regime.cycle) & (verdicts.status == OK) & (period > axis.step))
    if not cycles.size:
        return None
    y = np.repeat(verdicts.y[cycles, None], members.segments, axis=1)
    unplaced = orbits_through(members, member[cycles], y, even_durations(members, period[cycles]), parameter[cycles])
    return _two_way_seeds(_with_new_nodes(members, unplaced, np.zeros(1, int), unplaced.times, unplaced.durations), 0)


def _with_new_nodes(
    members: Members, orbits: Orbits, node: np.ndarray, elapsed: NodeScalars, durations: NodeScalars
) -> Orbits:
    """With new nodes, each of which is reached by integrating from the old `node` for a time `elapsed`."""
    segments = segments_from(members, orbits, node, elapsed)
    return orbits._replace(
        x=packed(np.asarray(segments.end), durations, orbits.parameter), present=np.array(segments.present)
    )


# From cycles


def at_flips(members: Members, points: LocatedCycles, doublings: Indices) -> CycleSeeds:
    """The cycle taken twice, and disturbed one way on its first lap and the other way on its second."""
    single = points.solution.orbits
    disturbance, velocities = _eigenfunctions(members, single, -1.0)

    def halved(vector: Unknowns) -> np.ndarray:
        """Every other node, with the durations of both."""
        nodes = single.by_node(vector)[:, ::2].copy()
        nodes[..., -1] += single.by_node(vector)[:, 1::2, -1]
        return nodes

    def twice(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return np.concatenate([first, second], axis=1)

    nodes, mode = twice(halved(single.x), halved(single.x)), twice(halved(disturbance), -halved(disturbance))
    x = packed(nodes[..., :-1], nodes[..., -1], single.parameter)
    orbits = single._replace(x=x, present=twice(single.present[:, ::2], single.present[:, ::2]))
    direction = packed(mode[..., :-1], mode[..., -1], 0.0)
    velocities = twice(velocities[:, ::2], velocities[:, ::2])
    direction = members.timing.without_sliding(direction, velocities, units_of(members, orbits))
    return _seeds(orbits, direction, _OFFSET_TO_SMALL_CYCLE, Ending.merged, doublings + 1)


def at_crossings(members: Members, points: LocatedCycles, chords: Unknowns, doublings: Indices) -> CycleSeeds:
    """Both ways along the part of the critical disturbance that is normal to the old branch, which `chords` follow."""
    orbits = points.solution.orbits
    units = units_of(members, orbits)
    disturbance, velocities = _eigenfunctions(members, orbits, 1.0)
    disturbance = members.timing.without_sliding(disturbance, velocities, units)
    old = normalised(chords / units)
    direction = disturbance - dots(disturbance / units, old)[:, None] * old * units
    ways = [_seeds(orbits, sign * direction, _OFFSET_ON_SAME_FACE, Ending.branch, doublings) for sign in (1, -1)]
    return concatenated(ways)


def at_invasions(members: Members, points: LocatedCycles, doublings: Indices) -> tuple[CycleSeeds, RowMask]:
    """A rare invader on the cycle, and the mask of the points at which it has one with no negative stage."""
    orbits = points.solution.orbits
    transitions = np.asarray(segments_of(members, orbits).transition)
    q = _eigenvectors(_monodromy(_restricted(transitions, ~orbits.present)), 1.0)
    is_possible = np.asarray((q >= 0).all(axis=1))
    return _invaded(members, orbits, transitions, np.abs(q), doublings), is_possible


def _invaded(
    members: Members, orbits: Orbits, transitions: NodeMatrices, q: Vectors, doublings: Indices | int
) -> CycleSeeds:
    """Seeds with a rare invader added to each cycle, whose stages are in the proportions q at the first node."""
    shares = _propagated(_restricted(transitions, ~orbits.present), q)[:, :-1]
    invaders = _RARE_INVADER * members.floors[orbits.member, None] * shares / shares.max(axis=(1, 2), keepdims=True)
    y = orbits.states(members) + invaders
    # A stage that they fill only when crowded is not in the eigenvector. Each pass fills such stages one node further.
    for _ in range(members.segments * members.system.size):
        invaded = orbits_through(members, orbits.member, y, orbits.durations, orbits.parameter)
        segments = segments_of(members, invaded)
        arrivals = np.roll(states_at(members, np.asarray(segments.end), np.asarray(segments.present)), 1, axis=1)
        is_filled = ~invaded.present & (arrivals > 0)
        if not is_filled.any():
            break
        y = np.where(is_filled, arrivals, y)
    direction = packed((invaded.present & ~orbits.present).astype(float), 0.0, 0.0)
    return _seeds(invaded, direction, 0.0, Ending.boundary, doublings)


def at_ends(members: Members, last: Orbits, ends: BranchEnd, doublings: Indices) -> CycleSeeds:
    """The cycles that branches end on: without the densities that vanish, or of half the period.

    Many are equilibria, and those lead nowhere.
    """
    is_boundary = ends.ending == Ending.boundary
    y = last.states(members) * ~ends.vanishes
    orbits = orbits_through(members, last.member, y, last.durations, ends.parameter)._replace(is_stiff=last.is_stiff)

    period = np.where(is_boundary, orbits.period, orbits.period / 2)
    durations = np.where(is_boundary[:, None], orbits.durations, even_durations(members, period))
    times = np.cumsum(durations, axis=1) - durations
    node = (orbits.times[:, None, :] <= times[:, :, None]).sum(axis=2).clip(1) - 1
    elapsed = times - np.take_along_axis(orbits.times, node, axis=1)
    return _two_way_seeds(
        _with_new_nodes(members, orbits, node, elapsed, durations), np.maximum(doublings - ~is_boundary, 0)
    )


# Disturbances, carried round a cycle


def _restricted(transitions: NodeMatrices, kept: NodeMasks) -> NodeMatrices:
    """Each segment's derivative Aᵢ, with only the columns that are `kept` at its start and the rows at its end."""
    return np.where(np.roll(kept, -1, axis=1)[..., :, None] & kept[..., None, :], np.nan_to_num(transitions), 0)


def _monodromy(transitions: NodeMatrices) -> Float[np.ndarray, "rows n n"]:
    """The monodromy matrix M = ⋯ A₁ A₀."""
    product = transitions[:, 0]
    for node in range(1, transitions.shape[1]):
        product = transitions[:, node] @ product
    return np.nan_to_num(product)


def _propagated(transitions: NodeMatrices, first: Vectors) -> Float[np.ndarray, "rows nodes+1 n"]:
    """vᵢ₊₁ = Aᵢ vᵢ from v₀ = `first`: at each node, and once more at the first."""
    vectors = [first]
    for node in range(transitions.shape[1]):
        vectors.append((transitions[:, node] @ vectors[-1][..., None])[..., 0])
    return np.stack(vectors, axis=1)


def _eigenvectors(matrices: Float[np.ndarray, "rows n n"], target: float) -> Vectors:
    """Of the eigenvalue nearest to a real one, with a largest entry of 1."""
    eigenvalues, vectors = np.linalg.eig(matrices)
    row = np.arange(len(matrices))
    vector = vectors[row, :, np.abs(eigenvalues - target).argmin(axis=1)]
    vector = (vector / vector[row, np.abs(vector).argmax(axis=1), None]).real
    return np.where(np.abs(vector) < _NEGLIGIBLE_ENTRY, 0, vector)


def _eigenfunctions(members: Members, orbits: Orbits, multiplier: float) -> tuple[Unknowns, NodeVectors]:
    """The change of each cycle's x that one lap multiplies by about `multiplier`, and the velocities f at its nodes.

    A flow's disturbance v also moves along the orbit. That part is projected out at each node by P = I − f f⁺, where
    f⁺ = fᵀ/fᵀf in units of arclength. The duration before the node makes up for it: δτᵢ = −f⁺ᵢ₊₁ Aᵢ vᵢ.
    """
    segments = segments_of(members, orbits)
    scale = orbits.by_node(units_of(members, orbits))[..., :-1]
    f = np.asarray(segments.first_velocity)
    f_plus = f / scale**2 / (dots(f / scale, f / scale)[..., None] + TINY)
    P = np.eye(members.system.size) - f[..., :, None] * f_plus[..., None, :]
    A = _restricted(np.asarray(segments.transition), orbits.present)
    PA = np.roll(P, -1, axis=1) @ A

    M = _monodromy(PA) * scale[:, 0, None, :] / scale[:, 0, :, None]
    v = _propagated(PA, _eigenvectors(M, multiplier) * scale[:, 0])[:, :-1]
    time_shift = dots(np.roll(f_plus, -1, axis=1), (A @ v[..., None])[..., 0])
    return packed(v * orbits.present, -time_shift, 0.0), f
