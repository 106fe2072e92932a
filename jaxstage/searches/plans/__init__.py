"""How each kind of model answers the verbs whose work on a batch differs from kind to kind."""

from .offer import Plan, Plans, Simulation

__all__ = ["Plan", "Plans", "Simulation"]
