"""Runs the kernels that follow a batch of members through time, each with the stepper that it needs."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np

from ..engine import Batch, Kernel, Runner, take
from ..engine.neighbours import neighbourly_order
from ..numerics.dynamical import Dynamical
from ..numerics.equilibria.residual import Residual
from ..numerics.integrate.control import Control
from ..numerics.integrate.handover import hand_over, pausable, resumed, spliced
from ..numerics.streams import Stream
from ..numerics.trajectories.trajectory import Outcome
from . import blocks
from .groups import alike, in_groups, only_where
from .solvers import Solver

# What is integrated: the first static argument of such a kernel. The first of its other arguments is a `Control`.
Subject = Dynamical | Residual[Dynamical]


@dataclass(frozen=True)
class Integration:
    """How members are to be integrated."""

    control: Control
    solver: Solver
    options: Mapping[str, object] = field(default_factory=dict)  # the same, as a result records them

    def run(
        self,
        run: Runner,
        function: Callable[..., object],
        static: tuple[Any, ...],
        control: Control,
        *others: object,
        items: np.ndarray | None = None,
        is_stiff: np.ndarray | None = None,
    ) -> tuple[Any, np.ndarray]:
        """The results of `function(*static, control, *others)`, and the mask of those from the implicit stepper.

        The results begin with a status. `is_stiff` marks the members that have been handed over before.
        """

        def attempt(subject: Subject, batch: tuple[Any, ...]) -> Any:
            sizes = blocks.EXPLICIT_ORBIT, blocks.IMPLICIT_ORBIT
            return run(kernel_of(function, (subject, *static[1:]), sizes), *batch, items=items)

        def of_alike(is_known: np.ndarray, batch: tuple[Any, ...]) -> tuple[Any, np.ndarray]:
            return self._handed_over(static[0], attempt, None, batch, bool(is_known.all()))

        groups = [(np.zeros(1, bool), np.zeros(0))] if is_stiff is None else alike(is_stiff[:, None])
        results, was_stiff = in_groups(groups, of_alike, (control, *others))
        return results, np.broadcast_to(was_stiff, len(jax.tree.leaves(results)[0]))

    def follow(
        self,
        run: Runner,
        stream: Callable[..., Stream],
        static: tuple[Any, ...],
        values: Batch,
        *others: object,
        items: np.ndarray,
    ) -> tuple[Outcome, Any]:
        """The outcome and the rows of `stream(*static, control, values, *others)`. A stiff member is resumed."""

        def attempt(subject: Subject, batch: tuple[Any, ...], wrapper: Callable[..., Stream] = pausable) -> Any:
            kernel = kernel_of(stream, (subject, *static[1:]), (blocks.EXPLICIT_TRAJECTORY, blocks.IMPLICIT_TRAJECTORY))
            return run(replace(kernel, function=wrapper, static=(stream, *kernel.static)), *batch, items=items)

        def resume(subject: Subject, batch: tuple[Any, ...], so_far: Any) -> Any:
            (_, bookmark), rows = so_far
            ending, later_rows = attempt(subject, (*batch, bookmark), resumed)
            return ending, spliced(bookmark, rows, later_rows)

        order = neighbourly_order(values) if static[0].solver else None
        batch = self.control, values, *others
        ((outcome, _), rows), _ = self._handed_over(
            static[0], attempt, resume, batch if order is None else take(batch, order)
        )
        return (outcome, rows) if order is None else take((outcome, rows), _inverse(order))

    def _handed_over(
        self,
        subject: Subject,
        attempt: Callable[[Subject, tuple[Any, ...]], Any],
        resume: Callable[[Subject, tuple[Any, ...], Any], Any] | None,
        batch: tuple[Any, ...],
        is_stiff: bool = False,
    ) -> tuple[Any, np.ndarray]:
        """A subject that has the implicit stepper already keeps it, as the map over a stiff period does."""
        first, second = self.solver.stepper, self.solver.if_stiff
        if second is None:
            return attempt(subject.with_solver(first), batch), np.zeros(1, bool)
        if is_stiff or subject.solver is second:
            return attempt(subject.with_solver(second), batch), np.ones(1, bool)

        def explicit(batch: tuple[Any, ...]) -> Any:
            return attempt(subject.with_solver(first), (batch[0]._replace(stops_if_stiff=True), *batch[1:]))

        def implicit(batch: tuple[Any, ...], so_far: Any) -> Any:
            return (
                resume(subject.with_solver(second), batch, so_far)
                if resume
                else attempt(subject.with_solver(second), batch)
            )

        return hand_over(explicit, implicit, batch, only_where, starts_afresh=resume is None)


def kernel_of(function: Callable[..., object], static: tuple[Hashable, ...], numbers: tuple[int, int]) -> Kernel:
    """`numbers` size its xla blocks, with an explicit stepper and with an implicit one."""
    subject: Any = static[0]
    system, stepper = subject.system if isinstance(subject, Residual) else subject, subject.solver
    if stepper is None:  # a map is iterated as it is written
        return Kernel(function, static, blocks.of(system, numbers[0]))
    xla_only = f"{stepper.name} runs on xla" if stepper.xla_only else ""
    # Beside a step's error, the ulp that a reciprocal costs is nothing.
    return Kernel(function, static, blocks.of(system, numbers[stepper.implicit]), xla_only, True, stepper.name)


def _inverse(order: np.ndarray) -> np.ndarray:
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    return places
