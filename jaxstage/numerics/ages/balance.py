"""An age-structured equilibrium. Its state `y` is births, and then the sizes."""

import jax
import jax.numpy as jnp
import numpy as np

from ...model.equations import Parts, Values
from ...model.vitals import Vitals
from ...status import INACCURATE, OK
from ..equilibria.stability import Measures, Perturbation, Stability
from ..equilibria.steady import Equilibrium
from ..linalg import magnitude
from ..trees import Flag, first_status
from .characteristic import Characteristic, newton_step
from .life_table import LifeTable, survival
from .roots import Roots, rightmost_roots

_OTHER_GRID, _TOLERANCE = 0.41, 1e-7


def change(vitals: Vitals, y: jax.Array, values: Values) -> jax.Array:
    lifetime = LifeTable(vitals, y[1:], values).lifetime_integrals()
    return jnp.append(y[0] * jnp.log(lifetime[0] + 1e-300), y[0] * lifetime[1:] - y[1:])


def observe(vitals: Vitals, y: jax.Array, values: Values) -> Parts:
    y = jnp.where(y[0] == 0, 0, y)
    seen = vitals.observe(y, values)
    if not vitals.sampled_ages:
        return seen
    ages = np.array(vitals.sampled_ages)
    return (*seen, y[0] * jax.lax.map(lambda age: survival(vitals, y[1:], values, age), ages))


def validity(vitals: Vitals, y: jax.Array, values: Values) -> jax.Array:
    return LifeTable(vitals, jnp.where(y[0] == 0, 0, jnp.abs(y[1:])), values).validity()


def leading_roots(vitals: Vitals, y: jax.Array, values: Values, wanted: Flag) -> jax.Array:
    """The largest real root and the rightmost other one."""
    roots = rightmost_roots(Characteristic(vitals, y, values), vitals.panels, wanted)
    found = jnp.stack([roots.real + 0j, roots.oscillatory])
    return jnp.where(jnp.isnan(found.real), -1e100, found)


def _pair(roots: Roots) -> jax.Array:
    return jnp.stack([roots.leading, jnp.where(jnp.isnan(roots.real), roots.leading, roots.real)])


def stability(vitals: Vitals, y: jax.Array, values: Values) -> Stability:
    function = Characteristic(vitals, y, values)
    roots = rightmost_roots(function, vitals.panels)
    # The same roots and the same equilibrium must come from other panels.
    other = Characteristic(vitals, y, values, _OTHER_GRID)
    steps, slopes = jax.lax.map(lambda root: newton_step(other, root), _pair(roots))
    agrees = magnitude(steps) < _TOLERANCE * (1 / function.timescale + magnitude(roots.leading))
    agrees &= jnp.all(
        jnp.abs(other.lifetime_integrals - function.lifetime_integrals) <= _TOLERANCE * function.lifetime_integrals
    )
    roots = roots._replace(real=jnp.where(agrees[1], roots.real, jnp.nan))
    barren = (function.lifetime_integrals[0] == 0) & (y[0] == 0)
    growth = jnp.where(barren, -jnp.inf, roots.leading.real)
    measures = dict(growth=growth, frequency=roots.leading.imag, real_root=roots.real)

    def surrogate(y: jax.Array, values: Values) -> Measures:
        leading, real = -jax.lax.map(Characteristic(vitals, y, values), _pair(roots)) / slopes
        return dict(
            growth=leading.real,
            frequency=leading.imag,
            real_root=real.real * jnp.where(jnp.isnan(roots.real), jnp.nan, 1),
        )

    def perturbation() -> Perturbation:
        return Perturbation(surrogate, magnitude(slopes[0]) < 1e-6 * function.timescale)

    return Stability(measures, jnp.where(agrees[0] | barren, OK, INACCURATE), perturbation)


def invasion(vitals: Vitals, values: Values) -> Equilibrium:
    """Without crowding the rightmost root is the real one, of Euler and Lotka's equation."""
    empty = jnp.zeros(vitals.size)
    measures, status, _ = stability(vitals, empty, values)
    table = LifeTable(vitals, empty[1:], values)
    invalid = table.validity()
    growth = jnp.where(jnp.isnan(measures["real_root"]), measures["growth"], measures["real_root"])
    reported = dict(zip(vitals.reported, observe(vitals, empty, values)))
    status = first_status((invalid != OK, invalid), default=status)
    return Equilibrium(reported, dict(R0=table.lifetime_integrals()[0], growth=growth), status)
