"""Explicit Runge–Kutta pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import NamedTuple

from ....model.tracing import Parts
from ...arrays import Scalar
from ...trees import computed_once
from ..fields import Evaluation, Field
from .protocol import Step, Stepper, StepRequest

Weights = tuple[float, ...]


def combination(weights: Weights, terms: Sequence[Parts]) -> Parts:
    """The weighted sum of several states. A zero weight costs nothing.

    It goes term by term, and not part by part, so that each weight is loaded into a register once.
    """
    weighted = (tuple(weight * part for part in term) for weight, term in zip(weights, terms) if weight)
    return reduce(lambda total, term: tuple(map(add, total, term)), weighted)


class ContinuousExtension(NamedTuple):
    """More stages, which follow the pair's own and the slope at the step's end."""

    nodes: Weights
    couplings: tuple[Weights, ...]
    weights: tuple[Weights, ...]  # of all the slopes, for each coefficient of an `Interpolant` beyond the cubic's


class Interpolant(NamedTuple):
    """c₀ + s·(c₁ + (1 − s)·(c₂ + s·(c₃ + (1 − s)·(…)))), where s runs from 0 to 1 over the step.

    The first four coefficients make Hermite's cubic through the step's ends, and the others change neither end.
    """

    coefficients: tuple[Parts, ...]

    def at(self, s: Scalar) -> Parts:
        value = self.coefficients[-1]
        for power in reversed(range(len(self.coefficients) - 1)):
            factor = 1 - s if power % 2 else s
            value = tuple(c + factor * x for c, x in zip(self.coefficients[power], value))
        return value


@dataclass(frozen=True)
class ExplicitPair(Stepper):
    """An embedded pair, given by its Butcher tableau. The stages are unrolled, so that they stay in registers."""

    name: str = ""
    order: int = 0
    nodes: Weights = ()  # c, from the second stage on
    couplings: tuple[Weights, ...] = ()  # the rows of A, from the second stage on
    weights: Weights = ()  # b, of the solution that is kept
    embedded_weights: Weights = ()  # of the solution that it is compared with
    extension: ContinuousExtension | None = None

    def step(self, request: StepRequest) -> Step:
        """kᵢ = f(t + cᵢh, y + h Σ aᵢⱼkⱼ) and y₁ = y + h Σ bᵢkᵢ. The error estimate is h Σ (bᵢ − b̂ᵢ)kᵢ."""
        t, h = request.t, request.h
        stages, slopes = [request.y], [request.slope]

        def increment(weights: Weights) -> Parts:
            return tuple(h * part for part in combination(weights, slopes))

        def moved(weights: Weights) -> Parts:
            return computed_once(tuple(map(add, request.y, increment(weights))), t)

        for c, a in zip(self.nodes, self.couplings):
            stages.append(moved(a))
            slopes.append(computed_once(request.field(t + c * h, stages[-1]), t))

        error_weights = tuple(b - b_hat for b, b_hat in zip(self.weights, self.embedded_weights))
        neighbour = Evaluation(stages[-1], slopes[-1]) if self.nodes[-1] == 1 else None
        return Step(moved(self.weights), computed_once(increment(error_weights), t), neighbour, tuple(slopes))

    def interpolant(self, field: Field, t: Scalar, h: Scalar, y: Parts, step: Step, end: Parts) -> Interpolant:
        """The path of a step from `y`. `end` is the slope at its end."""
        assert self.extension is not None
        slopes = [*step.slopes, end]
        for c, a in zip(self.extension.nodes, self.extension.couplings):
            stage = computed_once(tuple(x + h * k for x, k in zip(y, combination(a, slopes))), t)
            slopes.append(computed_once(field(t + c * h, stage), t))

        c1 = tuple(new - old for new, old in zip(step.y, y))
        c2 = tuple(h * k - r for k, r in zip(slopes[0], c1))
        c3 = tuple(r - h * k - bend for r, k, bend in zip(c1, end, c2))
        higher = (tuple(h * k for k in combination(weights, slopes)) for weights in self.extension.weights)
        return Interpolant(computed_once((y, c1, c2, c3, *higher), t))
