"""The long run of a population whose adults lower their own fertility, against its renewal equation."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js

MU = 0.5
# Adults are aged 2 to 4. This makes r a lifetime's offspring without crowding.
PER_ADULT = MU * np.exp(2 * MU) / (1 - np.exp(-2 * MU))
CROWDED = js.age_structured(
    params=dict(r=2.0),
    ages=lambda p: (0.0, 2.0, 4.0),
    sizes=dict(A=lambda a, p: a >= 2),
    mortality=lambda a, y, p: MU,
    fertility=lambda a, y, p: jnp.where(a < 2, 0.0, p.r * PER_ADULT * jnp.exp(-y.A)),
)


def late_adults(r, h=0.005):
    """A(t) = ∫₂⁴ B(t − a) exp(−μa) da with B = r c A exp(−A), by the midpoint rule. Returns A and its period."""
    lag = round(2 / h)
    survival = np.exp(-MU * h * (np.arange(2 * lag, lag, -1) - 0.5))
    births, adults = np.ones(200 * lag), np.zeros(200 * lag)
    for n in range(2 * lag, len(births)):
        past = births[n - 2 * lag : n - lag + 1]
        adults[n] = h * survival @ (past[1:] + past[:-1]) / 2
        births[n] = r * PER_ADULT * adults[n] * np.exp(-adults[n])
    late = adults[len(adults) // 2 :]
    rises = np.flatnonzero((late[:-1] < 0.9 * late.max()) & (late[1:] >= 0.9 * late.max()))
    return late[rises[0] : rises[-1]], h * np.diff(rises).mean()


@pytest.mark.slow
def test_it_dies_out_comes_to_rest_or_cycles():
    fates = js.attractor(CROWDED, js.grid(r=[0.5, 2, 30]))
    assert fates.regime.values.tolist() == ["equilibrium", "equilibrium", "cycle"]
    assert fates.A_persists.values.tolist() == [False, True, True]
    np.testing.assert_allclose(fates.A_mean[:2], [0, np.log(2)], rtol=1e-6)
    adults, period = late_adults(30)
    found = [fates[name][2] for name in ("period", "A_min", "A_mean", "A_max")]
    np.testing.assert_allclose(found, [period, adults.min(), adults.mean(), adults.max()], rtol=1e-2)
