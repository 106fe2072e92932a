"""Checks on what users pass in, with messages that name the cause and the remedy."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np


class JaxstageWarning(UserWarning):
    """Some members failed, or a fit should not be taken at face value."""


def warn(message: str) -> None:
    """Warn, pointing at the caller's own line."""
    package, level, frame = str(Path(__file__).parent), 1, sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, JaxstageWarning, stacklevel=level)


def unknown(what: str, name: Any, known: Iterable[Any]) -> str:
    """The message for a name that is not among `known`."""
    choices = [str(choice) for choice in known]
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name).casefold(), folded, 1, 0.5)
    hint = f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""
    return f"Unknown {what} {name!r}.{hint} The choices are: {', '.join(choices) or 'none'}."


def one_of(what: str, value: Any, known: Iterable[Any]) -> Any:
    choices = list(known)
    if not isinstance(value, str) or value not in choices:
        raise ValueError(unknown(what, value, choices))
    return value


def names(what: str, given: Any, known: Iterable[str]) -> tuple[str, ...]:
    """One name or several, each known, without repeats."""
    choices = list(known)
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else given
    return tuple(dict.fromkeys(one_of(what, name, choices) for name in listed))


def floats(name: str, value: Any) -> np.ndarray:
    """A read-only float64 copy of `value`, which must hold real numbers."""
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths. Give each the same number of values.") from None
    if array.dtype.kind not in "fiub":
        for item in np.asarray(value, object).flat:
            if not isinstance(item, numbers.Real):
                raise ValueError(f"{name} must be made of numbers, but holds {item!r}. Replace it with a number.")
    array = array.astype(float)
    if np.isnan(array).any():
        raise ValueError(f"{name} holds NaN. Replace it with a number, or leave that value out.")
    array.flags.writeable = False
    return array


def number(name: str, value: Any, low: float = -np.inf, high: float = np.inf) -> float:
    """A single finite number from `low` to `high`."""
    array = floats(name, value)
    if array.ndim or not (np.isfinite(array) and low <= array <= high):
        limits = f" from {low:g} to {high:g}" if high < np.inf else f" of at least {low:g}" if low > -np.inf else ""
        raise ValueError(f"{name} must be one finite number{limits}, not {value!r}.")
    return float(array)


def positive(name: str, value: Any) -> float:
    """A single finite number, far enough above zero to divide by."""
    return number(name, value, 1e-300)


def whole(name: str, value: Any, low: int = 1) -> int:
    checked = number(name, value, low, 2.0**53)
    if checked != int(checked):
        raise ValueError(f"{name} must be a whole number, not {value!r}.")
    return int(checked)


def interval(name: str, value: Any) -> tuple[float, float]:
    array = floats(name, value)
    if array.shape != (2,) or not np.isfinite(array).all():
        raise ValueError(f"{name} must be two finite numbers (low, high), not {value!r}.")
    low, high = map(float, array)
    if low >= high:
        remedy = f"Write ({high:g}, {low:g})." if low > high else "Widen them, or fix the value with model.replace."
        raise ValueError(f"{name} are ({low:g}, {high:g}), but the low bound must come first, below the high. {remedy}")
    return low, high
