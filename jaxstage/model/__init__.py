"""What a model is: its names, its values and its traced equations."""

from .base import Model
from .stages import Equations, discrete, ode

__all__ = ["Equations", "Model", "discrete", "ode"]
