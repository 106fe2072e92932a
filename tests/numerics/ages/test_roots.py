"""The search is given characteristic functions in closed form, so that no quadrature stands between."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

from jaxstage.numerics.ages.characteristic_roots import rightmost_roots


class Delayed:
    """slope · λ + constant + gain · exp(−λ delay)."""

    def __init__(self, slope, constant, gain, delay):
        self.terms = slope, constant, gain
        self.timescale, self.horizon = delay, SimpleNamespace(age=delay)

    def __call__(self, rate):
        slope, constant, gain = self.terms
        return slope * rate + constant + gain * jnp.exp(-rate * self.timescale)


@jax.jit
def roots_of(slope, constant, gain, delay):
    return rightmost_roots(Delayed(slope, constant, gain, delay), panels=12)


@pytest.mark.parametrize("delay", [1e-3, 1.0, 400.0])
@pytest.mark.parametrize("gain", [-3.0, 0.2, 1.0, 2.0, 9.0])
def test_hutchinsons_equation_has_lamberts_roots_in_any_unit_of_time(gain, delay):
    """λτ + g exp(−λτ) = 0 has the roots W(−g) / τ. The principal one leads, and is real if g < 1 / e."""
    roots, principal = roots_of(delay, 0.0, gain, delay), lambertw(-gain) / delay
    is_real = gain < 1 / np.e
    np.testing.assert_allclose(roots.leading, principal, rtol=1e-11)
    np.testing.assert_allclose(roots.real, principal.real if is_real else np.nan, rtol=1e-11)
    if not is_real:  # a pair far to the left of a real root may be missed
        assert roots.oscillatory == roots.leading


@pytest.mark.parametrize("offspring", [0.5, 1.0, 3.0])
def test_of_the_tied_roots_of_one_birth_pulse_the_slowest_is_kept(offspring):
    """1 = R exp(−2λ) has the roots (log R + 2πik) / 2. With R = 1 they are neutral, exactly."""
    roots, growth = roots_of(0.0, 1.0, -offspring, 2.0), np.log(offspring) / 2
    np.testing.assert_allclose([roots.real, roots.oscillatory.real], growth, rtol=1e-11)
    assert roots.oscillatory.imag == pytest.approx(np.pi)


def test_a_function_without_roots_gives_nan():
    assert np.isnan(roots_of(0.0, 1.0, 0.0, 1.0)).all()
