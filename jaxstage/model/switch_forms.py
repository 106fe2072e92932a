"""Rewrites a function of (t, y, parameters) as one flat jaxpr, in which every switch has one of three forms.

A *switch* is an operation that jumps as the time or a state moves: a comparison, `sign`, `%`, `floor` and the like.
Afterwards each is a `gt`, a `floor` or a call of `searchsorted`. A kink that depends on the time alone becomes a
comparison too, since stepping to it is cheap. Equal expressions are computed once, so that a threshold which is written
in two rates is one switch. And R·P / (R + P) becomes R·(P / (R + P)), whose parts do not underflow before it does.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, subjaxprs

from ..jaxprs import (
    CALLS,
    MOVES,
    applied,
    call_name,
    called,
    interpreted,
    is_float,
    primitives,
    pruned,
    scan_operands,
    type_of,
)

TIME = 0  # the position of the time among the arguments; the states follow it
JUMPS = frozenset(("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"))
KINKS = frozenset(("max", "min", "abs", "clamp"))
# A scan of up to this many trips is unrolled, to reach the switches in it. Each trip's are switches of their own.
_LONGEST_UNROLLED = 64


def holds_still(equation: JaxprEqn) -> bool:
    """Whether its results are constant between switches."""
    return equation.primitive.name == "floor" or not any(map(is_float, equation.outvars))


def has_jumps_in_loop(equation: JaxprEqn) -> bool:
    """Whether it is a loop whose body compares or rounds floats. The test that ends a `while_loop` does not count."""

    def has_jumps(jaxpr: Jaxpr) -> bool:
        own = any(eqn.primitive.name in JUMPS and is_float(eqn.invars[0]) for eqn in jaxpr.eqns)
        return own or any(map(has_jumps, subjaxprs(jaxpr)))

    body = {"scan": "jaxpr", "while": "body_jaxpr"}.get(equation.primitive.name)
    return body is not None and has_jumps(equation.params[body].jaxpr)


def _is_number(a: jax.Array, b: jax.Array) -> jax.Array:
    return ~(jnp.isnan(a) | jnp.isnan(b))


def _signum(x: jax.Array) -> jax.Array:
    return jnp.where(x > 0, 1, jnp.where(x < 0, -1, 0 * x))


def _truncated(x: jax.Array) -> jax.Array:
    sign = jnp.where(x < 0, -1, 1).astype(x.dtype)
    return sign * jnp.floor(sign * x)


def _divmod(x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
    quotient = jnp.floor(x / y)
    return quotient, x - quotient * y


def _extreme(first_wins: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
    return jnp.where(_is_number(a, b), jnp.where(first_wins, a, b), jnp.nan)


def _first_best(x: jax.Array, axis: int, dtype: Any) -> jax.Array:
    """`argmax`, by comparing each entry with the best before it."""
    best, *others = jnp.moveaxis(x, axis, 0)
    place = jnp.zeros(best.shape, dtype)
    for position, entry in enumerate(others, 1):
        place, best = jnp.where(entry > best, position, place), jnp.where(entry > best, entry, best)
    return place


_JUMP_FORMS: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: b > a,
    "le": lambda a, b: ~(a > b) & _is_number(a, b),
    "ge": lambda a, b: ~(b > a) & _is_number(a, b),
    "sign": _signum,
    "ceil": lambda x: -jnp.floor(-x),
    "round": lambda x: jnp.floor(x + 0.5),
    "rem": lambda x, y: x - _truncated(x / y) * y,
    "remainder": lambda x, y: _divmod(x, y)[1],
    "floor_divide": lambda x, y: _divmod(x, y)[0],
    "divmod": _divmod,
}
_KINK_FORMS: dict[str, Callable[..., Any]] = {
    "max": lambda a, b: _extreme(a > b, a, b),
    "min": lambda a, b: _extreme(b > a, a, b),
    "abs": lambda x: jnp.where(x > 0, x, -x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
}


def _selected(branches: Sequence[ClosedJaxpr], which: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    """A `cond`, with every branch evaluated."""
    outcomes = [interpreted(branch, operands, applied) for branch in branches]
    return [jax.lax.select_n(which, *cases) for cases in zip(*outcomes)]


def _unrolled(equation: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    """A `scan`, trip by trip."""
    settings, (constants, carry, sequences) = equation.params, scan_operands(equation, operands)
    count = len(carry)
    order = -1 if settings["reverse"] else 1
    rows = []
    for trip in range(settings["length"])[::order]:
        results = interpreted(settings["jaxpr"], [*constants, *carry, *(x[trip] for x in sequences)], applied)
        carry = results[:count]
        rows.append(results[count:])
    return [*carry, *(jnp.stack(column[::order]) for column in zip(*rows))]


class _Value(NamedTuple):
    array: Any
    moves_with: frozenset[int] = frozenset()  # the positions of the arguments that change it between switches
    vanishes: bool = False  # whether it goes to zero with the densities
    factors: tuple["_Value", ...] = ()  # if it is a product


def _identity(value: _Value) -> Hashable:
    if isinstance(value.array, jax.core.Tracer) or np.ndim(value.array):
        return id(value.array)
    return str(jnp.result_type(value.array)), np.asarray(value.array).tobytes()


class _Flattener:
    def __init__(self) -> None:
        # With each result are its operands, which are so kept alive while their ids are in use.
        self._computed: dict[Hashable, tuple[list[_Value], list[_Value]]] = {}
        self.has_ratios = False  # whether it has divided by a value that vanishes

    def call(self, closed: ClosedJaxpr, arguments: list[_Value]) -> list[_Value]:
        return interpreted(closed, arguments, self._equation, _Value)

    def _equation(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        moves_with = frozenset().union(*(x.moves_with for x in operands))
        form = _other_form(equation, operands, moves_with)
        if form is not None:
            return self.call(jax.make_jaxpr(form)(*(v.aval for v in equation.invars)), operands)
        if equation.primitive.name in CALLS and _is_inlined(equation, moves_with):
            return self.call(called(equation), operands)
        if equation.primitive.name == "div" and operands[1].vanishes:
            self.has_ratios = True
            if (factors := _cancelling_last(*operands)) is not None:
                arguments = [*factors, operands[1]]
                return self.call(jax.make_jaxpr(lambda a, b, c: a * (b / c))(*(x.array for x in arguments)), arguments)
        key = equation.primitive, *map(_identity, operands), _settings(equation)
        if key not in self._computed:
            results = applied(equation, [x.array for x in operands])
            moves_with = frozenset() if holds_still(equation) else moves_with
            vanishes = bool(moves_with) and _vanishes(equation, [x.vanishes for x in operands])
            own_factors = tuple(operands) if equation.primitive.name == "mul" else ()
            self._computed[key] = operands, [_Value(x, moves_with, vanishes, own_factors) for x in results]
        return self._computed[key][1]


def _vanishes(equation: JaxprEqn, operands: list[bool]) -> bool:
    name = equation.primitive.name
    if name in ("mul", "dot_general", "select_n"):
        return any(operands)
    if name in ("add", "max", "concatenate", "stack"):
        return all(operands)
    if name == "integer_pow":
        return operands[0] and equation.params["y"] > 0
    return name in MOVES | {"div", "pow", "sqrt", "square", "reduce_sum"} and operands[0]


def _cancelling_last(product: _Value, divisor: _Value) -> list[_Value] | None:
    """The product's factors, with one last that vanishes with the divisor. None if it could not underflow first."""

    def densities(value: _Value) -> int:
        return sum(map(densities, value.factors)) or value.vanishes

    def shares_states(factor: _Value) -> bool:
        return factor.vanishes and bool(factor.moves_with & divisor.moves_with - {TIME})

    is_needed = densities(product) > 1 and any(map(shares_states, product.factors))
    return sorted(product.factors, key=shares_states) if is_needed else None


def _settings(equation: JaxprEqn) -> Hashable:
    """Equal for equations that do the same. A function among the settings is known by its identity."""
    return tuple((name, x if isinstance(x, Hashable) else id(x)) for name, x in equation.params.items())


def _other_form(equation: JaxprEqn, operands: list[_Value], moves_with: frozenset[int]) -> Callable[..., Any] | None:
    """The same function in simpler operations, if it needs to be."""
    name, settings = call_name(equation) or equation.primitive.name, equation.params
    is_users_own = bool(call_name(equation)) and not _is_from_jax(equation)
    if is_users_own or not (moves_with or name == "cond"):
        return None
    if (name in _JUMP_FORMS and name != call_name(equation)) or name in ("remainder", "floor_divide", "divmod"):
        return _JUMP_FORMS[name]
    if call_name(equation):
        return _counted(equation) if name == "searchsorted" and operands[0].moves_with else None
    if name in _KINK_FORMS and moves_with == {TIME}:
        return _KINK_FORMS[name]
    if name == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.integer):
        return lambda x: _truncated(x).astype(settings["new_dtype"])
    if name in ("argmax", "argmin") and type_of(equation.invars[0]).shape[settings["axes"][0]] <= _LONGEST_UNROLLED:
        sign = 1 if name == "argmax" else -1
        return lambda x: _first_best(sign * x, settings["axes"][0], settings["index_dtype"])
    if name == "cond" and not any("while" in primitives(branch.jaxpr) for branch in settings["branches"]):
        return partial(_selected, settings["branches"])  # a loop may end only in the branch that is taken
    if name == "scan" and 0 < settings["length"] <= _LONGEST_UNROLLED:
        is_abrupt = TIME in moves_with or JUMPS.intersection(primitives(settings["jaxpr"].jaxpr))
        return partial(_unrolled, equation) if is_abrupt else None
    return None


def _counted(equation: JaxprEqn) -> Callable[..., Any]:
    """`searchsorted` among knots that move themselves."""
    return lambda knots, x: (x[..., None] > knots).sum(-1).astype(type_of(equation.outvars[0]).dtype)


def _is_from_jax(equation: JaxprEqn) -> bool:
    """A user may jit a function of their own under the name of one of JAX's."""
    source = str(called(equation).jaxpr.debug_info.func_src_info)
    return "jax/_src/" in source.replace("\\", "/")


def is_search(equation: JaxprEqn) -> bool:
    return call_name(equation) == "searchsorted" and len(equation.invars) == 2 and _is_from_jax(equation)


def _is_inlined(equation: JaxprEqn, moves_with: frozenset[int]) -> bool:
    if is_search(equation):
        return False
    if call_name(equation) == "_interp" and len(equation.invars) == 3:  # continuous, with no values beyond its ends
        return moves_with <= {TIME}
    if equation.primitive.name == "custom_jvp_call":  # its own derivative is kept unless it hides a switch
        inside = set(primitives(called(equation).jaxpr))
        return bool(moves_with) and (bool(inside & JUMPS) or (moves_with == {TIME} and inside <= KINKS | CALLS))
    return True


class Flat(NamedTuple):
    closed: ClosedJaxpr
    has_ratios: bool  # whether it may be 0/0 where densities vanish


def flattened(functions: Sequence[ClosedJaxpr], densities: Sequence[bool]) -> Flat:
    """One jaxpr with the results of all the functions, which take the same arguments. `densities` is of each state."""
    flattener = _Flattener()

    def results(t: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        states = [_Value(x, frozenset([i]), is_density) for i, (x, is_density) in enumerate(zip(arrays, densities), 1)]
        arguments = [_Value(t, frozenset([TIME])), *states, *map(_Value, arrays[len(states) :])]
        return [x.array for closed in functions for x in flattener.call(closed, arguments)]

    with jax.enable_x64(True):
        closed = pruned(jax.make_jaxpr(results)(*functions[0].in_avals))
    return Flat(closed, flattener.has_ratios)
