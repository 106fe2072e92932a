"""The protocol of a kind's plans."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ...engine import Batch, Runner, Variable
from ...engine.job import DEFAULT_CHUNK_RANGE
from ...model.tracing import Parts
from ...numerics.equilibria.residual import Residual, Steady
from ...numerics.equilibria.steady import Equilibrium
from ...numerics.trajectories.predictions import Schedule
from ...numerics.trajectories.trajectory import Outcome
from ..integration import Integration
from ..regimes import Verdicts
from ..residuals import Residuals
from ..solvers import Solver, no_solver

Result = TypeVar("Result")
Names = tuple[str, ...]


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
class Plans(ABC):
    """For one model. `examples` are the values of a few members, which bear on no member's answer."""

    system: Steady

    def solver(self, choice: object) -> Solver:
        """What a user's `solver=` stands for."""
        return no_solver(choice)

    def residuals(self, examples: Batch, how: Integration | None = None) -> Residuals:
        """Each member's equations of an equilibrium. `how` is for a system that must integrate to evaluate them."""
        return Residuals(Residual(self.system))

    def sampled_at(self, ages: tuple[float, ...], name: str) -> "Plans":
        """The same, reporting the `density` at those ages too. `name` is the model's."""
        raise ValueError(f"ages applies to age-structured models. Leave it out for {name}.")

    def refined(self, how: Integration) -> Integration | None:
        """On a grid twice as fine, or None if there is no grid."""
        return None

    @abstractmethod
    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        """For `simulate`: how each member ended, and what it reports at each time."""

    @abstractmethod
    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        """For `fit`: each member's status, and by member, time and name, a value followed by its derivatives."""

    @abstractmethod
    def long_run(self, how: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        """For `attractor`."""

    @abstractmethod
    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        """For `invasion`: the residents' equilibrium, with the invader's `growth` among its measures."""
