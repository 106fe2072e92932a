"""The elasticity of `growth` is p·d(growth)/dp, whatever the sign of the growth."""

import numpy as np
import pytest

import jaxstage as js


@pytest.mark.parametrize("fertility", [0.4, 4.0], ids=["declining", "growing"])
def test_a_matrix_has_the_elasticities_of_lambda(fertility):
    A = np.array([[0, 0.3, fertility], [0.5, 0.2, 0], [0, 0.4, 0.6]])
    model = js.discrete(dict(N=np.ones(3)), dict(A=A))(lambda t, y, p: dict(N=p.A @ y.N))
    found = js.sensitivity(model, wrt="A", absent="N", elasticity=True).d_growth

    def log_lambda(step):
        return np.log(np.abs(np.linalg.eigvals(A * np.exp(step))).max())

    steps = 1e-5 * np.eye(9).reshape(9, 3, 3)
    np.testing.assert_allclose(found, [(log_lambda(x) - log_lambda(-x)) / 2e-5 for x in steps], atol=1e-8)
    assert found.sum() == pytest.approx(1)


def test_a_state_that_is_called_growth_has_an_ordinary_elasticity():
    model = js.ode(dict(growth=1.0), dict(r=-2.0))(lambda t, y, p: dict(growth=p.r * y.growth))
    assert js.sensitivity(model, wrt="r", t=3, elasticity=True).d_growth.item() == pytest.approx(-6)


def test_the_real_root_of_an_age_structured_model_is_a_growth_too():
    model = js.catalog.cushing_li_age
    plain, relative = (js.sensitivity(model, js.grid(r=[2.0]), wrt="r", elasticity=x) for x in (False, True))
    for name in ("d_growth", "d_real_root"):
        np.testing.assert_allclose(relative[name], 2 * plain[name], rtol=1e-12)
