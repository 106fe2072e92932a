"""A point on a member's attractor, from which further analyses start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ..arrays import Mask, Scalar, Vector


class AttractorPoint(NamedTuple):
    """States are flattened."""

    y: Vector  # with zeros for the densities that die out, or traces of them where the rates at zero are 0/0
    live: Mask  # the entries that a disturbance can move: not those that were zero all along, nor those traces
    peak: Vector  # each entry's greatest absolute value on the way there
    h: Scalar  # the size of a step

    @staticmethod
    def unknown(count: int, size: int) -> "AttractorPoint":
        """With a row for each member."""
        shape = count, size
        return AttractorPoint(np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape), np.zeros(count))


def sizes_of(peak: Vector) -> Vector:
    """A positive size for each entry: its peak so far, or 1 if it has always been zero."""
    return jnp.where(peak > 0, peak, 1)
