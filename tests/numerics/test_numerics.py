import jax.numpy as jnp
import numpy as np

from jaxstage.engine import Kernel, Runner
from jaxstage.numerics.integrate import steppers


def test_the_explicit_step_has_order_eight():
    def field(t, y):
        return (y[0] ** 2 * jnp.cos(t),)

    def error(h):
        step = steppers.explicit(field, field, 0 * h, h, (1 + 0 * h,), (1 + 0 * h,))
        return step.y[0] - 1 / (1 - jnp.sin(h))

    errors = Runner("fused")(Kernel(error), np.array([0.16, 0.08]))
    assert np.log2(abs(errors[0] / errors[1])) > 8.5
