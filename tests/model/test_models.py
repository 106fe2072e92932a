import math

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxstage as js
from jaxstage.space import members

REVILLA = js.catalog.revilla_fecundity


def run(function, **options):
    return js.simulate(js.ode(state=dict(x=1.0, z=1.0), params=dict(rate=1.0), **options)(function), t=1)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: REVILLA.replace(k=1), "Did you mean 'K'"),
        (lambda: js.simulate(REVILLA, js.grid(d_nn=[1]), t=1), "Did you mean 'd_n'"),
        (lambda: run(lambda t, y, p: dict(x=p.rates, z=0)), "Did you mean 'rate'"),
        (lambda: run(lambda t, y, p: dict(x=0)), "missing 'z'"),
        (lambda: run(lambda t, y, p: dict(x=0, z=0, w=0)), "extra state.*'w'"),
        (lambda: run(lambda t, y, p: [0, 0]), "must return a dict"),
        (lambda: run(lambda t, y, p: dict(x=jnp.ones(2), z=0)), "shape"),
        (lambda: run(lambda t, y, p: dict(x=1 if y.x > 0 else 0, z=0)), "jnp.where"),
        (lambda: run(lambda t, y, p: dict(x=np.exp(y.x), z=0)), "jnp.exp"),
        (lambda: run(lambda t, y, p: dict(x=math.exp(y.x), z=0)), "jnp.exp"),
        (lambda: run(lambda y, p: {}), r"\(t, y, p\)"),
        (
            lambda: run(lambda t, y, p: dict(x=0, z=0), derived=dict(status=lambda y, p: y.x)),
            "two things called 'status'",
        ),
        (lambda: REVILLA.replace(K=np.nan), "K holds NaN"),
        (lambda: js.grid(K=[1, "two"]), "holds 'two'"),
        (lambda: REVILLA.replace(N=-1), "N is a density"),
        (lambda: js.simulate(REVILLA, js.grid(N=[1, -1]), t=1), "N is a density"),
        (lambda: js.grid(K=[]), "K is empty"),
        (lambda: js.table(K=[1, 2], n=[1]), "same length"),
        (lambda: js.grid(K=[1]) * js.table(K=[1]), "Both spaces vary 'K'"),
        (lambda: js.sample(8, dict(K=(0, 1)), log="K"), "must be positive"),
        (lambda: js.simulate(REVILLA, t=[0, 2, 1]), "increasing order"),
        (lambda: js.simulate(REVILLA, t=1, summary="median"), "Did you mean 'mean'"),
        (lambda: js.simulate(REVILLA, t=1, summary="min", transient=2), "no time to summarise"),
        (lambda: js.simulate(js.catalog.lpa, t=1.5), "whole"),
        (lambda: js.simulate(js.catalog.deroos_stages, t=1), "must be called"),
    ],
)
def test_mistakes_are_named(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()


def test_a_model_is_immutable():
    assert (REVILLA.replace(K=1, R=2).params["K"], REVILLA.params["K"], REVILLA.state["R"]) == (1, 150, 150)
    with pytest.raises(TypeError):
        REVILLA.params["K"] = 1
    with pytest.raises(ValueError, match="read-only"):
        js.catalog.deroos_stages().state["C"][0] = 2


def test_a_changed_constant_is_not_served_from_old_code():
    constants = dict(factor=2.0)
    model = js.discrete(state=dict(x=1.0))(lambda t, y, p: dict(x=constants["factor"] * y.x))
    assert js.simulate(model, t=3).x == 8
    constants["factor"] = 3.0
    assert js.simulate(model, t=3).x == 27


def test_names_arrays_and_dimensions():
    @js.discrete(
        state=dict(period=[1, 2], T=1), params=dict(time=1, keys=[1, 1]), derived=dict(n=lambda y, p: y.period.sum())
    )
    def model(t, y, p):
        return dict(period=y.period * p.keys * p.time, T=y["T"])

    space = js.grid(T=[5, 6], keys=[[1, 2], [3, 4], [5, 6]]) * js.table(time=[1, 10])
    result = js.simulate(model, space, t=1)
    assert result["period"].dims == ("T_initial", "keys", "member", "period_index")
    assert result["period"][0, 1, 1].values.tolist() == [30, 80]
    assert (result["n"][0, 1, 1], result["T"][1, 0, 0]) == (110, 6)
    with pytest.raises(ValueError, match="'time'"):
        js.simulate(model, space, t=[1, 2])


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_a_grid_is_every_combination(sizes):
    axes = {f"x{i}": np.arange(size) + 10.0 * i for i, size in enumerate(sizes)}
    for found, expected in zip(members(js.grid(**axes)).values(), np.meshgrid(*axes.values(), indexing="ij")):
        np.testing.assert_array_equal(found, expected.ravel())


def test_a_sample_is_even_and_seeded():
    first, again, other = (members(js.sample(64, dict(a=(0, 8), b=(1, 1e8)), seed, log="b")) for seed in (0, 0, 1))
    for column in (first["a"], np.log10(first["b"])):
        assert np.bincount(column.astype(int)).tolist() == [8] * 8
    assert (first["a"] == again["a"]).all() and (first["a"] != other["a"]).all()


@pytest.mark.parametrize("name", [name for name in js.catalog.__all__ if name != "cushing_li_delta"])
def test_catalog_models_are_documented(name):
    entry = getattr(js.catalog, name)
    model = entry() if callable(entry) else entry
    assert model.citation and model.description
    assert set(model.meanings) >= {*model.state, *model.params, *model.derived, *model.sizes}
