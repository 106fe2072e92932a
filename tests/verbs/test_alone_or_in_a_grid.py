"""A parameter set's answer is the same alone as among any others, for every verb and every kind of model.

Each model has parameter sets that need different code: stiff ones, ones that conserve a total or empty a stage, and
ones at rest or on a cycle. The unusual ones are few, so that no sample of the grid can be relied on to meet them.
"""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxstage as js

pytestmark = pytest.mark.usefixtures("failures_expected")


@js.ode(dict(N=1.0, J=0.3, A=0.2), dict(x=0.0, K=2.0, mixing=1.0, m=0.25))
def ode(t, y, p):
    eaten, exchange = y.N / (1 + y.N) * (y.J + y.A), p.mixing * (y.J - y.A)
    return dict(N=y.N * (1 - y.N / p.K) - eaten, J=eaten / 2 - exchange - p.m * y.J, A=exchange - p.m * y.A)


@js.discrete(dict(J=0.5, A=0.5), dict(x=0.0, b=3.0, m=0.5, risk=1.0))
def generations(t, y, p):
    """It conserves J + A if nobody is born and nobody dies."""
    return dict(J=0.5 * y.J + p.b * y.A * jnp.exp(-y.A) + 0.1 * y.A, A=0.5 * y.J + (0.9 - p.risk * p.m) * y.A)


@js.ode(
    dict(J=1.0, A=2.0),
    dict(x=0.0, mixing=1.0, m=0.3, r=1.5, left=0.5, T=1.0),
    period="T",
    events=[js.every("T", lambda t, y, p: dict(J=p.left * y.J))],
)
def harvested(t, y, p):
    exchange = p.mixing * (y.J - y.A)
    return dict(J=y.J * (2 - y.J / 5) - exchange, A=y.A * (p.r - p.m - y.A / 5) + exchange)


@js.discrete(dict(J=1.0, A=1.0), dict(x=0.0, b=3.0, m=0.3, left=0.5), period=2)
def alternating(t, y, p):
    born = p.b * y.A * jnp.exp(-y.A) * jnp.where(t % 2 == 0, 1, p.left)
    return dict(J=born, A=y.J + (1 - p.m) * y.A)


ages = js.age_structured(
    params=dict(x=0.0, b=3.0, m=1.0),
    ages=lambda p: (0.0, 4.0),
    sizes=dict(A=lambda a, p: 1.0),
    mortality=lambda a, y, p: p.m + y.A,
    fertility=lambda a, y, p: p.b,
    panels=4,
)

# Each model, with the changes that make its unusual parameter sets, and the invader's states.
KINDS = dict(
    ode=(ode, [dict(mixing=1e6), dict(K=5.0), dict(K=0.5)], ("J", "A")),
    map=(generations, [dict(b=0.0, risk=0.0), dict(b=40.0), dict(b=0.1)], ("J", "A")),
    seasonal=(harvested, [dict(mixing=1e6), dict(left=0.0), dict(T=3.0), dict(r=-2.2, mixing=3.0)], ("J", "A")),
    periodic_map=(alternating, [dict(left=0.0), dict(b=30.0), dict(b=0.1)], ("J", "A")),
    ages=(ages, [dict(b=0.5), dict(b=30.0)], ()),
)
VERBS = dict(
    simulate=lambda model, over, _: js.simulate(model, over, t=[1, 6], summary=("min", "max", "mean")),
    trajectory_slopes=lambda model, over, _: js.sensitivity(model, over, wrt="m", t=6),
    equilibrium=lambda model, over, _: js.equilibrium(model, over),
    equilibria=lambda model, over, _: js.equilibria(model, over, max_count=4),
    sensitivity=lambda model, over, _: js.sensitivity(model, over, wrt="m", of="A"),
    invasion=lambda model, over, invader: js.invasion(model, over, invader=invader),
    attractor=lambda model, over, _: js.attractor(model, over, t=2000, resolution=40),
    attractor_slopes=lambda model, over, _: js.sensitivity(model, over, wrt="m", on="attractor", max_steps=20_000),
    continuation=lambda model, over, _: js.continuation(model, over, along="m", span=(0.1, 0.4), max_branches=4),
    cycles=lambda model, over, _: js.continuation(model, over, along="m", span=(0.2, 0.3), cycles=True, max_branches=9),
)
REFUSED = {("ages", verb) for verb in ("trajectory_slopes", "attractor_slopes", "cycles")}
CASES = [
    pytest.param(kind, verb, marks=() if kind == "map" else pytest.mark.slow)
    for kind in KINDS
    for verb in VERBS
    if (kind, verb) not in REFUSED
]


@pytest.mark.parametrize(("kind", "verb"), CASES)
def test_an_answer_does_not_depend_on_the_grid(kind, verb):
    model, unusual, invader = KINDS[kind]
    changes = [{}, *unusual]
    names = [name for name in model.params if any(name in change for change in changes)]

    def answers(rows):
        columns = {name: [changes[row].get(name, model.params[name]) for row in rows] for name in names}
        return VERBS[verb](model, js.table(x=np.arange(len(rows)), **columns), invader).reset_coords(drop=True)

    alone = [answers([row]).isel(member=0, drop=True) for row in range(len(changes))]
    assert alone[0].status == "ok" and not all(other.equals(alone[0]) for other in alone)

    @settings(max_examples=3)
    @given(st.sampled_from(range(len(changes))), st.permutations(range(30)))
    def holds_among(most, places):
        rows = np.full(len(places), most)
        rows[places[: len(changes)]] = range(len(changes))
        together = answers(rows)
        for place, expected in zip(places, alone):
            own = together.isel(member=place, drop=True)
            own = own.isel({dim: slice(size) for dim, size in expected.sizes.items()})  # the others may need more room
            xr.testing.assert_equal(own, expected)

    holds_among()
