"""What a model is: its names, its values and its traced functions."""

from .base import Model
from .equations import Equations
from .vitals import Vitals

__all__ = ["Equations", "Model", "Vitals"]
