"""A parameter that follows a table of times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import errors
from .time_axis import TimeAxis

# Two times or periods that differ by this share do so by rounding, as 12 * (1 / 12) and 1 may.
_ROUNDING = 1e-12


@dataclass(frozen=True, eq=False, repr=False)
class Driver:
    """What `driver` returns.

    Attributes:
        times: Those of its rows, in increasing order.
        values: A row for each.
        between: "linear" or "step".
        period: The time after which it repeats, or None.
        holds_ends: Whether its first and last values hold outside its times, as in a fitted model.

    Example:
        >>> js.driver([0, 10], [4, 8])
        <linear driver: 2 rows, at the times 0 to 10>
    """

    times: np.ndarray
    values: np.ndarray
    between: str
    period: float | None = None
    holds_ends: bool = False

    def __call__(self, t: Any) -> np.ndarray:
        """Look up its value, as a model does.

        Args:
            t: A time, or an array of them.

        Returns:
            The value at each.

        Example:
            >>> js.driver([0, 10], [4, 8], period=20)([5, 15, 30])
            array([6., 6., 8.])
        """
        times = errors.floats("t", t)
        self.check_covers("The driver", times.min(initial=np.inf), times.max(initial=-np.inf))
        return np.asarray(self.at(times, np))

    @cached_property
    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        """With a period, its times count from the first, and a line leads on to the first row of the next period."""
        if self.period is None:
            return self.times, self.values
        knots = self.times - self.times[0]
        if self.between == "step" or knots[-1] >= self.period * (1 - _ROUNDING):
            return knots, self.values
        return np.append(knots, self.period), np.concatenate([self.values, self.values[:1]])

    def _in_table(self, t: Any) -> Any:
        if self.between == "step":
            # A time that falls short of a row by rounding, as 13 / 12 - 1 does of 1 / 12, is that row's.
            t = t + (_ROUNDING * (self.period or 0) + 8 * np.spacing(np.abs(self.times).max()))
        return t if self.period is None else (t - self.times[0]) % self.period

    @property
    def is_continuous(self) -> bool:
        values = self._table[1]
        closes = self.period is None or np.abs(values[-1] - values[0]).max() <= _ROUNDING * np.abs(values).max()
        return self.between == "linear" and bool(closes)

    @property
    def shortest_gap(self) -> float:
        return float(np.diff(self._table[0]).min())

    def next_row(self, t: jax.Array) -> jax.Array:
        """The time of the first row after `t`, or of the last row."""
        knots, now = jnp.asarray(self._table[0]), self._in_table(t)
        return t + knots[jnp.minimum(jnp.searchsorted(knots, now, side="right"), len(knots) - 1)] - now

    def at(self, t: Any, xp: Any = jnp) -> Any:
        """In the array library `xp`. Beyond the table's ends it gives their values, since a solver may probe there."""
        t, (knots, values) = self._in_table(t), self._table
        row = xp.searchsorted(knots, t, side="right")
        # A level piece at each end serves in place of a clip, which would be one more kink for a solver to locate.
        values = xp.asarray(np.concatenate([values[:1], values, values[-1:]]))
        if self.between == "step":
            return values[row]
        span = knots[-1] - knots[0]
        knots = xp.asarray(np.concatenate([[knots[0] - span], knots, [knots[-1] + span]]))
        share = (t - knots[row]) / (knots[row + 1] - knots[row])
        share = share.reshape(share.shape + (1,) * (values.ndim - 1))
        return values[row] + share * (values[row + 1] - values[row])

    def covers(self, first: Any, last: Any) -> Any:
        """Whether it has a value at all times from `first` to `last`, which may be traced."""
        if self.period is not None or self.holds_ends:
            return True
        slack = _ROUNDING * np.abs(self.times).max()
        return (first >= self.times[0] - slack) & (last <= self.times[-1] + slack)

    def check_covers(self, what: str, first: float, last: float) -> None:
        if not self.covers(first, last):
            is_late = self.covers(first, first) or first > self.times[0]
            remedy = "stop sooner" if is_late else f"start at t0={self.times[0]:.12g}"
            raise ValueError(
                f"{what} has values for the times {self.times[0]:.12g} to {self.times[-1]:.12g}, but is needed at "
                f"{last if is_late else first:.12g}. Add rows to its table, {remedy}, or give js.driver a period= if "
                "it repeats."
            )

    def __str__(self) -> str:
        rows = f"{len(self.times):,} rows, at the times {self.times[0]:g} to {self.times[-1]:g}"
        return f"{self.between} driver: {rows}" + ("" if self.period is None else f", with the period {self.period:g}")

    def __repr__(self) -> str:
        return f"<{self}>"


def driver(times: Any, values: Any, between: str = "linear", period: float | None = None) -> Driver:
    """Make a parameter follow a table of times, as a temperature or a fishing effort does.

    Give it to a model with `model.replace(temp=...)`. Then `p.temp` is its value at the time `t`.

    Args:
        times: Increasing times, in the model's own unit.
        values: The parameter's value at each. For a parameter that is an array, each may be an array.
        between: "linear" joins the values by straight lines. With "step", each holds until the next time.
        period: The time after which the table repeats. Without one, a run must stay within `times`, and there are no
            equilibria or attractors.

    Returns:
        The driver. Call it with some times to see its values.

    Example:
        >>> growth = js.discrete(state=dict(N=1.0), params=dict(r=2.0))(lambda t, y, p: dict(N=p.r * y.N))
        >>> years = js.driver([0, 1], [3, 0.5], between="step", period=2)
        >>> js.simulate(growth.replace(r=years), t=[1, 2, 3]).N.values
        array([3. , 1.5, 4.5])
    """
    between = errors.one_of("value of between", between, ("linear", "step"))
    if np.asarray(times).dtype.kind in "Mm":
        raise ValueError(
            "A driver's times are numbers in the model's own unit, not dates. Count days from the model's start, as "
            "in (dates - dates[0]) / np.timedelta64(1, 'D')."
        )
    knots, table = errors.floats("A driver's times", times), errors.floats("A driver's values", values)
    if knots.ndim != 1 or len(knots) < 2:
        raise ValueError("A driver needs a list of at least two times. For a constant, give the number itself.")
    if table.shape[:1] != knots.shape:
        count = len(table) if table.ndim else 1
        raise ValueError(f"The driver has {len(knots):,} times and {count:,} values. Give one value for each time.")
    if not (np.isfinite(knots).all() and np.isfinite(table).all()):
        raise ValueError("A driver's times and values must be finite. Correct the infinite ones, or leave them out.")
    for row in np.flatnonzero(np.diff(knots) <= 0):
        raise ValueError(
            f"A driver's times must increase, but {knots[row + 1]:g} follows {knots[row]:g}. Sort the rows, and keep "
            "one for each time. For values that jump, use between='step'."
        )
    period = None if period is None else errors.positive("period", period)
    if period is not None and knots[-1] - knots[0] > period * (1 + _ROUNDING):
        raise ValueError(
            f"The driver's times span {knots[-1] - knots[0]:g}, which is more than its period of {period:g}. "
            "Give the rows of one period, or a longer period."
        )
    return Driver(knots, table, between, period)


def driven(drivers: Mapping[str, Driver], shapes: Mapping[str, tuple[int, ...]], t: Any) -> dict[str, jax.Array]:
    """Each driven parameter at the time `t`. A single number fills an array."""
    return {name: jnp.broadcast_to(own.at(jnp.asarray(t, float)), shapes[name]) for name, own in drivers.items()}


def common_period(drivers: Mapping[str, Driver]) -> float | None:
    """The longest, if all have one."""
    periods = [own.period for own in drivers.values() if own.period is not None]
    return max(periods) if drivers and len(periods) == len(drivers) else None


def repeats_in(own: Driver, period: Any) -> Any:
    """Whether `period`, which may be traced, is a whole number of the driver's own."""
    ratio = period / own.period
    return abs(ratio - (ratio + 0.5) // 1) <= _ROUNDING * ratio


def check_repeats(drivers: Mapping[str, Driver], period: float | str | None, axis: TimeAxis, verb: str) -> None:
    """For a verb about the long run. A `period` that is a parameter's name is checked for each member."""
    for name in (name for name, own in drivers.items() if own.period is None):
        raise ValueError(
            f"{name} follows a driver that has no period, so there is no long run, and {verb} does not apply. If its "
            f"table repeats, give js.driver a period=. To hold it constant, write model.replace({name}=...) with a "
            "number. Otherwise use simulate."
        )
    for name, own in drivers.items() if isinstance(period, float | int) else ():
        if not repeats_in(own, period):
            raise ValueError(
                f"The driver of {name} has the period {own.period:g}, which does not divide the period {period:g} of "
                "the rest of the model. Declare the model with a period= after which everything repeats."
            )
        if axis.lacks(period):
            raise ValueError(
                f"The driver of {name} has the period {own.period:g}, but a map moves in whole steps. Declare the "
                "model with a whole period= after which it repeats."
            )
