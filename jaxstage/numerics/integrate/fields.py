"""The functions that make up a differential equation or a map, and what the parts of their argument are."""

from collections.abc import Callable
from enum import Enum, auto
from typing import NamedTuple

from ...model.tracing import Parts, Values
from ..arrays import Scalar

# f(t, y), of all the parts: their derivatives for an ODE, or their next values for a map.
Field = Callable[[Scalar, Parts], Parts]
# f(t, y, p), of the states alone, and of the model's values too, so that it can be differentiated by them.
Rates = Callable[[Scalar, Parts, Values], Parts]
# floor(y, y′, h), for each part of one role. The error allowed in that part is rtol·max(|y|, floor) + atol.
# A tangent or an integral may pass through zero, where a purely relative error would stall the solver.
Floors = Callable[[Parts, Parts, Scalar], Parts]


class Role(Enum):
    """What a part is. Parts come in the order states, tangents, integrals, and none acts on an earlier group."""

    DENSITY = auto()  # a state that is never negative
    SIGNED = auto()  # a state of either sign
    TANGENT = auto()  # derivatives of one state, stacked along a first axis for each time that it is differentiated
    INTEGRAL = auto()  # the running total of a function of the states


class Evaluation(NamedTuple):
    """A state, and the field there."""

    y: Parts
    slope: Parts
