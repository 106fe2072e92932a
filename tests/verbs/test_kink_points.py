"""`continuation` reports where stability jumps at a corner of the rates."""

import jax.numpy as jnp
import numpy as np

import jaxstage as js
from tests.oracles import words


def test_a_predator_that_is_sated_at_one_density():
    @js.ode(state=dict(R=1.0, C=0.5), params=dict(m=0.2))
    def predation(t, y, p):
        eaten = jnp.minimum(y.R, 0.9 + 0.1 * y.R) * y.C
        return dict(R=y.R * (1 - y.R / 5) - eaten, C=eaten / 2 - p.m * y.C)

    # R is at the corner for m = 1/2. Beyond it, the prey's isocline has its hump where R² + 18 R = 45.
    result = js.continuation(predation, along="m", span=(0.1, 0.6))
    assert words(result["kind"]) == ["kink", "hopf"]
    np.testing.assert_allclose(result["at"], [0.5, (0.9 + 0.1 * (np.sqrt(126) - 9)) / 2], rtol=1e-8)


def test_a_map_whose_slope_jumps_past_minus_one():
    @js.discrete(state=dict(x=0.5), params=dict(inflow=0.2))
    def capped(t, y, p):
        return dict(x=p.inflow + jnp.minimum(y.x / 2, 0.5 - 2 * (y.x - 1)))

    result = js.continuation(capped, along="inflow", span=(0.2, 0.9))
    assert words(result["kind"]) == ["kink"]
    np.testing.assert_allclose(result["at"], 0.5, rtol=1e-8)
