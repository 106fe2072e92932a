"""Judges whether rounding in a model's formula has spoilt an answer.

It is asked only of a model with doubtful values (see `model.rounding`). Their error is measured by what it does to a
step, a root or a derivative, so a spoilt term that is too small to matter is no failure.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from ..model.equations import Parts, Values
from ..model.rounding import WORST_ERROR, doubts, unless_spoilt
from .integrate.underflow import UNDERFLOW_FLOOR
from .linalg import inverse, jacobian
from .trees import TINY, Array, Flag, Number, any_of, larger, largest, smaller

if TYPE_CHECKING:
    from .equilibria.residual import Residual
    from .integrate.control import Control
    from .integrate.dynamics import Dynamics

# The relative error that rounding may cause in one step of a map. It is what an ODE's step is allowed by default.
_WORST_STEP = 1e-8
# A derivative may be zero, so it is also measured against this share of the size at which it would matter.
_MATTERS = 1e-3


class Stride(NamedTuple):
    """A step of the size `h` from the time `t`."""

    t: jax.Array
    h: Number
    old: Parts
    new: Parts


def _share(errors: Any, sizes: Any) -> jax.Array:
    """The greatest error as a share of its size. NaN is for others to notice."""
    shares = jax.tree.leaves(jax.tree.map(lambda error, size: error / (size + TINY), errors, sizes))
    return largest(jnp.where(share > 0, share, 0) for share in shares)


def _beside_the_others(derivatives: Parts, states: Parts) -> Parts:
    """The size that each state's derivatives would have if they were as large, beside it, as any in their direction."""

    def relative(derivative: jax.Array, x: jax.Array) -> jax.Array:
        ratios = jnp.where(x == 0, 0, jnp.abs(derivative / x))
        return ratios.reshape(*ratios.shape[: ratios.ndim - jnp.ndim(x)], -1).max(-1)

    greatest = reduce(larger, map(relative, derivatives, states))
    return tuple(greatest.reshape(greatest.shape + (1,) * jnp.ndim(x)) * jnp.abs(x) for x in states)


def _sizes(dynamics: Dynamics, y: Parts) -> Parts:
    """Against which the error in each state and each tangent is measured, given their magnitudes."""
    states, *groups = dynamics.groups(y)
    floors = sum((_beside_the_others(group, states) for group in groups), ())
    if dynamics.tangents_are_results:  # an elasticity is no measure for a parameter that is tiny
        own = map(smaller, dynamics.tangent_floors(y, (), jnp.zeros(())), states * len(groups))
        floors = tuple(a + b for a, b in zip(floors, own))
    return states + tuple(x + _MATTERS * floor for x, floor in zip(dynamics.tangents(y), floors))


def _step_error(dynamics: Dynamics, step: Stride, least: Number) -> jax.Array:
    """As a share of the parts, none of which counts as under `least`. One that stays exactly zero has no error."""
    t, h, old, new = jax.lax.stop_gradient(step)
    y = dynamics.without_integrals(tuple(jnp.abs(a) + jnp.abs(b) for a, b in zip(old, new)))
    errors = doubts(dynamics.field, t, dynamics.without_integrals(old))
    present = tuple(jnp.where(x == 0, 0, h * error) for x, error in zip(y, errors))
    return _share(present, tuple(size + least for size in _sizes(dynamics, y)))


def after_step(
    dynamics: Dynamics, control: Control, so_far: Number, step: Stride, floor: Number
) -> tuple[Number, Flag]:
    """The relative error of an ODE's steps so far, with this one's, and whether that is too much.

    The sum does not grow as the steps shorten, so noise that the solver has struggled through still counts.
    """
    total = so_far + _step_error(dynamics, step, floor + control.atol / control.rtol)
    return total, total > larger(control.rtol, WORST_ERROR)


def is_step_spoilt(dynamics: Dynamics, t: jax.Array, old: Parts, new: Parts) -> Flag:
    """For a map."""
    return _step_error(dynamics, Stride(t, 1.0, old, new), UNDERFLOW_FLOOR) > _WORST_STEP


def unless_derivatives_spoilt(function: Callable[..., list[Parts]], *arguments: object) -> list[Parts]:
    """Its results, which are some quantities and then groups of their derivatives, with NaN for any that is spoilt."""
    quantities, *groups = function(*arguments)
    least = tuple(_MATTERS * jnp.abs(x) for x in quantities)
    return unless_spoilt(function, *arguments, least=[least] * (1 + len(groups)))


class Linearised(NamedTuple):
    """For each equation of an equilibrium, in units of the states' own sizes."""

    size: Array  # the sum of its row of the Jacobian, without signs
    doubt_in_row: Array
    doubt_in_rate: Array


def linearised(residual: Residual, values: Values, y: jax.Array) -> Linearised:
    def rates_and_matrix(y: jax.Array) -> tuple[jax.Array, jax.Array]:
        return jacobian(lambda x: residual(x, values), y)

    scale, (_, matrix), (in_rates, in_matrix) = (
        residual.scale(y, values),
        rates_and_matrix(y),
        doubts(rates_and_matrix, y),
    )
    return Linearised(jnp.abs(matrix) @ scale / scale, in_matrix @ scale / scale, in_rates / scale)


def is_root_spoilt(residual: Residual, values: Values, present: Array, y: jax.Array) -> Flag:
    """Whether the root or the Jacobian there has lost its six digits. The root's error is |J⁻¹|·doubt."""
    if not residual.system.has_doubts:
        return False
    values, y = jax.lax.stop_gradient((values, y))
    size, in_rows, in_rates = linearised(residual, values, y)
    inverted = inverse(residual.relative(y, values, present, residual.scale(y, values)).matrix)
    in_root = jnp.abs(inverted) @ jnp.where(present, in_rates, 0)
    return larger(_share(in_root, 1.0), _share(in_rows, size)) > WORST_ERROR


def are_slopes_spoilt(slopes: Callable[[], dict[str, jax.Array]], of: dict[str, jax.Array], causes: jax.Array) -> Flag:
    """Whether the derivatives of some quantities have, which lie along a last axis with an entry for each cause."""
    found, errors = slopes(), doubts(slopes)
    derivatives, quantities = (tuple(each[name] for name in found) for each in (found, of))
    others = _beside_the_others(tuple(jnp.moveaxis(x, -1, 0) for x in derivatives), quantities)
    units = 1 / larger(jnp.abs(causes), 1.0)
    return any_of(
        errors[name]
        > WORST_ERROR * (jnp.abs(slope) + _MATTERS * (jnp.moveaxis(floor, 0, -1) + jnp.abs(x)[..., None] * units))
        for name, slope, x, floor in zip(found, derivatives, quantities, others)
    )
