"""Maps whose densities underflow."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.numerics.integrate.saturation import saturated
from jaxstage.numerics.integrate.underflow import HELD_AT
from tests.oracles import words


@js.discrete(dict(J=0.0, A=0.3), dict(r=2.0, b=1.0, cull=-1.0, refill=0.0))
def salmon(t, y, p):
    """Ricker's map, every other step. All are killed in the step `cull`."""
    return dict(J=p.b * y.A * jnp.exp(p.r * (1 - y.A)) + p.refill, A=y.J * (t != p.cull))


CASES = [
    (dict(), "ok"),
    (dict(r=3.0), "ok"),  # chaos
    (dict(r=9.0), "underflow"),  # from 300 to exp(−2700) in one step, and back at e⁹ a generation
    (dict(r=9.0, refill=1e-3), "ok"),  # what was lost never matters
    (dict(r=0.0, b=0.01), "ok"),  # dies out
    (dict(cull=5.0), "ok"),  # a true zero, though the least survivor would recover
    (dict(r=3.0, cull=4.0), "ok"),
    (dict(b=-1.0), "negative"),
    (dict(r=0.0, b=100.0), "not_finite"),
]


@pytest.mark.parametrize("options", [dict(t=np.arange(0, 2001, 50)), dict(t=2000, summary="mean", transient=1000)])
def test_only_an_underflow_that_matters_is_flagged(backend, failures_expected, options):
    space = js.table(**{name: [case.get(name, x) for case, _ in CASES] for name, x in salmon.params.items()})
    result = js.simulate(salmon, space, backend=backend, **options)
    assert words(result.status) == [status for _, status in CASES]
    np.testing.assert_allclose(result.A.values.reshape(len(CASES), -1)[[0, 4, 5], -1], [1, 0, 0], rtol=0.03)


def test_a_deep_trough_that_floats_can_hold_is_followed():
    result = js.simulate(salmon.replace(A=1e-290, r=0.0, b=10), t=580)
    np.testing.assert_allclose(result.A, 1, rtol=1e-12)


def test_saturation_tells_an_underflow_from_a_true_zero():
    def results(x, tiny):
        lost = [jnp.exp(-x), tiny * tiny, tiny / x**20, tiny**2, tiny**2.5, jnp.full(2, tiny) @ jnp.full(2, tiny)]
        true = [0 * tiny, tiny - tiny, jnp.exp(-jnp.inf * x), jnp.maximum(-x, 0), jnp.array([x, -x]) @ jnp.ones(2)]
        return jnp.stack(lost), jnp.stack(true)

    with jax.enable_x64(True):
        lost, true = saturated(results, 1e10, 1e-200)
        assert lost.tolist() == [HELD_AT] * 6 and true.tolist() == [0] * 5
