"""Whether oscillations begin gently, against the coefficients that Kuznetsov's book derives and closed forms."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import words

pytestmark = pytest.mark.slow


@js.ode(state=dict(x=0.1, v=0.1), params=dict(beta=0.0, cubic=1.0, a=0.0, b=0.0, omega=1.0), signed=("x", "v"))
def planar(t, y, p):
    radial = p.beta + p.cubic * (y.x**2 + y.v**2)
    return dict(x=radial * y.x - p.omega * y.v + p.a * y.x**2 + p.b * y.x * y.v, v=radial * y.v + p.omega * y.x)


def test_the_first_lyapunov_coefficient_is_that_of_the_planar_formula(backend):
    """The radius grows at (cubic + ab / 8ω)·r², and a unit eigenvector has r² = 2|z|²."""
    cubic, a, b, omega = np.random.default_rng(0).uniform([-0.1, -1, -1, 0.5], [0.1, 1, 1, 3], (20, 4)).T
    cubic[0] = -a[0] * b[0] / (8 * omega[0])
    space = js.table(cubic=cubic, a=a, b=b, omega=omega)
    result = js.continuation(planar, space, along="beta", span=(-0.1, 0.1), max_branches=12, backend=backend)
    at_origin = (js.labels(result["kind"]) == "hopf") & (abs(result.x_at) < 1e-9)
    expected = 2 * (cubic + a * b / (8 * omega)) / omega
    np.testing.assert_allclose(result.lyapunov_coefficient.values[at_origin], expected, rtol=1e-8)
    np.testing.assert_array_equal(result.supercritical.values[at_origin], expected < 0)


@js.discrete(state=dict(now=0.5, before=0.5), params=dict(r=1.5, lag=1.0))
def delayed(t, y, p):
    return dict(now=p.r * y.now * jnp.exp(-p.lag * y.before - (1 - p.lag) * y.now), before=y.now)


def test_a_flip_and_a_torus_point_foretell_the_amplitude_beyond_them():
    """There |z|² = −growth / coefficient. Either eigenvector has entries of modulus 1/√2."""
    for lag, kind, swing in ((0, "flip", 2**0.5), (1, "torus", 2 * 2**0.5)):
        model = delayed.replace(lag=lag)
        result = js.continuation(model, along="r", span=(0.5, 9))
        assert words(result["kind"]) == ["branch", kind]
        assert result.supercritical.values.tolist() == [False, True]
        assert np.isnan(result.lyapunov_coefficient[0])

        r = 1.0005 * float(result["at"][1])
        multiplier = np.abs(np.roots([1, (1 - lag) * np.log(r) - 1, lag * np.log(r)])).max()
        orbit = [1.0, 1.0]
        for _ in range(100_000):
            orbit.append(r * orbit[-1] * np.exp(-lag * orbit[-2] - (1 - lag) * orbit[-1]))
        size = np.sqrt(-np.log(multiplier) / result.lyapunov_coefficient[1])
        np.testing.assert_allclose(np.ptp(orbit[-20_000:]), swing * size, rtol=0.02)
