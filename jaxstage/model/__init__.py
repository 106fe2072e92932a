"""What a model is: its names, its values and its traced equations."""

from .base import Model
from .equations import Equations, discrete, ode
from .vitals import Vitals, age_structured

__all__ = ["Equations", "Model", "Vitals", "age_structured", "discrete", "ode"]
