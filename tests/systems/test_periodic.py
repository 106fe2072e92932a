"""Models with a period, through every verb: against closed forms, and against values from shooting in SciPy."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxstage as js
from tests.oracles import words

MEASLES = js.catalog.seasonal_epidemic


@js.ode(
    dict(N=1.0),
    dict(r=1.0, K=10.0, h=0.3, T=1.5),
    period="T",
    events=[js.every("T", lambda t, y, p: dict(N=(1 - p.h) * y.N))],
)
def fishery(t, y, p):
    return dict(N=p.r * y.N * (1 - y.N / p.K))


def harvested(r=1.0, K=10.0, h=0.3, T=1.5):
    after = K * (1 - h - np.exp(-r * T)) / (1 - np.exp(-r * T))
    mean, growth = K * (1 + np.log(1 - h) / (r * T)), -r - np.log(1 - h) / T
    return dict(N=after, N_min=after, N_max=after / (1 - h), N_mean=mean, growth=growth)


@js.discrete(dict(N=1.0), dict(r=2.0, h=0.5, T=3), period="T")
def rotation(t, y, p):
    """In 1 / N it is linear."""
    return dict(N=p.r * y.N / (1 + y.N) * jnp.where(t % p.T == p.T - 1, 1 - p.h, 1))


def rotated(r=2.0, h=0.5, T=3):
    gain = (1 - h) * r**T
    orbit = [(gain - 1) * (r - 1) / (r**T - 1)]
    for _ in range(T - 1):
        orbit.append(r * orbit[-1] / (1 + orbit[-1]))
    return dict(N=orbit[0], N_min=orbit[0], N_max=orbit[-1], N_mean=sum(orbit) / T, growth=-np.log(gain) / T)


def assert_matches(result, expected, prefix="", **tolerance):
    for name, value in expected.items():
        assert_allclose(result[prefix + name], value, **{"rtol": 1e-7, **tolerance}, err_msg=name)


def slopes(closed_form, name, value):
    """By the complex step."""
    return {key: np.imag(x) / 1e-30 for key, x in closed_form(**{name: value + 1e-30j}).items()}


# Maps, which compile quickly.


def test_a_map_repeats_as_its_closed_form_does(backend):
    result = js.sensitivity(rotation, js.table(T=[3, 1, 7, 3], h=[0.5, 0.25, 0.5, 0.9]), wrt="h", backend=backend)
    assert words(result.status) == ["ok", "ok", "ok", "not_found"]
    for member, (T, h) in enumerate([(3, 0.5), (1, 0.25), (7, 0.5)]):
        found = result.isel(member=member, wrt=0)
        assert_matches(found, rotated(h=h, T=T))
        assert_matches(found, slopes(lambda h, T=T: rotated(h=h, T=T), "h", h), "d_")


def test_growth_beyond_the_range_of_floats():
    r, T = np.array([2, 1e3, 1e-3]), np.array([3, 400, 400])
    result = js.invasion(rotation, js.table(r=r, T=T), invader="N")
    assert_allclose(result.growth, np.log(r) + np.log(0.5) / T, rtol=1e-12)


@pytest.mark.slow
def test_the_attractors_of_a_map_are_in_its_own_steps():
    result = js.attractor(rotation, js.grid(h=[0.5, 0, 0.9]))
    assert words(result.regime) == ["cycle", "equilibrium", "equilibrium"]
    assert_allclose(result.period, [3, np.nan, np.nan])
    assert_allclose(result.lyapunov, [rotated()["growth"], -np.log(2), np.log(0.8) / 3])
    assert_matches(result.isel(h=0), {k: x for k, x in rotated().items() if k.startswith("N_")})
    assert result.N_persists.values.tolist() == [True, True, False]


def seasonal(period, rate=lambda t: jnp.cos(2 * jnp.pi * t), events=()):
    return js.ode(dict(N=1.0), dict(T=1.0), period=period, events=events)(lambda t, y, p: dict(N=2 + rate(t) - y.N))


def halve(t, y, p):
    return dict(N=y.N / 2)


@pytest.mark.parametrize(
    ("model", "over", "message"),
    [
        (seasonal(None), None, "depends on the time t.*period="),
        (seasonal(None, lambda t: 0, [js.every(1, halve)]), None, "depends on the time t.*period="),
        (seasonal(None, lambda t: 0, [js.when(lambda t, y, p: y.N - 1.5, halve)]), None, "Use attractor"),
        (seasonal("T"), js.grid(T=[1, 1.5]), "not have the period T = 1.5: its rates differ"),
        (seasonal(1, lambda t: jnp.cos(6.2832 * t)), None, "2 . jnp.pi in full"),
        (seasonal(1, lambda t: (t > 30.2) & (t < 31.1)), None, "its rates differ"),
        (seasonal(1, events=[js.every(0.4, halve)]), None, r"event 1 \(every 0.4\) does not repeat"),
        (seasonal(1, events=[js.at(0.5, halve)]), None, r"write js.every\(1"),
    ],
)
def test_a_period_that_is_missing_or_false_is_refused(model, over, message):
    with pytest.raises(ValueError, match=message):
        js.equilibrium(model, over)


# A harvest.


@pytest.mark.slow
def test_a_harvested_stock_and_its_derivatives():
    wrt = ("r", "K", "h", "T")
    result = js.sensitivity(fishery, js.table(r=[1, 0.1, 700]), wrt=wrt)
    assert words(result.status) == ["ok", "not_found", "ok"]
    assert_matches(result.isel(member=2), harvested(r=700))  # the multiplier is exp(−1050)
    assert_matches(result.isel(member=0), harvested())
    for name in wrt:
        expected = slopes(harvested, name, fishery.params[name])
        assert_matches(result.isel(member=0).sel(wrt=name), expected, "d_", atol=1e-8)


@pytest.mark.slow
def test_a_harvested_stock_is_lost_where_it_cannot_invade():
    r = np.array([1, 1000])
    assert_allclose(js.invasion(fishery, js.grid(r=r), invader="N").growth, r + np.log(0.7) / 1.5, rtol=1e-8)
    diagram = js.continuation(fishery, along="h", span=(0, 0.95))
    assert words(diagram["kind"]) == ["branch"]
    assert_allclose(diagram["at"], 1 - np.exp(-1.5), rtol=1e-8)


# Measles.


@pytest.mark.slow
def test_measles_comes_every_year():
    result = js.equilibrium(MEASLES)
    multiplier = -0.8724437 + 0.1091103j
    expected = dict(S=0.065082121, E=0.0005032708, I=0.0001746398, I_mean=0.0001871461, frequency=np.angle(multiplier))
    assert_matches(result, dict(expected, growth=np.log(abs(multiplier))), rtol=1e-6)


@pytest.mark.slow
def test_measles_flips_to_every_other_year():
    diagram = js.continuation(MEASLES, along="b", span=(0.01, 0.2), cycles=True, doublings=1)
    assert words(diagram["kind"]) == ["flip"] and diagram.supercritical.item()
    assert_allclose(diagram["at"], 0.114842, atol=1e-6)
    fates = js.attractor(MEASLES, js.grid(b=[0.1, 0.2]))
    assert fates.period.values.tolist() == [1, 2]
    assert_allclose(fates.I_mean[0], 0.0001871461, rtol=1e-6)
    last = diagram.where((diagram.period == 2) & (diagram.b == 0.2))
    assert_allclose([last.I_max.max(), last.I_mean.max()], [fates.I_max[1], fates.I_mean[1]], rtol=1e-6)


# On attractors.


@pytest.mark.slow
def test_a_harvested_stock_on_its_attractor():
    wrt = ("r", "K", "h", "T")
    result = js.sensitivity(fishery, js.grid(h=[0.3, 0.9]), wrt=wrt, on="attractor")
    assert words(result.regime) == ["cycle", "equilibrium"] and words(result.status) == ["ok", "ok"]
    assert_allclose(result.d_period, [[0, 0, 0, 1], [np.nan] * 4])
    assert_allclose(result.d_N_mean[1], 0)
    for name in wrt:
        expected = {k: x for k, x in slopes(harvested, name, fishery.params[name]).items() if k.startswith("N_")}
        assert_matches(result.isel(h=0).sel(wrt=name), expected, "d_", atol=1e-8)


@pytest.mark.slow
def test_an_invader_feels_the_seasons_whatever_the_residents_do():
    """It grows at the residents' density, and at a seasonal rate whose mean is 1/2."""

    @js.ode(
        dict(N=1.0, X=1.0),
        dict(h=0.3),
        period=1.5,
        events=[js.every(1.5, lambda t, y, p: dict(N=(1 - p.h) * y.N), first=4)],
    )
    def community(t, y, p):
        return dict(N=y.N * (1 - y.N / 10), X=y.X * (y.N - jnp.cos(2 * jnp.pi * t / 1.5) ** 2))

    result = js.invasion(community, js.grid(h=[0.3, 0, 0.9]), invader="X", on="attractor")
    assert words(result.regime) == ["cycle", "equilibrium", "equilibrium"]
    assert_allclose(result.growth, np.array([harvested()["N_mean"], 10, 0]) - 0.5, rtol=1e-7)


@pytest.mark.slow
def test_a_stock_that_is_cut_back_at_a_threshold_cycles():
    @js.ode(
        dict(N=1.0),
        dict(r=1.0, a=0.2, b=0.8),
        events=[js.when(lambda t, y, p: y.N - 10 * p.b, lambda t, y, p: dict(N=10 * p.a), direction="up")],
    )
    def culled(t, y, p):
        return dict(N=p.r * y.N * (1 - y.N / 10))

    b = np.array([0.21, 0.5, 0.8, 0.9999])
    result = js.sensitivity(culled, js.grid(b=[*b, 1.1]), wrt="b", on="attractor").squeeze()
    assert words(result.regime) == ["cycle"] * 4 + ["equilibrium"]
    period = np.log(b * 0.8 / (0.2 * (1 - b)))
    expected = dict(period=period, N_min=2, N_max=10 * b, N_mean=10 * np.log(0.8 / (1 - b)) / period)
    assert_matches(result.isel(b=slice(4)), dict(expected, d_period=1 / b + 1 / (1 - b), d_N_max=10), rtol=1e-6)


@pytest.mark.slow
def test_a_member_with_no_seasons_keeps_its_own_cycle():
    @js.ode(dict(R=1.0, C=0.5), dict(swing=0.0), period=10)
    def predation(t, y, p):
        eaten = y.R / (1 + y.R) * y.C
        return dict(R=y.R * (1 + p.swing * jnp.sin(jnp.pi * t / 5) - y.R / 5) - eaten, C=eaten / 2 - y.C / 4)

    fates = js.attractor(predation, js.grid(swing=[0, 0.01]))
    assert words(fates.regime) == ["cycle", "quasiperiodic"]
    assert_allclose([fates.period[0], fates.C_mean[0]], [32.2340282411, 1.166191408], rtol=1e-7)


# Whatever else is in the scan.


@pytest.mark.slow
def test_a_rare_stiff_member_gets_the_solver_that_it_needs():
    """With fast mixing the two patches are one, whose harvest is 15% and whose capacity is 20 / 3."""

    @js.ode(dict(A=1.0, B=2.0), dict(mixing=1.0), period=1, events=[js.every(1, lambda t, y, p: dict(A=0.7 * y.A))])
    def patches(t, y, p):
        exchange = p.mixing * (y.B - y.A)
        return dict(A=y.A * (1 - y.A / 10) + exchange, B=y.B * (1 - y.B / 5) - exchange)

    result = js.equilibrium(patches, js.table(mixing=np.where(np.arange(100) == 37, 1e6, 1)))
    assert (result.status == "ok").all()
    assert_allclose(result.B[37], harvested(K=20 / 3, h=0.15, T=1)["N_max"], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("T", [1, 3])
def test_a_flip_has_the_normal_form_of_the_map_over_the_period(T):
    """Only the first step moves, by Ricker's map N·exp(r·(1 − N)), whose cubic coefficient at r = 2 is −2/3."""

    @js.discrete(dict(N=0.5), dict(r=1.5), period=T)
    def once_a_period(t, y, p):
        return dict(N=y.N * jnp.exp(jnp.where(t % T == 0, p.r, 0) * (1 - y.N)))

    diagram = js.continuation(once_a_period, along="r", span=(1.5, 2.3))
    assert words(diagram["kind"]) == ["flip"] and diagram.supercritical.item()
    assert_allclose([diagram["at"].item(), diagram.lyapunov_coefficient.item()], [2, -2 / 3], rtol=1e-7)
