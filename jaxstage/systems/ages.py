"""Age-structured models: the McKendrick equation, with rates that depend on weighted sizes."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from .. import errors
from ..engine import Batch, Kernel, Runner, Variable
from ..keywords import explaining_keywords
from ..model.base import Definition, Model, build
from ..model.checks import checked_function, checked_names
from ..model.equations import Parts, Values
from ..model.vitals import Vitals
from ..numerics.ages import balance
from ..numerics.equilibria.residual import Residual
from ..numerics.equilibria.spectrum import Spectrum
from ..numerics.equilibria.stability import Stability
from ..numerics.equilibria.steady import Equilibrium
from ..numerics.integrate.census import Schedule
from ..numerics.integrate.trajectory import Outcome
from ..numerics.trees import Array
from ..searches import age_regimes
from ..searches.age_census import through_census
from ..searches.age_refinement import Refinement
from ..searches.integration import Integration
from ..searches.regimes import Verdicts
from .growth import Exponents
from .protocol import EQUILIBRIUM_VERBS, Names, Plan, Simulation, System

# Births and sizes at which the search for an equilibrium starts: a small population, which crowding has not yet hurt.
_FIRST_GUESS = 1e-2
# A member holds a whole life table, so only a few fit in the cache.
_BLOCK = 16
# A simulated member takes milliseconds or more, so chunks are small.
_SIMULATION_CHUNKS, _ATTRACTOR_CHUNKS = (1, 64), (1, 16)


@dataclass(frozen=True)
class AgeStructured(System):
    """An equilibrium's unknowns are births and the sizes. Sizes follow from births, and may be zero."""

    equations: Vitals

    kind = "age_structured"
    verbs = EQUILIBRIUM_VERBS | {"simulate", "attractor", "fit"}
    remedies: ClassVar[Mapping[str, str]] = {
        "sensitivity with t": "An age-structured model has sensitivities at its equilibrium only. Leave t out.",
        "pure.simulate": "Use js.simulate for an age-structured model.",
    }
    growth_law = Exponents()
    measures = ("growth", "frequency", "real_root")
    has_grid = True
    root_attempts = 6  # each costs many life tables, and there are few unknowns

    @property
    def densities(self) -> np.ndarray:
        """Only births, which stand for the whole population."""
        return np.arange(self.size) == 0

    def observe(self, y: jax.Array, values: Values) -> Parts:
        return balance.observe(self.equations, y, values)

    def sampled_at(self, ages: tuple[float, ...], name: str) -> System:
        return AgeStructured(self.equations.sampled_at(ages))

    def initial(self, values: Values) -> jax.Array:
        return jnp.full(self.size, _FIRST_GUESS)

    def change(self, y: jax.Array, values: Values) -> jax.Array:
        return balance.change(self.equations, y, values)

    def validity(self, y: jax.Array, values: Values) -> jax.Array:
        return balance.validity(self.equations, y, values)

    def residual(self, examples: Batch) -> Residual:
        return Residual(self)

    def faces(self, examples: Batch) -> np.ndarray:
        return np.array([~self.densities, np.ones(self.size, bool)])

    def spectrum(self, residual: Residual, y: jax.Array, values: Values, among: Array | None = None) -> Spectrum:
        """The characteristic roots belong to whichever block holds the births."""
        roots = balance.leading_roots(self.equations, y, values, among is None or among[0])
        return Spectrum(roots, roots.real, self.growth_law)

    def stability(self, residual: Residual, y: jax.Array, values: Values) -> Stability:
        return balance.stability(self.equations, y, values)

    def simulation(self, asked: Simulation) -> Plan[tuple[Outcome, Parts]]:
        control, given = asked.integration.control, asked.integration.options
        refinement = Refinement(
            self.equations,
            times=np.atleast_1d(asked.times) - control.start,
            transient=asked.transient - control.start,
            is_summarised=asked.is_summarised,
            resolution=asked.resolution,
            control=control,
        )
        options = dict(t0=given["t0"], resolution=asked.resolution, rtol=given["rtol"], atol=given["atol"])
        return Plan(refinement.compute, options, chunk_range=_SIMULATION_CHUNKS)

    def census(
        self, how: Integration, run: Runner, values: Batch, schedule: Schedule, wrt: Names, names: Names
    ) -> tuple[np.ndarray, np.ndarray]:
        return through_census(self.equations, how, run, values, schedule, wrt, names)

    def long_run(self, integration: Integration, resolution: int, examples: Batch) -> Plan[Verdicts]:
        compute = partial(age_regimes.decide, self, resolution, integration.control)
        return Plan(compute, chunk_range=_ATTRACTOR_CHUNKS)

    def invasion(self, invader: Iterable[str], absent: Iterable[str], examples: Batch) -> Plan[Equilibrium]:
        if invader or absent:
            raise ValueError("An age-structured population invades an empty habitat. Leave out invader and absent.")
        kernel = Kernel(balance.invasion, (self.equations,), _BLOCK)
        return Plan(lambda run, values: run(kernel, values), variables=dict(R0=Variable({})))

    def block(self, numbers: int) -> int:
        return _BLOCK


def _no_pulses(y: Any, p: Any) -> list[Any]:
    return []


@explaining_keywords
def age_structured(
    params: Mapping[str, Any] | None = None,
    *,
    ages: Callable[[Any], Any],
    sizes: Mapping[str, Callable[[Any, Any], Any]],
    mortality: Callable[[Any, Any, Any], Any],
    fertility: Callable[[Any, Any, Any], Any] = lambda a, y, p: 0.0,
    birth_pulses: Callable[[Any, Any], Any] | None = None,
    death_pulses: Callable[[Any, Any], Any] | None = None,
    initial: Callable[[Any, Any], Any] | None = None,
    derived: Mapping[str, Callable[[Any, Any], Any]] | None = None,
    panels: int = 12,
    name: str = "age_structured",
    description: str = "",
    citation: str = "",
    meanings: Mapping[str, str] | None = None,
) -> Model:
    """Declare a population with continuous age, whose rates depend on age and on weighted totals of it, the `sizes`.

    In each function `a` is the age, `y` holds the sizes and `p` the parameters.

    Args:
        params: Each parameter's name and default.
        ages: A function of `p` that lists 0, every age at which a rate or a weight jumps or bends, and the last age,
            which may be infinite.
        sizes: Functions of `(a, p)` by name. Each is the weight of an age in that size.
        mortality: The death rate, as a function of `(a, y, p)`.
        fertility: The birth rate, as a function of `(a, y, p)`.
        birth_pulses: A function of `(y, p)` that returns `[(age, offspring), ...]`.
        death_pulses: A function of `(y, p)` that returns `[(age, hazard), ...]`. Survival falls by exp(−hazard).
        initial: The density at which a simulation starts, as a function of `(a, p)`. By default, a tenth of survival
            without crowding.
        derived: Functions of `(y, p)` by name, which are reported beside the sizes and may read `y.births`.
        panels: How finely the quadrature divides the ages. Raise it if the status is `inaccurate`.
        name: What results call the model.
        description: What it is, as `jaxstage models` prints it.
        citation: Where it was published.
        meanings: What each name stands for.

    Returns:
        The model. Its results hold `births`, the sizes and the derived quantities.

    Example:
        Crowding raises mortality until it matches fertility.

        >>> crowded = js.age_structured(
        ...     params=dict(b=3.0),
        ...     ages=lambda p: (0.0, np.inf),
        ...     sizes=dict(N=lambda a, p: 1.0),
        ...     mortality=lambda a, y, p: 1 + y.N,
        ...     fertility=lambda a, y, p: p.b,
        ... )
        >>> steady = js.equilibrium(crowded, ages=[0, 1, 2])
        >>> print(steady.N.values.round(6), steady.density.values.round(3))
        2.0 [6.    0.299 0.015]
    """
    checked_names(results=dict(births=None), params=params or {}, sizes=sizes, derived=derived or {})
    if not sizes:
        raise ValueError("An age-structured model needs at least one size, as in sizes=dict(N=lambda a, p: 1.0).")
    functions = dict(
        ages=checked_function("ages", ages, "p"),
        sizes={k: checked_function(f"The weight {k}", f, "a, p") for k, f in sizes.items()},
        mortality=checked_function("mortality", mortality, "a, y, p"),
        fertility=checked_function("fertility", fertility, "a, y, p"),
        birth_pulses=checked_function("birth_pulses", birth_pulses or _no_pulses, "y, p"),
        death_pulses=checked_function("death_pulses", death_pulses or _no_pulses, "y, p"),
        initial=initial and checked_function("initial", initial, "a, p"),
        derived={k: checked_function(f"The derived quantity {k}", f, "y, p") for k, f in (derived or {}).items()},
        panels=errors.whole("panels", panels, 4),
    )
    values = {key: errors.floats(key, value) for key, value in (params or {}).items()}
    definition = Definition(AgeStructured, Vitals, functions, {}, {key: x.shape for key, x in values.items()})
    return build(name, definition, values, description=description, citation=citation, meanings=meanings or {})
