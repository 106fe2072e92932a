"""The period of an evenly sampled series, and its values over one period. This runs on the host, in NumPy and SciPy.

A cubic spline through the series is cut into *waves*, each from one upward crossing of the mean to the next. A wave is
measured by the area between it and the mean, which depends far less on where the samples fall than a peak's height
does. The series is periodic if these areas repeat: a cycle may hold several waves, as it does after a period doubling.
Waves that differ in shape but not in area are not told apart.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.interpolate import CubicSpline

# Areas repeat if they differ by less than this share of the largest. A heuristic margin above the spline's error at
# some dozens of samples a wave.
_REPEAT_TOLERANCE = 1e-4
# Areas that differ by less than this, but do not repeat, are still settling. A multiple of their lag could then pass by
# chance, or because the transient alternates, and would give a multiple of the true period. The factor is a heuristic.
_SETTLING_TOLERANCE = 30 * _REPEAT_TOLERANCE
# The series must hold a cycle this many times, so that each of its waves is seen to repeat twice.
_LEAST_CYCLES = 3
# The points at which a period is resampled. The highest of them misses a sine's peak by under 1e-6 of its amplitude.
_POINTS_IN_PERIOD = 4000
# A spline may undershoot the least sample by this share of it. Any share below 1 keeps a positive series positive,
# where the spline would swing below zero beside a sharp peak.
_LARGEST_UNDERSHOOT = 0.5


class Period(NamedTuple):
    """One full cycle, in samples since the first."""

    start: float
    end: float

    @property
    def length(self) -> float:
        return self.end - self.start


def last_period(series: np.ndarray) -> Period | None:
    """The last full cycle, of the fewest waves that repeat throughout the series; or None if none do."""
    upward_crossings, areas = _waves(series)
    for lag in range(1, len(areas) // _LEAST_CYCLES + 1):
        mismatch = np.abs(areas[lag:] - areas[:-lag]).max() / areas.max()
        if mismatch < _REPEAT_TOLERANCE:
            return Period(upward_crossings[-1 - lag], upward_crossings[-1])
        if mismatch < _SETTLING_TOLERANCE:
            return None
    return None


def over_period(series: np.ndarray, period: Period) -> np.ndarray:
    """The series at evenly spaced points of the period. Their mean is the trapezoidal rule for a periodic function."""
    points = np.linspace(period.start, period.end, _POINTS_IN_PERIOD, endpoint=False)
    floor = series.min() - _LARGEST_UNDERSHOOT * abs(series.min())
    return _spline(series)(points).clip(floor)


def _spline(series: np.ndarray) -> CubicSpline:
    return CubicSpline(np.arange(len(series)), series)


def _waves(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upward crossings of the mean, and the unsigned area of the wave between each and the next."""
    deviation = _spline(series - series.mean())
    integral = deviation.antiderivative()
    crossings = deviation.roots(extrapolate=False)
    upward_crossings = crossings[deviation(crossings, nu=1) > 0]

    def area(start: float, end: float) -> float:
        lobe_edges = crossings[(crossings >= start) & (crossings <= end)]
        return np.abs(np.diff(integral(lobe_edges))).sum()

    return upward_crossings, np.array([area(start, end) for start, end in pairwise(upward_crossings)])
