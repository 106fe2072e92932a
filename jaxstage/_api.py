"""Every public name that needs JAX."""

from . import catalog as catalog
from . import pure as pure
from .analysis.attractor import attractor as attractor
from .analysis.continuation import continuation as continuation
from .analysis.equilibria import equilibria as equilibria
from .analysis.equilibrium import equilibrium as equilibrium
from .analysis.invasion import invasion as invasion
from .analysis.sensitivity import sensitivity as sensitivity
from .analysis.simulate import simulate as simulate
from .errors import JaxstageWarning as JaxstageWarning
from .labelling import labels as labels
from .model import discrete as discrete
from .model import ode as ode
from .space import grid as grid
from .space import sample as sample
from .space import table as table
