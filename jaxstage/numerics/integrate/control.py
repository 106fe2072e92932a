"""The options of an integration that are data, and so may change without compiling again."""

import math
from typing import NamedTuple

from ..arrays import Flag, Number

# Always allowed, so that a state that is exactly zero has an error to be measured against. It is ten decades under
# the underflow floor, so it loosens the control of no density that is reported.
NEGLIGIBLE_ERROR = 1e-290


class Control(NamedTuple):
    """The span of time, the error allowed in a step, and the limits on steps."""

    start: Number
    end: Number
    rtol: Number
    atol: Number
    max_steps: Number
    max_dt: Number
    stops_if_stiff: Flag = False  # whether a stiff member stops, for an implicit stepper to take it over
    patience: Number = 0.0  # how many more stiff steps to accept before a hand-over; see `steps_worth_saving`
    time_before: Number = 0.0  # how long the member had been followed when its clock was set back to `start`

    @staticmethod
    def of(
        start: float, end: float, rtol: float, atol: float | None, max_steps: int, max_dt: float | None
    ) -> "Control":
        """From the options as a user gives them."""
        return Control(start, end, rtol, (atol or 0.0) + NEGLIGIBLE_ERROR, float(max_steps), max_dt or math.inf)
