"""Writes every switch in one of four forms: a `gt`, a `floor`, a `sort` or a call of `searchsorted`.

A *switch* is an operation that jumps, or whose slope jumps, as the time or a state moves: a comparison, `sign`, `%`,
`maximum`, a table and the like.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..jaxprs import (
    LOOPS,
    JaxprLoop,
    call_name,
    called,
    interpreted,
    is_from_jax,
    primitives,
    type_of,
)
from .exprel import is_exprel

TIME = 0  # the position of the time among the arguments; the states follow it
JUMPS = frozenset(("lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "rem", "argmax", "argmin"))
KINKS = frozenset(("max", "min", "abs", "clamp"))
# Up to this many trips of a loop, or entries of an `argmax`, become switches of their own, which can slide.
# More are held together: see `anchored`.
LONGEST_UNROLLED = 64
# Nothing slides along a kink, so those are held together as soon as that makes shorter code.
MOST_KINKS = 8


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


def _extreme(is_maximum: bool, a: jax.Array, b: jax.Array) -> jax.Array:
    """Both ask whether a > b, so that max(a, b) and min(a, b) share a switch."""
    larger, smaller = (a, b) if is_maximum else (b, a)
    return jnp.where(_is_number(a, b), jnp.where(a > b, larger, smaller), jnp.nan)


def _top(k: int, axis: int, x: jax.Array) -> tuple[jax.Array, ...]:
    falling, places = jax.lax.sort((-x, jax.lax.broadcasted_iota(np.int32, x.shape, axis)), axis)
    return tuple(jax.lax.slice_in_dim(part, 0, k, axis=axis) for part in (-falling, places))


FORMS: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: b > a,
    "le": lambda a, b: ~(a > b) & _is_number(a, b),
    "ge": lambda a, b: ~(b > a) & _is_number(a, b),
    "sign": _signum,
    "ceil": lambda x: -jnp.floor(-x),
    "round": lambda x: jnp.floor(x + 0.5),
    "rem": lambda x, y: x - _truncated(x / y) * y,
    "max": partial(_extreme, True),
    "min": partial(_extreme, False),
    "abs": lambda x: jnp.where(x > 0, x, -x),
    "clamp": lambda low, x, high: jnp.minimum(jnp.maximum(x, low), high),
}
_FORMS_OF_CALLS: dict[str, Callable[..., Any]] = {
    "remainder": lambda x, y: _divmod(x, y)[1],
    "floor_divide": lambda x, y: _divmod(x, y)[0],
    "divmod": _divmod,
}


def _selected(branches: Sequence[ClosedJaxpr], which: jax.Array, *operands: jax.Array) -> list[jax.Array]:
    """A `cond`, with every branch evaluated. A `while` may end only in the branch that is taken, so that is guarded."""

    def outcome(number: int, branch: ClosedJaxpr) -> list[jax.Array]:
        if "while" not in primitives(branch):
            return interpreted(branch, operands)
        untaken: Any = which == number, [jnp.zeros(x.shape, x.dtype) for x in map(type_of, branch.jaxpr.outvars)]
        return jax.lax.while_loop(lambda now: now[0], lambda _: (False, interpreted(branch, operands)), untaken)[1]

    return [jax.lax.select_n(which, *cases) for cases in zip(*(outcome(*each) for each in enumerate(branches)))]


def unrolled(equation: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    """A `scan`, trip by trip."""
    loop, order = JaxprLoop.of(equation, operands), -1 if equation.params["reverse"] else 1
    carry, rows = loop.carry, []
    for trip in range(equation.params["length"])[::order]:
        results = interpreted(loop.body, [*loop.constants, *carry, *(x[trip] for x in loop.sequences)])
        carry = results[: len(carry)]
        rows.append(results[len(carry) :])
    return [*carry, *(jnp.stack(column[::order]) for column in zip(*rows))]


def other_form(equation: JaxprEqn, moving: list[bool]) -> Callable[..., Any] | None:
    """The same function in simpler operations, if it needs to be."""
    name, settings = equation.primitive.name, equation.params
    if name == "cond":
        return partial(_selected, settings["branches"])
    if not any(moving):
        return None
    if call_name(equation):
        if is_search(equation) and moving[0]:
            return _counted(equation)
        return _FORMS_OF_CALLS.get(call_name(equation)) if is_from_jax(equation) else None
    if name == "convert_element_type" and jnp.issubdtype(settings["new_dtype"], jnp.integer):
        return lambda x: _truncated(x).astype(settings["new_dtype"])
    if name == "top_k":
        return partial(_top, settings["k"], settings["axis"])
    return FORMS.get(name)


def _counted(equation: JaxprEqn) -> Callable[..., Any]:
    """`searchsorted` among knots that move themselves."""
    return lambda knots, x: (x[..., None] > knots).sum(-1).astype(type_of(equation.outvars[0]).dtype)


def is_search(equation: JaxprEqn) -> bool:
    return call_name(equation) == "searchsorted" and len(equation.invars) == 2 and is_from_jax(equation)


def is_opaque(equation: JaxprEqn) -> bool:
    """Whether a call in a flat jaxpr is to be taken as smooth, without a look at its body.

    It iterates, or it is a special function, which compares only to choose among approximations.
    """
    inside = set(primitives(called(equation)))
    return is_exprel(equation) or bool(inside & LOOPS) or (is_from_jax(equation) and bool(inside & JUMPS))
