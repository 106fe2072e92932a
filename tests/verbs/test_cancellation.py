"""Answers that cancellation could spoil are right, or have the status `inaccurate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad_vec

import jaxstage as js

STRENGTHS = np.array([1.1, 2.0, 5.0])


def as_written(x, b):
    """Each tends to 0/0 as x does to 0."""
    safe = jnp.where(x == 0, 1, x)
    return jnp.stack(
        [
            (1 - jnp.where(b > 0, jnp.exp(-b * x), 0.0)) / x,
            (jnp.sqrt(1 + b * x) - 1) / x,
            (b - jnp.sqrt(b * b - x)) / x,
            (1 - b**x) / x,
            jnp.where(x == 0, b, jnp.log1p(b * safe) / safe),
        ]
    )


def excess(x, b):
    """The same less their limits, in forms that need no mending. A complex b gives their derivatives."""

    def series(u, coefficients):
        return sum(c * u ** (k + 1) for k, c in enumerate(coefficients))

    def exprel_less_one(u):
        return series(u, 1 / np.cumprod(np.arange(2.0, 40)))

    u = b * x
    logarithm = np.log(1 + u) / u - 1 if abs(u) > 0.1 else series(-u, 1 / np.arange(2.0, 20))
    return np.array(
        [
            b * exprel_less_one(-u),
            b / (np.sqrt(1 + u) + 1) - b / 2,
            1 / (b + np.sqrt(b * b - x)) - 0.5 / b,
            -np.log(b) * exprel_less_one(x * np.log(b)),
            b * logarithm,
        ]
    )


def fading(y, p):
    return as_written(y.E, p.b) - jnp.stack([p.b, p.b / 2, 0.5 / p.b, -jnp.log(p.b), p.b])


@js.ode(state=dict(E=1.0, N=np.ones(5)), params=dict(b=2.0))
def flow(t, y, p):
    return dict(E=-y.E, N=fading(y, p) * y.N)


@js.discrete(state=dict(E=1.0, N=np.ones(5)), params=dict(b=2.0))
def steps(t, y, p):
    return dict(E=y.E / 2, N=jnp.exp(fading(y, p)) * y.N)


@pytest.mark.parametrize(
    ("model", "total"),
    [
        (flow, lambda b: quad_vec(lambda t: excess(np.exp(-t), b), 0, 40, epsrel=1e-12)[0]),
        (steps, lambda b: sum(excess(0.5**t, b) for t in range(60))),
    ],
)
def test_a_trajectory_and_its_derivatives_are_right_as_a_divisor_fades(model, total):
    found = js.sensitivity(model, js.grid(b=STRENGTHS), wrt="b", t=200)
    expected = np.exp([total(b + 1e-8j) for b in STRENGTHS])
    np.testing.assert_allclose(found.N, expected.real, rtol=1e-7)
    np.testing.assert_allclose(found.d_N.squeeze(), expected.imag / 1e-8, rtol=1e-6)


def mean_wait(x):
    """1/2 − x/12 + x³/720 near zero, where both its terms have poles."""
    return 1 / x - 1 / jnp.expm1(x)


def waiting(declare, advance):
    """N settles at 1 + weight·mean_wait(x). The births and deaths of M cancel, which does no harm."""

    @declare(state=dict(N=1.0, M=3.0), params=dict(x=0.1, weight=1.0))
    def model(t, y, p):
        return dict(
            N=advance(y.N, (1 + p.weight * mean_wait(p.x) - y.N) / 2), M=advance(y.M, 0.8 * y.M * (1 - y.M / 3))
        )

    return model


WAITING = dict(ode=waiting(js.ode, lambda x, change: change), map=waiting(js.discrete, lambda x, change: x + change))
# All is well; the derivative is spoilt; the value is too; and both are, in a term too small to matter.
CASES = js.table(x=[1e-2, 1e-7, 1e-13, 1e-13], weight=[1, 1, 1, 1e-25])
VALUE, SLOPE = 1.5 - 1e-2 / 12 + 1e-6 / 720, -1 / 12 + 1e-4 / 240


@pytest.mark.parametrize("kind", WAITING)
@pytest.mark.parametrize("options", [dict(t=60), dict()], ids=["in time", "at rest"])
def test_an_answer_is_flagged_only_if_it_is_spoilt(kind, options):
    with pytest.warns(js.JaxstageWarning, match="js.exprel"):
        values = (js.simulate if options else js.equilibrium)(WAITING[kind], CASES, **options)
        slopes = js.sensitivity(WAITING[kind], CASES, wrt="x", **options)
    assert values.status.values.tolist() == ["ok", "ok", "inaccurate", "ok"]
    assert slopes.status.values.tolist() == ["ok", "inaccurate", "inaccurate", "ok"]
    np.testing.assert_allclose(values.N, [VALUE, 1.5 - 1e-7 / 12, np.nan, 1], rtol=1e-7)
    np.testing.assert_allclose(slopes.d_N[0], SLOPE, rtol=1e-6)


def test_a_spoilt_jacobian_is_flagged(failures_expected):
    @js.ode(state=dict(N=2.0), params=dict(K=1.0, gap=0.1))
    def model(t, y, p):
        return dict(N=(p.K - y.N) + 1e-3 * (mean_wait(y.N - p.K + p.gap) - mean_wait(p.gap)))

    found = js.equilibrium(model.replace(N=1.0), js.grid(gap=[1e-2, 1e-8]))
    assert found.status.values.tolist() == ["ok", "inaccurate"]
    np.testing.assert_allclose(found.growth[0], -1 + 1e-3 * SLOPE, rtol=1e-9)


def test_a_difference_after_a_loop_cannot_sustain_a_doomed_parasitoid(failures_expected):
    @js.discrete(state=dict(P=1.0), params=dict(a=0.6))
    def daily(t, y, p):
        return dict(P=1 - jax.lax.fori_loop(0, 100, lambda _, s: s * jnp.exp(-p.a * y.P / 100), 1.0))

    found = js.simulate(daily, js.table(a=[2, 0.6, 0.6], P=[1, 1, 0]), t=100)
    assert found.status.values.tolist() == ["ok", "inaccurate", "ok"]
    np.testing.assert_allclose(found.P, [0.7968121300200199, np.nan, 0], rtol=1e-12)


def test_a_spoilt_derived_quantity_fails(failures_expected):
    @js.discrete(state=dict(N=1.0), derived=dict(wait=lambda y, p: mean_wait(y.N)))
    def halving(t, y, p):
        return dict(N=y.N / 2)

    found = js.simulate(halving, js.grid(N=[2e-2, 1e-13]), t=1)
    np.testing.assert_allclose(found.wait, [VALUE - 1, np.nan], rtol=1e-10)


@pytest.mark.slow
def test_a_noisy_rate_loses_no_equilibrium_and_no_bifurcation_unnoticed(failures_expected):
    @js.ode(state=dict(H=1.0, P=0.5), params=dict(K=5.0, x=1.0))
    def predation(t, y, p):
        eaten = 2 * mean_wait(p.x * (1 + y.H / (1 + y.H))) * y.H / (1 + y.H) * y.P
        return dict(H=y.H * (1 - y.H / p.K) - eaten, P=eaten - 0.4 * y.P)

    space = js.grid(x=[1e-4, 1e-7, 1e-12])
    diagrams, listed = js.continuation(predation, space, along="K", span=(0.2, 12)), js.equilibria(predation, space)
    assert diagrams.status.values.tolist() == ["ok", "inaccurate", "inaccurate"]
    assert diagrams.kind[0].values.tolist()[:2] == ["branch", "hopf"]
    assert listed.status.values.tolist() == ["ok", "ok", "inaccurate"]
    assert listed.equilibrium_count.values.tolist()[:2] == [3, 3]


def test_a_vast_power_has_its_slope_at_the_limit():
    """(1 + c x)^(−1/c) = exp(−x) (1 + c x²/2 + …), as where May's parasitoids become Nicholson and Bailey's."""
    model = js.discrete(dict(N=1.0), dict(c=1.0, x=0.7))(lambda t, y, p: dict(N=(1 + p.c * p.x) ** (-1 / p.c) * y.N))
    found = js.sensitivity(model, js.grid(c=[0, 2e-16, -2e-16, 1e-20, 1e-12]), wrt="c", t=1)
    np.testing.assert_allclose(found.d_N, np.exp(-0.7) * 0.7**2 / 2, rtol=1e-9)
