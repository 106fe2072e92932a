"""Reads and evaluates jaxprs. All that differs between JAX 0.10 and 0.12 is here.

From 0.11 on, a `Jaxpr` holds its own constants, `ClosedJaxpr` is another name for it, and its `.jaxpr` is itself.
A `scan` tells its constants from its carry by the trees `ft_in` and `ft_out`, where it had two counts. And
there are new primitives, for what the older ones could say already.
"""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import (
    ClosedJaxpr,
    Jaxpr,
    JaxprEqn,
    Literal,
    Primitive,
    jaxprs_in_params,
    set_current_trace,
    subjaxprs,
    take_current_trace,
)

Result = TypeVar("Result")

CALLS = frozenset(("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call"))
LOOPS = frozenset(("scan", "while"))
_RESHAPING = frozenset(("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "convert_element_type"))
_JOINING = frozenset(("concatenate", "stack", "unstack", "split", "pad", "select_n", "copy"))
_INDEXING = frozenset(("slice", "gather", "dynamic_slice", "dynamic_update_slice", "scatter"))
MOVES = _RESHAPING | _JOINING | _INDEXING  # these only move numbers about


def is_jaxpr(value: object) -> bool:
    return isinstance(value, Jaxpr | ClosedJaxpr)


def opened(jaxpr: Any) -> tuple[Jaxpr, Sequence[Any]]:
    """The equations of a jaxpr of either sort, and the values of its constants."""
    return getattr(jaxpr, "jaxpr", jaxpr), getattr(jaxpr, "consts", ())


def rebuilt(jaxpr: Any, consts: Sequence[Any] | None = None, **fields: Any) -> Any:
    """A jaxpr of the same sort, with other constants, `eqns` or `outvars`."""
    inner, own = opened(jaxpr)
    inner = inner.replace(**fields) if fields else inner
    return ClosedJaxpr(inner, list(own if consts is None else consts)) if isinstance(jaxpr, ClosedJaxpr) else inner


def settings(equation: JaxprEqn) -> dict[str, Any]:
    """An equation's parameters, under the same names in every release."""
    parameters = dict(equation.params)
    if equation.primitive.name == "scan" and "ft_in" in parameters:
        constants, carry, _ = parameters.pop("ft_in").unpack()
        del parameters["ft_out"]
        parameters.update(num_consts=len(constants), num_carry=len(carry))
    if (operation := _high_level(equation)) is not None:
        parameters = dict(operation.params, operation=type(operation).__name__)
    if equation.primitive.name.startswith("random_"):  # this setting changes the numbers that a key gives
        with equation.ctx.manager:
            parameters["threefry_partitionable"] = jax.config.values["jax_threefry_partitionable"]
    return parameters


def _high_level(equation: JaxprEqn) -> Any:
    """What one of JAX's own high-level operations is, such as `searchsorted`. They all share a primitive."""
    operation = equation.params["_prim"] if equation.primitive.name == "call_hi_primitive" else None
    return operation if type(operation).__module__.startswith("jax.") else None


def _sinpi(x: jax.Array) -> jax.Array:
    """Exactly zero at whole numbers."""
    whole = jnp.round(x)
    return (1 - 4 * (whole / 2 - jnp.floor(whole / 2))) * jnp.sin(math.pi * (x - whole))


_IN_OLDER_PRIMITIVES: dict[str, Callable[..., Any]] = {
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "polynomial": lambda x, *coefficients: reduce(lambda total, c: total * x + c, coefficients[::-1]),
    "fmuladd": lambda a, b, c: a * b + c,
    "log2": lambda x: jnp.log(x) / math.log(2),
    "sinpi": _sinpi,
    "cospi": lambda x: _sinpi(0.5 - jnp.abs(x)),
    "atanpi": lambda x: jnp.arctan(x) / math.pi,
}


def expansion(equation: JaxprEqn) -> ClosedJaxpr | None:
    """The same values by the primitives of JAX 0.10, if the equation's own came later."""
    operation, function = _high_level(equation), _IN_OLDER_PRIMITIVES.get(equation.primitive.name)
    if operation is not None:
        function = lambda *leaves: jax.tree.leaves(operation.expand(*operation.in_tree.unflatten(leaves)))  # noqa: E731
    return function and jax.make_jaxpr(function)(*(variable.aval for variable in equation.invars))


def called(equation: JaxprEqn) -> ClosedJaxpr:
    """The body of one of the `CALLS`."""
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def jaxprs_in(equation: JaxprEqn) -> Iterator[Jaxpr]:
    return jaxprs_in_params(equation.params)


def call_name(equation: JaxprEqn) -> str:
    return str(equation.params["name"]) if equation.primitive.name == "jit" else ""


def is_from_jax(equation: JaxprEqn) -> bool:
    """Of a call. A user may jit a function of their own under the name of one of JAX's."""
    return "jax/_src/" in str(called(equation).jaxpr.debug_info.func_src_info).replace("\\", "/")


def primitives(jaxpr: Any) -> Iterator[str]:
    """The name of each operation, at any depth."""
    jaxpr = opened(jaxpr)[0]
    yield from (equation.primitive.name for equation in jaxpr.eqns)
    for inner in subjaxprs(jaxpr):
        yield from primitives(inner)


_jax_primitives: set[Primitive] = set()


def is_jax_primitive(primitive: Primitive) -> bool:
    """Whether its name says what it does. Anyone may make a primitive, and call it anything."""
    if primitive not in _jax_primitives:  # JAX imports some of its modules only when they are used
        modules = [module for name, module in list(sys.modules.items()) if name.startswith("jax._src.")]
        _jax_primitives.update(x for each in modules for x in list(vars(each).values()) if type(x) is type(primitive))
    return primitive in _jax_primitives


def type_of(variable: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(variable.aval.shape, variable.aval.dtype)


def is_float(variable: Any) -> bool:
    return bool(jnp.issubdtype(variable.aval.dtype, jnp.floating))


def holds_still(equation: JaxprEqn) -> bool:
    """Whether its results are piecewise constant."""
    return equation.primitive.name == "floor" or not any(map(is_float, equation.outvars))


def applied(equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
    """The results of an equation, for other operands."""
    primitive = equation.primitive
    result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def interpreted(
    closed: Any,
    arguments: Sequence[Any],
    rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]] = applied,
    constant: Callable[[Any], Any] = lambda x: x,
) -> list[Any]:
    """The jaxpr's results, if `rule` gives those of each equation and `constant` stands for each constant."""
    jaxpr, consts = opened(closed)
    known = {**dict(zip(jaxpr.constvars, map(constant, consts))), **dict(zip(jaxpr.invars, arguments))}

    def read(variable: Any) -> Any:
        return constant(variable.val) if isinstance(variable, Literal) else known[variable]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, rule(equation, list(map(read, equation.invars)))))
    return list(map(read, jaxpr.outvars))


def outside_vmap(function: Callable[..., Result], *arguments: Any) -> Result:
    """`function(*arguments)`, outside any `vmap` that maps none of them. It must use no other traced values.

    JAX would trace a jitted function all over again for such a `vmap`, as for the directions of a Jacobian.
    """
    leaves, structure = jax.tree.flatten(arguments)
    with take_current_trace() as trace:
        while type(trace).__name__ == "BatchTrace":
            pairs = [trace.to_batch_info(leaf) for leaf in leaves]
            if any(axis is not None for _, axis in pairs):
                break
            trace, leaves = trace.parent_trace, [value for value, _ in pairs]
        with set_current_trace(trace):
            return function(*jax.tree.unflatten(structure, leaves))


def pruned(closed: ClosedJaxpr) -> ClosedJaxpr:
    """Without the equations on which no result depends."""
    needed = {v for v in closed.jaxpr.outvars if not isinstance(v, Literal)}
    kept = []
    for equation in reversed(closed.jaxpr.eqns):
        if needed.intersection(equation.outvars):
            needed.update(v for v in equation.invars if not isinstance(v, Literal))
            kept.append(equation)
    result: ClosedJaxpr = rebuilt(closed, eqns=kept[::-1])
    return result


class JaxprLoop(NamedTuple):
    """A `scan` or a `while`, with whatever stands for each of its operands."""

    body: ClosedJaxpr
    constants: list[Any]
    carry: list[Any]
    sequences: list[Any]  # a scan takes one row of each on each trip
    test: ClosedJaxpr | None  # of a while
    test_constants: list[Any]

    @staticmethod
    def of(equation: JaxprEqn, operands: Sequence[Any]) -> "JaxprLoop":
        given, every = settings(equation), list(operands)
        if equation.primitive.name == "scan":
            first, second = given["num_consts"], given["num_consts"] + given["num_carry"]
            return JaxprLoop(given["jaxpr"], every[:first], every[first:second], every[second:], None, [])
        first, second = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
        return JaxprLoop(
            given["body_jaxpr"], every[first:second], every[second:], [], given["cond_jaxpr"], every[:first]
        )

    def fixed_point(self, call: Callable[[Any, list[Any]], list[Any]], join: Callable[[Any, Any], Any]) -> list[Any]:
        """Facts about the results that hold after any number of trips. `call` gives those of a jaxpr's results."""
        carry, before = self.carry, None
        while carry != before:
            results = call(self.body, [*self.constants, *carry, *self.sequences])
            carry, before = list(map(join, carry, results)), carry
        if self.test is not None:
            call(self.test, [*self.test_constants, *carry])
        return carry + results[len(carry) :]


class Interpreter:
    """Evaluates a jaxpr in another arithmetic, whose values are pytrees. A loop stays a loop.

    `tally` is what the rules have gathered so far. It is carried through loops, so it too is a pytree of fixed shape.
    """

    tally: Any = ()

    def rule(self, equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        raise NotImplementedError

    def constant(self, value: Any) -> Any:
        return value

    def carried(self, value: Any, variable: Any) -> Any:
        """The value in the form that this variable of a loop's body has on every trip."""
        return value

    def plain(self, value: Any) -> Any:
        """The array that decides whether a loop goes on."""
        return value

    def call(self, closed: Any, arguments: Sequence[Any]) -> list[Any]:
        return interpreted(closed, arguments, self.rule, self.constant)

    def loop(self, equation: JaxprEqn, operands: Sequence[Any]) -> list[Any]:
        loop = JaxprLoop.of(equation, operands)
        count, variables = len(loop.carry), loop.body.jaxpr.invars[len(loop.constants) :]

        def trip(state: Any, items: Sequence[Any]) -> tuple[Any, list[Any]]:
            carry, self.tally = state
            results = self.call(loop.body, [*loop.constants, *carry, *items])
            return (list(map(self.carried, results[:count], variables)), self.tally), results[count:]

        def tested(state: Any) -> tuple[Any, Any]:
            carry, self.tally = state
            goes_on = self.plain(self.call(loop.test, [*loop.test_constants, *carry])[0])
            return goes_on, (carry, self.tally)

        state = list(map(self.carried, loop.carry, variables)), self.tally
        rows: list[Any] = []
        if loop.test is None:
            length, reverse = equation.params["length"], equation.params["reverse"]
            state, rows = jax.lax.scan(trip, state, loop.sequences, length, reverse)
        else:
            state = jax.lax.while_loop(lambda now: now[0], lambda now: tested(trip(now[1], ())[0]), tested(state))[1]
        carry, self.tally = state
        return [*carry, *rows]
