"""Events, against closed forms. Those are written in JAX, so that their derivatives are exact too."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxstage as js
from tests.oracles import words


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64(True):
        yield


def logistic_flow(N, t, r):
    return 1 / (1 + (1 / N - 1) * jnp.exp(-r * t))


@js.ode(
    state=dict(N=0.1),
    params=dict(r=1.0, h=0.3, T=1.0, first=1.0, day=-1.0, added=0.2),
    events=[
        js.at([100.0, "day"], lambda t, y, p: dict(N=y.N + p.added)),
        js.every("T", lambda t, y, p: dict(N=(1 - p.h) * y.N), first="first"),
    ],
)
def harvested(t, y, p):
    return dict(N=p.r * y.N * (1 - y.N))


@js.ode(
    state=dict(N=0.2),
    params=dict(r=1.0, a=0.2, b=0.7),
    events=[js.when(lambda t, y, p: y.N**2 - p.b**2, lambda t, y, p: dict(N=p.a), direction="up")],
)
def cut_back(t, y, p):
    return dict(N=p.r * y.N * (1 - y.N))


def cut_back_exactly(values, t):
    N, r, a, b = values
    first, period = (jnp.log(b * (1 - start) / (start * (1 - b))) / r for start in (N, a))
    return logistic_flow(a, (t - first) % period, r)


SUMMARIES = dict(summary=("min", "max", "mean"))


def test_a_yearly_harvest_and_its_summaries(backend):
    h = np.array([0.1, 0.3, 0.6])
    result = js.simulate(harvested, js.grid(h=h), t=[400, 400.5, 401], transient=399.5, backend=backend, **SUMMARIES)
    after = (1 - h - np.exp(-1)) / (1 - np.exp(-1))
    np.testing.assert_allclose(result.N.T, [after, logistic_flow(after, 0.5, 1), after], rtol=1e-7)
    np.testing.assert_allclose([result.N_min, result.N_max], [after, after / (1 - h)], rtol=1e-7)
    result = js.simulate(harvested, js.grid(h=h), t=[400, 400.5, 401], transient=399, backend=backend, **SUMMARIES)
    np.testing.assert_allclose(result.N_mean, 1 + np.log(1 - h), rtol=1e-7)


def test_events_at_one_time_act_in_order_and_summaries_see_between_them():
    model = harvested.replace(r=0, T=0.1, first=0.1, day=0.3, h=0.5)  # 0.1 + 2 × 0.1 is not 0.3
    result = js.simulate(model, js.grid(h=[0.5]), t=[0.2, 0.3, 0.35], **SUMMARIES).squeeze()
    np.testing.assert_allclose([*result.N, result.N_max], [0.025, 0.1125, 0.1125, 0.225], rtol=1e-12)


def test_an_event_at_the_start_acts_and_an_earlier_one_does_not():
    result = js.simulate(harvested.replace(r=0, first=0), js.grid(h=[0.5]), t=[2, 2.5, 3], t0=2, **SUMMARIES).squeeze()
    np.testing.assert_allclose([*result.N, result.N_max], [0.05, 0.05, 0.025, 0.1], rtol=1e-12)


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_derivatives_by_an_events_time_and_size(backend, solver):
    def exactly(values):
        r, h, T, first, day, added = values
        N = (1 - h) * logistic_flow(0.1, first, r)
        N = (1 - h) * logistic_flow(logistic_flow(N, day - first, r) + added, first + T - day, r)
        return logistic_flow((1 - h) * logistic_flow(N, T, r), 3.5 - first - 2 * T, r)

    model = harvested.replace(day=1.4, first=0.8)
    result = js.sensitivity(model, wrt=tuple(model.params), t=3.5, solver=solver, backend=backend)
    value, slopes = jax.value_and_grad(exactly)(np.array(list(model.params.values())))
    np.testing.assert_allclose([result.N, *result.d_N], [value, *slopes], rtol=1e-6)


@pytest.mark.parametrize("solver", ["explicit", pytest.param("implicit", marks=pytest.mark.slow)])
def test_derivatives_by_a_threshold(backend, solver):
    b = np.linspace(0.3, 0.95, 9)
    result = js.sensitivity(cut_back, js.grid(b=b), wrt=("N", "r", "a", "b"), t=11, solver=solver, backend=backend)
    values = np.stack(np.broadcast_arrays(0.2, 1.0, 0.2, b), 1)
    N, slopes = jax.vmap(jax.value_and_grad(cut_back_exactly), (0, None))(values, 11.0)
    np.testing.assert_allclose(result.N, N, rtol=1e-6)
    np.testing.assert_allclose(result.d_N, slopes, rtol=1e-5)


@pytest.mark.slow
def test_a_diffrax_solver_locates_events():
    result = js.simulate(cut_back, t=11, solver=diffrax.Tsit5(), **SUMMARIES)
    expected = [cut_back_exactly((0.2, 1, 0.2, 0.7), 11), 0.2, 0.7]
    np.testing.assert_allclose([result.N, result.N_min, result.N_max], expected, rtol=1e-6)


@pytest.mark.slow
def test_many_times_are_interpolated_between_events():
    times = np.arange(1, 1001) / 100
    expected = cut_back_exactly((0.2, 1, 0.2, 0.7), times)
    np.testing.assert_allclose(js.simulate(cut_back, t=times).N, expected, rtol=1e-6)
    counts = np.arange(1, 1001) // 10
    halved = js.simulate(harvested.replace(r=0, h=0.5, T=0.1, first=0.1), t=times)
    np.testing.assert_allclose(halved.N, 0.1 * 0.5**counts, rtol=1e-12)


@pytest.mark.slow
def test_second_derivatives_through_a_threshold():
    def final(x):
        return js.pure.simulate(cut_back, dict(zip("Nrab", x)), 5.0, rtol=1e-10)["N"]

    x = jnp.array([0.1, 1.0, 0.2, 0.7])
    np.testing.assert_allclose(jax.jit(jax.hessian(final))(x), jax.hessian(cut_back_exactly)(x, 5.0), rtol=1e-6)


@pytest.mark.slow
def test_a_jump_across_a_threshold_sets_off_its_event():
    @js.ode(
        state=dict(N=1.0),
        params=dict(day=1.0, r=0.1, cull=1.5),
        events=[
            js.when(lambda t, y, p: y.N - 3, lambda t, y, p: dict(N=y.N - p.cull), direction="up"),
            js.at(["day"], lambda t, y, p: dict(N=3 * y.N)),
        ],
    )
    def stocked(t, y, p):
        return dict(N=p.r * y.N)

    def exactly(x):
        return (3 * jnp.exp(x[1] * x[0]) - x[2]) * jnp.exp(x[1] * (2 - x[0]))

    result, x = js.sensitivity(stocked, wrt=("day", "r", "cull"), t=2), jnp.array([1, 0.1, 1.5])
    np.testing.assert_allclose([result.N, *result.d_N], [exactly(x), *jax.grad(exactly)(x)], rtol=1e-7)


def test_events_that_pile_up_say_so():
    bounce = js.when(lambda t, y, p: y.x - p.floor, lambda t, y, p: dict(v=-p.e * y.v))

    @js.ode(state=dict(x=2.0, v=0.0), params=dict(e=0.5, floor=0.0), signed=("x", "v"), events=[bounce])
    def ball(t, y, p):
        return dict(x=y.v, v=-2)

    with pytest.warns(js.JaxstageWarning, match="piled_up"):
        result = js.simulate(ball, js.grid(floor=[0, 1], e=[0.01, 0.5, 0.9, 1]), t=40.5)
    assert words(result.status) == [["piled_up"] * 3 + ["ok"]] * 2
    assert result.x[1, 3] == pytest.approx(1.75, rel=1e-7)


def test_a_reset_that_fails_says_how(failures_expected):
    result = js.simulate(harvested, js.grid(h=[1, 1.5, -1e308]), t=[1, 2, 3], **SUMMARIES)
    assert (words(result.status)[:2], result.N[0, 0]) == (["ok", "negative"], 0)
    assert words(result.status)[2] != "ok"


@pytest.mark.slow
def test_a_fit_finds_the_size_and_the_time_of_a_harvest():
    times = np.arange(0, 6.1, 0.25)
    truth = js.simulate(harvested.replace(h=0.4, first=0.6), t=times)
    fit = js.fit(harvested, dict(time=times, N=truth.N.values), dict(h=(0.05, 0.9), first=(0.51, 0.74)), samples=64)
    assert fit.params == pytest.approx(dict(h=0.4, first=0.6, N=0.1), rel=1e-5)


def test_a_condition_that_jumps_to_zero_always_acts():
    def counter(name, condition, direction):
        return js.when(condition, lambda t, y, p: {name: y[name] + 1}, direction=direction)

    events = [
        counter("both", lambda t, y, p: t % p.gap, "both"),
        counter("down", lambda t, y, p: t % p.gap, "down"),
        counter("up", lambda t, y, p: jnp.log(y.N) % (2 * p.gap), "up"),
    ]

    @js.ode(state=dict(N=1.001, both=0.0, down=0.0, up=0.0), params=dict(gap=0.1), events=events)
    def stocked(t, y, p):
        return dict(N=y.N, both=0.0, down=0.0, up=0.0)

    gaps = np.array([0.1, 0.3, 0.7, 1 / 3])
    result = js.simulate(stocked, js.grid(gap=gaps), t=30.05, t0=0.01)
    np.testing.assert_array_equal([result.both, result.down, result.up], 30.05 // np.outer([1, 1, 2], gaps))


def test_long_lists_of_times_are_merged_in_order():
    """Each event notes its time in a sum that depends on their order."""
    rng = np.random.default_rng(0)
    fixed, own = rng.uniform(0, 10, 300), rng.uniform(0, 10, (3, 40))
    own[1].sort()
    own[2, :3] = fixed[0], 4, 4
    note = js.at([*fixed, "own", "last"], lambda t, y, p: dict(x=0.99 * y.x + t))
    model = js.ode(dict(x=0.0), dict(own=own[0], last=9.5), events=[note])(lambda t, y, p: dict(x=0.0))
    result = js.simulate(model, js.table(own=own), t=10)
    for row, x in zip(own, result.x.values):
        assert np.isclose(x, np.polyval(np.sort([*fixed, *row, 9.5]), 0.99), rtol=1e-12)
