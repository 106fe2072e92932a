"""Age-structured models: the McKendrick equation, with rates that depend on weighted sizes."""

from collections.abc import Callable, Mapping
from typing import Any

from .. import errors
from ..keywords import explaining_keywords
from ..model.base import Model, build
from ..model.checks import checked_function, checked_names
from ..model.definition import Definition, Mathematics
from ..model.drivers import Driver
from ..model.time_axis import RealTimes
from ..model.vitals import Vitals
from ..numerics.ages.renewal import Renewal
from ..searches.plans.for_ages import AgePlans
from .kinds import ModelKind


def _check_driver(name: str, driver: Driver) -> None:
    if not driver.is_continuous:
        raise ValueError(
            f"{name} jumps in time, but an age-structured model takes steps of one length, which cannot stop at a "
            "jump. Simulate it with a js.driver that has between='linear', or write it with stages, as an ODE."
        )


def _check_only_simulated_if_driven(vitals: Mathematics, verb: str) -> None:
    for name in vitals.definition.drivers if verb != "simulate" else ():
        raise ValueError(
            f"{name} follows a driver, and then only simulate applies to an age-structured model. Give it summary= and "
            f"transient= for the long run, or hold {name} constant with model.replace({name}=...)."
        )


AGE_STRUCTURED = ModelKind(
    "age_structured",
    RealTimes(),
    Renewal,
    AgePlans,
    refusals={
        "sensitivity with t": "An age-structured model has sensitivities at its equilibrium only. Leave t out.",
        "pure.simulate": "Use js.simulate for an age-structured model.",
    },
    check_driver=_check_driver,
    check=_check_only_simulated_if_driven,
)


def _no_pulses(y: Any, p: Any) -> list[Any]:
    return []


@explaining_keywords
def age_structured(
    params: Mapping[str, Any] | None = None,
    *,
    ages: Callable[[Any], Any],
    sizes: Mapping[str, Callable[[Any, Any], Any]],
    mortality: Callable[[Any, Any, Any], Any],
    fertility: Callable[[Any, Any, Any], Any] = lambda a, y, p: 0.0,
    birth_pulses: Callable[[Any, Any], Any] | None = None,
    death_pulses: Callable[[Any, Any], Any] | None = None,
    initial: Callable[[Any, Any], Any] | None = None,
    derived: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    panels: int = 12,
    name: str = "age_structured",
    description: str = "",
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Model:
    """Declare a population with continuous age, whose rates depend on age and on weighted totals of it, the `sizes`.

    In each function `a` is the age, `y` holds the sizes and `p` the parameters.

    Args:
        params: Each parameter's name and default.
        ages: A function of `p` that lists 0, every age at which a rate or a weight jumps or bends, and the last age,
            which may be infinite.
        sizes: Functions of `(a, p)` by name. Each is the weight of an age in that size.
        mortality: The death rate, as a function of `(a, y, p)`.
        fertility: The birth rate, as a function of `(a, y, p)`.
        birth_pulses: A function of `(y, p)` that returns `[(age, offspring), ...]`.
        death_pulses: A function of `(y, p)` that returns `[(age, hazard), ...]`. Survival falls by exp(−hazard).
        initial: The density at which a simulation starts, as a function of `(a, p)`. By default, a tenth of survival
            without crowding.
        derived: Functions of `(y, p)` by name, which are reported beside the sizes and may read `y.births`.
        panels: How finely the quadrature divides the ages. Raise it if the status is `inaccurate`.
        name: What results call the model.
        description: What it is, as `jaxstage models` prints it.
        citation: Where it was published.
        meanings: What each name stands for.

    Returns:
        The model. Its results hold `births`, the sizes and the derived quantities.

    Example:
        Crowding raises mortality until it matches fertility.

        >>> crowded = js.age_structured(
        ...     params=dict(b=3.0),
        ...     ages=lambda p: (0.0, np.inf),
        ...     sizes=dict(N=lambda a, p: 1.0),
        ...     mortality=lambda a, y, p: 1 + y.N,
        ...     fertility=lambda a, y, p: p.b,
        ... )
        >>> steady = js.equilibrium(crowded, ages=[0, 1, 2])
        >>> print(steady.N.values.round(6), steady.density.values.round(3))
        2.0 [6.    0.299 0.015]
    """
    checked_names(results=dict(births=None), params=params or {}, sizes=sizes, derived=derived or {})
    if not sizes:
        raise ValueError("An age-structured model needs at least one size, as in sizes=dict(N=lambda a, p: 1.0).")
    functions = dict(
        ages=checked_function("ages", ages, "p"),
        sizes={k: checked_function(f"The weight {k}", f, "a, p") for k, f in sizes.items()},
        mortality=checked_function("mortality", mortality, "a, y, p"),
        fertility=checked_function("fertility", fertility, "a, y, p"),
        birth_pulses=checked_function("birth_pulses", birth_pulses or _no_pulses, "y, p"),
        death_pulses=checked_function("death_pulses", death_pulses or _no_pulses, "y, p"),
        initial=initial and checked_function("initial", initial, "a, p"),
        derived={k: checked_function(f"The derived quantity {k}", f, "y, p") for k, f in (derived or {}).items()},
        panels=errors.whole("panels", panels, 4),
    )
    values = {key: errors.floats(key, value) for key, value in (params or {}).items()}
    definition = Definition(AGE_STRUCTURED, Vitals, functions, {}, {key: x.shape for key, x in values.items()})
    return build(name, definition, values, description=description, citation=citation, meanings=meanings or {})
