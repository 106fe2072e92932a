"""Judges whether a root of the residual is an equilibrium that can be trusted."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from ...model.rounding import WORST_ERROR
from ...model.tracing import Values
from ..arrays import Array, Mask, Vector
from ..linalg import EPS, inverse, jacobian
from ..trees import only_if
from . import limits
from .residual import Residual

# Relative to the terms that cancel in it: a true root leaves some ulp, and a spurious root leaves far more.
# Those come from the residual's pull towards the initial totals.
_BALANCED = 1e-9
# The equations must be linear over so many times a root's error, to within this share of the distance. Near a fold the
# Jacobian is small only at the root itself, so the estimate of the error would otherwise not hold.
_REACH, _NONLINEARITY = 300, 0.1
# An error this small needs no such test, which would itself see only rounding noise.
_NEGLIGIBLE_ERROR = 1e-10
# A root lies on a switch if the rates jump within the first share of it, by enough to move it by the second.
_BESIDE_SWITCH, _LEAST_JUMP = 1e-10, 1e-5
# Per capita rates at a true root are some ulp of the flows there. So this share of the flows at a typical state passes
# every root whose own flows are less than 1e10 times those.
_AT_REST = 1e-6


def is_equilibrium(residual: Residual, values: Values, present: Mask, y: Vector) -> Bool[Array, ""]:
    """Whether nothing flows into the absent entries, and any conserved totals are the initial ones."""
    system = residual.system
    F = system.change(y, values)
    absent_stay_so: Bool[Array, ""] = jnp.all(present | (F == 0))
    if residual.is_one_sided:
        is_undefined = limits.is_undefined(jnp.where(present, 0, F))
        in_the_limit = partial(limits.stay_absent, residual, values, present)
        absent_stay_so = only_if(is_undefined, in_the_limit, y, otherwise=absent_stay_so)
        y = jnp.where(present, y, limits.NEAR * residual.typical(values))  # where the Jacobian below is defined
        F = jnp.where(present, F, 0)
    if not residual.redundant:
        return absent_stay_so

    (weights, usual_rate), initial = residual.totals(values), system.initial(values)
    gross_totals = jnp.abs(weights) @ (jnp.abs(y) + jnp.abs(initial))
    totals_kept = jnp.all(jnp.abs(weights @ (y - initial)) <= _BALANCED * gross_totals)
    _, J = jacobian(lambda x: system.change(x, values), y)
    # Births that cancel deaths do not show in the Jacobian, so flows at the model's usual rate are allowed for too.
    scale = residual.scale(y, values)
    gross_flows = jnp.abs(J) @ scale + usual_rate * scale
    return absent_stay_so & totals_kept & jnp.all(jnp.abs(F) <= _BALANCED * gross_flows)


def is_at_rest(residual: Residual, values: Values, present: Mask, y: Vector) -> Bool[Array, ""]:
    """Whether the rates at a root that is not regular are small beside those that the model has elsewhere.

    Where a rate is steep enough, one ulp of the state explains any value of it, as in (1 − u)·exp(v) with u rounded to
    1 and v large. That passes for a root within rounding error, though the rates there are as large as ever.
    """
    typical = jnp.where(present, residual.typical(values), 0)
    ordinary = residual.relative(typical, values, present, residual.typical(values))
    gross_rates = jnp.abs(ordinary.F) + jnp.where(present, jnp.abs(ordinary.J).sum(1), 0)
    rates = jnp.where(present, residual(y, values) / residual.scale(y, values), 0)
    return ~(jnp.abs(rates).max() > _AT_REST * gross_rates.max())


def is_regular(residual: Residual, values: Values, present: Mask, y: Vector) -> Bool[Array, ""]:
    """Whether rounding error in the rates leaves the root in place, which it does not at a threshold or a fold.

    The bound on the error is Skeel's componentwise one, |J⁻¹|·noise.
    """
    scale = residual.scale(y, values)
    F, J = residual.relative(y, values, present, scale)
    noise = residual.system.noise or EPS * (jnp.abs(J).sum(1) + _cancelling_terms(residual, values, y, scale))
    noise = jnp.where(present, noise, 0)
    J_inverse = inverse(J)
    error = (jnp.abs(J_inverse) @ noise).max()

    uneven_signs = np.cos(np.arange(len(y)) ** 2.0)  # so that no symmetry of the model cancels dx
    dx = _REACH * J_inverse @ (noise * uneven_signs)
    remainder = residual(y + dx * scale, values) / scale - F - J @ dx
    is_linear = jnp.abs(J_inverse @ jnp.where(present, remainder, 0)).max() < _NONLINEARITY * _REACH * error
    holds = (error < WORST_ERROR) & (is_linear | (error < _NEGLIGIBLE_ERROR))
    if not residual.system.has_switches:
        return holds

    dx = jnp.where(present, _BESIDE_SWITCH * uneven_signs, 0)
    second_difference = (residual(y + dx * scale, values) + residual(y - dx * scale, values)) / scale - 2 * F
    return holds & ~(jnp.abs(J_inverse @ jnp.where(present, second_difference, 0)).max() > _LEAST_JUMP)


def _cancelling_terms(residual: Residual, values: Values, y: Vector, scale: Vector) -> Vector:
    """The size of terms that cancel, such as births and deaths, which the Jacobian does not show.

    They show in dF = ∂F/∂p·dp, if each parameter p is changed by a different share of itself.
    """
    shares = 1 + np.sin(np.arange(len(values)) ** 2 + 1.0) / 2
    dp = {name: jnp.where(jnp.isfinite(x), x, 0) * share for (name, x), share in zip(values.items(), shares)}
    _, dF = jax.jvp(lambda changed: residual(y, changed), (dict(values),), (dp,))
    size = jnp.abs(dF / scale)
    return jnp.where(jnp.isfinite(size), size, 0)
