"""The record of a kind of model, and what a verb gets by asking it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, cast

from ..model.base import Model, mathematics
from ..model.definition import Mathematics
from ..model.drivers import Driver, check_repeats
from ..model.time_axis import TimeAxis
from ..numerics.equilibria.residual import Steady
from ..numerics.periods.one_period import OnePeriod
from ..numerics.periods.period_map import PeriodMap
from ..numerics.stages import check_jacobian_fits
from ..searches.plans import Plans
from ..searches.plans.for_seasons import SeasonalPlans
from ..searches.plans.for_stages import StagePlans

# These follow the model from a given time. All the others are about its long run.
TRAJECTORY_VERBS = frozenset(("simulate", "sensitivity with t", "fit", "pure.simulate"))


def _accept(*_: object) -> None:
    return None


@dataclass(frozen=True, eq=False)
class ModelKind:
    name: str  # as `model.kind` and a result's attributes give it
    axis: TimeAxis
    # From the model's traced functions to the mathematics of one parameter set: a `Steady`, or better a `Dynamical`.
    system: Callable[[Any], Steady]
    plans: Callable[[Any], Plans]  # from that system to the work on batches
    refusals: Mapping[str, str] = field(default_factory=dict)  # the verbs that do not apply, and what to do instead
    check_driver: Callable[[str, Driver], None] = _accept  # of the parameter with that name
    check: Callable[[Mathematics, str], None] = _accept  # of a model, for the verb with that name


def plans_of(model: Model, verb: str) -> Plans:
    """The plans of the system that the verb works on, if it applies to the model."""
    equations = mathematics(model)
    kind = cast(ModelKind, equations.definition.kind)
    if verb in kind.refusals:
        raise ValueError(
            f"{verb} does not apply to {model.name}, a model of the kind {kind.name!r}. {kind.refusals[verb]}"
        )
    kind.check(equations, verb)
    plans = kind.plans(kind.system(equations))
    if verb in TRAJECTORY_VERBS:
        return plans
    check_repeats(equations.definition.drivers, model.period, equations.axis, verb)
    check_jacobian_fits(equations.size, verb, "Use fewer classes, or simulate to a late time.")
    if model.period is not None:
        own = in_time(plans, f"{model.name} cannot have a period.")
        return SeasonalPlans(PeriodMap(own.system.equations, OnePeriod(own.system), verb != "attractor"), own)
    if equations.depends_on_time:
        raise ValueError(
            f"{model.name} depends on the time t, so {verb} does not apply to it as it stands. If its rates and events "
            "repeat, declare it with period=, as in period=1 for a yearly cycle in years. Otherwise use simulate, with "
            "summary= and transient= for its long-run extremes and means."
        )
    if equations.events and verb != "attractor":
        raise ValueError(
            f"{model.name} has events, which can keep it from ever resting, so {verb} does not apply to it. "
            "Use attractor, or declare the model without the events to see where its rates are zero."
        )
    return plans


def offers_flow(plans: Plans) -> bool:
    """Whether the system is `Dynamical`: it has a fixed set of states, along whose orbits tangents can be carried."""
    return isinstance(plans, StagePlans)


def in_time(plans: Plans, refusal: str = "This model has no fixed set of states.") -> StagePlans:
    """The same plans, for a verb that needs a `Dynamical` system."""
    if not offers_flow(plans):
        raise ValueError(refusal)
    return cast(StagePlans, plans)
