"""Checks the arguments of verbs that follow a model through time."""

import math
from collections.abc import Sized

import numpy as np
from numpy.typing import ArrayLike

from .. import errors
from ..engine import room
from ..numerics.equilibria.residual import Steady
from ..numerics.integrate.control import Control
from ..numerics.stages import LARGEST_JACOBIAN
from ..ranges import warn_of_times
from ..searches.integration import Integration
from ..searches.plans import Plans
from ..searches.solvers import Solver

# A tighter tolerance is under the rounding error of a step, and a looser one leaves no digit.
_RTOL_RANGE = (1e-15, 0.1)
# A result's attributes list each time. On the way there it is a Python float, and text in up to four copies of JSON.
_BYTES_A_TIME = 150


def _check_count(name: str, t: object) -> None:
    """Before the times are copied, or those of a range are listed."""
    count = math.prod(t.shape) if hasattr(t, "shape") else len(t) if isinstance(t, Sized) else 1
    remedy = "Ask for fewer. The solver chooses its own steps, and summary= gives extremes and means between them."
    room.check_memory(f"Listing the {count:,} times in {name}", count * _BYTES_A_TIME, remedy)


def checked_times(system: Steady, model_name: str, t: ArrayLike, t0: float, name: str = "t") -> np.ndarray:
    _check_count(name, t)
    times, start = errors.floats(name, t), errors.number("t0", t0)
    if times.ndim > 1 or not times.size or not np.isfinite(times).all():
        raise ValueError(f"{name} must be one finite time, or a list of at least one.")
    warn_of_times(name, t, start)
    if times.ndim and (backward := np.flatnonzero(np.diff(times) <= 0)).size:
        first, second = times[backward[0] : backward[0] + 2]
        raise ValueError(f"Times must be in increasing order, but {second:g} follows {first:g}. Use np.unique(t).")
    if times.min() < start:
        raise ValueError(f"{name} = {times.min():g} is before the start. Give times of {start:g} or more, or lower t0.")
    axis = system.equations.axis
    if axis.lacks(np.append(start, times)).any():
        raise ValueError(f"{model_name} is a map, which moves in whole steps. Give whole numbers for {name}.")
    if max(times.max(), -start) > axis.last:
        raise ValueError(
            f"{model_name} is a map, whose steps can be counted only as far as {axis.last:.2g}. Give {name} and t0 "
            "within that, or use attractor for the long run."
        )
    system.equations.check_covers(start, times.max())
    return times


def checked_solver(plans: Plans, solver: object, backend: str) -> Solver:
    chosen = plans.solver(solver)
    if chosen.stepper.xla_only and backend in ("fused", "cuda"):
        raise ValueError(f"{chosen.stepper.name} runs on xla. Use backend='auto', or solver='auto'.")
    # A model too large for the implicit stepper stays with the explicit one, so that only its stiff members fail.
    return chosen._replace(if_stiff=None) if plans.system.size > LARGEST_JACOBIAN else chosen


def checked_integration(
    plans: Plans,
    backend: str,
    *,
    rtol: float,
    atol: float | None,
    solver: object,
    max_steps: int,
    max_dt: float | None,
    t0: float,
    end: float,
) -> Integration:
    rtol = errors.number("rtol", rtol, *_RTOL_RANGE)
    atol = None if atol is None else errors.number("atol", atol, 0)
    chosen = checked_solver(plans, solver, backend)
    max_steps = errors.whole("max_steps", max_steps)
    max_dt = None if max_dt is None else errors.positive("max_dt", max_dt)
    options = dict(rtol=rtol, atol=atol, solver=chosen.label, max_steps=max_steps, max_dt=max_dt, t0=float(t0))
    return Integration(Control.of(float(t0), float(end), rtol, atol, max_steps, max_dt), chosen, options)
