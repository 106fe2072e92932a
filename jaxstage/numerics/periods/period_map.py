"""A model with a period, as the map from one period's start to the next. That gives it every analysis of a map."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ...model.tracing import Parts, Shapes, Values
from ...status import NOT_PERIODIC, OK
from ..arrays import Array, Code, Flag, Mask, Number, Rows, Scalar, Vector
from ..disturbances import Disturbances
from ..dynamical import Dynamical
from ..equilibria.residual import Residual, Steady
from ..equilibria.spectrum import Measures, Perturbation, Spectrum, Stability
from ..floquet import Monodromy, Multipliers, Transition, floquet, irreducible_blocks, monodromy
from ..growth import DiscreteGrowth
from ..integrate.control import Control
from ..integrate.dynamics import Dynamics
from ..integrate.iteration import MapFlow
from ..integrate.steppers import Stepper
from ..linalg import eigenvectors, magnitude
from ..orbits.recurrence import DiscreteRecurrence
from ..protocols import Flow
from ..summaries.extremes import Summaries
from ..trees import any_of
from .one_period import OnePeriod
from .repetition import momentary_changes, repetition

# The times at which each parameter set is checked for its period. The examples have been checked at many more.
_SAMPLES = 32
# The error of one period, as a share of the state: a tenth of a step's tolerance for an ODE, whose stepper is more
# accurate than its estimate, and some dozens of ulp for a map.
_SHARE_OF_TOLERANCE, _MAP_NOISE = 0.1, 1e-14
# Multipliers whose logarithms and phases agree to this are one repeated multiplier, which has no derivative.
_REPEATED = 1e-6
# Beside the leading block, the inverse iteration could not resolve its eigenvector if the matrix had larger entries.
_LARGEST_COUPLING = 1e6


@dataclass(frozen=True)
class PeriodMap(Dynamical):
    """Its equilibria are the solutions that repeat, and its unit of time is the period."""

    period: OnePeriod
    has_summaries: bool = True  # whether it reports those of the coming period, beside the state at its start

    growth_law = DiscreteGrowth()
    recurrence = DiscreteRecurrence()
    root_attempts = 16  # each costs many integrations, and later ones start where those are stiff

    # Its time.

    @property
    def in_own_time(self) -> Dynamical:
        return self.period.system

    def time_unit(self, values: Values) -> Number:
        period = self.equations.definition.period
        assert period is not None
        return values[period] if isinstance(period, str) else period

    def own_control(self, control: Control, values: Values) -> Control:
        return self.period.control(values, periods=control.end)

    @property
    def solver(self) -> Stepper | None:
        return self.in_own_time.solver

    def with_solver(self, stepper: Stepper) -> Self:
        return replace(self, period=replace(self.period, system=self.in_own_time.with_solver(stepper)))

    @property
    def noise(self) -> float:
        return _SHARE_OF_TOLERANCE * self.period.rtol if self.solver else _MAP_NOISE

    # What it reports.

    @property
    def reported(self) -> Shapes:
        own, kinds = self.equations.reported, Summaries._fields if self.has_summaries else ()
        summaries = {f"{name}_{kind}": shape for kind in kinds for name, shape in own.items()}
        for name in own.keys() & summaries.keys():
            raise ValueError(f"With a period, a result would hold two things called {name!r}. Rename it in the model.")
        return {**own, **summaries}

    @property
    def extremes(self) -> tuple[str, ...]:
        return tuple(f"{name}_{kind}" for name in self.equations.reported for kind in ("min", "max"))

    def observe(self, y: Vector, values: Values) -> Parts:
        return sum(self.period.summaries(y, values) if self.has_summaries else (), super().observe(y, values))

    # How it advances.

    def _image(self, y: Vector, values: Values, present: Flag = True) -> Vector:
        """The state a period later. Only the entries that are `present` have derivatives."""
        return self.period.flow_map((), y, values, self.period.disturbances(y, values, present)).y

    def rates(self, t: Scalar | int, y: Parts, values: Values) -> Parts:
        return self.equations.unflatten(self._image(self.equations.flatten(y), values))

    def dynamics(self, values: Values) -> Dynamics:
        return replace(super().dynamics(values), noise=self.noise)

    def flow(self, dynamics: Dynamics, control: Control) -> Flow:
        return MapFlow(dynamics, control)

    # Its equilibria.

    def change_on_face(self, y: Vector, values: Values, present: Mask) -> Vector:
        """At a wild state an absent species would grow so fast that its tangents took all the steps."""
        return self.change(y, values) if self.simplices else self._image(y, values, present) - y

    def change_near(self, y: Vector, directions: Rows, values: Values) -> Callable[[Vector], Vector]:
        """Taylor's polynomial. Differentiating the map itself three times would carry n³ tangents of each entry."""
        if self.simplices:
            return super().change_near(y, directions, values)
        disturbances = Disturbances(directions, Residual(self).typical(values))
        image, first, _, second, *_, third = self.period.flow_map(((),) * 3, y, values, disturbances).groups
        coefficients = [third / 6, second / 2, first - directions, image - y]
        return lambda xi: reduce(lambda inner, c: c + jnp.matmul(xi, inner), coefficients)  # by Horner's rule

    def conserving_change(self, y: Vector, values: Values) -> Vector:
        return momentary_changes(replace(self.in_own_time, simplices=self.simplices), y, values)

    @property
    def moment_by_moment(self) -> Steady:
        return _Moments(self.equations, self.period, simplices=self.simplices)

    def validity(self, y: Vector, values: Values) -> Code:
        repeats = repetition(self.in_own_time, _SAMPLES, values)
        return jnp.where(any_of(~holds for holds in jax.tree.leaves(repeats)), NOT_PERIODIC, OK)

    def _monodromy(self, residual: Residual[Any], y: Vector, values: Values) -> Monodromy:
        """Of the solution through `y`. It can be differentiated."""
        disturbances = self.period.disturbances(y, values, is_mode=True)
        phi = self.period.flow_map(((),), y, values, disturbances, conserving=residual)
        units = jnp.diagonal(disturbances.directions)
        return monodromy(Transition.of(phi, (y != 0) | ~self.densities, units, *np.zeros((2, len(y)))).alone)

    def spectrum(self, residual: Residual[Any], y: Vector, values: Values, among: Array | None = None) -> Spectrum:
        mu = floquet(self._monodromy(residual, y, values), np.ones(self.size, bool) if among is None else among)
        growths = _growths(mu)
        moduli = jnp.exp(growths)
        eigenvalues = jax.lax.complex(*(jnp.where(x == 0, 0, x * moduli) for x in (mu.phase.real, mu.phase.imag)))
        return Spectrum(eigenvalues, growths, self.growth_law)

    def stability(self, residual: Residual[Any], y: Vector, values: Values) -> Stability:
        """The leading Floquet exponent is (log|μ| + i·arg μ) / T. Of those that tie, it turns slowest."""
        M = self._monodromy(residual, y, values)
        mu = floquet(M, np.ones(len(y), bool))
        growths, log_modulus = _growths(mu), mu.log_modulus.max()
        is_tied = (mu.upper >= log_modulus) & (growths > -jnp.inf)
        is_leading = np.arange(len(y)) == jnp.argmax(jnp.where(is_tied, mu.phase.real, -jnp.inf))
        phase = jnp.where(is_leading, mu.phase, 0).sum()
        angle = jnp.arctan2(jnp.abs(phase.imag), phase.real)

        def measures(log_modulus: Scalar, angle: Scalar, values: Values) -> Measures:
            return dict(growth=log_modulus / self.time_unit(values), frequency=angle / self.time_unit(values))

        def perturbation() -> Perturbation:
            """A simple eigenvalue moves by uᵀ·dM·v, for its left and right eigenvectors with uᵀv = 1."""
            shrunk = M.shrunk(log_modulus)
            is_usable = irreducible_blocks(M.columns != 0) | (jnp.abs(shrunk) < _LARGEST_COUPLING)
            u, v = eigenvectors(jnp.where(is_usable, shrunk, 0), phase)
            u = u / (u @ v)

            def surrogate(y: Vector, values: Values) -> Measures:
                moved = self._monodromy(residual, y, values)
                moved = M._replace(columns=moved.columns * jnp.exp(moved.log_scales - M.log_scales))
                ratio = u @ (jnp.where(is_usable, moved.shrunk(log_modulus), 0) @ v) / phase
                change = ratio - stop_gradient(ratio)
                return measures(log_modulus + change.real, angle + change.imag * jnp.sign(phase.imag), values)

            distances = jnp.abs(mu.log_modulus - log_modulus) + magnitude(mu.phase - phase)
            return Perturbation(surrogate, is_repeated=jnp.sum(~(distances > _REPEATED)) > 1)

        return Stability(measures(growths.max(), angle, values), OK, perturbation)


class _Moments(PeriodMap):
    def change(self, y: Array, values: Values) -> Vector:
        return self.conserving_change(y, values)


def _growths(mu: Multipliers) -> Array:
    """log|μ| as a `Spectrum` has it. A multiplier that may be zero is, and so is a logarithm that may be."""
    return jnp.where(mu.lower == -jnp.inf, -jnp.inf, jnp.where(mu.is_neutral, 0, mu.log_modulus))
