"""Tangents that are the columns of a flow's Jacobian: their units, the error allowed in them, and their rescaling.

An entry's *unit* is the density itself, so a tangent in those units is a change in logarithms. A column's *size* is its
largest entry in those units, and each entry's error is relative to that.

A *mode* is a column that is wanted for its own growth, as for a Floquet multiplier or a Lyapunov exponent. That may be
exp(±1000) in a microbe's year, so a mode is rescaled after every step (Benettin and others 1980), and is followed
accurately however far it decays. Any other column need only be accurate beside its first size.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ..model.tracing import Parts
from .arrays import Array, Flag, Mask, Rows, Vector
from .equilibria import conserved
from .integrate.dynamics import Dynamics
from .integrate.state import State
from .linalg import diagonal_matrix
from .protocols import Flow, Monitor, StepInfo, Update
from .trees import TINY, larger

# A column may have this many times the states' error, since a Jacobian needs fewer digits than its orbit does.
SLACK = 100.0
# A column that is no mode is scaled down if it passes this, as only an absent species' can. It need only stay finite.
LARGEST_TANGENT = 1e100
# A density is its own unit down to this, under which a tangent that is relative to it would underflow.
_LEAST_UNIT = 1e-200
# An absent stage's tangent has its error measured against itself, down to this share of its column's size. Without a
# floor, no first step could fill a long chain of stages.
_ABSENT_FLOOR = 1e-30
# A derivative by a parameter, or a second derivative, may be mere rounding error. So its error is also relative to the
# size at which its elasticity is this.
_LEAST_ELASTICITY = 1e-4
# Stands for a floor that is infinite, and is still finite when multiplied by a tolerance's reciprocal.
_UNCONTROLLED = 1e250
# A tangent's change of a conserved total is only drift, and is removed, if it is under this share of the terms in it.
_DRIFT = 1e-6


def units_of(is_density: np.ndarray, y: Vector, sizes: Vector) -> Vector:
    """An absent density has its typical size, and a signed state is measured against that too."""
    return jnp.where(is_density, jnp.where(y > 0, larger(y, _LEAST_UNIT), sizes), jnp.abs(y) + sizes)


class Disturbances(NamedTuple):
    """The directions δy₀ in which a start is disturbed."""

    directions: Rows  # a row for each; it may be zero
    sizes: Vector  # a typical positive size of each entry
    is_mode: Flag = False  # of each direction
    is_followed: Flag = True  # of each entry, whether it may hold an invader's mode

    @staticmethod
    def of_entries(lengths: Array, sizes: Vector, is_mode: Flag = False) -> "Disturbances":
        """Along each axis."""
        return Disturbances(diagonal_matrix(lengths), sizes, is_mode)


class Columns(Monitor[Array]):
    """Its record is the logarithm of the factor by which each disturbance's tangent has been divided.

    The first differentiation has a column for each disturbance, and then one for each parameter. In an array of
    derivatives of any order, that is the last axis but one.
    """

    def __init__(
        self,
        is_density: np.ndarray,
        y0: Vector,
        disturbances: Disturbances,
        parameters: list[Array],
        totals: conserved.Totals | None,
    ) -> None:
        """`parameters` are those of each differentiation. Any states after those in `y0` are running totals."""
        directions, self._sizes, is_mode, self._is_followed = disturbances
        self._is_density, self._y0, self._totals = is_density, y0, totals
        self._count, extra = len(directions), len(parameters[0])
        is_mode = jnp.broadcast_to(is_mode, self._count)
        # What an absent species does to the present ones bears on no multiplier and might outweigh it. It is dropped.
        self.is_invader = is_mode & jnp.all((directions == 0) | self._is_absent(y0), axis=1)
        self._is_invader, self._is_mode = (jnp.pad(x, (0, extra)) for x in (self.is_invader, is_mode))
        first_sizes = (jnp.abs(directions) / self._units(y0)).max(1)
        self._least_sizes = [
            jnp.append(
                first_sizes * (_LEAST_ELASTICITY if order else 1), _LEAST_ELASTICITY / jnp.where(p == 0, 1, jnp.abs(p))
            )
            for order, p in enumerate(parameters)
        ]

    def _is_absent(self, y: Vector) -> Mask:
        return self._is_density & (y == 0)

    def _units(self, y: Vector) -> Vector:
        return units_of(self._is_density, y, self._sizes)

    def _is_kept(self, y: Vector) -> Array:
        """By column and entry."""
        return ~self._is_invader[:, None] | (self._is_absent(y) & self._is_followed)

    def floors(self, dynamics: Dynamics, parts: Parts, slope: Parts) -> Parts:
        """For the errors of all the tangents: SLACK · (|δy| + (the column's size + its least size) · unit)."""
        n, (whole, *groups) = len(self._y0), dynamics.flat_groups(parts)
        y = whole[:n]
        if slope:  # an empty stage comes here as if it had begun to fill, but one that has not is still absent
            y = jnp.where((self._y0 == 0) & (dynamics.flat_states(slope)[:n] == 0), 0, y)
        units, is_kept = self._units(y), self._is_kept(y)
        floor_units = jnp.append(units * jnp.where(self._is_absent(y), _ABSENT_FLOOR, 1), jnp.abs(whole[n:]))

        def sizes(tangents: Array, is_kept: Flag) -> Array:
            return jnp.where(is_kept, jnp.abs(tangents[..., :n]) * (1 / units), 0).max(-1)

        least = [jnp.ones(()), jnp.where(self._is_mode, sizes(groups[0], is_kept), self._least_sizes[0])]
        for later in self._least_sizes[1:]:
            least += [jnp.tensordot(later, x, 0) for x in least]
        floors = []
        for index, tangents in enumerate(groups, 1):
            kept = is_kept if index % 2 else np.ones(n, bool)
            floor = SLACK * (jnp.abs(tangents) + (sizes(tangents, kept) + least[index])[..., None] * floor_units)
            floors.append(floor.at[..., :n].set(jnp.where(kept, floor[..., :n], _UNCONTROLLED)))
        return dynamics.unflatten(*floors)

    def init(self, flow: Flow, state: State) -> Array:
        return jnp.zeros(self._count)

    def update(self, flow: Flow, record: Array, step: StepInfo) -> Update[Array]:
        dynamics, state, n = flow.dynamics, step.new, len(self._y0)
        whole, tangents, *_ = stop_gradient(dynamics.flat_groups(state.y))
        y = whole[:n]
        is_kept = self._is_kept(y)
        norms = _lengths(jnp.where(is_kept, jnp.abs(tangents[:, :n]) * (1 / self._sizes), 0)[: self._count])
        divisors = jnp.where((self._is_mode[: self._count] & (norms > 0)) | (norms > LARGEST_TANGENT), norms, 1)
        factors = jnp.pad(1 / divisors, (0, len(tangents) - self._count), constant_values=1)[:, None]

        def rescaled(tangents: Array) -> Array:
            own = self._without_drift(y, jnp.where(is_kept, tangents[..., :n], 0))
            return jnp.asarray(tangents).at[..., :n].set(own) * factors

        def each_rescaled(parts: Parts) -> Parts:
            groups = [rescaled(x) if index % 2 else x for index, x in enumerate(dynamics.flat_groups(parts))]
            return dynamics.unflatten(*groups) + dynamics.integrals(parts)

        state = state._replace(y=each_rescaled(state.y), slope=state.slope and each_rescaled(state.slope))
        return Update(record + jnp.log(divisors), state=state)

    def _without_drift(self, y: Vector, tangents: Array) -> Array:
        """Rounding error in a conserved total never decays, and would outlast a mode that does."""
        if self._totals is None:
            return tangents
        reading, spreading, _ = conserved.projection(self._totals, jnp.where(self._is_density, y, self._units(y)))
        drift = tangents @ reading.T
        is_drift = self._is_mode[:, None] & (jnp.abs(drift) <= _DRIFT * (jnp.abs(tangents) @ jnp.abs(reading).T))
        return tangents - jnp.where(is_drift, drift, 0) @ spreading.T


def _lengths(rows: Array) -> Vector:
    """Euclidean, of rows that have no negative entry. They are scaled first, so that no square underflows."""
    largest = rows.max(1, keepdims=True)
    return largest[:, 0] * jnp.sqrt(((rows * (1 / (largest + TINY))) ** 2).sum(1))
