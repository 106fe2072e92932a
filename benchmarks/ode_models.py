"""The ODE scans that are timed. Each model is written once, for jaxstage and its peers alike."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from types import SimpleNamespace
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxstage as js

SIDE = 128  # of a grid, so that each scan has 16,384 members


@dataclass(frozen=True)
class Workload:
    title: str
    rates: Callable[[Any, Any, Any, Any], list[Any]]  # of the time, the states, the parameters, and a module with exp
    start: tuple[float, ...]
    end: float
    varied: dict[str, tuple[float, float]]
    fixed: dict[str, float] = field(default_factory=dict)
    # Fixed values that a peer too takes as parameters, since it would otherwise merge terms in which they are equal.
    general: dict[str, float] = field(default_factory=dict)
    is_sampled: bool = False  # at random, so that neighbouring members differ
    side: int = SIDE

    @cached_property
    def names(self) -> list[str]:
        return [f"x{i}" for i in range(len(self.start))]

    @cached_property
    def members(self) -> np.ndarray:
        """A row of the varied values for each member."""
        if self.is_sampled:
            return np.random.default_rng(0).uniform(*zip(*self.varied.values()), (self.side**2, len(self.varied)))
        return np.stack(np.meshgrid(*self._axes.values(), indexing="ij"), -1).reshape(self.side**2, -1)

    @cached_property
    def space(self) -> Any:
        return js.table(**dict(zip(self.varied, self.members.T))) if self.is_sampled else js.grid(**self._axes)

    @property
    def _axes(self) -> dict[str, np.ndarray]:
        return {name: np.linspace(*ends, self.side) for name, ends in self.varied.items()}

    @cached_property
    def model(self) -> Any:
        names, rates = self.names, self.rates
        params = {**dict(zip(self.varied, self.members[0])), **self.general, **self.fixed}

        @js.ode(state=dict(zip(names, self.start)), params=params)
        def model(t: Any, y: Any, p: Any) -> dict[str, Any]:
            return dict(zip(names, rates(t, [getattr(y, name) for name in names], p, jnp)))

        return model

    def rates_at(self, t: Any, y: Any, parameters: Any, functions: Any) -> list[Any]:
        """For a peer, which has the fixed values as constants. `parameters` is a row of `self.parameters`."""
        named = dict(zip((*self.varied, *self.general), parameters))
        return self.rates(t, y, SimpleNamespace(**named, **self.fixed), functions)

    @cached_property
    def parameters(self) -> np.ndarray:
        """For each member, the varied values and then the general ones."""
        return np.hstack([self.members, np.tile(list(self.general.values()), (len(self.members), 1))])

    def states(self, result: Any) -> np.ndarray:
        """A row for each member, from jaxstage's result or a peer's."""
        return result if isinstance(result, np.ndarray) else np.stack([result[k].values.ravel() for k in self.names], 1)


def _revilla(y: Any, p: Any, f_n: Any, f_m: Any) -> list[Any]:
    R, N, M = y
    return [
        p.r * R * (1 - R / p.K) - p.a_n * f_n * N - p.a_m * f_m * M,
        p.n * f_m * M - p.b_n * f_n * N - p.d_n * N,
        p.b_n * f_n * N - p.b_m * f_m * M - p.d_m * M,
    ]


def model_one(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    R = y[0]
    return _revilla(y, p, R / (p.R_n + R), R / (p.R_m + R))


def model_one_with_exp(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    R = y[0]
    return _revilla(y, p, 1 - functions.exp(-R / p.R_n), 1 - functions.exp(-R / p.R_m))


def rosenzweig_macarthur(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    R, C = y
    eaten = p.a * R * C / (1 + p.a * p.h * R)
    return [p.r * R * (1 - R / p.K) - eaten, p.e * eaten - p.m * C]


def seasonal_seir(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    susceptible, exposed, infectious = y
    infection = p.beta * (1 + p.swing * functions.cos(2 * np.pi * t)) * susceptible * infectious
    return [
        p.mu * (1 - susceptible) - infection,
        infection - (p.mu + p.sigma) * exposed,
        p.sigma * exposed - (p.mu + p.gamma) * infectious,
    ]


def hastings_powell(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    x, u, z = y
    grazed, hunted = p.a1 * x * u / (1 + p.b1 * x), p.a2 * u * z / (1 + p.b2 * u)
    return [x * (1 - x) - grazed, grazed - hunted - p.d1 * u, hunted - p.d2 * z]


def staged_seir(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    """Five latent and five infectious stages, so that both periods have gamma distributions."""
    susceptible, stages = y[0], y[1:11]
    flows = [p.R0 * p.gamma * susceptible * sum(stages[6:], stages[5])]
    flows += [5 * rate * x for rate, x in zip([p.sigma] * 5 + [p.gamma] * 5, stages)]
    return [-flows[0], *(flows[i] - flows[i + 1] for i in range(10)), flows[-1]]


def switching_predators(t: Any, y: Any, p: Any, functions: Any) -> list[Any]:
    R, S, H = y
    switching = 1e5 * (H - R * S)
    return [R * (1 - R / p.K) - R * S, switching + H / 2 - p.m * S, -switching - p.m * H]


_PLANE = dict(K=(50, 300), n=(1.2, 3))
_REVILLA = dict(r=0.5, a_n=0.2, a_m=0.2, b_n=1, b_m=1, d_n=0.1, d_m=0.1)
MODEL_ONE = Workload("Revilla's Model I", model_one, (150, 100, 100), 200, _PLANE, _REVILLA, dict(R_n=100, R_m=100))
WITH_EXP = Workload(
    "Model I with Ivlev's response", model_one_with_exp, (150, 100, 100), 200, _PLANE, _REVILLA, dict(R_n=150, R_m=150)
)
OTHERS = (
    Workload(
        "Rosenzweig and MacArthur, 2 states",
        rosenzweig_macarthur,
        (1, 0.5),
        200,
        dict(K=(1, 6), m=(0.2, 0.3)),
        dict(r=1, a=1, h=1, e=0.5),
    ),
    Workload(
        "Seasonal SEIR for measles, 3 states",
        seasonal_seir,
        (0.06, 0.001, 0.0004),
        10,
        dict(beta=(1200, 2000), swing=(0, 0.2)),
        dict(mu=0.02, sigma=35.84, gamma=100),
    ),
    Workload(
        "Hastings and Powell's food chain, 3 states, sampled at random",
        hastings_powell,
        (0.8, 0.2, 8),
        200,
        dict(a1=(4, 6), b1=(2, 4), d1=(0.3, 0.5), d2=(0.008, 0.012)),
        dict(a2=0.1, b2=2),
        is_sampled=True,
    ),
    Workload(
        "SEIR with gamma-distributed periods, 12 states",
        staged_seir,
        (0.9999, 1e-4, *[0] * 10),
        100,
        dict(R0=(1.5, 6), gamma=(0.15, 0.5)),
        dict(sigma=0.25),
    ),
)
STIFF = Workload(
    "Predators that switch quickly between searching and handling",
    switching_predators,
    (1, 0.25, 0.25),
    200,
    dict(K=(1, 6), m=(0.2, 0.3)),
    side=64,
)
