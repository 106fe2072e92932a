"""The roots on one face, by attempts from scattered starts. A face is a set of entries that may be present alone."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ...model.tracing import Values
from ...status import NOT_FINITE, OK
from ..arrays import Array, Flag, Mask, Number, Scalar, Vector
from ..trees import first_status, loop
from .deflation import separations
from .descent import BUDGET, Iterate, descend
from .residual import Residual
from .strategies import LOGARITHMIC_NEWTON, STRATEGIES, starting_state, strategy_of
from .verification import is_at_rest, is_equilibrium, is_regular

# The attempts on a face end when they have found this many roots. Any others are found along curves from these.
SLOTS = 8
# The opening attempts take each strategy once, from the initial state or near it.
OPENING = len(STRATEGIES)
# Two roots closer than this, in relative terms, are one: it is ten times the move at which Newton stops.
SAME_ROOT = 1e-7
# Finding all the roots takes more attempts than finding one, by about this factor.
_MORE_ATTEMPTS = 1.5
# The budget of an attempt that is cut short: a tenth of the whole. That is eight Newton steps, which is enough from a
# start that lies in a root's basin.
_BRIEF_BUDGET = 16
# A density under this share of its typical size is on its way to zero. A singular root with one belongs to a smaller
# face, since at a double root Newton stalls at about √ulp.
_FADED = 1e-7
# A flow that has multiplied a density by this without coming to rest is taken to be on its way to infinity.
_ESCAPED = 1e15
# A face is tested for homogeneity by scaling its states by this and by its reciprocal. It is about 1e30, so that any
# crowding shows, and a power of two, so that a homogeneous function scales with no rounding error.
_SCALING = 2.0**100


class AttemptBudget(NamedTuple):
    """How many iterations each attempt on a face may take.

    Attempts numbered `turn` modulo `period` have the whole budget. So have the opening ones, until a root is found.
    Nearly all the cost is in attempts that wander and find nothing, which is why the others are cut short.
    """

    turn: Number = 0.0
    period: Number = 1.0
    if_homogeneous: Number = float(OPENING)  # the attempts to make on a face that can have no isolated root

    def budget(self, number: Number, has_root: Flag) -> Scalar:
        is_whole = ((number < OPENING) & ~has_root) | (number % self.period == self.turn)
        return jnp.where(is_whole, BUDGET, _BRIEF_BUDGET)


class FaceRoots(NamedTuple):
    y: Float[Array, "slots n"]  # a row for each root, in the order found, and then rows of NaN
    regular: Bool[Array, " slots"]  # for each of them
    root_count: Number
    suggests_more: Flag  # whether a root was found that hints at others
    escapes: Flag  # whether the flow was seen to go to infinity
    leaks: Flag  # whether it was seen to reach a boundary at which the model is negative or undefined
    status: Number  # whether the model makes sense at these values


def attempts_a_face(residual: Residual) -> int:
    return math.ceil(_MORE_ATTEMPTS * residual.system.root_attempts)


def is_homogeneous(residual: Residual, values: Values, present: Mask) -> Bool[Array, ""]:
    """Whether F(cy) = c·F(y) on the face, as for consumers with no food. It is tested at the start of every attempt.

    Every multiple of a root is then a root too, so none with a positive density is isolated.
    """

    def scales_at(number: Number) -> Bool[Array, ""]:
        y = starting_state(residual, values, present, number)
        factors = np.array([1, _SCALING, 1 / _SCALING])
        usual, large, small = jax.lax.map(lambda factor: residual(factor * y, values) / factor, factors)
        return jnp.all((large == usual) & (small == usual))

    def unfinished(test: tuple[Number, Bool[Array, ""]]) -> Bool[Array, ""]:
        number, holds = test
        return holds & (number < attempts_a_face(residual))

    has_density = jnp.any(present & residual.system.densities)
    first: tuple[Number, Bool[Array, ""]] = (0.0, has_density)
    _, holds = loop(unfinished, lambda test: (test[0] + 1, scales_at(test[0])), first)
    return holds


def face_roots(residual: Residual, values: Values, present: Mask, budgets: AttemptBudget, guess: Vector) -> FaceRoots:
    """Make the attempts in turn, with Newton steered away from the roots already found.

    Given a `guess` that is not NaN, there is just one attempt, by Newton from there.
    """
    system, is_guessed = residual.system, ~jnp.isnan(guess[0])
    stop = jnp.where(is_homogeneous(residual, values, present), budgets.if_homogeneous, attempts_a_face(residual))
    stop = jnp.where(present.any(), stop, 1)  # the empty face has only one state
    first: Number = jnp.where(is_guessed, float(STRATEGIES.index(LOGARITHMIC_NEWTON)), 0.0)
    stop = jnp.where(is_guessed, first + 1, stop)

    def unfinished(search: tuple[Number, FaceRoots]) -> Flag:
        number, roots = search
        return (number < stop) & (roots.root_count < SLOTS)

    def attempt(search: tuple[Number, FaceRoots]) -> tuple[Number, FaceRoots]:
        number, roots = search
        start = jnp.where(is_guessed, guess, starting_state(residual, values, present, number))
        budget = budgets.budget(number, has_root=roots.root_count > 0)
        end = descend(residual, values, present, number, roots.y, start, budget)
        after = _with_attempt(residual, values, present, roots, number, end)
        # A Newton attempt that succeeds is made again, now steered away from what it found.
        repeats = (after.root_count > roots.root_count) & ~strategy_of(number).follows_flow & ~is_guessed
        return jnp.where(repeats, number, number + 1), after

    validity = system.validity(jnp.zeros(system.size), values)
    none = FaceRoots(
        y=jnp.full((SLOTS, system.size), jnp.nan),
        regular=jnp.zeros(SLOTS, bool),
        root_count=0.0,
        suggests_more=False,
        escapes=False,
        leaks=~jnp.isfinite(system.change(jnp.where(present, residual.typical(values), 0), values)).all(),
        status=first_status((validity != OK, validity), (~residual.is_defined(values), NOT_FINITE)),
    )
    _, roots = loop(unfinished, attempt, (first, none))
    return roots


def _with_attempt(
    residual: Residual, values: Values, present: Mask, roots: FaceRoots, number: Number, end: Iterate
) -> FaceRoots:
    """`roots`, with the attempt's end added if it is a new equilibrium, and with what the attempt shows of the flow."""
    system, typical = residual.system, residual.typical(values)
    distances = jnp.abs(separations(end.y, roots.y, residual.scale(end.y, values))).max(1)
    is_new = end.converged & ~jnp.any(distances < SAME_ROOT)
    faded = present & system.densities & (end.y < _FADED * typical)
    regular = is_regular(residual, values, present, end.y)
    is_genuine = regular | (~faded.any() & is_at_rest(residual, values, present, end.y))
    found = is_new & is_equilibrium(residual, values, present, end.y) & is_genuine

    # A second root shows that the face has several, and a saddle divides the basins of others. A root that is
    # singular, or that the opening missed, shows that they are hard to find.
    is_hint = (roots.root_count > 0) | end.is_saddle | ~regular | (number >= OPENING)
    has_drifted = strategy_of(number).follows_flow & ~(end.converged & is_genuine)
    on_boundary = system.change(jnp.where(faded, 0, end.y), values)
    is_its_row = found & (np.arange(SLOTS) == roots.root_count)
    return roots._replace(
        y=jnp.where(is_its_row[:, None], end.y, roots.y),
        regular=jnp.where(is_its_row, regular, roots.regular),
        root_count=roots.root_count + found,
        suggests_more=roots.suggests_more | (found & is_hint),
        escapes=roots.escapes | (has_drifted & jnp.any(jnp.abs(end.y) > _ESCAPED * typical)),
        leaks=roots.leaks | (has_drifted & jnp.any(faded & ~(on_boundary >= 0))),
    )
