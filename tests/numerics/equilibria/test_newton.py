"""One attempt at a root: how fast it converges, and how deflation steers it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from jaxstage.model.base import defaults
from jaxstage.numerics.equilibria.deflation import deflation_factor
from jaxstage.numerics.equilibria.descent import descend
from jaxstage.numerics.equilibria.residual import Residual
from jaxstage.numerics.equilibria.strategies import LOGARITHMIC_NEWTON, STRATEGIES
from jaxstage.systems.kinds import plans_of

NEWTON = float(STRATEGIES.index(LOGARITHMIC_NEWTON))


@js.ode(state=dict(x=1.0), params=dict(unit=1.0))
def budworm(t, y, p):
    """Stable at 1 and 4 units, with a threshold at 2."""
    x = y.x / p.unit
    return dict(x=-y.x * (x - 1) * (x - 2) * (x - 4))


def attempt(residual, values, number, known):
    end = descend(residual, values, np.ones(1, bool), number, known)
    return end.y[0], end.converged, end.is_saddle


def attempts(backend, starts, numbers, known=(), unit=1.0):
    """The root, whether it converged and whether it is a saddle, for each start or each number."""
    values = dict(x=unit * np.atleast_1d(starts), unit=np.atleast_1d(unit))
    rows = unit * np.array([*known, np.nan, np.nan][:2]).reshape(1, 2, 1)
    kernel = Kernel(attempt, (Residual(plans_of(budworm, "equilibrium").system),), block=8)
    return Runner(backend)(kernel, values, np.atleast_1d(numbers).astype(float), rows)


def test_newton_converges_quadratically():
    visited = []

    @js.ode(state=dict(x=1.9, z=0.7))
    def circle_and_hyperbola(t, y, p):
        jax.debug.callback(lambda x, z: visited.append((float(x), float(z))), y.x, y.z)
        return dict(x=10 - y.x**2 - y.z**2, z=3 - y.x * y.z)

    residual, values = Residual(plans_of(circle_and_hyperbola, "equilibrium").system), defaults(circle_and_hyperbola)
    end = jax.jit(lambda number: descend(residual, values, np.ones(2, bool), number))(NEWTON)
    assert end.converged
    np.testing.assert_allclose(end.y, [3, 1], rtol=1e-15)

    jax.effects_barrier()
    errors = np.abs(np.array(list(dict.fromkeys(visited))) / [3, 1] - 1).max(1)
    # An iteration looks at two states at most: Newton's, and that with a correction.
    before, after = errors[:-2], errors[2:]
    assert ((before < 0.1) & (before > 1e-7)).sum() >= 2
    assert (after < 3 * before**2 + 1e-15).all()


def test_every_strategy_reaches_a_root_to_rounding_in_any_unit(backend):
    for unit in (1e-30, 1.0, 1e30):
        root, converged, is_saddle = attempts(backend, 5.0, np.arange(len(STRATEGIES)), unit=unit)
        assert converged[:3].all()  # later attempts start elsewhere
        assert np.abs(root[converged, None] / unit / [1, 2, 4] - 1).min(1).max() < 1e-14
        assert (is_saddle == np.isclose(root / unit, 2))[converged].all()


def test_the_flow_keeps_to_its_basin_and_newton_finds_the_threshold(backend):
    root, converged, is_saddle = attempts(backend, [1.9, 2.1, 2.1], [0, 0, NEWTON])
    np.testing.assert_allclose(root, [1, 4, 2], rtol=1e-14)
    assert converged.all() and is_saddle.tolist() == [False, False, True]


def test_deflation_leads_from_one_start_to_each_root_in_turn(backend):
    known = []
    for _ in range(3):
        root, converged, _ = attempts(backend, 2.6, NEWTON, known)
        assert converged
        known.append(root.item())
    np.testing.assert_allclose(sorted(known), [1, 2, 4], rtol=1e-14)


def test_beside_a_known_root_the_deflated_step_is_newton_s_for_the_deflated_residual():
    y, known = 1 + 1e-6 * np.array([2, -1]), 1 + 1e-6 * np.array([[0, 0], [5, -3]])

    def plain(x):
        return jnp.array([x[0] ** 2 - x[1], x[0] * x[1] - 1])

    def deflated(x):
        distances = jnp.linalg.norm(2 * (x - known) / (y + known), axis=1)
        return plain(x) * jnp.prod(1 + 1 / distances**2)

    @jax.jit
    def steps():
        step, expected = (-jnp.linalg.solve(jax.jacfwd(f)(y), f(y)) for f in (plain, deflated))
        return step * deflation_factor(y, np.vstack([known, [np.nan] * 2]), y, step / y), expected

    found, expected = steps()
    assert np.array(found) == pytest.approx(np.array(expected), rel=1e-4)  # to first order in the distances
