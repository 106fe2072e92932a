"""Floquet multipliers: the eigenvalues of the monodromy matrix, which carries a disturbance through one period.

A multiplier may be far beyond the range of floats, as exp(±1000) is for a microbe's year. So each column of the matrix
is renormalised after every step, and multipliers are held as logarithms. One such multiplier would still drown the
others in its rounding error. So the matrix is cut into its irreducible blocks, each with a scale of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient

from ...model.equations import Values
from ...status import OK
from ..derivatives import lifted
from ..equilibria import conserved
from ..equilibria.residual import Residual
from ..equilibria.stability import Measures, Perturbation, Stability
from ..linalg import diagonal_matrix, eigenvalues, eigenvectors, magnitude, restricted
from ..trees import TINY, Array, larger, loop
from .period_map import PeriodMap
from .variations import ABSENT_FLOOR, TANGENT_SLACK, Ending, Groups, Orders, Variation, arguments, differentiable

# A density is its own unit down to this, under which a tangent that is relative to it would underflow.
_LEAST_UNIT = 1e-200
# Stands for a floor that is infinite, and is still finite when multiplied by a tolerance's reciprocal.
_UNCONTROLLED = 1e250
# A tangent's own derivative may be mere rounding error, so its error is also relative to this share of the tangent.
_LEAST_CHANGE = 1e-4
# A tangent's total is only drift, and is removed, if it is under this share of the terms in it.
_DRIFT = 1e-6
# The error of the matrix, as a share of a block's largest multiplier. A smaller one is noise, and is taken for zero.
_RESOLVED = 1e-9
# A logarithm or an angle under this is the error of a period's integration. It is set to zero, so that a neutral
# solution is never called stable or unstable by chance.
_NEUTRAL = 1e-10
# Logarithms that agree to the first of these tie, as a conjugate pair's do. Multipliers that agree to the second are
# one repeated multiplier, which the error of the matrix has split.
_TIE, _REPEATED = 1e-9, 1e-6
# The exponential of this, times an entry of the matrix, is still finite.
_LARGEST_EXPONENT = 600
# Beside the leading block, the inverse iteration could not resolve its eigenvector if the matrix had larger entries.
_LARGEST_COUPLING = 1e6


class Monodromy(NamedTuple):
    """The matrix is `columns * exp(log_scales)`, in units of each entry's size."""

    columns: jax.Array
    log_scales: jax.Array

    @property
    def log_weights(self) -> jax.Array:
        """`columns * exp(log_weights)` has the same eigenvalues, with the scales shared between rows and columns."""
        return (self.log_scales[:, None] + self.log_scales) / 2

    def shrunk(self, log_factor: jax.Array) -> jax.Array:
        """A matrix whose eigenvalues are the multipliers over `exp(log_factor)`."""
        return self.columns * jnp.exp(jnp.minimum(self.log_weights - log_factor, _LARGEST_EXPONENT))


class _Disturbances(Variation):
    """Tangents to the start, each kept at unit size.

    What an absent density does to the present ones bears on no multiplier, and might outweigh it, so it is left out.
    """

    def __init__(self, of: _Follow, orders: Orders, y: jax.Array, values: Values, typical: jax.Array) -> None:
        super().__init__(of.period_map, orders, y, values)
        self.tangents_are_results = False
        self._residual, self._y, self._typical = of.residual, y, typical
        self._starts_absent = self._is_absent(y)
        self._totals = self._totals_for(values)

    def _totals_for(self, values: Values) -> conserved.Totals | None:
        residual = self._residual
        return residual.totals(self.period_map.starting_at(self._typical, values)) if residual.redundant else None

    def _is_absent(self, y: jax.Array) -> jax.Array:
        return self.flow.densities & (y == 0)

    def _is_kept(self, y: jax.Array) -> jax.Array:
        """By direction and entry."""
        return ~self._starts_absent[:, None] | self._is_absent(y)

    def _sizes(self, tangents: jax.Array, y: jax.Array) -> jax.Array:
        """Of each direction."""
        relative = jnp.abs(tangents) * (1 / _units(self.flow.densities, y, self._typical))
        return jnp.where(self._is_kept(y), relative, 0).max(-1)

    def _projection(self, totals: conserved.Totals, y: jax.Array) -> conserved.Projection:
        sizes = jnp.where(self.flow.densities, y, _units(self.flow.densities, y, self._typical))
        return conserved.projection(totals, sizes)

    def first_groups(self) -> Groups:
        """Tangents that change no total. The absent entries stay at zero in any later differentiation."""

        def start(_: object, values: Values) -> Groups:
            tangents = diagonal_matrix(_units(self.flow.densities, self._y, self._typical))
            if (totals := self._totals_for(values)) is not None:
                reading, spreading, _ = self._projection(totals, self._y)
                tangents -= tangents @ reading.T @ spreading.T
            return [jnp.where(self._starts_absent, 0, self.flow.initial(values)), tangents]

        later = self.model.dynamics.causes[1:]
        values = self.period_map.starting_at(self._y, self.values)
        return [group for pair in lifted(start, later, [()] * 2 ** len(later), values) for group in pair]

    def floors(self, groups: Groups, usual: Groups) -> Groups:
        y, floors = groups[0], super().floors(groups, usual)
        units = _units(self.flow.densities, y, self._typical) * jnp.where(self._is_absent(y), ABSENT_FLOOR, 1)
        for i in range(1, len(groups), 2):
            sizes = larger(self._sizes(groups[i], y), _LEAST_CHANGE * self._sizes(groups[1], y))
            floor = TANGENT_SLACK * jnp.abs(groups[i]) + sizes[..., None] * units
            floors[i - 1] = jnp.where(self._is_kept(y), floor, _UNCONTROLLED)
        return floors

    def divisors(self, groups: Groups) -> jax.Array:
        sizes = self._sizes(groups[1], groups[0])
        return jnp.where(sizes > 0, sizes, 1)

    def tidying(self, groups: Groups) -> Callable[[jax.Array], jax.Array]:
        """Rounding error in a conserved total never decays, and would outlast a tangent that does."""

        def tidied(tangents: jax.Array) -> jax.Array:
            tangents = jnp.where(self._is_kept(groups[0]), tangents, 0)
            if self._totals is None:
                return tangents
            reading, spreading, _ = self._projection(self._totals, groups[0])
            drift = tangents @ reading.T
            is_drift = jnp.abs(drift) <= _DRIFT * (jnp.abs(tangents) @ jnp.abs(reading).T)
            return tangents - jnp.where(is_drift, drift, 0) @ spreading.T

        return tidied


def _units(densities: np.ndarray, y: jax.Array, typical: jax.Array) -> jax.Array:
    return jnp.where(densities, jnp.where(y > 0, larger(y, _LEAST_UNIT), typical), jnp.abs(y) + typical)


@dataclass(frozen=True)
class _Follow:
    period_map: PeriodMap
    residual: Residual

    def __call__(self, orders: Orders, y: jax.Array, values: Values, typical: jax.Array) -> Ending:
        return _Disturbances(self, orders, y, values, typical).ending()


def monodromy(period_map: PeriodMap, residual: Residual, y: jax.Array, values: Values) -> Monodromy:
    """Of the solution through `y`, with each conserved total's multiplier moved from 1 to 0. NaN if it fails."""
    typical = residual.typical(values)
    ending = differentiable(_Follow(period_map, residual), ((),), *arguments(period_map, y, values), typical)
    units = _units(period_map.flow.densities, stop_gradient(y), typical)
    return Monodromy(ending.groups[1].T / units[:, None], ending.log_scales)


class Multipliers(NamedTuple):
    """Each is `phase * exp(log_modulus)`, and stands in the place of an entry of its block."""

    log_moduli: jax.Array
    phases: jax.Array

    @property
    def values(self) -> jax.Array:
        """As complex numbers, which may be infinite."""
        moduli = jnp.exp(self.log_moduli)
        return jax.lax.complex(*(jnp.where(x == 0, 0, x * moduli) for x in (self.phases.real, self.phases.imag)))

    @property
    def is_leading(self) -> jax.Array:
        """A mask of the one with the greatest modulus. Of those that tie, the one that turns slowest."""
        tied = self.log_moduli >= self.log_moduli.max() - _TIE
        return np.arange(len(tied)) == jnp.argmax(jnp.where(tied, self.phases.real, -jnp.inf))


def _blocks(linked: jax.Array) -> jax.Array:
    """Which pairs of entries reach each other, by Warshall's algorithm."""

    def through(entry: jax.Array, reaches: jax.Array) -> jax.Array:
        is_it = np.arange(len(linked)) == entry
        return reaches | ((reaches & is_it).any(1)[:, None] & (reaches & is_it[:, None]).any(0))

    reaches = jax.lax.fori_loop(0, len(linked), through, linked | np.eye(len(linked), dtype=bool))
    return reaches & reaches.T


def _of_block(matrix: Monodromy, block: jax.Array) -> Multipliers:
    """Outside the block they mean nothing."""
    order = np.arange(len(block))
    log_entries = jnp.log(jnp.abs(matrix.columns)) + matrix.log_weights
    log_largest = jnp.where(block[:, None] & block, log_entries, -jnp.inf).max()
    values = eigenvalues(restricted(matrix.shrunk(jnp.where(log_largest > -jnp.inf, log_largest, 0)), block, 0.0))

    # The others are the zeros of the filler, so the largest go to the block's own places.
    sizes = magnitude(values)
    ranks = ((sizes[:, None] < sizes) | ((sizes[:, None] == sizes) & (order[:, None] > order))).sum(1)
    values = jnp.where((jnp.cumsum(block) - 1)[:, None] == ranks, values, 0).sum(1)
    moduli = jnp.abs(values)
    is_resolved = moduli > _RESOLVED * sizes.max()
    log_moduli = jnp.where(is_resolved, jnp.log(moduli) + log_largest, -jnp.inf)
    log_moduli = jnp.where(jnp.abs(log_moduli) < _NEUTRAL, 0, log_moduli)
    phases = jnp.where(is_resolved, values / (moduli + TINY), 1)
    phases = jnp.where(jnp.abs(phases.imag) < _NEUTRAL, phases.real, phases)
    return Multipliers(jnp.where(jnp.isfinite(sizes.sum()), log_moduli, jnp.nan), phases)


def multipliers(matrix: Monodromy, among: Array) -> Multipliers:
    """Those that belong to the entries `among`. The others are zero."""
    size = len(among)
    blocks = _blocks((matrix.columns != 0) & among[:, None] & among)

    def next_block(state: tuple[jax.Array, Multipliers]) -> tuple[jax.Array, Multipliers]:
        waiting, found = state
        block = (blocks & (np.arange(size) == jnp.argmax(waiting))).any(1)
        return waiting & ~block, Multipliers(
            *(jnp.where(block, *pair) for pair in zip(_of_block(matrix, block), found))
        )

    none = Multipliers(jnp.full(size, -jnp.inf), jnp.ones(size, complex))
    return loop(lambda state: state[0].any(), next_block, (jnp.asarray(among), none))[1]


def floquet_stability(period_map: PeriodMap, residual: Residual, y: jax.Array, values: Values) -> Stability:
    """The growth and the frequency of the leading multiplier, for a unit of the model's own time."""
    matrix = monodromy(period_map, residual, y, values)
    every = multipliers(matrix, np.ones(len(y), bool))
    log_modulus, phase = every.log_moduli.max(), jnp.where(every.is_leading, every.phases, 0).sum()
    angle = jnp.arctan2(jnp.abs(phase.imag), phase.real)

    def measures(log_modulus: jax.Array, angle: jax.Array, values: Values) -> Measures:
        length = period_map.season(values).length
        return dict(growth=log_modulus / length, frequency=angle / length)

    def perturbation() -> Perturbation:
        """A simple eigenvalue moves by uᵀ·dA·v, for its left and right eigenvectors with uᵀv = 1."""
        shrunk = matrix.shrunk(log_modulus)
        blocks = _blocks(matrix.columns != 0)
        is_usable = blocks | (jnp.abs(shrunk) < _LARGEST_COUPLING)
        left, right = eigenvectors(jnp.where(is_usable, shrunk, 0), phase)
        left = left / (left @ right)

        def surrogate(y: jax.Array, values: Values) -> Measures:
            moved = monodromy(period_map, residual, y, values)
            columns = moved.columns * jnp.exp(moved.log_scales - matrix.log_scales)
            ratio = (
                left @ (jnp.where(is_usable, matrix._replace(columns=columns).shrunk(log_modulus), 0) @ right) / phase
            )
            change = ratio - stop_gradient(ratio)
            return measures(log_modulus + change.real, angle + change.imag * jnp.sign(phase.imag), values)

        distances = jnp.abs(every.log_moduli - log_modulus) + magnitude(every.phases - phase)
        return Perturbation(surrogate, is_repeated=jnp.sum(~(distances > _REPEATED)) > 1)

    return Stability(measures(log_modulus, angle, values), OK, perturbation)
