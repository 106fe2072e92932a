"""Finds the operations of a flat jaxpr that switch, and what each depends on."""

from typing import Any, NamedTuple

from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..jaxprs import LOOPS, MOVES, JaxprLoop, holds_still, interpreted, opened, type_of
from .switch_forms import MOST_KINKS, TIME, is_search

# These are linear in all their operands together, and the next in each by itself.
LINEAR = MOVES | {"add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "scatter-add"}
BILINEAR = frozenset(("mul", "dot_general"))
_EVERYWHERE_DEFINED = frozenset(("exp", "sin", "cos", "tanh", "logistic", "sort"))


def is_linear(name: str, moving: list[bool]) -> bool:
    """Whether an operation is linear in those of its operands that move."""
    return name in LINEAR or (name in BILINEAR and sum(moving) == 1) or (name == "div" and not moving[1])


def _is_total(equation: JaxprEqn, moving: list[bool]) -> bool:
    name = equation.primitive.name
    is_polynomial = name in BILINEAR or name == "square" or (name == "integer_pow" and equation.params["y"] > 0)
    return is_polynomial or is_linear(name, moving) or holds_still(equation) or name in _EVERYWHERE_DEFINED


class Origin(NamedTuple):
    """What a variable depends on."""

    moves_with: frozenset[int] = frozenset()  # the positions of the arguments that change it between switches
    switches: frozenset[int] = frozenset()  # the sites whose modes do
    is_affine: bool = True  # in those arguments
    has_offset: bool = False  # whether it is a sum of a term that moves and one that does not


class Site(NamedTuple):
    """An operation that switches. Each entry of its result is a switch."""

    size: int
    level: Origin
    is_guard: bool  # whether its level may rest at zero for want of a density, where a tangent chooses the side
    is_kink: bool  # whether only the slopes jump


def _joined(*operands: Origin, is_affine: bool = True) -> Origin:
    moves_with = frozenset().union(*(x.moves_with for x in operands))
    switches = frozenset().union(*(x.switches for x in operands))
    return Origin(moves_with, switches, not moves_with or (is_affine and all(x.is_affine for x in operands)))


def _kinks(closed: Any) -> set[int]:
    """Each `gt` that only chooses between the two numbers that it compares, or between x and −x at x = 0."""
    jaxpr = opened(closed)[0]
    makers = {variable: equation for equation in jaxpr.eqns for variable in equation.outvars}

    def made_by(variable: Any, *names: str) -> bool:
        return not isinstance(variable, Literal) and variable in makers and makers[variable].primitive.name in names

    def source(variable: Any) -> Any:
        """Before any broadcast or conversion. A number that is written in the formula stands for itself."""
        while made_by(variable, "broadcast_in_dim", "convert_element_type"):
            variable = makers[variable].invars[0]
        if made_by(variable, "neg"):
            return "minus", source(makers[variable].invars[0])
        return float(variable.val) if isinstance(variable, Literal) and not type_of(variable).shape else id(variable)

    def is_continuous(comparison: JaxprEqn, use: JaxprEqn) -> bool:
        a, b = compared = list(map(source, comparison.invars))
        cases = set(map(source, use.invars[1:])) if use.primitive.name == "select_n" else set()
        return cases == set(compared) or (b == 0 and cases == {a, ("minus", a)})

    comparisons = {id(x.outvars[0]): x for x in jaxpr.eqns if x.primitive.name == "gt"}
    jumps = set(map(source, jaxpr.outvars))
    for use in jaxpr.eqns:
        if use.primitive.name not in ("broadcast_in_dim", "convert_element_type"):
            used = comparisons.keys() & map(source, use.invars)
            jumps.update(key for key in used if not is_continuous(comparisons[key], use))
    return {id(equation) for key, equation in comparisons.items() if key not in jumps}


class Sites:
    """Equations are known by their identities."""

    def __init__(self, flat: ClosedJaxpr, state_count: int) -> None:
        self.located: dict[int, Site] = {}  # in the order of evaluation
        self.anchored: set[int] = set()  # with the loops that hold them
        self.kinks: set[int] = set()
        self.is_total = True  # whether the formula is defined wherever a held mode may take it
        self._loops: list[int] = []  # around the equation at hand
        origins = [Origin(frozenset([i] if i <= state_count else [])) for i in range(len(flat.in_avals))]
        self.results = self._call(flat, origins)

    def _call(self, closed: Any, arguments: list[Origin]) -> list[Origin]:
        self.kinks |= _kinks(closed)
        return interpreted(closed, arguments, self._origin, lambda _: Origin())

    def _origin(self, equation: JaxprEqn, operands: list[Origin]) -> list[Origin]:
        name, moving = equation.primitive.name, [bool(x.moves_with) for x in operands]
        origin = _joined(*operands, is_affine=is_linear(name, moving))
        if name in LOOPS and any(moving):
            self._loops.append(id(equation))
            results = JaxprLoop.of(equation, operands).fixed_point(self._call, _joined)
            self._loops.pop()
            return [x._replace(switches=x.switches | origin.switches) for x in results]
        self.is_total &= not any(moving) or _is_total(equation, moving)
        if any(moving) and (name in ("gt", "floor", "sort") or is_search(equation)):
            site = _site(equation, operands, id(equation) in self.kinks)
            if self._loops or name == "sort" or (site.is_kink and site.size > MOST_KINKS):
                self.anchored.update((id(equation), *self._loops))
            else:
                self.located[id(equation)] = site
                origin = origin._replace(switches=origin.switches | {id(equation)})
        origin = origin._replace(has_offset=name in ("add", "sub") and sum(moving) == 1)
        return [Origin(switches=origin.switches) if holds_still(equation) else origin] * len(equation.outvars)


def _site(equation: JaxprEqn, operands: list[Origin], is_kink: bool) -> Site:
    level, other = _joined(*operands), equation.invars[-1]
    is_against_zero = isinstance(other, Literal) and not other.aval.shape and other.val == 0  # type: ignore[attr-defined]
    if is_kink:
        may_vanish = (is_against_zero or all(x.moves_with for x in operands)) and not operands[0].has_offset
    else:
        may_vanish = is_against_zero
    return Site(type_of(equation.outvars[0]).size, level, may_vanish and TIME not in level.moves_with, is_kink)
