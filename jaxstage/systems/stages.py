"""What ODEs and maps share: a fixed set of states, one function that moves them, and a Jacobian."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from ..engine import Batch, Runner
from ..engine.job import FLAG
from ..model.base import Model
from ..model.equations import Equations, Parts, Values, declaration
from ..model.switches import switches_of
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..numerics.equilibria.spectrum import Spectrum
from ..numerics.equilibria.stability import Stability, jacobian_spectrum, jacobian_stability
from ..numerics.integrate.census import Schedule, through_census
from ..numerics.integrate.control import Control
from ..numerics.integrate.dynamics import Dynamics
from ..numerics.integrate.integrator import Integrator
from ..numerics.integrate.model_dynamics import dynamics_of
from ..numerics.integrate.steppers import Stepper
from ..numerics.integrate.summary import Summaries, summarise
from ..numerics.integrate.trajectory import Outcome, summarised_trajectory, trajectory
from ..numerics.orbits.recurrence import Recurrence
from ..numerics.trees import Array, summed
from ..searches import structure
from ..searches.integration import Integration
from ..searches.invasion import invade
from ..searches.one_equilibrium import is_doubtful
from ..searches.regimes import Verdicts, decide_regimes
from ..searches.residuals import LearntResiduals, Residuals
from ..searches.simplices import Simplex
from .protocol import Names, Plan, Simulation, System, system_of

# Fewer members than the first do not fill a vector register's lanes twice. More than the second gain nothing.
_SMALLEST_BLOCK, _LARGEST_BLOCK = 8, 512
# With more states than this, one member fills the registers by itself, and spare members would only take up memory.
_MOST_STATES_SIDE_BY_SIDE = 256
# Members of `attractor` cost much, and unevenly, so its chunks are small enough to share out well.
_ATTRACTOR_CHUNKS = (256, 16_384)


@dataclass(frozen=True)
class StageSystem(System):
    """A kind gives `integrator`, `change`, `growth_law` and `recurrence`, and so gets every verb."""

    equations: Equations
    simplices: tuple[Simplex, ...] = field(default=(), kw_only=True)  # sets of states that are taken for frequencies

    recurrence: ClassVar[Recurrence]

    @classmethod
    def declare(
        cls,
        state: Mapping[str, object],
        params: Mapping[str, object] | None = None,
        derived: Mapping[str, Callable[..., object]] | None = None,
        signed: Iterable[str] = (),
        *,
        citation: str = "",
        meanings: Mapping[str, str] | None = None,
    ) -> Callable[[Callable[..., object]], Model]:
        """The decorator that makes a model of this kind from a function of `(t, y, p)`."""
        return declaration(cls, state, params or {}, derived or {}, signed, citation, meanings or {})

    @property
    def densities(self) -> np.ndarray:
        return ~self.equations.mask(self.equations.definition.signed)

    def observe(self, y: jax.Array, values: Values) -> Parts:
        return self.equations.observe(self.equations.unflatten(y), values)

    # How it advances.

    def rates(self, t: jax.Array | int, y: Parts, values: Values) -> Parts:
        """The field that `integrator` follows: by default, what the model's function returns."""
        return self.equations.rates(t, y, values)

    def _field(self, t: jax.Array | int, y: Parts, values: Values) -> Parts:
        """`rates`. Beside a simplex they are scaled from those on it, so that its total is conserved at any value."""
        if not self.simplices:
            return self.rates(t, y, values)
        by_name = dict(zip(self.states, y))
        totals = {name: summed(by_name[other] for other in simplex) for simplex in self.simplices for name in simplex}
        scales = [jnp.where(totals[name] > 0, totals[name], 1) if name in totals else 1 for name in self.states]
        on_simplices = tuple(x / scale for x, scale in zip(y, scales))
        return tuple(rate * scale for rate, scale in zip(self.rates(t, on_simplices, values), scales))

    def dynamics(self, values: Values) -> Dynamics:
        return dynamics_of(self, type(self)._field, values)

    @abstractmethod
    def integrator(self, dynamics: Dynamics, control: Control, stepper: Stepper) -> Integrator:
        """What moves `dynamics`, which are this system's own and perhaps tangents or integrals besides."""

    def summarise(
        self, stepper: Stepper, control: Control, values: Values, y: jax.Array
    ) -> tuple[jax.Array, Summaries]:
        """A status, and the summaries of all that `flow` reports on the way from `y` to the time `control.end`."""
        return summarise(self, stepper, control, values, y, jnp.asarray(control.end))

    # Its equilibria.

    def initial(self, values: Values) -> jax.Array:
        return self.equations.flatten(self.equations.initial(values))

    @property
    def has_switches(self) -> bool:
        return not self.has_period and switches_of(self.equations).has_jumps

    @property
    def has_doubts(self) -> bool:
        return not self.has_period and self.equations.has_doubts  # within a period, the integrator judges them

    def flat_rates(self, y: jax.Array, values: Values) -> jax.Array:
        """`rates` of a flattened state, for a model that does not depend on time."""
        return self.equations.flatten(self._field(0, self.equations.unflatten(y), values))

    def residual(self, examples: Batch) -> Residual:
        return self.residuals(examples).usual

    def residuals(self, examples: Batch) -> Residuals:
        return LearntResiduals.of(self, examples)

    def mode_count(self) -> int:
        return self.size

    def faces(self, examples: Batch) -> np.ndarray:
        return structure.faces(self, examples)

    def spectrum(self, residual: Residual, y: jax.Array, values: Values, among: Array | None = None) -> Spectrum:
        return jacobian_spectrum(residual, y, values, among)

    def stability(self, residual: Residual, y: jax.Array, values: Values) -> Stability:
        return jacobian_stability(residual, y, values)

    # Its verbs.

    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        integration, times = asked.integration, np.atleast_1d(asked.times)

        def compute(run: Runner, values: Batch) -> tuple[Outcome, Parts]:
            if asked.is_summarised:
                return integration.follow(run, summarised_trajectory, (), values, asked.transient, items=times)
            return integration.follow(run, trajectory, (), values, items=times)

        return Plan(compute, integration.options)

    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        stops = np.arange(schedule.times.shape[1])
        outcome, rows = how.follow(run, through_census, (wrt, names), values, schedule, items=stops)
        return outcome.status, rows

    def long_run(self, integration: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        return Plan(partial(decide_regimes, self.residuals(examples), integration), chunk_range=_ATTRACTOR_CHUNKS)

    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[steady.Equilibrium]:
        named = self.equations.named
        rare = ~self.present(invader, "invader")
        if not rare.any():
            raise ValueError(f"Name the invader's states, as in invader=({list(self.states)[-1]!r},).")
        residents = self.present(absent) & ~rare
        filled = structure.inflows(self, examples, residents)
        if filled.any(1).all():
            refilled = named(np.asarray(filled.any(0)))
            raise ValueError(
                f"The other states give rise to {', '.join(refilled)}, which so cannot be rare. "
                "List every stage of the invader in invader=."
            )
        return Plan(
            partial(self.residuals(examples).usual_first, partial(invade, residents, rare), is_doubtful),
            options=dict(invader=named(rare), absent=named(~residents & ~rare)),
            variables=dict(residents_stable=FLAG),
        )

    def block(self, numbers: int) -> int:
        power_of_two = 2 ** np.floor(np.log2(numbers / self.size))
        smallest = _SMALLEST_BLOCK if self.size <= _MOST_STATES_SIDE_BY_SIDE else 1
        return int(np.clip(power_of_two, smallest, _LARGEST_BLOCK))


def stage_system_of(model: Model, verb: str) -> StageSystem:
    """The model's system, for a verb that carries tangents along a trajectory."""
    system = system_of(model, verb)
    assert isinstance(system, StageSystem), f"the kind {system.kind!r} lists {verb}, so it must be a StageSystem"
    return system
