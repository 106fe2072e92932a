import numpy as np
import pytest

import jaxstage as js
from tests.oracles import revilla_resource, words

catalog = js.catalog


def assert_points(result, kinds, places, rtol=1e-8):
    assert words(result["kind"]) == kinds.split()
    np.testing.assert_allclose(result["at"], places, rtol=rtol)


def test_revilla(backend):
    result = js.continuation(catalog.revilla_fecundity, along="K", span=(10, 300), backend=backend)
    assert_points(result, "branch hopf", [31.8254881313, 163.650976263])
    assert result.branch_count == 3
    consumers = result.isel(branch=2).dropna("step")
    np.testing.assert_allclose(consumers.R, 31.8254881313)
    np.testing.assert_array_equal(consumers.stable, consumers.K < 163.650976)


def test_two_hundred_hopf_points_in_one_call():
    n = np.linspace(1.5, 3, 200)
    result = js.continuation(catalog.revilla_fecundity, js.grid(n=n), along="K", span=(10, 400))
    assert words(result["kind"]) == [["branch", "hopf"]] * 200
    np.testing.assert_allclose(result["at"][:, 1], 100 + 2 * revilla_resource(n), rtol=1e-8)


def test_de_roos():
    result = js.continuation(catalog.deroos_maintenance.replace(beta=2.5), along="mu", span=(0.005, 2))
    assert_points(result, "hopf", [0.268506577910])


@pytest.mark.parametrize(
    ("beta2", "kinds", "places"),
    [
        (0.9, "branch torus torus", [1, 11.7307249885, 60.2000344871]),
        (1.5, "branch flip torus torus", [1, 1.62704510531, 13.4819816248, 59.2694779148]),
    ],
)
def test_cushing_and_li(beta2, kinds, places):
    model = catalog.cushing_li_size.replace(beta2=beta2)
    assert_points(js.continuation(model, along="n", span=(0.5, 130)), kinds, places)


def test_cantrell():
    result = js.continuation(catalog.cantrell_competition, along="ell", span=(0.1, 2))
    v_alone = (17**0.5 - 1) / 8
    assert_points(result, "branch " * 6, [0.3660254, v_alone, 0.42939239, 0.44909879, 0.84402963, 1.22166045], 2e-8)
    assert result.branch_count == 5


@js.ode(state=dict(x=1.0, v=0.0), params=dict(a=0.5, b=0.0), signed=("x", "v"))
def takens(t, y, p):
    """Folds at a = 1. The trace vanishes at x = b: a Hopf point if b > 0, and a neutral saddle if b < 0."""
    return dict(x=y.v, v=p.a - 1 - y.x**2 + (p.b - y.x) * y.v)


def test_a_fold_close_to_a_hopf_point_and_a_neutral_saddle():
    assert_points(js.continuation(takens.replace(b=0.03), along="a", span=(0, 3)), "fold hopf", [1, 1.0009])
    assert_points(js.continuation(takens.replace(b=-0.5), along="a", span=(0, 3)), "fold", [1])


@js.ode(state=dict(x=1.0), params=dict(a=0.0, loop=0.0))
def shapes(t, y, p):
    pitchfork, isola = (y.x - 2) * (p.a - (y.x - 2) ** 2), 1 - (y.x - 2) ** 2 - p.a**2
    return dict(x=p.loop * isola + (1 - p.loop) * pitchfork)


def test_a_closed_loop_and_a_pitchfork():
    isola = js.continuation(shapes.replace(loop=1), along="a", span=(-2, 2))
    assert_points(isola, "fold fold", [-1, 1])
    pitchfork = js.continuation(shapes, along="a", span=(-1, 1))
    assert (words(pitchfork["kind"]), isola.branch_count, pitchfork.branch_count) == (["branch"], 1, 2)
    assert abs(pitchfork["at"]) < 1e-8


def test_mistakes():
    with pytest.raises(ValueError, match=r"Write \(1, 2\)"):
        js.continuation(takens, along="a", span=(2, 1))
    with pytest.raises(ValueError, match="both varied"):
        js.continuation(takens, js.grid(a=[1]), along="a", span=(0, 1))
