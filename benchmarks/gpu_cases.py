"""Every kind of kernel, as scans of parameter sets that take different paths. The tests share them."""

import warnings
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.scipy.special import gammainc

import jaxstage as js

Rates = dict[str, Any]


@js.ode(state=dict(R=1, J=0.2, A=0.2), params=dict(K=5, mu=0.1), derived=dict(N=lambda y, p: y.J + y.A))
def predator(t: Any, y: Any, p: Any) -> Rates:
    fed = y.R / (1 + y.R)
    return dict(
        R=y.R * (1 - y.R / p.K) - fed * (y.J + y.A),
        J=fed * y.A - (0.5 * fed + p.mu) * y.J,
        A=0.5 * fed * y.J - p.mu * y.A,
    )


def predator_map(side: int, backend: str) -> xr.Dataset:
    """The README's example."""
    space = js.grid(mu=np.linspace(0.1, 0.5, side), K=np.linspace(0.5, 8, side))
    return js.sensitivity(predator, space, wrt="mu", on="attractor", backend=backend, progress=False)


@js.ode(state=dict(R=1.0, N=0.5), params=dict(K=2.0, mu=0.5))
def grazing(t: Any, y: Any, p: Any) -> Rates:
    eaten = y.R * y.N / (1 + y.R)
    return dict(R=y.R * (1 - y.R / p.K) - eaten, N=eaten - p.mu * y.N)


@js.discrete(state=dict(N=0.5), params=dict(r=1.5, mu=0.1))
def ricker(t: Any, y: Any, p: Any) -> Rates:
    return dict(N=y.N * jnp.exp(p.r - p.mu - y.N))


@js.ode(
    state=dict(N=1.0),
    params=dict(r=2.0, mu=0.3),
    period=1,
    events=[js.every(1, lambda t, y, p: dict(N=(1 - p.mu) * y.N))],
)
def harvested(t: Any, y: Any, p: Any) -> Rates:
    return dict(N=y.N * (p.r - y.N))


@js.ode(
    state=dict(N=0.5),
    params=dict(r=1.0),
    events=[js.when(lambda t, y, p: y.N - 1, lambda t, y, p: dict(N=y.N / 2), direction="up")],
)
def culled(t: Any, y: Any, p: Any) -> Rates:
    return dict(N=p.r * y.N)


@js.ode(state=dict(J=1.0, A=1.0), params=dict(g=1e6, mu=0.5))
def stiff(t: Any, y: Any, p: Any) -> Rates:
    return dict(J=y.A - p.g * y.J, A=p.g * y.J - p.mu * y.A - y.A**2)


@js.discrete(state=dict(N=0.5), params=dict(shape=2.0, season=3.0))
def maturing(t: Any, y: Any, p: Any) -> Rates:
    return dict(N=3 * gammainc(p.shape, p.season) * y.N / (1 + y.N))


AGES = js.age_structured(
    params=dict(b=2.0, mu=0.5),
    ages=lambda p: (0.0, 4.0),
    sizes=dict(N=lambda a, p: 1.0),
    mortality=lambda a, y, p: p.mu,
    fertility=lambda a, y, p: p.b * jnp.exp(-y.N),
    panels=6,
)


class Kind(NamedTuple):
    model: Any
    verbs: str
    few: list[float]  # values of the first parameter, for a scan that is to be quick
    ranges: dict[str, tuple[float, float]]  # which reach from extinction to cycles, chaos or stiffness


_ALL = "simulate trajectory_slopes equilibrium equilibria sensitivity invasion attractor continuation"
_ALL += " fit fit_equilibrium"
KINDS = dict(
    ode=Kind(
        grazing,
        f"{_ALL} summary attractor_slopes attractor_invasion cycles",
        [2.0, 4.0],
        dict(K=(0.5, 6), mu=(0.4, 0.6)),
    ),
    map=Kind(ricker, _ALL, [1.5, 2.4, 3.0], dict(r=(0.05, 3.5), mu=(0.01, 0.3))),
    seasonal=Kind(harvested, _ALL, [1.0, 2.0], dict(r=(0.1, 3), mu=(0.1, 0.8))),
    ages=Kind(  # its cohorts move on xla
        AGES,
        "equilibrium equilibria sensitivity invasion continuation fit_equilibrium",
        [1.5, 2.0],
        dict(b=(0.3, 6), mu=(0.2, 1)),
    ),
    events=Kind(culled, "simulate trajectory_slopes attractor", [1.0, 2.0], dict(r=(0.05, 3))),
    stiff=Kind(stiff, "simulate trajectory_slopes attractor", [0.2, 0.5], dict(mu=(0.1, 1.5), g=(1, 1e7))),
    twenty_states=Kind(
        js.catalog.deroos_stages(19), "simulate equilibrium sensitivity", [0.01, 0.02], dict(mu=(0.005, 0.5))
    ),
    gamma=Kind(maturing, "sensitivity", [1.0, 2.0], dict(shape=(0.2, 50), season=(0.5, 60))),
)
# A diagram costs as much as some hundreds of the other answers, so a scan has fewer of them by this factor.
_FEWER_DIAGRAMS = 16


def _scattered(ranges: dict[str, tuple[float, float]], count: int) -> Any:
    """At random, so that neighbouring threads part ways."""
    random = np.random.default_rng(0)
    return js.table(**{name: np.exp(random.uniform(*np.log(ends), count)) for name, ends in ranges.items()})


def run(kind: str, verb: str, backend: str, count: int = 0) -> xr.Dataset:
    """For so many parameter sets, of which some may fail; or by default for two or three."""
    with warnings.catch_warnings():
        if count:
            warnings.simplefilter("ignore", js.JaxstageWarning)
        return _run(KINDS[kind], verb, backend, count)


def _run(kind: Kind, verb: str, backend: str, count: int) -> xr.Dataset:
    model, (name, *others) = kind.model, kind.ranges
    free = {name: (0.5, 5)}
    if verb == "fit":
        counts = js.simulate(model, t=np.arange(5)).N * [1, 1.01, 0.99, 1, 1.01]
        return xr.Dataset(js.fit(model, dict(time=np.arange(5), N=counts.values), free, backend=backend).params)
    if verb == "fit_equilibrium":
        target = dict(N=js.equilibrium(model).N.item())
        return xr.Dataset(js.fit_equilibrium(model, target, free, backend=backend).params)
    if verb in ("continuation", "cycles"):
        over = _scattered({x: kind.ranges[x] for x in others}, -(-count // _FEWER_DIAGRAMS)) if count else None
        span = kind.few[0], kind.few[-1]
        return js.continuation(model, over, along=name, span=span, cycles=verb == "cycles", backend=backend)
    invading = dict(invader="N") if model.state else {}
    function, options = dict(
        simulate=(js.simulate, dict(t=[1, 2, 9])),
        summary=(js.simulate, dict(t=[1, 9], summary="max")),
        trajectory_slopes=(js.sensitivity, dict(t=3, wrt=name)),
        equilibrium=(js.equilibrium, {}),
        equilibria=(js.equilibria, {}),
        sensitivity=(js.sensitivity, dict(wrt=name)),
        invasion=(js.invasion, invading),
        attractor=(js.attractor, {}),
        attractor_slopes=(js.sensitivity, dict(wrt=name, on="attractor")),
        attractor_invasion=(js.invasion, dict(on="attractor", **invading)),
    )[verb]
    space = _scattered(kind.ranges, count) if count else js.grid(**{name: kind.few})
    return function(model, space, backend=backend, progress=False, **options)
