import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js


@js.ode(state=dict(x=0.1), params=dict(r=1.0, d=0.0))
def logistic(t, y, p):
    return dict(x=y.x * (p.r * (1 - y.x) - p.d))


@pytest.mark.parametrize(("x64", "rtol"), [(True, 1e-7), (False, 1e-5)])
def test_simulate_under_jit_vmap_and_grad(x64, rtol):
    with jax.enable_x64(x64):
        r = jnp.array([0.5, 2.0])
        x, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda r: js.pure.simulate(logistic, dict(r=r), 2.0)["x"])))(r)
    exact = 1 / (1 + 9 * np.exp(-2 * np.array(r)))
    np.testing.assert_allclose([x, slope], [exact, 2 * exact * (1 - exact)], rtol=rtol)


def test_jacfwd_of_a_map_at_several_times():
    growth = js.discrete(state=dict(x=1.0), params=dict(r=1.0))(lambda t, y, p: dict(x=p.r * y.x))
    slopes = jax.jacfwd(lambda values: js.pure.simulate(growth, values, [1, 3])["x"])(dict(r=2.0, x=5.0))
    np.testing.assert_allclose([slopes["r"], slopes["x"]], [[5, 60], [2, 8]])


def test_a_stiff_model_is_solved_by_default():
    # It comes to rest at b = k / (k + d).
    chain = js.ode(dict(a=1.0, b=0.0), dict(k=1e6, d=1.0))(
        lambda t, y, p: dict(a=p.k * (1 - y.a) - p.d * y.b, b=y.a - y.b)
    )
    with jax.enable_x64(True):
        b, slope = jax.value_and_grad(lambda d: js.pure.simulate(chain, dict(d=d), 100.0)["b"])(1.0)
    np.testing.assert_allclose([b, slope], [1e6 / (1e6 + 1), -1e6 / (1e6 + 1) ** 2], rtol=1e-6)


def test_a_failed_solve_has_a_nan_gradient_unless_it_is_masked_out():
    growth = js.discrete(state=dict(x=1.0), params=dict(r=1.0))(lambda t, y, p: dict(x=p.r * y.x))

    def paths(r):
        return jax.vmap(lambda r: js.pure.simulate(growth, dict(r=r), [2, 3])["x"])(r)

    def masked(r):
        x = paths(r)
        return jnp.sum(jnp.where(jnp.isnan(x), 0, x) ** 2)

    r, same = jnp.array([2.0, -1.0]), np.testing.assert_array_equal
    same(jax.grad(lambda r: jnp.diff(paths(r)).sum())(r), [8, np.nan])
    same(jax.grad(lambda r: jnp.sum(paths(r) ** 2))(r), [224, np.nan])
    same(jax.jacfwd(paths)(r)[:, 0], [[4, 0], [0, np.nan]])
    same(jax.hessian(lambda r: paths(r).sum())(r).diagonal(), [14, np.nan])
    same([jax.jit(jax.grad(masked))(r), jax.jacfwd(masked)(r)], [[224, 0]] * 2)
    same(jax.hessian(masked)(r), [[528, 0], [0, 0]])


def test_a_member_with_no_equilibrium_spoils_no_gradient_once_it_is_masked_out():
    def total(r):
        x = jax.vmap(lambda d: js.pure.equilibrium(logistic, dict(r=r, d=d))["x"])(jnp.array([0.5, 9.0]))
        return jnp.sum(jnp.where(jnp.isnan(x), 0, x) ** 2)

    with jax.enable_x64(True):
        assert jax.jit(jax.grad(total))(2.0) == pytest.approx(2 * 0.75 * 0.5 / 4)
        assert jax.hessian(lambda r: js.pure.equilibrium(logistic, dict(r=r, d=0.5))["x"])(2.0) == pytest.approx(-1 / 8)
