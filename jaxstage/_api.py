"""Every public name that needs JAX."""

from . import catalog, pure
from .analysis.attractor import attractor
from .analysis.continuation import continuation
from .analysis.equilibria import equilibria
from .analysis.equilibrium import equilibrium
from .analysis.invasion import invasion
from .analysis.sensitivity import sensitivity
from .analysis.simulate import simulate
from .errors import JaxstageWarning
from .fitting import fit, fit_equilibrium
from .labelling import labels
from .model import age_structured, discrete, ode
from .space import grid, sample, table

__all__ = [
    "JaxstageWarning",
    "age_structured",
    "attractor",
    "catalog",
    "continuation",
    "discrete",
    "equilibria",
    "equilibrium",
    "fit",
    "fit_equilibrium",
    "grid",
    "invasion",
    "labels",
    "ode",
    "pure",
    "sample",
    "sensitivity",
    "simulate",
    "table",
]
