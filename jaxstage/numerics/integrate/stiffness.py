"""Notices when an implicit stepper would be cheaper than an explicit one (Hairer and Wanner 1996, section IV.2).

That takes two things: a fast mode holds the explicit step back, and the solution itself moves so little in that step
that an implicit one could be several times as long.
"""

import jax.numpy as jnp

from ...model.tracing import Parts
from ..arrays import Number, Scalar
from ..trees import clamped, largest
from .fields import Evaluation

# A mode with h·|λ| above this holds the step back. A high-order explicit pair turns unstable at about 5, but from about
# 1 on its error in such a mode is already what limits the step.
_FAST_MODE = 1.0
# An implicit step of order 5 can change a state by some 4·rtol^(1/5) of itself, and costs one or two explicit steps.
# If an explicit step changes every state by under this many times rtol^(1/5), the implicit one is ahead by 4 or more.
_SLOW_MOTION, _IMPLICIT_ORDER = 0.5, 5
# The step size swings about the limit of stability, so a step that does not count takes back only part of a point.
_FORGIVEN = 0.25
# The score at which a member counts as stiff: more steps than a fast transient or the start of an empty stage takes.
STIFF_SCORE = 25.0
# So that a member that has stopped being stiff is soon seen not to be.
_HIGHEST_SCORE = 2 * STIFF_SCORE
# Fewer explicit steps than this take some tens of microseconds, which would not repay a second kernel's compiling in a
# scan of ordinary size.
_WORTH_SAVING = 1000
# With about this many states, factorising the Jacobian costs as much as the rest of an implicit step.
_COSTLY_SIZE = 32


def steps_worth_saving(size: int) -> float:
    """A stiff member is handed over only if it has more explicit steps than this to go, or more than it has left."""
    return _WORTH_SAVING * (1 + (size / _COSTLY_SIZE) ** 2)


def updated_score(
    score: Number, start: Parts, end: Evaluation, neighbour: Evaluation, weights: Parts, h: Scalar, rtol: Number
) -> Scalar:
    """Rises by one for each step that an implicit stepper would have made cheaper, and falls for the others.

    Two states at the step's end differ mostly along the fastest mode, so the largest eigenvalue is
    |λ| ≈ ‖f(y₁) − f(ỹ₁)‖ / ‖y₁ − ỹ₁‖, where ỹ₁ is `neighbour`. The norm's `weights` are one over the errors allowed.
    """

    def distance(these: Parts, those: Parts) -> Scalar:
        return largest(jnp.abs(a - b) * weight for a, b, weight in zip(these, those, weights))

    is_held_back = h * distance(end.slope, neighbour.slope) > _FAST_MODE * distance(end.y, neighbour.y)
    is_slow = distance(end.y, start) < _SLOW_MOTION * rtol ** (1 / _IMPLICIT_ORDER) / rtol
    return clamped(score + jnp.where(is_held_back & is_slow, 1, -_FORGIVEN), 0.0, _HIGHEST_SCORE)
