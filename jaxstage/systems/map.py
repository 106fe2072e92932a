"""Maps, which move in whole steps."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

from ..keywords import explaining_keywords
from ..model.base import Model
from ..model.declaration import declaration
from ..model.time_axis import WholeTimes
from ..numerics.stages import Map
from ..searches.plans.for_stages import MapPlans
from .kinds import ModelKind

MAP = ModelKind("discrete", WholeTimes(), Map, MapPlans)


@explaining_keywords
def discrete(
    state: Mapping[str, Any],
    params: Mapping[str, Any] | None = None,
    derived: Mapping[str, Callable[..., Any]] | None = None,
    signed: Iterable[str] = (),
    *,
    events: Iterable[object] = (),
    period: int | str | None = None,
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Callable[[Callable[..., Any]], Model]:
    """Declare a model in discrete time: a map.

    Args:
        state: Each state's name and initial value, which is a number or a small array.
        params: Each parameter's name and default.
        derived: Functions of `(y, p)` by name, which are reported beside the states.
        signed: The states that may be negative. The others are densities.
        events: Refused. A map's function can itself do all that an event would, with `jnp.where`.
        period: The whole number of steps after which the function repeats, or the name of a parameter that holds it.
            An equilibrium is then the solution that repeats with that period.
        citation: Where the model was published.
        meanings: What each name stands for, as `jaxstage models` prints it.

    Returns:
        A decorator that makes a model of a function `f(t, y, p)`, which returns a dict of each state's next value.
        Its `t` is the integer count of steps.

    Example:
        >>> @js.discrete(state=dict(N=1.0), params=dict(r=2.0))
        ... def doubling(t, y, p):
        ...     return dict(N=p.r * y.N)
        >>> js.simulate(doubling, t=[1, 2, 10]).N.values
        array([   2.,    4., 1024.])
    """
    if events:
        raise ValueError(
            "A map takes no events, since its function already sets each next value. For a harvest at the end of every "
            "fifth step, return jnp.where(t % 5 == 4, (1 - p.h) * N, N) in place of N, and give period=5."
        )
    return declaration(MAP, state, params, derived, signed, citation, meanings, period=period)
