"""What a kind of model must say of itself, for the verbs to work on it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, Generic, NamedTuple, TypeVar

import jax
import numpy as np

from ..engine.job import DEFAULT_CHUNK_RANGE, Batch, Variable
from ..model.base import Mathematics, Model, mathematics
from ..model.drivers import check_repeats
from ..model.entries import chosen_entries
from ..model.equations import Parts, Values
from ..model.tracing import Shapes
from ..searches.residuals import Residuals
from ..status import OK
from .growth import GrowthLaw

if TYPE_CHECKING:
    from ..engine import Runner
    from ..numerics.equilibria.residual import Residual
    from ..numerics.equilibria.spectrum import Spectrum
    from ..numerics.equilibria.stability import Stability
    from ..numerics.equilibria.steady import Equilibrium
    from ..numerics.integrate.census import Schedule
    from ..numerics.integrate.trajectory import Outcome
    from ..numerics.trees import Array, Number
    from ..searches.integration import Integration
    from ..searches.regimes import Verdicts

Result = TypeVar("Result")
Names = tuple[str, ...]

EQUILIBRIUM_VERBS = frozenset(
    ("equilibrium", "equilibria", "sensitivity", "invasion", "continuation", "fit_equilibrium", "pure.equilibrium")
)
TRAJECTORY_VERBS = frozenset(("simulate", "sensitivity with t", "fit", "pure.simulate"))
ALL_VERBS = EQUILIBRIUM_VERBS | TRAJECTORY_VERBS | {"attractor"}
# The most states whose Jacobian is held as a dense matrix. One equilibrium then takes minutes and some
# gigabytes, which grow as the cube and the square of the number.
LARGEST_JACOBIAN = 2000


@dataclass(frozen=True)
class Plan(Generic[Result]):
    """How one kind of model answers one call of a verb."""

    compute: Callable[[Runner, Batch], Result]  # for a batch of members
    options: Mapping[str, object] = field(default_factory=dict)  # those that decide its results, as JSON holds them
    variables: Mapping[str, Variable] = field(default_factory=dict)  # of the result, besides the verb's usual ones
    chunk_range: tuple[int, int] = DEFAULT_CHUNK_RANGE


class Simulation(NamedTuple):
    """What `simulate` asks."""

    integration: Integration
    times: np.ndarray
    transient: float
    is_summarised: bool
    resolution: int  # the steps in a lifetime, for a kind that has ages


@dataclass(frozen=True)
class System(ABC):
    """A model's traced functions, with the mathematics of their kind. Equal systems share compiled code.

    Here a state `y` is one flat vector, and `values` maps the model's names to one member's arrays.
    """

    equations: Mathematics

    kind: ClassVar[str]  # as `model.kind` and a result's attributes give it
    verbs: ClassVar[frozenset[str]] = ALL_VERBS
    remedies: ClassVar[Mapping[str, str]] = {}  # what to do in place of a verb that is not among them
    growth_law: ClassVar[GrowthLaw]
    measures: ClassVar[tuple[str, ...]] = ("growth", "frequency")  # of stability
    whole_steps: ClassVar[bool] = False  # whether time moves in whole steps
    uses_stepper: ClassVar[bool] = False  # whether `solver=` has any bearing
    has_grid: ClassVar[bool] = False  # whether `resolution=` has
    follows_events: ClassVar[bool] = False  # whether its integrator carries out the model's events
    has_period: ClassVar[bool] = False  # whether its step is one period of `flow`, so that cycles are multiples of that
    # The attempts at a root before it is given up: eight for each strategy, by when starts are scattered very widely.
    root_attempts: ClassVar[int] = 32

    @property
    def flow(self) -> System:
        """The model in its own time. It is another system only for a model with a period."""
        return self

    def time_unit(self, values: Batch) -> np.ndarray | float:
        """For each member, how long a unit of this system's time is in that of `flow`."""
        return 1.0

    def suited_to(self, examples: Callable[[], Batch]) -> System:
        """The same, with whatever it must learn from the values of some members before anything else is asked."""
        return self

    # What it holds.

    @property
    def states(self) -> Shapes:
        return self.equations.states

    @property
    def reported(self) -> Shapes:
        """What a result holds of the model's own: its states, and then its derived quantities."""
        return self.equations.reported

    @property
    def extremes(self) -> tuple[str, ...]:
        """Those of `reported` that may have only one-sided derivatives, which is no failure."""
        return ()

    @property
    def size(self) -> int:
        return self.equations.size

    def check_jacobian_fits(self, user: str, remedy: str) -> None:
        """Refuse a model that is too large for `user`, a verb or a solver that factorises its Jacobian."""
        if self.size > LARGEST_JACOBIAN:
            raise ValueError(
                f"{user} works with a dense Jacobian, and so takes at most {LARGEST_JACOBIAN:,} states, "
                f"but this model has {self.size:,}. {remedy}"
            )

    @property
    @abstractmethod
    def densities(self) -> np.ndarray:
        """The mask of the entries that are never negative, and that may be absent."""

    def present(self, absent: Iterable[str], what: str = "absent state") -> np.ndarray:
        """The mask of the entries that are not named, by their state or as "N[0]"."""
        return ~self.equations.mask(map(str, chosen_entries(what, absent, self.states)))

    @abstractmethod
    def observe(self, y: jax.Array, values: Values) -> Parts:
        """Everything in `reported`."""

    def by_name(self, y: jax.Array, values: Values) -> dict[str, jax.Array]:
        return dict(zip(self.reported, self.observe(y, values)))

    def sampled_at(self, ages: tuple[float, ...], name: str) -> System:
        """The same, reporting its `density` at those ages too. `name` is the model's."""
        raise ValueError(f"ages applies to age-structured models. Leave it out for {name}.")

    # What its equilibrium satisfies.

    @abstractmethod
    def initial(self, values: Values) -> jax.Array:
        """Where the search for an equilibrium starts."""

    @abstractmethod
    def change(self, y: jax.Array, values: Values) -> jax.Array:
        """Zero at an equilibrium. Elsewhere it points roughly the way that the state moves."""

    def change_on_face(self, y: jax.Array, values: Values, present: Array) -> jax.Array:
        """`change`, for a caller that has no use for its derivatives by the entries that are not `present`."""
        return self.change(y, values)

    def conserving_change(self, y: jax.Array, values: Values) -> jax.Array:
        """`change`, or something cheaper that leaves the same linear totals as they are."""
        return self.change(y, values)

    @property
    def noise(self) -> float | None:
        """The error in `change` as a share of the state, or None if it is only the rounding of the model's terms."""
        return None

    @property
    def has_switches(self) -> bool:
        """Whether `change` may jump as the state moves."""
        return False

    @property
    def has_doubts(self) -> bool:
        """Whether cancellation may spoil `change` or `observe`, in a way that could not be mended."""
        return False

    def validity(self, y: jax.Array, values: Values) -> Number:
        """A status, for kinds of model whose values may make no sense."""
        return OK

    @abstractmethod
    def residual(self, examples: Batch) -> Residual:
        """The equations of an equilibrium, with any structure learnt from the values of some members."""

    def residuals(self, examples: Batch) -> Residuals:
        """The same for each member by itself, in a kind whose members may differ in their structure."""
        return Residuals(self.residual(examples))

    @abstractmethod
    def faces(self, examples: Batch) -> np.ndarray:
        """Each set of entries that may be present alone at an equilibrium, as a row of a mask, the smallest first."""

    # How a linearisation turns into growth rates.

    def growth_law_at(self, values: Values) -> GrowthLaw:
        """For one member, in the model's own unit of time."""
        return self.growth_law

    @abstractmethod
    def spectrum(self, residual: Residual, y: jax.Array, values: Values, among: Array | None = None) -> Spectrum:
        """The eigenvalues at an equilibrium, or only those that belong to the entries `among`."""

    @abstractmethod
    def stability(self, residual: Residual, y: jax.Array, values: Values) -> Stability:
        """The `measures` at an equilibrium."""

    def mode_count(self) -> int:
        """The number of eigenvalues in the whole spectrum."""
        raise ValueError(
            f"A model of the kind {self.kind!r} has infinitely many eigenvalues. Leave out eigenvalues=True: "
            f"{', '.join(self.measures)} describe the leading ones."
        )

    # How it advances, and the verbs whose work differs from kind to kind.

    @abstractmethod
    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        """For `simulate`: how each member ended, and what it reports at each time."""

    @abstractmethod
    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        """For `fit`: each member's status, and by member, time and name, a value followed by its derivatives."""

    @abstractmethod
    def long_run(self, integration: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        """For `attractor`."""

    @abstractmethod
    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        """For `invasion`: the residents' equilibrium, with the invader's `growth` among its measures."""

    @abstractmethod
    def block(self, numbers: int) -> int:
        """The members of an xla block whose states are to hold about so many numbers, so that it stays in cache."""


def system_of(model: Model, verb: str) -> System:
    """The model's system, if the verb applies to it."""
    equations = mathematics(model)
    system: System = equations.definition.system(equations)
    if verb in ALL_VERBS - system.verbs:
        remedy = system.remedies.get(verb, f"These do: {', '.join(sorted(system.verbs))}.")
        raise ValueError(f"{verb} does not apply to {model.name}, a model of the kind {system.kind!r}. {remedy}")
    if equations.events and not system.follows_events:
        raise ValueError(f"{model.name} has events, which a model of the kind {system.kind!r} cannot follow.")
    for name in equations.definition.drivers if system.has_grid and verb != "simulate" else ():
        raise ValueError(
            f"{name} follows a driver, and then only simulate applies to an age-structured model. Give it summary= and "
            f"transient= for the long run, or hold {name} constant with model.replace({name}=...)."
        )
    if verb not in ALL_VERBS - TRAJECTORY_VERBS:
        return system
    check_repeats(equations.definition.drivers, model.period, system.whole_steps, verb)
    system.check_jacobian_fits(verb, "Use fewer classes, or simulate to a late time.")
    if model.period is not None:
        from .periodic import over_periods  # which is built on the kinds that are built on this module

        return over_periods(system, verb)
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
    return system
