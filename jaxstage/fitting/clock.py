"""From a table's times to the model's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .census import Census

# As a share of a step. A map's time that is off by more is no rounding of a decimal.
_WHOLE = 1e-6
_DAY, _LONGEST_MONTH = np.timedelta64(1, "D"), 31


@dataclass(frozen=True)
class Clock:
    origin: Any
    unit: float  # the model's, in the table's units
    whole_steps: bool
    month_shift: Any = None  # if dates count as months: what puts all on one day of theirs, as a day does months' ends

    @staticmethod
    def of(census: Census, whole_steps: bool, step: float | None) -> "Clock":
        """By default a map's step is the shortest gap, and dates on one day of the month are whole months apart."""
        clock = Clock(census.origin, step or 1.0, whole_steps)
        if step or not whole_steps:
            return clock
        times = np.concatenate(census.row_times)
        for shift in np.arange(2) * _DAY if times.dtype.kind == "M" else ():
            if len(set(times + shift - (times + shift).astype("datetime64[M]"))) == 1:
                clock = replace(clock, month_shift=shift)
        gaps = np.concatenate([np.diff(clock._elapsed(own)) for own in census.row_times])
        return replace(clock, unit=gaps.min() if gaps.size else 1.0)

    def describe_step(self) -> str:
        dated = " days" if self.month_shift is None else " months"
        units = dated if isinstance(self.origin, np.datetime64) else ""
        return f"One step of the map is the table's shortest gap, {self.unit:g}{units}. To change that, give step=."

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        if self.month_shift is not None:
            shifted = np.append(self.origin, times) + self.month_shift
            months = shifted.astype("datetime64[M]")
            counted = months.astype(float) + (shifted - months) / _DAY / _LONGEST_MONTH
            return counted[1:] - counted[0]
        return (times - self.origin) / (_DAY if times.dtype.kind == "M" else 1)

    def model_times(self, times: np.ndarray) -> np.ndarray:
        """Of one run of the model, which starts at the first."""
        own = self._elapsed(times) / self.unit
        if not self.whole_steps:
            return own
        steps = own - own[0]
        if (is_off := np.abs(steps - steps.round()) > _WHOLE).any():
            raise ValueError(
                f"The model is a map, but the time {times[is_off.argmax()]} is not a whole number of steps of "
                f"{self.unit:g} after the first. Give the length of one step as step= (--step), or correct that time."
            )
        return own[0].round() + steps.round()
