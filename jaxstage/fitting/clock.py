"""From a table's times to the model's own."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..model.time_axis import RealTimes, TimeAxis, WholeTimes
from ..numerics.arrays import Column
from .census import Census

# As a share of a step. A map's time that is off by more is no rounding of a decimal.
_WHOLE = 1e-6
_DAY, _LONGEST_MONTH = np.timedelta64(1, "D"), 31


@dataclass(frozen=True)
class Clock:
    """For a model in continuous time."""

    origin: Any
    unit: float = 1.0  # the model's, in the table's units
    month_shift: Any = None  # if dates count as months: the shift to a common day of the month (1 day for month ends)
    notes: tuple[str, ...] = ()  # on what was assumed

    @classmethod
    def of(cls, census: Census, step: float | None) -> "Clock":
        return cls(census.origin, step or 1.0)

    def _elapsed(self, times: np.ndarray) -> Column:
        if self.month_shift is not None:
            shifted = np.append(self.origin, times) + self.month_shift
            months = shifted.astype("datetime64[M]")
            counted = months.astype(float) + (shifted - months) / _DAY / _LONGEST_MONTH
            return counted[1:] - counted[0]
        return (times - self.origin) / (_DAY if times.dtype.kind == "M" else 1)

    def model_times(self, times: np.ndarray) -> Column:
        """t = (time − origin) / unit, for one run of the model, which starts at the first of `times`."""
        return np.asarray(self._elapsed(times) / self.unit)

    def acting_times(self, start: Any, times: np.ndarray) -> Column:
        """The model times from which the values given at `times` act, in a run from `start`."""
        return self.model_times(np.append(start, times))[1:]

    def between(self, start: Any, end: Any, count: int) -> np.ndarray:
        """`count` evenly spaced times in the table's terms, at which to draw the model as a curve."""
        return np.asarray(start + (end - start) * np.linspace(0, 1, count))


class StepClock(Clock):
    """For a discrete-time model."""

    @classmethod
    def of(cls, census: Census, step: float | None) -> Clock:
        """By default a step is the shortest gap, and dates on one day of the month are whole months apart."""
        clock = super().of(census, step)
        if step:
            return clock
        times = np.concatenate(census.row_times)
        for shift in np.arange(2) * _DAY if times.dtype.kind == "M" else ():
            if len(set(times + shift - (times + shift).astype("datetime64[M]"))) == 1:
                clock = replace(clock, month_shift=shift)
        gaps = np.concatenate([np.diff(clock._elapsed(own)) for own in census.row_times])
        unit, dated = gaps.min() if gaps.size else 1.0, " days" if clock.month_shift is None else " months"
        length = f"{unit:g}{dated if isinstance(clock.origin, np.datetime64) else ''}"
        note = f"One step of the map is the table's shortest gap, {length}. To change that, give step=."
        return replace(clock, unit=unit, notes=(note,))

    def model_times(self, times: np.ndarray) -> Column:
        own = super().model_times(times)
        steps = own - own[0]
        if (is_off := np.abs(steps - steps.round()) > _WHOLE).any():
            raise ValueError(
                f"The model is a map, but the time {times[is_off.argmax()]} is not a whole number of steps of "
                f"{self.unit:g} after the first. Give the length of one step as step= (--step), or correct that time."
            )
        return own[0].round() + steps.round()

    def acting_times(self, start: Any, times: np.ndarray) -> Column:
        """A row between two steps acts from the later one."""
        own = super().model_times(np.append(start, times))
        return np.asarray(own[0].round() + np.ceil((own[1:] - own[0]).round(6)))

    def between(self, start: Any, end: Any, count: int) -> np.ndarray:
        """None, since nothing lies between two steps."""
        return super().between(start, end, 0)


CLOCKS: dict[TimeAxis, type[Clock]] = {RealTimes(): Clock, WholeTimes(): StepClock}
