"""From a table's times to the model's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .census import Census

# As a share of a step. A map's time that is off by more is no rounding of a decimal.
_WHOLE = 1e-6


@dataclass(frozen=True)
class Clock:
    origin: Any
    unit: float  # the model's, in the table's units
    whole_steps: bool
    counts_months: bool = False  # for dates, in place of days

    @staticmethod
    def of(census: Census, whole_steps: bool, step: float | None) -> "Clock":
        """By default a map's step is the shortest gap, and dates on one day of the month are whole months apart."""
        clock = Clock(census.origin, step or 1.0, whole_steps)
        if step or not whole_steps:
            return clock
        times = np.concatenate(census.row_times)
        if times.dtype.kind == "M" and len(set(times - times.astype("datetime64[M]"))) == 1:
            clock = replace(clock, counts_months=True)
        gaps = np.concatenate([np.diff(clock._elapsed(own)) for own in census.row_times])
        return replace(clock, unit=gaps.min() if gaps.size else 1.0)

    def _elapsed(self, times: np.ndarray) -> np.ndarray:
        if self.counts_months:
            months = times.astype("datetime64[M]")
            origin = self.origin.astype("datetime64[M]")
            late_days = ((times - months) - (self.origin - origin)) / np.timedelta64(1, "D")
            return (months - origin).astype(float) + late_days / 31
        return (times - self.origin) / (np.timedelta64(1, "D") if times.dtype.kind == "M" else 1)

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
