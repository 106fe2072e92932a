"""What a model is: its names, its values and its traced equations."""

from .ages import Vitals, age_structured
from .base import Model
from .stages import Equations, discrete, ode

__all__ = ["Equations", "Model", "Vitals", "age_structured", "discrete", "ode"]
