"""Finds the scale of each value whose bounds reach zero, and so tell nothing of its size.

A rate between 0 and 1 may be 0.3 or 3e-10. Even spacing would hide the second from the search, and logarithms would
never reach zero or cross it. So such a value is spaced as asinh(x / s): evenly under its *scale* s, and by logarithms
over it. A first search through all sizes gives a rough optimum, and that gives s.
"""

from dataclasses import replace

import numpy as np

from .box import Box
from .fit_arrays import Point, Points
from .levenberg_marquardt import Iterates
from .problem import Problem

# The first search goes down to this share of a value's range: a rate for each molecule in a mole is well within it.
_SMALLEST = 1e-30
# The main search is spaced evenly up to so many times the rough optimum, which may be out by as much.
_MARGIN = 30
# A value is about zero if its linearised interval reaches so many times its size to either side.
_ABOUT_ZERO = 5


def through_all_sizes(box: Box, count: int, seed: int) -> tuple[Box, Points]:
    """The box for the first search, and a sample of it.

    Each value of unknown scale is of an ordinary size in half the sample, so that most are so while one is tiny.
    """
    wide = replace(box, chosen_scales=np.where(box.lacks_scale, _SMALLEST * box.scales, box.scales))
    sample = box.sample(count, seed)
    ordinary, any_size = wide.to_cube(box.values(2 * sample)), 2 * sample - 1
    return wide, wide.centred(np.where(box.lacks_scale, np.where(sample < 0.5, ordinary, any_size), sample))


def for_search(box: Box, rough: Problem, end: Iterates) -> Box:
    """Scales from a first search's best `end`. A value too small to matter gets the size at which it begins to."""
    u, H_diagonal = end.u[0], np.diag(end.curvature[0])
    # A change of √(n / Hⱼⱼ) in uⱼ would double the sum of squares.
    doubling_change = rough.box.dx_du(u) * np.sqrt(len(rough.likelihood) / (H_diagonal + 1e-300))
    return _with_scales(
        box, np.where(box.lacks_scale, _MARGIN * np.maximum(np.abs(rough.box.values(u)), doubling_change), box.scales)
    )


def for_intervals(problem: Problem, ends: Iterates, half_widths: Point) -> tuple[Problem, Iterates]:
    """The problem and its ends on new scales, for finding intervals.

    The spacing is even from zero to the best end and across its Wald intervals, whose `half_widths` are in the cube.
    """
    old, best = problem.box, ends.u[0]
    sizes, widths = np.abs(old.values(best)), half_widths * old.dx_du(best)
    # A start trades off against a growth rate in its logarithm, so it keeps its small scale unless it is about zero.
    of_starts = np.maximum(widths / _ABOUT_ZERO - sizes, old.scales)
    new = _with_scales(old, np.where(old.lacks_scale, np.maximum(sizes, widths), of_starts))
    is_fixed = old.is_logarithmic | (ends.u <= 0) | (ends.u >= 1)
    u = np.where(is_fixed, ends.u, new.to_cube(old.values(ends.u)))
    ratio = new.dx_du(u) / old.dx_du(ends.u)
    curvature = ends.curvature * ratio[:, :, None] * ratio[:, None, :]
    return problem.on(new), Iterates(u, ends.deviance, ends.gradient * ratio, curvature)


def _with_scales(box: Box, scales: Point) -> Box:
    span = box.high - box.low
    return replace(box, chosen_scales=np.where(scales > 0, scales, span).clip(_SMALLEST * span, span))
