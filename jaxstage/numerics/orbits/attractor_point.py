"""A place on a member's attractor, from which more can be asked of it."""

from typing import NamedTuple

import numpy as np

from ..arrays import Array


class AttractorPoint(NamedTuple):
    """States are flattened."""

    y: Array  # with zeros for the densities that die out, or traces of them where the rates at zero are 0/0
    live: Array  # the entries that a disturbance can move: not those that were zero all along, nor those traces
    peak: Array  # each entry's greatest absolute value on the way there
    h: Array  # the size of a step

    @staticmethod
    def unknown(count: int, size: int) -> "AttractorPoint":
        """With a row for each member."""
        shape = count, size
        return AttractorPoint(np.full(shape, np.nan), np.zeros(shape, bool), np.zeros(shape), np.zeros(count))
