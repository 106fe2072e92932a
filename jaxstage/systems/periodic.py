"""Models with a period, as maps from one period's start to the next."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from ..engine import Batch, Runner, take
from ..model.equations import Equations, Parts, Values
from ..model.tracing import Shapes
from ..numerics.equilibria.residual import Residual
from ..numerics.equilibria.spectrum import Spectrum
from ..numerics.equilibria.stability import Stability
from ..numerics.equilibria.steady import Equilibrium
from ..numerics.integrate.control import Control
from ..numerics.integrate.dynamics import Dynamics, Role
from ..numerics.integrate.integrator import Integrator
from ..numerics.integrate.iteration import MapIterator
from ..numerics.integrate.steppers import Stepper
from ..numerics.integrate.steppers.rodas5p import RODAS5P
from ..numerics.integrate.summary import Summaries, summarise
from ..numerics.orbits.recurrence import MapRecurrence
from ..numerics.periods import floquet
from ..numerics.periods.period_map import PeriodMap
from ..numerics.periods.repetition import momentary_changes, repetition
from ..numerics.periods.summaries import period_summaries
from ..numerics.periods.variations import image
from ..numerics.trees import Array, any_of
from ..searches.integration import Integration
from ..searches.periodic_regimes import STEPS_A_PERIOD, decide_periodic_regimes
from ..searches.periods import check_period, habits
from ..searches.regimes import Verdicts
from ..searches.residuals import Residuals
from ..searches.solvers import Solver
from ..status import NOT_PERIODIC, OK
from .growth import GrowthLaw, Multipliers, PeriodMultipliers
from .protocol import Plan, System
from .stages import StageSystem

# The times at which each member is checked for its period. The examples have been checked at many more.
_SAMPLES = 32
# The error of one period, as a share of the state: a tenth of a step's tolerance for an ODE, whose stepper is more
# accurate than its estimate, and some dozens of ulp for a map.
_SHARE_OF_TOLERANCE, _MAP_NOISE = 0.1, 1e-14


@dataclass(frozen=True)
class Periodic(StageSystem):
    """Its step is one period of `flow`, so its equilibria are the solutions that repeat.

    It reports the state at a period's start, and that period's summaries. Growth is for the model's unit of time.
    """

    period_map: PeriodMap
    emptied: tuple[int, ...] = ()  # the densities that are always zero at a period's start, as after a moult

    has_period = True
    growth_law = Multipliers()
    recurrence = MapRecurrence()
    root_attempts = 16  # each costs many integrations, and later ones start where those are stiff

    @property
    def flow(self) -> StageSystem:
        return self.period_map.flow

    # To a user it is still the model that was declared.
    kind = property(lambda self: self.flow.kind)  # type: ignore[assignment]
    whole_steps = property(lambda self: self.flow.whole_steps)  # type: ignore[assignment]
    uses_stepper = property(lambda self: self.flow.uses_stepper)  # type: ignore[assignment]

    @property
    def noise(self) -> float:
        return _SHARE_OF_TOLERANCE * self.period_map.rtol if self.uses_stepper else _MAP_NOISE

    def period(self, values: Values) -> jax.Array:
        return self.period_map.season(values).length

    def time_unit(self, values: Batch) -> np.ndarray | float:
        period = self.equations.definition.period
        assert period is not None
        return values[period] if isinstance(period, str) else period

    def suited_to(self, examples: Callable[[], Batch]) -> Periodic:
        values = examples()
        check_period(self.flow, values)
        is_stiff, emptied = habits(self.period_map, values)
        if is_stiff:
            self.check_jacobian_fits("The solver for stiff models", "Use fewer classes.")
            implicit = replace(self.period_map, stepper=RODAS5P)
            return replace(self, period_map=implicit, emptied=habits(implicit, values).emptied)
        return replace(self, emptied=emptied)

    # What it holds.

    @property
    def reported(self) -> Shapes:
        own = self.flow.reported
        summaries = {f"{name}_{kind}": shape for kind in Summaries._fields for name, shape in own.items()}
        for name in own.keys() & summaries.keys():
            raise ValueError(f"With a period, a result would hold two things called {name!r}. Rename it in the model.")
        return {**own, **summaries}

    @property
    def extremes(self) -> tuple[str, ...]:
        return tuple(f"{name}_{kind}" for name in self.flow.reported for kind in ("min", "max"))

    def observe(self, y: jax.Array, values: Values) -> Parts:
        return sum(period_summaries(self.period_map, y, values), self.flow.observe(y, values))

    def present(self, absent: Iterable[str], what: str = "absent state") -> np.ndarray:
        return super().present(absent, what) & ~np.isin(np.arange(self.size), self.emptied)

    # How it advances.

    def rates(self, t: jax.Array | int, y: Parts, values: Values) -> Parts:
        return self.equations.unflatten(image(self.period_map, self.equations.flatten(y), values))

    def dynamics(self, values: Values) -> Dynamics:
        roles = tuple(Role.DENSITY if is_density else Role.SIGNED for is_density in self.equations.densities)
        return Dynamics(lambda t, y: self._field(t, y, values), roles, self._field, values)

    def integrator(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> Integrator:
        return MapIterator(dynamics, control)

    def summarise(
        self, stepper: Stepper, control: Control, values: Values, y: jax.Array
    ) -> tuple[jax.Array, Summaries]:
        in_time = self.period_map.control(values, periods=control.end)
        return summarise(self.flow, self.period_map.stepper, in_time, values, y, jnp.zeros(()))

    # Its equilibria.

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        return self.flat_rates(y, values) - y

    def change_on_face(self, y: jax.Array, values: Values, present: Array) -> jax.Array:
        """At a wild state an absent species would grow so fast that its tangents took all the steps."""
        if self.simplices:
            return self.change(y, values)
        return image(self.period_map, y, values, present) - y

    def conserving_change(self, y: jax.Array, values: Values) -> jax.Array:
        momentary = _Momentary(self.equations, self.period_map, simplices=self.simplices)
        return momentary.flat_rates(y, values)

    def validity(self, y: jax.Array, values: Values) -> jax.Array:
        repeats = repetition(Residual(self.flow), _SAMPLES, values)
        return jnp.where(any_of(~holds for holds in jax.tree.leaves(repeats)), NOT_PERIODIC, OK)

    def residuals(self, examples: Batch) -> Residuals:
        check_period(self.flow, examples)
        return super().residuals(examples)

    def growth_law_at(self, values: Values) -> GrowthLaw:
        return PeriodMultipliers(self.period(values))

    def spectrum(self, residual: Residual, y: jax.Array, values: Values, among: Array | None = None) -> Spectrum:
        matrix = floquet.monodromy(self.period_map, residual, y, values)
        found = floquet.multipliers(matrix, np.ones(self.size, bool) if among is None else among)
        return Spectrum(found.values, found.log_moduli / self.period(values), self.growth_law_at(values))

    def stability(self, residual: Residual, y: jax.Array, values: Values) -> Stability:
        return floquet.floquet_stability(self.period_map, residual, y, values)

    # Its verbs.

    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        if not invader:  # which the emptied entries would hide
            return self.flow.invasion(invader, absent, examples)
        return super().invasion(invader, absent, examples)

    def long_run(self, integration: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        control, solver = integration.control, integration.solver
        stepper = self.period_map.stepper if solver.if_stiff else solver.stepper
        period_map = replace(self.period_map, stepper=stepper, rtol=min(self.period_map.rtol, control.rtol))
        periodic = Periodic(self.equations, period_map)
        strobed = _Strobed(_WithSummaries(periodic), period_map)

        longest = np.max(self.time_unit(examples))
        control = control._replace(end=np.floor(control.end / longest), max_steps=control.max_steps / STEPS_A_PERIOD)
        in_periods = Integration(strobed, control, Solver(solver.label, stepper))
        plan = StageSystem.long_run(strobed, in_periods, resolution, examples)
        in_time = partial(_decide_unforced, self.flow, replace(integration, system=self.flow))
        return replace(plan, compute=partial(decide_periodic_regimes, periodic, plan.compute, in_time))


def _decide_unforced(flow: StageSystem, integration: Integration, run: Runner, values: Batch) -> Verdicts:
    return flow.long_run(integration, 0, take(values, np.arange(1))).compute(run, values)


def over_periods(flow: System, verb: str) -> Periodic:
    """The system that a verb works on, for a model with a period."""
    assert isinstance(flow, StageSystem), "only a kind with a fixed set of states is declared with a period"
    return (_WithoutSummaries if verb == "attractor" else Periodic)(flow.equations, PeriodMap(flow))


class _WithoutSummaries(Periodic):
    """For `attractor`, which makes summaries of its own."""

    @property
    def reported(self) -> Shapes:
        return self.flow.reported

    def observe(self, y: jax.Array, values: Values) -> Parts:
        return self.flow.observe(y, values)


class _Strobed(Periodic):
    """With time counted in periods, as the search for a map's regimes has it."""

    def period(self, values: Values) -> jax.Array:
        return jnp.ones(())


class _WithSummaries(Equations):
    """The model's equations, with the summaries of the coming period among what they report."""

    def __init__(self, system: Periodic) -> None:
        vars(self).update(vars(system.equations))
        self._system, self.reported = system, system.reported
        self.fingerprint = system.equations.fingerprint.extended("with summaries")

    def observe(self, y: Parts, values: Values, t: jax.Array | int = 0) -> Parts:
        return self._system.observe(self.flatten(y), values)

    def __reduce__(self) -> tuple[type, tuple[Periodic]]:
        return _WithSummaries, (self._system,)


class _Momentary(Periodic):
    """A stand-in that conserves the same totals, and needs no integration."""

    def rates(self, t: jax.Array | int, y: Parts, values: Values) -> Parts:
        return self.equations.unflatten(momentary_changes(self.flow, self.equations.flatten(y), values))
