"""Ordinary differential equations."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..keywords import explaining_keywords
from ..model.base import Model
from ..model.declaration import declaration
from ..model.resets import Event
from ..model.time_axis import RealTimes
from ..numerics.stages import Ode
from ..searches.plans.for_stages import OdePlans
from .kinds import ModelKind

ODE = ModelKind("ode", RealTimes(), Ode, OdePlans)


@explaining_keywords
def ode(
    state: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    signed: Iterable[str] = (),
    *,
    events: Iterable[Event] = (),
    period: float | str | None = None,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a model in continuous time.

    The function is traced once and stands for every member, so it uses `jax.numpy` and cannot branch on a value.

    Args:
        state: Each state's name and initial value, which is a number or a small array.
        params: Each parameter's name and default.
        derived: Functions of `(y, p)` by name, which are reported beside the states.
        signed: The states that may be negative. The others are densities.
        events: Resets of the states, made by `at`, `every` and `when`. Those at one time act in the order listed.
        period: The time after which the rates and the events repeat, as a number or a parameter's name. An equilibrium
            is then the solution that repeats with that period.
        citation: Where the model was published.
        meanings: What each name stands for, as `jaxstage models` prints it.

    Returns:
        A decorator that makes a model of a function `f(t, y, p)`, which returns a dict of each state's rate of change.

    Example:
        >>> @js.ode(state=dict(N=0.1), params=dict(r=1.0, K=10.0))
        ... def logistic(t, y, p):
        ...     return dict(N=p.r * y.N * (1 - y.N / p.K))
        >>> logistic
        <ode model logistic: N=0.1; r=1.0, K=10.0>
    """
    return declaration(ODE, state, params, derived, signed, citation, meanings, events, period)
