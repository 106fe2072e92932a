"""Switches and pulses that are written into the rates, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import poisson

import jaxstage as js
from tests.oracles import scipy_solution, words

pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


@js.ode(state=dict(N=1.0), params=dict(r=1.0, B=2.0, h=0.8, closing=100.0))
def harvest_rule(t, y, p):
    return dict(N=(p.r - jnp.where((y.N > p.B) & (t < p.closing), p.h, 0)) * y.N)


def harvest_rule_exactly(values, t):
    N, r, B, h, closing = values
    end = jnp.minimum(closing, t)
    return B * jnp.exp(jnp.maximum(r - h, 0) * (end - jnp.log(B / N) / r) + r * (t - end))


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_a_threshold_is_crossed_or_followed(backend, solver):
    h, closing = np.array([0.8, 0.8, 1.7, 1.7]), np.array([3, 100, 3, 100])
    names = ("N", *harvest_rule.params)
    result = js.sensitivity(
        harvest_rule, js.table(h=h, closing=closing), wrt=names, t=5, solver=solver, backend=backend
    )
    values = np.stack(np.broadcast_arrays(1.0, 1.0, 2.0, h, closing), 1)
    N, slopes = jax.vmap(jax.value_and_grad(harvest_rule_exactly), (0, None))(values, 5.0)
    np.testing.assert_allclose(result.N, N, rtol=1e-7)
    np.testing.assert_allclose(result.d_N, slopes, rtol=1e-6, atol=1e-9)


# Each is the integral up to t = 10 of a function of (t, a), with its derivative by a, at a = 3.3.
WRITINGS = {
    "where": (lambda t, a: jnp.where(t >= a, 1.0, 0.0), 6.7, -1),
    "sign": (lambda t, a: jnp.sign(t - a), 3.4, -2),
    "cond": (lambda t, a: jax.lax.cond(t < a, lambda: t, lambda: 0.0), 3.3**2 / 2, 3.3),
    "remainder": (lambda t, a: t % a, 1.5 * 3.3**2 + 0.005, 9.6),
    "fmod": (lambda t, a: jnp.fmod(t, a) < 0.01, 0.04, 0),
    "floor": (lambda t, a: t // a, 10.2, -6),
    "table": (lambda t, a: jnp.array([1.0, 2.0, 4.0, 8.0])[(t / a).astype(int)], 23.9, -17),
    "root": (lambda t, a: jnp.where(t > a, jnp.sqrt(t - 3.3) + 1, 0), 6.7**1.5 / 1.5 + 6.7, -1),
    "search": (lambda t, a: jnp.searchsorted(jnp.array([1, a, 2 * a]), t), 19.1, -3),
    "argmax": (lambda t, a: jnp.argmax(jnp.array([a, t, 2 * t - 8])), 8.7, -1),
    "crest": (lambda t, a: jnp.cos(t - a) > np.cos(0.01), 0.04, 0),
    "bell": (lambda t, a: jnp.exp(-(((t - a) / 1e-3) ** 2)) > np.exp(-1), 0.002, 0),
    "rest": (lambda t, a: jnp.maximum(a - t, 0) > 0, 3.3, 1),
}


def test_every_way_of_writing_a_switch_in_time():
    @js.ode(state=dict.fromkeys(WRITINGS, 1.0), params=dict(a=3.3))
    def switched(t, y, p):
        return {name: writing(t, p.a) for name, (writing, *_) in WRITINGS.items()}

    result = js.sensitivity(switched.replace(sign=5), wrt="a", t=10)
    found = {name: (result[name].item() - 1, result[f"d_{name}"].item()) for name in WRITINGS}
    found["sign"] = found["sign"][0] - 4, found["sign"][1]
    for name, (_, *expected) in WRITINGS.items():
        np.testing.assert_allclose(found[name], expected, rtol=1e-6, atol=1e-7, err_msg=name)


def test_no_window_of_a_state_is_stepped_over():
    windows = dict(
        pair=lambda D: (D > 1500) & (D < 1550),
        folded=lambda D: jnp.abs(D - 525) < 25,
        bell=lambda D: jnp.exp(-(((D - 2500) / 25) ** 2)) > np.exp(-1),
        resting=lambda D: jnp.maximum(50 - D, 0) > 0,
    )

    @js.ode(state=dict(D=0.0, **dict.fromkeys(windows, 1.0)), params=dict(decay=0.0))
    def degree_days(t, y, p):
        return dict(D=10 - p.decay * y.D, **{name: -0.5 * inside(y.D) * y[name] for name, inside in windows.items()})

    result = js.simulate(degree_days, t=365)
    np.testing.assert_allclose([result[name] for name in windows], np.exp(-2.5), rtol=1e-6)


PULSES = dict(
    gaussian=lambda u: jnp.exp(-u * u),
    lorentzian=lambda u: 1 / (1 + u**4),
    steps=lambda u: jnp.tanh(u + 1) - jnp.tanh(u - 1),
    logistics=lambda u: jax.nn.sigmoid(u) / (1 + jnp.exp(u)),
    parabola=lambda u: jax.nn.relu(1 - u**2),
    gamma=lambda u: jnp.maximum(u, 0) ** 2 * jnp.exp(-jnp.abs(u)),
    secant=lambda u: jnp.cosh(u) ** -2,
    power=lambda u: jnp.cos(u / 3e4) ** 2e9,
)


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
@pytest.mark.slow
def test_no_pulse_is_stepped_over(solver):
    """Each has a time of its own, so that none is found for the sake of another."""
    rng = np.random.default_rng(0)

    @js.ode(state=dict.fromkeys(PULSES, 1.0), params=dict(days=np.zeros(len(PULSES))))
    def pulsed(t, y, p):
        return {name: -10 * PULSES[name]((t - day) / 0.02) * y[name] for name, day in zip(PULSES, p.days)}

    result = js.simulate(pulsed, js.table(days=rng.uniform(20, 345, (16, len(PULSES)))), t=365, solver=solver)
    u = np.linspace(-1000, 1000, 2_000_001)
    for name, pulse in PULSES.items():
        np.testing.assert_allclose(result[name], np.exp(-0.2 * np.trapezoid(pulse(u), u)), rtol=1e-6, err_msg=name)


@pytest.mark.slow
def test_a_slide_ends_when_the_rule_can_no_longer_hold_the_stock():
    """The prey's threshold is written in two ways. The catch is what the stock would have gained."""

    @js.ode(state=dict(N=0.5, catch=0.0), params=dict(B=0.5, h=0.8))
    def seasonal(t, y, p):
        growth = (0.5 + 0.6 * jnp.sin(t)) * y.N
        return dict(N=growth - jnp.where(y.N > p.B, p.h * y.N, 0), catch=jnp.where(y.N / p.B <= 1, 0, p.h * y.N))

    def exactly(h):
        leaves = np.arcsin((h - 0.5) / 0.6)

        def stock(t):
            return 0.5 * np.exp((0.5 - h) * (t - leaves) - 0.6 * (np.cos(t) - np.cos(leaves)))

        return stock(2), 0.5 * (0.5 * leaves + 0.6 * (1 - np.cos(leaves))) + h * quad(stock, leaves, 2)[0]

    result = js.sensitivity(seasonal, wrt="h", t=2)
    np.testing.assert_allclose([result.N, result.catch], exactly(0.8), rtol=1e-7)
    slopes = np.subtract(exactly(0.8 + 1e-5), exactly(0.8 - 1e-5)) / 2e-5
    np.testing.assert_allclose([result.d_N.item(), result.d_catch.item()], slopes, rtol=1e-6)


@pytest.mark.slow
def test_several_thresholds_are_followed_at_once():
    @js.ode(state=dict(N=np.full(3, 0.1), catch=0.0), params=dict(B=np.array([0.5, 0.5, 0.4])))
    def patches(t, y, p):
        taken = jnp.where(y.N > p.B, y.N, 0)
        return dict(N=y.N * (1 - y.N) - taken + 0.1 * (y.N.mean() - y.N), catch=taken.sum())

    result = js.sensitivity(patches, wrt="B", t=[10, 11])
    B = patches.params["B"]
    np.testing.assert_allclose(result.N[1], B, rtol=1e-9)
    np.testing.assert_allclose(result.d_N[1], np.eye(3), atol=1e-8)
    np.testing.assert_allclose(result.catch.diff("time"), np.sum(B * (1 - B)), rtol=1e-7)
    np.testing.assert_allclose(result.d_catch.diff("time")[0], 1 - 2 * B, atol=1e-7)


def test_a_fixed_quota_empties_a_stock():
    @js.ode(state=dict(N=1.0), params=dict(m=0.0))
    def quota(t, y, p):
        return dict(N=0.1 * y.N + p.m - jnp.where(y.N > 0, 0.7, 0))

    m = np.array([0, 0.1, 0.3])
    result = js.simulate(quota, js.grid(m=m), t=[1, 20])
    np.testing.assert_allclose(result.N.T, [7 - 10 * m + (10 * m - 6) * np.exp(0.1), 0 * m], rtol=1e-7)


def test_stages_start_to_fill_in_spring(backend):
    def rate(t, T, xp):
        return 0.1 * xp.maximum(T - 10 - 12 * xp.cos(2 * np.pi * t / 365), 0)

    @js.ode(state=dict(E=100.0, L=np.zeros(10)), params=dict(T=12.0))
    def larvae(t, y, p):
        k = rate(t, p.T, jnp)
        return dict(E=-k * y.E, L=k * (jnp.concatenate([y.E[None], y.L[:-1]]) - y.L))

    warmth = np.linspace(8, 20, 8)
    result = js.simulate(larvae, js.grid(T=warmth), t=110, backend=backend)
    for T, L in zip(warmth, result.L.values):
        spring = np.arccos((T - 10) / 12) * 365 / (2 * np.pi)
        np.testing.assert_allclose(
            L, 100 * poisson.pmf(np.arange(1, 11), quad(rate, spring, 110, (T, np))[0]), rtol=1e-6
        )


def test_stages_start_to_fill_at_a_kink_in_a_state():
    @js.ode(state=dict(R=0.1, L=np.zeros(12)))
    def larvae(t, y, p):
        return dict(R=y.R * (1 - y.R), L=jnp.concatenate([jnp.maximum(y.R - 0.5, 0)[None], y.L[:-1]]) - y.L)

    def rates(t, L):
        return np.concatenate([[0.5 * np.tanh(t / 2)], L[:-1]]) - L

    result = js.simulate(larvae, t=np.log(9) + 6)
    assert words(result.status) == "ok"
    np.testing.assert_allclose(result.L, scipy_solution(rates, np.zeros(12), 6)(6), rtol=1e-6)


@pytest.mark.slow
def test_a_stock_comes_to_rest_on_the_threshold_of_its_harvest_rule():
    @js.ode(dict(N=1.0, P=1.0, doomed=1.0), dict(h=0.5))
    def ruled(t, y, p):
        harvest = jnp.where(y.N > 5, p.h * y.N, 0)
        return dict(N=y.N * (1 - y.N / 10 - y.P / 100) - harvest, P=y.P * (y.N - y.P), doomed=-y.doomed)

    fates = js.attractor(ruled, js.grid(h=[0.12, 0.8]))
    assert js.labels(fates.regime).values.tolist() == ["equilibrium"] * 2
    np.testing.assert_allclose([fates.N_mean, fates.P_mean, fates.doomed_max], [[8, 5], [8, 5], [0, 0]], rtol=1e-7)


def test_an_equilibrium_on_a_jump_has_no_derivative(failures_expected):
    model = js.ode(dict(N=0.1), dict(limit=1.0))(lambda t, y, p: dict(N=1 - y.N - jnp.where(p.limit < y.N, 0.5, 0)))
    assert js.labels(js.equilibrium(model, js.grid(limit=[1, 1.001])).status).values.tolist() == ["singular", "ok"]
