"""Any adaptive solver of diffrax's, as a stepper. Importing diffrax takes a second, so import this only when needed."""

from dataclasses import dataclass
from typing import get_origin

import diffrax
import equinox
import jax
import jax.numpy as jnp
import lineax
from jax.flatten_util import ravel_pytree

from ...arrays import Number, Vector
from .protocol import Step, Stepper, StepRequest

# In units of the allowed error. A smaller correction counts as none, or rounding noise would look like divergence.
_NEGLIGIBLE_CORRECTION = 1e-3
# Newton's corrections are judged in absolute terms, as the state is already scaled. This rtol is only not zero.
_NO_RTOL = 1e-3 * 2.0**-52


def _correction_size(correction: Vector) -> jax.Array:
    size = jnp.max(jnp.abs(correction))
    return jnp.where(size < _NEGLIGIBLE_CORRECTION, 0.0, size)


def _with_our_root_finder(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    """Simplified Newton, which stops once its corrections are well under the allowed error."""
    if isinstance(solver, diffrax.HalfSolver):
        return diffrax.HalfSolver(_with_our_root_finder(solver.solver))
    finder = diffrax.VeryChord(rtol=_NO_RTOL, atol=1.0, norm=_correction_size, linear_solver=lineax.LU())
    return equinox.tree_at(lambda s: s.root_finder, solver, finder)


def _innermost(solver: diffrax.AbstractSolver) -> diffrax.AbstractSolver:
    return _innermost(solver.solver) if isinstance(solver, diffrax.HalfSolver) else solver


def _name(solver: diffrax.AbstractSolver) -> str:
    inner = f"({_name(solver.solver)})" if isinstance(solver, diffrax.HalfSolver) else ""
    return type(solver).__name__ + inner


@dataclass(frozen=True)
class DiffraxStepper(Stepper):
    """diffrax takes the step, from a fresh start each time, and the flow controls the error."""

    solver: diffrax.AbstractSolver
    xla_only = True

    def __post_init__(self) -> None:
        if not isinstance(self.solver, diffrax.AbstractAdaptiveSolver):
            raise ValueError(
                f"{self.name} has no error estimate, so its steps cannot be controlled. Use an adaptive solver, "
                f"such as diffrax.Tsit5(), or wrap it as diffrax.HalfSolver({self.name}())."
            )
        if isinstance(_innermost(self.solver), diffrax.AbstractSRK | diffrax.AbstractFosterLangevinSRK) or isinstance(
            self.solver.term_structure, tuple
        ):
            raise ValueError(
                f"{self.name} is for equations with noise or with two separate parts. "
                "Use a solver of plain ODEs, such as diffrax.Tsit5() or diffrax.Kvaerno5()."
            )

    @property
    def name(self) -> str:
        return f"diffrax.{_name(self.solver)}"

    @property
    def order(self) -> int:
        return int(self.solver.error_order(self._terms(diffrax.ODETerm(lambda *_: 0.0))) or 1)

    @property
    def implicit(self) -> bool:
        return isinstance(self.solver, diffrax.AbstractImplicitSolver)

    @property
    def iterates(self) -> bool:
        return self.implicit

    def _terms(self, whole: diffrax.ODETerm) -> diffrax.AbstractTerm:
        """An implicit–explicit solver takes two terms. The whole model is its implicit one."""
        if get_origin(self.solver.term_structure) is not diffrax.MultiTerm:
            return whole
        return diffrax.MultiTerm(diffrax.ODETerm(lambda s, x, _: jnp.zeros_like(x)), whole)

    def step(self, request: StepRequest) -> Step:
        t, h = request.t, request.h
        y, unflatten = ravel_pytree(request.y)
        solver, unit = self.solver, jnp.ones_like(y)
        if self.implicit:
            # In units of the allowed errors, so that a large density leaves no rounding error in a tiny one.
            solver = _with_our_root_finder(solver)
            unit = jax.lax.stop_gradient(ravel_pytree(request.tolerances)[0])

        def scaled_field(s: Number, x: jax.Array, _: None) -> Vector:
            """Over the unit interval, so that a short step at a late time loses no digits."""
            slope = request.field(t + s * h, unflatten(x * unit))
            return h * (ravel_pytree(slope)[0] / unit)

        problem = self._terms(diffrax.ODETerm(scaled_field)), jnp.zeros(()), jnp.ones(()), y / unit, None
        new, error, _, _, outcome = solver.step(*problem, solver.init(*problem), made_jump=False)
        assert error is not None, "an adaptive solver estimates its error"
        error = jnp.where(outcome == diffrax.RESULTS.successful, error, jnp.inf)
        return Step(unflatten(new * unit), unflatten(error * unit))
