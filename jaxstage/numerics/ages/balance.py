"""An age-structured equilibrium: the stationary renewal equation for y = (B, S), and the stability of its roots."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Int

from ...model.tracing import Parts, Values
from ...model.vitals import Vitals
from ...status import INACCURATE, OK
from ..arrays import Array, Flag, Scalar, Vector
from ..equilibria.spectrum import Measures, Perturbation, Stability
from ..equilibria.steady import Equilibrium
from ..linalg import magnitude
from ..trees import TINY, choose, first_status
from .characteristic import Characteristic, newton_step
from .characteristic_roots import CharacteristicRoots, limit_of_fast_roots, rightmost_roots
from .life_table import LifeTable, survival
from .unknowns import BIRTHS, SIZES, Unknowns

# The check of accuracy moves the panels' edges by this share of a panel. Any share serves that is far from 0 and 1 and
# is not round, so that no node of the second mesh falls on one of the first.
_MESH_SHIFT = 0.41
# The relative difference allowed between the two meshes. Smooth rates agree far better, and a jump at an age that the
# model does not list gives far worse.
_MESH_TOLERANCE = 1e-7
# A slope of the characteristic function under this many time scales marks a repeated root. Rounding splits a double
# root by about √ulp, so this is about a hundred times the slope that is left there.
_REPEATED_ROOT_SLOPE = 1e-6
# Stands for a root that was not found: finite, so that arithmetic on it gives no NaN, and left of every true root.
_NO_ROOT = -1e100

# The order of the two roots that a result reports.
_LEADING, _REAL = 0, 1


def change(vitals: Vitals, y: Vector, values: Values) -> Vector:
    """The residual of B = B·R and S = B ∫ w l da, where R = ∫ β l da is the offspring of a lifetime.

    The first is written B·log R. It has the same roots and signs, and is nearly linear in the sizes where crowding
    acts exponentially.
    """
    lifetime = LifeTable(vitals, y[SIZES], values).lifetime_integrals()
    births = y[BIRTHS] * jnp.log(lifetime[BIRTHS] + TINY)
    sizes = y[BIRTHS] * lifetime[SIZES] - y[SIZES]
    return jnp.append(births, sizes)


def _empty_without_births(y: Vector) -> Unknowns:
    """With no births the sizes are exactly zero, whatever rounding error a solver has left in them."""
    return jnp.where(y[BIRTHS] == 0, 0, y)


def observe(vitals: Vitals, y: Vector, values: Values) -> Parts:
    """Births, sizes and derived quantities; and then the density B·l(a), if it is sampled at any ages."""
    y = _empty_without_births(y)
    reported = vitals.observe(y, values)
    if not vitals.sampled_ages:
        return reported
    survivals = jax.lax.map(lambda age: survival(vitals, y[SIZES], values, age), np.array(vitals.sampled_ages))
    return (*reported, y[BIRTHS] * survivals)


def validity(vitals: Vitals, y: Vector, values: Values) -> Int[Array, ""]:
    """The status of the life table at y. A size that has strayed below zero is not held against the model's rates."""
    sizes = jnp.abs(_empty_without_births(y)[SIZES])
    return LifeTable(vitals, sizes, values).validity()


def leading_roots(vitals: Vitals, y: Vector, values: Values, wanted: Flag) -> Complex[Array, " 2"]:
    """The largest real root and the rightmost other one. Any that is not found or not `wanted` lies far to the left."""
    roots = rightmost_roots(Characteristic(vitals, y, values), vitals.panels, wanted)
    both = jnp.stack([roots.real + 0j, roots.oscillatory])
    return jnp.where(jnp.isnan(both.real), _NO_ROOT, both)


def _reported_roots(roots: CharacteristicRoots) -> Complex[Array, " 2"]:
    """The leading root and the real one. The first stands in for a real root that is missing."""
    return jnp.stack([roots.leading, jnp.where(jnp.isnan(roots.real), roots.leading, roots.real)])


class _MeshCheck(NamedTuple):
    """For each of the reported roots."""

    agrees: Bool[Array, " 2"]  # whether a second mesh gives the same root, and the same equilibrium
    dF_dlambda: Complex[Array, " 2"]  # of the characteristic function


def _check_on_shifted_mesh(function: Characteristic, shifted: Characteristic, roots: CharacteristicRoots) -> _MeshCheck:
    """Estimate the quadrature's error in each root by one Newton step on another mesh."""
    steps, dF_dlambda = jax.lax.map(lambda root: newton_step(shifted, root), _reported_roots(roots))
    rate_scale = 1 / function.timescale + magnitude(roots.leading)
    same_roots = magnitude(steps) < _MESH_TOLERANCE * rate_scale
    integral_errors = jnp.abs(shifted.lifetime_integrals - function.lifetime_integrals)
    same_equilibrium = jnp.all(integral_errors <= _MESH_TOLERANCE * function.lifetime_integrals)
    return _MeshCheck(same_roots & same_equilibrium, dF_dlambda)


def _perturbation(
    vitals: Vitals, roots: CharacteristicRoots, dF_dlambda: Complex[Array, " 2"], timescale: Scalar
) -> Perturbation:
    """By the implicit function theorem, dλ = −dF / F′(λ) at a simple root λ of the characteristic function F."""

    def surrogate(y: Vector, values: Values) -> Measures:
        leading, real = -jax.lax.map(Characteristic(vitals, y, values), _reported_roots(roots)) / dF_dlambda
        nan_if_missing = jnp.where(jnp.isnan(roots.real), jnp.nan, 1)  # a factor, so that it reaches the derivative
        return dict(growth=leading.real, frequency=leading.imag, real_root=real.real * nan_if_missing)

    return Perturbation(surrogate, is_repeated=magnitude(dF_dlambda[_LEADING]) < _REPEATED_ROOT_SLOPE * timescale)


def stability(vitals: Vitals, y: Vector, values: Values) -> Stability:
    """The rightmost root of the characteristic function, and the largest real one.

    If a second mesh does not confirm the first, the status is `inaccurate`. If it does not confirm the second, that
    alone is NaN.
    """
    function = Characteristic(vitals, y, values)
    roots = rightmost_roots(function, vitals.panels)
    check = _check_on_shifted_mesh(function, Characteristic(vitals, y, values, _MESH_SHIFT), roots)
    roots = roots._replace(real=jnp.where(check.agrees[_REAL], roots.real, jnp.nan))

    # An empty population that would never breed has no root: a disturbance is gone after one lifetime.
    is_barren = (function.lifetime_integrals[BIRTHS] == 0) & (y[BIRTHS] == 0)
    growth = jnp.where(is_barren, -jnp.inf, roots.leading.real)
    found = Stability(
        measures=dict(growth=growth, frequency=roots.leading.imag, real_root=roots.real),
        status=jnp.where(check.agrees[_LEADING] | is_barren, OK, INACCURATE),
        perturbation=lambda: _perturbation(vitals, roots, check.dF_dlambda, function.timescale),
    )
    return _with_fast_roots(vitals, function, found) if vitals.has_birth_pulses else found


def _with_fast_roots(vitals: Vitals, function: Characteristic, found: Stability) -> Stability:
    """Where the roots of birth pulses gather right of all that were found, their limit leads, at infinite frequency."""
    limit, slope = limit_of_fast_roots(function)
    leads = limit > found.measures["growth"] + _MESH_TOLERANCE / function.timescale

    def perturbation() -> Perturbation:
        usual = found.perturbation()

        def surrogate(y: Vector, values: Values) -> Measures:
            measures, growth = usual.surrogate(y, values), -Characteristic(vitals, y, values).of_pulses(limit) / slope
            return {**measures, **choose(leads, dict(growth=growth, frequency=jnp.zeros(())), _leading(measures))}

        return Perturbation(surrogate, usual.is_repeated & ~leads)

    leading = choose(leads, dict(growth=limit, frequency=jnp.asarray(jnp.inf)), _leading(found.measures))
    return Stability({**found.measures, **leading}, found.status, perturbation)


def _leading(measures: Measures) -> Measures:
    return {name: measures[name] for name in ("growth", "frequency")}


def invasion(vitals: Vitals, values: Values) -> Equilibrium:
    """R0 and the growth in an empty habitat, where the rightmost root is the real one, of Euler and Lotka."""
    empty = jnp.zeros(vitals.size)
    measures, root_status, _ = stability(vitals, empty, values)
    growth = jnp.where(jnp.isnan(measures["real_root"]), measures["growth"], measures["real_root"])
    table = LifeTable(vitals, empty[SIZES], values)
    table_status = table.validity()
    return Equilibrium(
        reported=dict(zip(vitals.reported, observe(vitals, empty, values))),
        measures=dict(R0=table.lifetime_integrals()[BIRTHS], growth=growth),
        status=first_status((table_status != OK, table_status), default=root_status),
    )
