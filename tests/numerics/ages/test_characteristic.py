import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.model.base import mathematics
from jaxstage.numerics.ages.characteristic import Characteristic, determinant


@pytest.mark.parametrize("order", [1, 2, 3, 6])
def test_the_determinant_agrees_with_numpy(order):
    real, imaginary = np.random.default_rng(order).normal(size=(2, 20, order, order))
    matrices = real + 1j * imaginary
    matrices[0] = np.roll(np.eye(order), 1, 0)  # elimination would have to pivot
    matrices[1, -1] = 0  # singular
    np.testing.assert_allclose(jax.jit(jax.vmap(determinant))(matrices), np.linalg.det(matrices), 1e-12, 1e-13)


def test_with_rates_that_ignore_age_the_function_is_that_of_the_ode():
    """N' = (b exp(−N) − d − cN) N has the eigenvalue −N (μ + c), where μ = d + cN. Then det = 1 + N (μ + c) / λ, times
    λ / (λ + μ) for the age distribution's own decay; and the pole of that factor is removed."""
    d, c, N = 0.5, 0.7, 0.8
    mortality = d + c * N
    model = js.age_structured(
        ages=lambda p: (0.0, jnp.inf),
        sizes=dict(N=lambda a, p: 1.0),
        mortality=lambda a, y, p: d + c * y.N,
        fertility=lambda a, y, p: mortality * jnp.exp(N - y.N),
    )
    vitals, rates = mathematics(model), np.array([0, 0.4, -2.5, -1 + 3j])

    @jax.jit
    def evaluated(y):
        function = Characteristic(vitals, y, {})
        return jax.lax.map(function, rates), function.timescale

    found, timescale = evaluated(np.array([mortality * N, N]))
    assert timescale == pytest.approx(2.5 / mortality)
    np.testing.assert_allclose(found / timescale, rates + N * (mortality + c), rtol=1e-11)
