"""Finds the scale of each value whose bounds reach zero, and so tell nothing of its size.

A rate between 0 and 1 may be 0.3 or 3e-10. Even spacing would hide the second from the search, and logarithms would
never reach zero or cross it. So such a value is spaced as asinh(x / s): evenly under its *scale* s, and by logarithms
over it. A first search through all sizes gives a rough optimum, and that gives s.
"""

from dataclasses import replace

import numpy as np

from .box import Box
from .levenberg_marquardt import Iterates
from .problem import Problem

# The first search goes down to this share of a value's range: a rate for each molecule in a mole is well within it.
_SMALLEST = 1e-30
# The main search is spaced evenly up to so many times the rough optimum, which may be out by as much.
_MARGIN = 30
# A value is about zero if its linearised interval reaches so many times its size to either side.
_ABOUT_ZERO = 5


def through_all_sizes(box: Box, count: int, seed: int) -> tuple[Box, np.ndarray]:
    """The box for the first search, and a sample of it.

    Each value of unknown scale is of an ordinary size in half the sample, so that most are so while one is tiny.
    """
    wide = replace(box, chosen_scales=np.where(box.lacks_scale, _SMALLEST * box.scales, box.scales))
    sample = box.sample(count, seed)
    ordinary, any_size = wide.unit(box.values(2 * sample)), 2 * sample - 1
    return wide, wide.centred(np.where(box.lacks_scale, np.where(sample < 0.5, ordinary, any_size), sample))


def for_search(box: Box, rough: Problem, end: Iterates) -> Box:
    """About the `end` of a first search. A value that is too small to matter gets the size at which it begins to."""
    unit, stiffness = end.unit[0], np.diag(end.curvature[0])
    # A change by this much would double the squared residuals.
    reach = rough.box.slopes(unit) * np.sqrt(len(rough.likelihood) / (stiffness + 1e-300))
    return _with_scales(
        box, np.where(box.lacks_scale, _MARGIN * np.maximum(np.abs(rough.box.values(unit)), reach), box.scales)
    )


def for_intervals(problem: Problem, ends: Iterates, half_widths: np.ndarray) -> tuple[Problem, Iterates]:
    """The same, spaced evenly from zero to the best end and across its linearised intervals, which are in the cube."""
    old, best = problem.box, ends.unit[0]
    sizes, widths = np.abs(old.values(best)), half_widths * old.slopes(best)
    # A start trades off against a growth rate in its logarithm, so it keeps its small scale unless it is about zero.
    of_starts = np.maximum(widths / _ABOUT_ZERO - sizes, old.scales)
    new = _with_scales(old, np.where(old.lacks_scale, np.maximum(sizes, widths), of_starts))
    is_fixed = old.is_logarithmic | (ends.unit <= 0) | (ends.unit >= 1)
    unit = np.where(is_fixed, ends.unit, new.unit(old.values(ends.unit)))
    ratio = new.slopes(unit) / old.slopes(ends.unit)
    curvature = ends.curvature * ratio[:, :, None] * ratio[:, None, :]
    return problem.on(new), Iterates(unit, ends.deviance, ends.gradient * ratio, curvature)


def _with_scales(box: Box, scales: np.ndarray) -> Box:
    span = box.high - box.low
    return replace(box, chosen_scales=np.where(scales > 0, scales, span).clip(_SMALLEST * span, span))
