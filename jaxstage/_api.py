"""Every public name that needs JAX."""

from . import catalog, pure
from .errors import JaxstageWarning
from .fitting import fit, fit_equilibrium
from .results.labels import labels
from .space import grid, sample, table
from .systems.ages import age_structured
from .systems.map import discrete
from .systems.ode import ode
from .verbs.attractor import attractor
from .verbs.continuation import continuation
from .verbs.equilibria import equilibria
from .verbs.equilibrium import equilibrium
from .verbs.invasion import invasion
from .verbs.sensitivity import sensitivity
from .verbs.simulate import simulate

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
