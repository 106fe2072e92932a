"""What is known of a member's recent motion. A trajectory is followed in windows, each some number of steps long."""

from typing import NamedTuple

import numpy as np

from ..arrays import Scalar, Vector, Vectors

# A density under this share of its own peak is rare: it may be dying out, and is left out of measures of the motion.
RARE = 1e-4
# A density under this is as good as zero. It is well above the underflow floor, so a held density counts too.
NEGLIGIBLE = 1e-250


class Window(NamedTuple):
    """What one window leaves for the next. States are flattened."""

    y: Vector  # the state at its end
    h: Scalar  # the next step's size
    low: Vector  # each entry's least value
    high: Vector  # each entry's greatest absolute value
    peak: Vector  # the same, over all windows so far
    amplitude: Scalar  # the largest relative range of any entry that is not rare
    # The farthest from its equilibrium that the next window may be, if it converges as the eigenvalues say.
    predicted_distance: Scalar

    @staticmethod
    def first(y: Vectors) -> "Window":
        """Before any motion, for initial states with a row for each member."""
        count = len(y)
        return Window(y, np.zeros(count), y.copy(), np.abs(y), np.abs(y), np.ones(count), np.zeros(count))
