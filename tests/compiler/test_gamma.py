"""The derivatives of log Γ and the incomplete gamma functions, against mpmath and SciPy."""

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import scipy.special
import scipy.stats
from jax import lax

import jaxstage as js
from jaxstage.engine import Kernel, Runner
from tests.gpu.stand_in import any_gpu

RANDOM = np.random.default_rng(0)
ORDERS = (0, 1, 2, 3, 8)
EDGES = np.array([0, np.inf, np.nan, -1, 1, 0.5, 1e-300, 1e200, 30])


def spread(low, high, count):
    return 10 ** RANDOM.uniform(low, high, count)


def psi(x):
    return jnp.stack([lax.polygamma(float(m), x) if m else lax.digamma(x) for m in ORDERS])


def incomplete(a, x):
    return jnp.stack([lax.igamma(a, x), lax.igammac(a, x), lax.igamma_grad_a(a, x)])


def second_derivatives(a, x):
    return jax.hessian(lambda z: lax.igamma(*z))(jnp.stack([a, x]))[0]


def fused(function, *batch, backend="fused"):
    return Runner(backend)(Kernel(function), *batch)


def shapes_and_limits(count):
    """Small and middling shapes with any limit, and then shapes with limits from their middle far into the tails."""
    a = spread(-0.5, 4, count)
    near = a * np.exp(RANDOM.normal(size=count) * spread(-1, 1, count) / np.sqrt(a))
    shapes = spread(-12, 0, count), spread(-1, 2, count), RANDOM.integers(1, 25, count), a
    return np.concatenate(shapes), np.concatenate([spread(-3, 2, count), spread(-3, 2.5, 2 * count), near])


def exact_tail(a, x):
    """P − 1 above the middle, which has the derivatives of P and keeps its digits."""
    if x < a:
        return lambda a, x: mpmath.gammainc(a, 0, x, regularized=True)
    return lambda a, x: -mpmath.gammainc(a, x, mpmath.inf, regularized=True)


def test_digamma_and_its_derivatives():
    x = np.concatenate([spread(-30, 30, 40), spread(-1, 2, 80), 1.461632 + spread(-9, -1, 9)])
    x = np.append(x, [1.4616321449683622, 1.46163, 1.4617])  # at and beside the root
    with mpmath.workdps(40):
        expected = [[float(mpmath.psi(m, point)) for m in ORDERS] for point in x]
    ulps = 4 + 1.5 * np.array(ORDERS)  # each further factor 1 / (x + k) brings three roundings
    assert (np.abs(fused(psi, x) / expected - 1) < ulps * 2.0**-52).all()

    x = -spread(-5, 2, 60)  # where two terms cancel at the zeros
    with mpmath.workdps(40):
        expected = [[float(mpmath.psi(m, point)) for m in ORDERS] for point in x]
    np.testing.assert_allclose(fused(psi, x), expected, rtol=5e-15, atol=5e-15)
    edges = np.array([0, np.inf, np.nan, -3])
    np.testing.assert_array_equal(fused(psi, edges)[:, :2].T, [scipy.special.polygamma(m, edges) for m in (0, 1)])


def test_both_tails_and_their_slope_keep_their_digits():
    a, x = shapes_and_limits(60)
    expected = []
    with mpmath.workdps(50):
        for shape, limit in zip(map(mpmath.mpf, a), map(mpmath.mpf, x)):
            tail = exact_tail(shape, limit)
            value, h = tail(shape, limit), shape * 1e-15
            slope = (tail(shape + h, limit) - tail(shape - h, limit)) / (2 * h)
            expected.append([value, 1 - value, slope] if limit < shape else [1 + value, -value, slope])
    np.testing.assert_allclose(fused(incomplete, a, x), np.array(expected, float), rtol=1e-14, atol=1e-300)


def test_a_huge_shape_gives_the_normal_distribution_with_its_skew():
    """Edgeworth's series, whose next term is of order 1 / a."""
    a, z = np.meshgrid(2.0 ** np.array([50, 70, 96]), np.arange(-3, 4))
    a, z = a.ravel(), z.ravel()
    expected = scipy.stats.norm.cdf(z) - scipy.stats.norm.pdf(z) * (z**2 - 1) / (3 * np.sqrt(a))
    np.testing.assert_allclose(fused(incomplete, a, a + z * np.sqrt(a))[:, 0], expected, rtol=1e-13)


def test_the_edges_are_as_scipy_has_them():
    a, x = (grid.ravel() for grid in np.meshgrid(EDGES, EDGES))
    expected = np.stack([scipy.special.gammainc(a, x), scipy.special.gammaincc(a, x)], 1)
    expected[np.isnan(a) | np.isnan(x)] = np.nan  # SciPy 1.15 overlooks a NaN beside a zero or an infinity
    np.testing.assert_allclose(fused(incomplete, a, x)[:, :2], expected, rtol=2e-13, atol=1e-300)


def test_second_derivatives():
    a, x = spread(-1, 2, 25), spread(-1.5, 2, 25)
    with mpmath.workdps(30):
        expected = [[mpmath.diff(exact_tail(*z), z, order) for order in ((2, 0), (1, 1))] for z in zip(a, x)]
    np.testing.assert_allclose(fused(second_derivatives, a, x), np.array(expected, float), rtol=1e-10)


def test_ptx_gives_the_same_bits():
    a, x = (np.append(x, edges) for x, edges in zip(shapes_and_limits(50), np.meshgrid(EDGES, EDGES)))
    for function, batch in ((incomplete, (a, x)), (psi, (np.append(x, -x),))):
        with any_gpu():
            np.testing.assert_array_equal(fused(function, *batch, backend="cuda"), fused(function, *batch))


def test_a_branch_along_the_shape_of_a_maturation_time_is_followed_on_the_fused_back_end():
    """The share P(shape, 3) matures. The population persists while that is over 1/2, at N = 2 P − 1."""

    @js.discrete(state=dict(N=0.5), params=dict(shape=2.0))
    def maturing(t, y, p):
        return dict(N=2 * jax.scipy.special.gammainc(p.shape, 3.0) * y.N / (1 + y.N))

    slope = js.sensitivity(maturing, wrt="shape", backend="fused").d_N.item()
    assert slope == pytest.approx(2 * float(mpmath.diff(lambda a: exact_tail(4, 3)(a, 3), 2)), rel=1e-10)
    diagram = js.continuation(maturing, along="shape", span=(1, 5), backend="fused")
    assert scipy.special.gammainc(diagram["at"].item(), 3) == pytest.approx(0.5, rel=1e-9)
