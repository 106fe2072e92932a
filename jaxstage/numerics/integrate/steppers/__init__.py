"""Methods that take one step of an ODE, behind one protocol."""

from .protocol import Step, Stepper, StepRequest

__all__ = ["Step", "StepRequest", "Stepper"]
