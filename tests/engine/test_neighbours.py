import numpy as np

import jaxstage as js
from jaxstage.engine.neighbours import neighbourly_order
from jaxstage.space import members


def test_a_grid_keeps_its_order():
    assert neighbourly_order(members(js.grid(a=np.arange(40), b=np.geomspace(1, 1e6, 100)))) is None


def test_a_sample_is_put_in_an_order_of_small_changes():
    points = np.random.default_rng(0).uniform(-1, 1, (4096, 3))
    odd = dict(shared=np.ones(1), constant=np.zeros(4096), endless=np.full(4096, np.inf))
    with np.errstate(invalid="ignore"):
        order = neighbourly_order(dict(a=10 ** (6 * points[:, 0]), pair=points[:, 1:], **odd))
    assert sorted(order) == list(range(4096))
    assert (np.abs(np.diff(points[order], axis=0)).mean(0) < np.abs(np.diff(points, axis=0)).mean(0) / 3).all()


def test_each_member_of_a_sample_gets_its_own_result(backend):
    model = js.ode(state=dict(N=0.1), params=dict(r=1.0))(lambda t, y, p: dict(N=p.r * y.N * (1 - y.N)))
    r, start = np.random.default_rng(0).uniform(0.1, 2, (2, 2000, 1))
    result = js.simulate(model, js.table(r=r[:, 0], N=start[:, 0]), t=[1, 3], backend=backend)
    np.testing.assert_allclose(result.N, 1 / (1 + (1 / start - 1) * np.exp(-r * [1, 3])), rtol=1e-7)
