"""Fits models to censuses and to target equilibria."""

from .result import Fit
from .series import fit
from .targets import fit_equilibrium

__all__ = ["Fit", "fit", "fit_equilibrium"]
