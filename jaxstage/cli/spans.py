"""Reads low:high:count, and says what was understood where R's low:high:step or MATLAB's low:step:high may be meant."""

import math

from ..errors import warn
from ..ranges import steps_in

# Times that are asked for on purpose mostly have a spacing with no more than this many digits.
_ROUND_DIGITS = 3
# 0:0.1:100 is a hundred times within a tenth of a unit, so a range that ends this soon is likelier low:step:high.
_LONGEST_MATLAB_STEP = 0.5


def in_steps(low: float, high: float, step: float) -> str:
    """How to write the range with that step, which ends short of `high` if no whole number of steps reaches it."""
    steps = steps_in(low, high, step) or math.floor((high - low) / step)
    return f"For steps of {step:g}, write {low:.12g}:{low + steps * step:.12g}:{steps + 1}."


def remedy(parts: list[str]) -> str:
    """For a range that cannot be read: R's 0:100, or one that ends with a step."""
    try:
        low, high, step = (*map(float, parts), 1.0)[:3]
        return f" {in_steps(low, high, step)}" if (high - low) / step >= 1 else ""
    except (ValueError, ArithmeticError):
        return ""


def warn_of_step(what: str, text: str, low: float, high: float, count: int, are_times: bool) -> None:
    """Few values of a parameter are ordinary, however they are spaced. Times are more often meant to have a step."""
    if count == 1 and low != high:
        advice = in_steps(low, high, 1) if high - low >= 1 else f"If you mean that, write {low:g} alone."
        warn(f"{what} {text} is the single value {low:g}, since a range is low:high:count. {advice}")
    if not are_times or count < 2 or low >= high:
        return
    spacing = (high - low) / (count - 1)
    is_round = math.isclose(spacing, float(f"{spacing:.{_ROUND_DIGITS}g}"))
    understood = f"{what} {text} is {count} values, {spacing:.4g} apart, since a range is low:high:count."
    if (steps_in(low, high, count) or 0) >= count and (count == 2 or not is_round):
        warn(f"{understood} {in_steps(low, high, count)}")
    elif low == 0 and high <= _LONGEST_MATLAB_STEP and not is_round:
        warn(f"{understood} {in_steps(low, count, high)}")
