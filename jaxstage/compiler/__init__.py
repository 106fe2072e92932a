"""Compiles a one-member jaxpr to SIMD machine code, one member a lane; `gpu` makes PTX of it."""

from . import gamma_derivatives
from .graph import Unsupported
from .program import Program
from .traces import trace

__all__ = ["Program", "Unsupported", "trace"]

gamma_derivatives.register()
