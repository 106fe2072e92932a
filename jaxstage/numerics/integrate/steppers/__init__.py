"""Methods that take one step of an ODE, behind one protocol."""

from .protocol import Evaluation, Step, Stepper, StepRequest

__all__ = ["Evaluation", "Step", "StepRequest", "Stepper"]
