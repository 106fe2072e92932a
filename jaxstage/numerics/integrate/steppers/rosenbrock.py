"""Stiffly accurate Rosenbrock methods (Hairer and Wanner 1996, sections IV.7 and VI.4).

With the exact Jacobian J, a stage is one linear system and needs no iteration, so every lane does the same work:

    (I − γh·J) u_i = γ·[h·f(t + c_i·h, y + Σ a_ij·u_j) + Σ c_ij·u_j + d_i·h²·∂f/∂t]

The solution is the last stage's state plus its increment u, and that increment is the estimate of the error.
"""

from dataclasses import dataclass
from operator import add

import jax
import jax.numpy as jnp

from ....model.tracing import Parts
from ...trees import computed_once
from .protocol import Step, Stepper, StepRequest
from .runge_kutta import Weights, combination
from .stage_matrix import StageMatrix


@dataclass(frozen=True)
class Rosenbrock(Stepper):
    """A method, given by its coefficients in the form above."""

    name: str = ""
    order: int = 0
    gamma: float = 0.0
    nodes: Weights = ()  # c_i, from the second stage on
    couplings: tuple[Weights, ...] = ()  # the rows of a_ij, from the second stage on
    corrections: tuple[Weights, ...] = ()  # the rows of c_ij, from the second stage on
    time_weights: Weights = ()  # d_i, of every stage
    implicit = True

    def step(self, request: StepRequest) -> Step:
        t, h = request.t, request.h
        matrix = StageMatrix(request, self.gamma * h)
        df_dt = _time_derivative(request)
        increments: list[Parts] = []

        def increment(slope: Parts, corrections: Weights, time_weight: float) -> Parts:
            if time_weight:
                slope = tuple(k + time_weight * h * rate for k, rate in zip(slope, df_dt))
            rhs = tuple(self.gamma * h * k for k in slope)
            if corrections:
                scaled = tuple(self.gamma * weight for weight in corrections)
                rhs = tuple(map(add, rhs, combination(scaled, increments)))
            return matrix.solve(rhs)

        stage = request.y
        increments.append(increment(request.slope, (), self.time_weights[0]))
        rows = zip(self.nodes, self.couplings, self.corrections, self.time_weights[1:])
        for node, coupling, corrections, time_weight in rows:
            stage = computed_once(tuple(map(add, request.y, combination(coupling, increments))), t)
            increments.append(increment(request.field(t + node * h, stage), corrections, time_weight))
        return Step(tuple(map(add, stage, increments[-1])), error=increments[-1])


def _time_derivative(request: StepRequest) -> Parts:
    """∂f/∂t at the step's start. It is infinite where a rate sets in as √t, and is left out of that one step."""
    _, rates = jax.jvp(lambda t: request.field(t, request.y), (request.t,), (jnp.ones_like(request.t),))
    return tuple(jnp.where(jnp.isfinite(rate), rate, 0) for rate in rates)
