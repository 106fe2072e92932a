"""What `solver=` may be, and the steppers that it stands for."""

import sys
from collections.abc import Hashable
from typing import NamedTuple

from .. import errors
from ..numerics.integrate.steppers import Stepper
from ..numerics.integrate.steppers.dopri8 import DOPRI8
from ..numerics.integrate.steppers.rodas5p import RODAS5P

NAMES = ("auto", "explicit", "implicit")


class Solver(NamedTuple):
    label: str  # as a result's options record it
    stepper: Stepper
    if_stiff: Stepper | None = None  # takes over a member that proves stiff


AUTO = Solver("auto", DOPRI8, RODAS5P)


def ode_solver(solver: object) -> Solver:
    """Check a user's choice."""
    if not isinstance(solver, str):
        stepper = _as_stepper(solver)
        return Solver(stepper.name, stepper)
    errors.one_of("solver", solver, NAMES)
    return AUTO if solver == "auto" else Solver(solver, DOPRI8 if solver == "explicit" else RODAS5P)


def no_solver(solver: object) -> Solver:
    """A model that uses no stepper takes any of the names, and ignores it."""
    chosen = ode_solver(solver)
    if not isinstance(solver, str):
        raise ValueError(f"{chosen.label} solves ODEs, and this model is not one. Leave solver out.")
    return Solver(solver, DOPRI8)


def _as_stepper(solver: object) -> Stepper:
    if isinstance(solver, type):
        raise TypeError(f"solver is the class {solver.__name__}. Call it, as in solver=diffrax.Tsit5().")
    diffrax = sys.modules.get("diffrax")  # whoever has one of its solvers has imported it
    if diffrax is not None and isinstance(solver, diffrax.AbstractSolver):
        from ..numerics.integrate.steppers.diffrax_solvers import DiffraxStepper

        return DiffraxStepper(solver)
    if not isinstance(solver, Stepper):
        raise ValueError(f"{errors.unknown('solver', solver, NAMES)} It may also be a solver such as diffrax.Tsit5().")
    if not isinstance(solver, Hashable):
        raise TypeError(f"The stepper {solver.name} cannot be hashed. Make its class a @dataclass(frozen=True).")
    return solver
