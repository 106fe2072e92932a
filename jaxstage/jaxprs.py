"""Reads and evaluates jaxprs. All that differs between JAX 0.10 and 0.12 is here.

From 0.11 on, a `Jaxpr` holds its own constants, `ClosedJaxpr` is another name for it, and its `.jaxpr` is itself.
A `scan` tells its constants from its carry by the trees `ft_in` and `ft_out`, where it had two counts.
"""

import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, subjaxprs

Item = TypeVar("Item")

CALLS = frozenset(("jit", "closed_call", "eval_jaxpr", "remat2", "custom_jvp_call"))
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
    return parameters


def scan_operands(equation: JaxprEqn, operands: Sequence[Item]) -> tuple[list[Item], list[Item], list[Item]]:
    """The constants, the carry and the sequences."""
    first = settings(equation)["num_consts"]
    second = first + settings(equation)["num_carry"]
    return list(operands[:first]), list(operands[first:second]), list(operands[second:])


def called(equation: JaxprEqn) -> ClosedJaxpr:
    """The body of one of the `CALLS`."""
    body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
    return body if isinstance(body, ClosedJaxpr) else ClosedJaxpr(body, ())


def call_name(equation: JaxprEqn) -> str:
    return str(equation.params["name"]) if equation.primitive.name == "jit" else ""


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
