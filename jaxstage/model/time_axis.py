"""The times at which a model has a state: all real numbers, or the whole ones."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from types import ModuleType
from typing import Any, ClassVar

import numpy as np


@dataclass(frozen=True)
class TimeAxis(ABC):
    name: ClassVar[str]  # as a result's attribute `model_time` gives it
    dtype: ClassVar[type]  # of the `t` that the model's function receives
    step: ClassVar[int]  # the least time that can pass
    last: ClassVar[float]  # the greatest time that can be reached

    @abstractmethod
    def floor(self, t: Any, xp: ModuleType = np) -> Any:
        """The latest time on the axis that is no later than `t`. `xp` is NumPy, or `jax.numpy` for a traced time."""

    def nearest(self, t: Any, xp: ModuleType = np) -> Any:
        return self.floor(t + self.step / 2, xp)

    def lacks(self, t: Any) -> Any:
        """Whether each time is off the axis."""
        return self.floor(t) != t


@dataclass(frozen=True)
class RealTimes(TimeAxis):
    name, dtype, step, last = "continuous", np.float64, 0, np.inf

    def floor(self, t: Any, xp: ModuleType = np) -> Any:
        return t


@dataclass(frozen=True)
class WholeTimes(TimeAxis):
    name, dtype, step = "discrete", np.int64, 1
    last = 2.0**53  # beyond which floats no longer hold every whole number

    def floor(self, t: Any, xp: ModuleType = np) -> Any:
        return xp.floor(t)
