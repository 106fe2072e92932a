"""By default `invasion` meets the residents where they are: at a stable equilibrium, or else on their attractor."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from jaxstage.verbs import residents
from tests.oracles import words


@js.discrete(state=dict(x=0.3, z=0.1), params=dict(r=3.2))
def logistic(t, y, p):
    return dict(x=p.r * y.x * (1 - y.x), z=2 * y.x * y.z)


def test_each_parameter_set_gets_its_own_regime():
    # The two points of the 2-cycle multiply to (r + 1) / r², and at r = 4 the mean of ln x is −ln 4.
    r = np.array([2.5, 3.2, 4 - 1e-12])
    result = js.invasion(logistic, js.grid(r=r), invader="z")
    assert result.residents_stable.values.tolist() == [True, False, False]
    np.testing.assert_allclose(result.x, 1 - 1 / r)
    np.testing.assert_allclose(result.growth[:2], np.log([2 * 0.6, 2 * np.sqrt(4.2) / 3.2]), rtol=1e-10)
    assert not result.growth_error[:2].any()
    assert abs(result.growth[2] - np.log(2 / 4)) < 4 * result.growth_error[2] < 0.05
    at_equilibrium = js.invasion(logistic, js.grid(r=r), invader="z", on="equilibrium")
    np.testing.assert_allclose(at_equilibrium.growth, np.log(2 * (1 - 1 / r)))


def test_a_resident_that_starts_at_zero_is_a_resident_all_the_same():
    result = js.invasion(logistic, js.grid(x=[0, 0.3]), invader="z")
    assert result.growth[0] == pytest.approx(result.growth[1].item())


def test_stable_residents_are_not_followed(monkeypatch):
    monkeypatch.delattr(residents, "on_attractors")
    assert js.invasion(logistic, js.grid(r=[0.5, 1.5, 2.9]), invader="z").residents_stable.all()


def test_residents_that_have_not_settled_give_no_growth(failures_expected):
    result = js.invasion(logistic, js.grid(r=[2.5, 3.9]), invader="z", max_steps=200)
    assert words(result.status) == ["ok", "max_steps"] and np.isnan(result.growth[1])


@pytest.mark.slow
def test_residents_whose_years_alternate():
    @js.discrete(state=dict(x=0.3, z=0.1), params=dict(r=3.2), period=2)
    def yearly(t, y, p):
        breeds = t % 2 == 0
        return dict(x=jnp.where(breeds, p.r * y.x * (1 - y.x), y.x), z=jnp.where(breeds, 2 * y.x, 1) * y.z)

    result = js.invasion(yearly, js.grid(r=[2.5, 3.2]), invader="z")
    np.testing.assert_allclose(2 * result.growth, np.log([2 * 0.6, 2 * np.sqrt(4.2) / 3.2]), rtol=1e-10)


@pytest.mark.slow
def test_residents_that_are_harvested_at_a_threshold():
    harvest = js.when(lambda t, y, p: y.N - 2, lambda t, y, p: dict(N=y.N / 2))
    model = js.ode(dict(N=1.5, X=0.1), events=[harvest])(lambda t, y, p: dict(N=y.N, X=(y.N - 1) * y.X))
    assert js.invasion(model, invader="X").growth == pytest.approx(1 / np.log(2) - 1)
