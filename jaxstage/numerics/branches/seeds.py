"""The roots on one face at one value of the parameter, from which branches are followed.

The attempts are those of `equilibria.all_roots`, and they go by the same numbers. Nearly all their cost is in those
that wander and find nothing, so here a `Schedule` may cut them short.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Values
from ...status import NOT_FINITE, OK, SINGULAR, TOO_MANY
from ..equilibria.all_roots import _FADED, _MORE_ATTEMPTS, _SAME_ROOT, ROOTS_A_FACE
from ..equilibria.deflation import separations
from ..equilibria.descent import _BUDGET, Iterate, _Attempt
from ..equilibria.residual import Residual
from ..equilibria.roots import Root
from ..equilibria.steady import describe
from ..equilibria.strategies import STRATEGIES, starting_state, strategy_of
from ..equilibria.verification import is_at_rest, is_equilibrium, is_regular
from ..trees import Array, Flag, Number, first_status, loop

# The opening attempts take each strategy once, from the initial state or near it.
OPENING = len(STRATEGIES)
# The budget of an attempt that is cut short: a tenth of the whole. That is eight Newton steps, which is enough from a
# start that lies in a root's basin.
_BRIEF_BUDGET = 16
# A face is tested for homogeneity by scaling its states by this and by its reciprocal. It is about 1e30, so that any
# crowding shows, and a power of two, so that a homogeneous function scales with no rounding error.
_SCALING = 2.0**100


class Schedule(NamedTuple):
    """Attempts numbered `turn` modulo `period` have their whole budget. So has the opening, until it finds a root."""

    turn: Number
    period: Number
    if_homogeneous: Number  # the attempts to make on a face that can have no isolated root

    def budget(self, number: Number, has_root: Flag) -> jax.Array:
        is_whole = ((number < OPENING) & ~has_root) | (number % self.period == self.turn)
        return jnp.where(is_whole, _BUDGET, _BRIEF_BUDGET)


class FaceRoots(NamedTuple):
    y: Array  # a row for each root, in the order found, and then rows of NaN
    regular: Array  # for each of them
    count: Number
    suggests_more: Flag  # whether a root was found that hints at others


def attempts_a_face(residual: Residual) -> int:
    return math.ceil(_MORE_ATTEMPTS * residual.system.root_attempts)


def is_homogeneous(residual: Residual, values: Values, present: Array) -> jax.Array:
    """Whether F(cy) = c·F(y) on the face, as for consumers with no food. It is tested at the start of every attempt.

    Every multiple of a root is then a root too, so none with a positive density is isolated.
    """

    def scales_at(number: Number) -> jax.Array:
        y = starting_state(residual, values, present, number)
        factors = np.array([1, _SCALING, 1 / _SCALING])
        usual, large, small = jax.lax.map(lambda factor: residual(factor * y, values) / factor, factors)
        return jnp.all((large == usual) & (small == usual))

    def unfinished(test: tuple[Number, Flag]) -> jax.Array:
        number, holds = test
        return holds & (number < attempts_a_face(residual))

    has_density = jnp.any(present & residual.system.densities)
    _, holds = loop(unfinished, lambda test: (test[0] + 1, scales_at(test[0])), (0.0, has_density))
    return holds


def face_roots(residual: Residual, values: Values, present: Array, schedule: Schedule) -> FaceRoots:
    """Make the attempts in turn, with Newton steered away from the roots already found."""
    system = residual.system
    stop = jnp.where(is_homogeneous(residual, values, present), schedule.if_homogeneous, attempts_a_face(residual))
    stop = jnp.where(present.any(), stop, 1)  # the empty face has only one state

    def unfinished(search: tuple[Number, FaceRoots]) -> jax.Array:
        number, roots = search
        return (number < stop) & (roots.count < ROOTS_A_FACE)

    def attempt(search: tuple[Number, FaceRoots]) -> tuple[Number, FaceRoots]:
        number, roots = search
        budget = schedule.budget(number, has_root=roots.count > 0)
        end = _descend(_Attempt(residual, values, present, number, roots.y), budget)
        distances = jnp.abs(separations(end.y, roots.y, residual.scale(end.y, values))).max(1)
        is_new = end.converged & ~jnp.any(distances < _SAME_ROOT)
        faded = jnp.any(present & system.densities & (end.y < _FADED * residual.typical(values)))
        regular = is_regular(residual, values, present, end.y)
        is_true = regular | (~faded & is_at_rest(residual, values, present, end.y))
        found = is_new & is_equilibrium(residual, values, present, end.y) & is_true

        # A second root shows that the face has several, and a saddle divides the basins of others. A root that is
        # singular, or that the opening missed, shows that they are hard to find.
        is_hint = (roots.count > 0) | end.is_saddle | ~regular | (number >= OPENING)
        is_its_row = found & (np.arange(ROOTS_A_FACE) == roots.count)
        roots = FaceRoots(
            y=jnp.where(is_its_row[:, None], end.y, roots.y),
            regular=jnp.where(is_its_row, regular, roots.regular),
            count=roots.count + found,
            suggests_more=roots.suggests_more | (found & is_hint),
        )
        # A Newton attempt that succeeds is made again, now steered away from what it found.
        repeats = found & ~strategy_of(number).follows_flow
        return jnp.where(repeats, number, number + 1), roots

    none = FaceRoots(jnp.full((ROOTS_A_FACE, system.size), jnp.nan), jnp.zeros(ROOTS_A_FACE, bool), 0.0, False)
    _, roots = loop(unfinished, attempt, (0.0, none))
    return roots


def _descend(attempt: _Attempt, budget: Number) -> Iterate:
    first = Iterate(attempt.start, last_move=1.0, damping=0.0, spent=0.0, converged=False, is_saddle=False)
    return loop(lambda iterate: ~iterate.converged & (iterate.spent < budget), attempt.iterate, first)


def model_status(residual: Residual, values: Values) -> jax.Array:
    """Whether the model makes sense at these values."""
    validity = residual.system.validity(jnp.zeros(residual.system.size), values)
    return first_status((validity != OK, validity), (~residual.is_defined(values), NOT_FINITE))


def root_status(residual: Residual, values: Values, y: jax.Array, regular: Flag, position: Number) -> jax.Array:
    """What `equilibria` would say of the root that was found at this position among those of its face."""
    status = first_status((~regular, SINGULAR), (position == ROOTS_A_FACE - 1, TOO_MANY))
    described, _ = describe(residual, values, Root(y, status))
    validity = residual.system.validity(y, values)
    return first_status((validity != OK, validity), default=described.status)
