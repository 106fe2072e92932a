"""Explicit Runge–Kutta pairs."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add

from ....model.equations import Parts
from ...trees import computed_once
from .protocol import Evaluation, Step, Stepper, StepRequest

Weights = tuple[float, ...]


def combination(weights: Weights, terms: Sequence[Parts]) -> Parts:
    """The weighted sum of several states, part by part. A zero weight costs nothing."""
    weighted = [tuple(weight * part for part in term) for weight, term in zip(weights, terms) if weight]
    return tuple(reduce(add, parts) for parts in zip(*weighted))


@dataclass(frozen=True)
class ExplicitPair(Stepper):
    """An embedded pair, given by its Butcher tableau. The stages are unrolled, so that they stay in registers."""

    name: str = ""
    order: int = 0
    nodes: Weights = ()  # c, from the second stage on
    couplings: tuple[Weights, ...] = ()  # the rows of A, from the second stage on
    weights: Weights = ()  # b, of the solution that is kept
    embedded_weights: Weights = ()  # of the solution that it is compared with

    def step(self, request: StepRequest) -> Step:
        t, h = request.t, request.h
        stages, slopes = [request.y], [request.slope]

        def increment(weights: Weights) -> Parts:
            return tuple(h * part for part in combination(weights, slopes))

        def moved(weights: Weights) -> Parts:
            return computed_once(tuple(map(add, request.y, increment(weights))), t)

        for node, coupling in zip(self.nodes, self.couplings):
            stages.append(moved(coupling))
            slopes.append(computed_once(request.field(t + node * h, stages[-1]), t))

        error_weights = tuple(kept - other for kept, other in zip(self.weights, self.embedded_weights))
        neighbour = Evaluation(stages[-1], slopes[-1]) if self.nodes[-1] == 1 else None
        return Step(moved(self.weights), computed_once(increment(error_weights), t), neighbour)
