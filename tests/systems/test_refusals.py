"""A kind of model refuses by name what it does not support, before anything is compiled."""

from dataclasses import replace
from functools import partial

import diffrax
import jax.numpy as jnp
import pytest

import jaxstage as js
from jaxstage.model.declaration import declaration
from jaxstage.systems.kinds import TRAJECTORY_VERBS, offers_flow, plans_of
from jaxstage.systems.ode import ODE

FREE = dict(r=(1, 2))
CALLS = {
    "simulate": lambda model: js.simulate(model, t=1),
    "equilibrium": js.equilibrium,
    "equilibria": js.equilibria,
    "sensitivity": lambda model: js.sensitivity(model, wrt="r"),
    "sensitivity with t": lambda model: js.sensitivity(model, wrt="r", t=1),
    "invasion": lambda model: js.invasion(model, invader="x"),
    "attractor": js.attractor,
    "continuation": lambda model: js.continuation(model, along="r", span=(1, 2)),
    "fit": lambda model: js.fit(model, dict(time=[0, 1], x=[1, 2]), FREE),
    "fit_equilibrium": lambda model: js.fit_equilibrium(model, dict(x=1), FREE),
    "pure.simulate": lambda model: js.pure.simulate(model, None, 1),
    "pure.equilibrium": js.pure.equilibrium,
}


def seasonal(declare):
    return declare(state=dict(x=1.0), params=dict(r=1.0))(lambda t, y, p: dict(x=p.r * jnp.cos(t) ** 2 * y.x))


def test_odes_and_maps_support_every_verb():
    for model in (js.catalog.lotka_volterra, js.catalog.lpa):
        assert all(offers_flow(plans_of(model, verb)) for verb in CALLS)


@pytest.mark.parametrize("verb", CALLS)
def test_every_verb_asks_the_kind_first(verb):
    kind = replace(ODE, name="partial", refusals={verb: "Try another."})
    with pytest.raises(ValueError, match=f"^{verb} does not apply to <lambda>, a model of the kind 'partial'. Try"):
        CALLS[verb](seasonal(partial(declaration, kind)))


@pytest.mark.parametrize(
    ("verb", "remedy"),
    [("sensitivity with t", "Leave t out"), ("pure.simulate", "Use js.simulate")],
)
def test_an_age_structured_model_says_what_to_use_instead(verb, remedy):
    with pytest.raises(ValueError, match=f"^{verb} does not apply to cushing_li_age.*'age_structured'.*{remedy}"):
        CALLS[verb](js.catalog.cushing_li_age)


@pytest.mark.parametrize("declare", [js.ode, js.discrete])
@pytest.mark.parametrize("verb", sorted(CALLS.keys() - TRAJECTORY_VERBS))
def test_a_model_that_depends_on_time_has_only_trajectories(declare, verb):
    with pytest.raises(ValueError, match=f"depends on the time t, so {verb} does not apply"):
        CALLS[verb](seasonal(declare))


@pytest.mark.parametrize("model", [js.catalog.lotka_volterra, js.catalog.lpa], ids=lambda model: model.kind)
def test_only_an_age_structured_model_has_ages(model):
    with pytest.raises(ValueError, match=f"ages applies to age-structured models. Leave it out for {model.name}"):
        js.equilibrium(model, ages=[0, 1])


@pytest.mark.parametrize("model", [js.catalog.lpa, js.catalog.cushing_li_age], ids=lambda model: model.kind)
def test_only_an_ode_takes_a_solver(model):
    with pytest.raises(ValueError, match=r"diffrax\.Tsit5 solves ODEs"):
        js.simulate(model, t=1, solver=diffrax.Tsit5())
