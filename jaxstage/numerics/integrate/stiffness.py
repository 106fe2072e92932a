"""Notices when stability, and not accuracy, limits an explicit step (Hairer and Wanner 1996, section IV.2)."""

import jax
import jax.numpy as jnp

from ...model.equations import Parts
from ..trees import Number, clamped, largest
from .steppers import Evaluation

# An accurate step has h·|λ| near 1 or under it. A high-order explicit pair turns unstable at about 5.
_STABILITY_LIMIT = 3.0
# At the limit the step size swings about it, so a step that is not limited takes back only part of a point.
_FORGIVEN = 0.25
# The score at which a member counts as stiff: more steps than a fast transient or the start of an empty stage takes.
STIFF_SCORE = 25.0
# So that a member that has stopped being stiff is soon seen not to be.
_HIGHEST_SCORE = 2 * STIFF_SCORE


def updated_score(score: Number, end: Evaluation, neighbour: Evaluation, weights: Parts, h: jax.Array) -> jax.Array:
    """Rises by one for each step that stability limits, and falls for the others.

    Two states at the step's end differ mostly along the fastest mode, so the ratio of the differences of their slopes
    and of themselves estimates the largest eigenvalue |λ|.
    """

    def distance(these: Parts, those: Parts) -> jax.Array:
        return largest(jnp.abs(a - b) * weight for a, b, weight in zip(these, those, weights))

    limited = h * distance(end.slope, neighbour.slope) > _STABILITY_LIMIT * distance(end.y, neighbour.y)
    return clamped(score + jnp.where(limited, 1, -_FORGIVEN), 0.0, _HIGHEST_SCORE)
