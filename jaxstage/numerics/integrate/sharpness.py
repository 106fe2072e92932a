"""Finds, from a formula alone, the operations whose results could have a feature narrow enough to step over.

With its switches held a formula is smooth. Polynomials of low degree cannot be small at all the stages of a step and
large between them. Nor can the usual saturating functions of a density, such as x² / (k² + x²) or x·exp(−a·x): they
change over a factor of e or so in x, and relative error control keeps a step shorter than that. All else is suspect.
"""

import math
from typing import Any, NamedTuple

from jax.extend.core import JaxprEqn, Literal

from ...jaxprs import CALLS, LOOPS, MOVES, JaxprLoop, called, holds_still, interpreted, type_of
from ...model.sites import is_linear
from ...model.switch_forms import is_opaque

# The order of the explicit solver, whose twelve distinct nodes then overdetermine the polynomial.
_HARMLESS_DEGREE = 8
_WAVES = frozenset(("sin", "cos", "tan"))
_EXPONENTIALS = frozenset(("exp", "expm1", "exp2"))
# These are steep beside zero. Of an affine argument they are steepest at an end of any step.
_ROOTS = frozenset(("log", "log1p", "sqrt", "rsqrt", "cbrt", "pow"))


class Shape(NamedTuple):
    """What is known of a value that moves. None stands for one that does not."""

    degree: float = 1  # as a polynomial in the time, the states and harmless functions of them; infinite if sharp
    is_affine: bool = False
    # Whether it is made of densities with no subtraction, and with no constant term. Parameters count as positive.
    is_positive: bool = False
    is_homogeneous: bool = False


TIME = Shape(is_affine=True)  # or a signed state, or one that runs like a clock: a pulse may lie at any value of it
DENSITY = Shape(is_affine=True, is_positive=True, is_homogeneous=True)
_SHARP = Shape(math.inf)


def _joined(*shapes: Shape | None) -> Shape | None:
    moving = [x for x in shapes if x is not None]
    if not moving:
        return None
    degrees, *flags = zip(*moving)
    return Shape(max(degrees), *map(all, flags))


def _number(variable: Any) -> float | None:
    return float(variable.val) if isinstance(variable, Literal) and not type_of(variable).shape else None


def _linear(equation: JaxprEqn, operands: list[Shape | None], joined: Shape) -> Shape:
    name = equation.primitive.name
    is_negative = name in ("sub", "neg") or any((_number(x) or 0) < 0 for x in equation.invars)
    has_constant = name in ("add", "sub") and None in operands
    return joined._replace(
        is_positive=joined.is_positive and (name in MOVES or not is_negative),
        is_homogeneous=joined.is_homogeneous and not has_constant,
    )


def _nonlinear(equation: JaxprEqn, operands: list[Shape | None], joined: Shape) -> Shape | None:
    """None if it is suspect. A sharp result that is not suspect is steepest at an end of any step."""
    name, (x, *others) = equation.primitive.name, operands
    power = {"square": 2, "integer_pow": equation.params.get("y"), "pow": _number(equation.invars[-1])}.get(name)
    if name in ("mul", "dot_general", "div"):
        divisor = others[0] if name == "div" else None
        is_harmless = divisor is None or divisor.is_affine or divisor.is_positive
        degree = sum(each.degree for each in operands if each) if is_harmless else math.inf
    elif x and power is not None and (x.is_affine or x.is_positive or (power > 0 and name != "pow")):
        degree = x.degree * max(abs(power), 1)
    elif name in _WAVES and joined.is_affine:
        return Shape()
    elif (name in _EXPONENTIALS | _ROOTS and joined.is_affine and sum(map(bool, operands)) == 1) or name == "abs":
        is_tame = joined.is_homogeneous or name in _ROOTS - {"pow"}
        return Shape() if is_tame and joined.is_affine else _SHARP
    elif name in _ROOTS - {"pow"} and joined.is_positive:
        degree = joined.degree
    else:
        return None
    is_positive = joined.is_positive and not name.startswith("log")
    return Shape(degree, is_positive=is_positive) if degree <= _HARMLESS_DEGREE else None


class Sharpness:
    """The equations of a jaxpr that could hide a pulse, by kind. Each set holds their `id`s."""

    def __init__(self, closed: Any, arguments: list[Shape | None]) -> None:
        self.suspects: set[int] = set()
        self.waves: set[int] = set()  # of affine arguments
        self.roots: set[int] = set()  # the suspects that round off a kink, as log(1 + eˣ) and √(x² + ε) do
        self.outermost: set[int] = set()  # the equations of `closed` itself that are or hold any of these
        self._around: list[int] = []
        self._call(closed, arguments)

    def _call(self, closed: Any, arguments: list[Shape | None]) -> list[Shape | None]:
        return interpreted(closed, arguments, self._shapes, lambda _: None)

    def _shapes(self, equation: JaxprEqn, operands: list[Shape | None]) -> list[Shape | None]:
        name, joined = equation.primitive.name, _joined(*operands)
        if joined is None or holds_still(equation) or "callback" in name:
            return [None] * len(equation.outvars)
        self._around.append(id(equation))
        if name in LOOPS:
            results = JaxprLoop.of(equation, operands).fixed_point(self._call, _joined)
        elif name in CALLS and not is_opaque(equation):
            results = self._call(called(equation), operands)
        elif is_linear(name, [x is not None for x in operands]) or name == "stop_gradient":
            results = [_linear(equation, operands, joined)] * len(equation.outvars)
        else:
            shape = _nonlinear(equation, operands, joined)
            self._note(self.suspects, shape is None)
            self._note(self.roots, shape is None and name in _ROOTS and operands[0] is not None)
            self._note(self.waves, shape is not None and name in _WAVES)
            results = [shape or _SHARP] * len(equation.outvars)
        self._around.pop()
        return results

    def _note(self, kind: set[int], is_of_kind: bool) -> None:
        if is_of_kind:
            kind.add(self._around[-1])
            self.outermost.add(self._around[0])
