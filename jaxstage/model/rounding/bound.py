"""A running bound on rounding error (Higham 2002, section 3.3), carried through any function of a model's formula.

For r = f(a, b) the error is at most |∂f/∂a|·e(a) + |∂f/∂b|·e(b) + u·|r|, to first order. Where the formula has marked a
value as doubtful, all of that value's error becomes *doubt*, and so does that of its derivatives. Doubt is passed on by
the same rule, but no rounding adds to it. So terms that merely balance, as births and deaths do, give rise to none.
"""

from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from ...jaxprs import CALLS, LOOPS, MOVES, Interpreter, applied, call_name, called, expansion, is_jax_primitive

Result = TypeVar("Result")

UNIT_ROUNDOFF = 2.0**-53
# The relative error that rounding may cause in what is reported: it keeps six digits.
WORST_ERROR = 1e-6
_SUMS = frozenset(("reduce_sum", "cumsum", "scatter-add"))
_SIGNS = frozenset(("neg", "abs", "real", "imag", "conj", "convert_element_type", "stop_gradient"))
_EXACT = MOVES | _SIGNS | {"max", "min", "clamp", "reduce_max", "reduce_min", "sort", "floor", "ceil", "round", "sign"}
_WITHOUT_SLOPES = frozenset(("pure_callback", "io_callback", "ffi_call", "custom_vjp_call", "eig", "nextafter"))


@jax.jit
def doubtful_value(x: jax.Array) -> jax.Array:
    """The mark. Differentiation keeps a call's name, and the product keeps JAX from dropping the call."""
    return x * 1


@jax.jit
def unknown_value(x: jax.Array) -> jax.Array:
    """The mark of a value that is in doubt by its whole size."""
    return x * 1


class Bounded(NamedTuple):
    """None stands for no error."""

    value: Any
    error: Any = None
    doubt: Any = None


def _is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(jax.typeof(x).dtype, jnp.inexact))


def _zeros(x: Any) -> Any:
    return np.zeros(jnp.shape(x))


def _spread(equation: JaxprEqn, values: list[Any], results: list[Any], errors: list[Any]) -> list[Any]:
    """The errors of the results that follow from those of the operands."""
    name, moving = equation.primitive.name, [i for i, error in enumerate(errors) if error is not None]
    if not moving or name in _WITHOUT_SLOPES or not is_jax_primitive(equation.primitive):
        return [None] * len(results)

    def total(terms: Sequence[Any]) -> list[Any]:
        return [jnp.broadcast_to(sum(terms[1:], terms[0]), jnp.shape(results[0]))]

    if name in _SIGNS or name in ("add", "add_any", "sub", "complex"):
        return total([errors[i] for i in moving])
    if name == "mul":
        return total([errors[i] * jnp.abs(values[1 - i]) for i in moving])
    if name == "div":
        return total([errors[i] * (jnp.abs(results[0]) if i else 1) / jnp.abs(values[1]) for i in moving])
    if name == "dot_general":
        pairs = ([errors[j] if j == i else jnp.abs(x) for j, x in enumerate(values)] for i in moving)
        return total([jax.lax.dot_general(a, b, equation.params["dimension_numbers"]) for a, b in pairs])
    if name in MOVES | _SUMS:
        known = [_zeros(x) if error is None else error for x, error in zip(values, errors)]
        alike = [jnp.asarray(e, jnp.result_type(x)) if _is_inexact(x) else x for x, e in zip(values, known)]
        return [jnp.real(x).astype(float) for x in applied(equation, alike)]

    def effect(i: int) -> list[Any]:
        def inexact_results(x: Any) -> list[Any]:
            return [y if _is_inexact(y) else _zeros(y) for y in applied(equation, [*values[:i], x, *values[i + 1 :]])]

        x = jnp.asarray(values[i])
        _, changes = jax.jvp(inexact_results, (x,), (jnp.asarray(errors[i], x.dtype),))
        return [jnp.where(jnp.isnan(change), 0, jnp.abs(change)) for change in changes]  # as for √x, where x is just 0

    return [sum(terms[1:], terms[0]) for terms in zip(*map(effect, moving))]


def _own_error(equation: JaxprEqn, values: list[Any], result: Any) -> Any:
    name = equation.primitive.name
    if name in _SUMS or name == "dot_general":
        result = applied(equation, [jnp.abs(x).astype(jnp.result_type(x)) if _is_inexact(x) else x for x in values])[0]
    if name in _EXACT:
        return None
    error = UNIT_ROUNDOFF * jnp.abs(result).astype(float)
    # A sum is never out by more than either term, so to add zero is exact.
    return reduce(jnp.minimum, map(jnp.abs, values), error) if name in ("add", "add_any", "sub") else error


def _filled(x: Bounded) -> Bounded:
    """As a loop or a branch must have it: with arrays for its errors, if it can have any."""
    errors = (jnp.asarray(_zeros(x.value) if error is None else error, float) for error in x[1:])
    return Bounded(x.value, *errors) if _is_inexact(x.value) else Bounded(x.value)


class _RunningBound(Interpreter):
    def constant(self, value: Any) -> Bounded:
        return Bounded(jax.lax.stop_gradient(value) if isinstance(value, jax.core.Tracer) else value)

    def carried(self, value: Bounded, variable: Any) -> Bounded:
        return _filled(value)

    def plain(self, value: Bounded) -> Any:
        return value.value

    def rule(self, equation: JaxprEqn, operands: list[Bounded]) -> list[Bounded]:
        name = equation.primitive.name
        if name in LOOPS:
            return self.loop(equation, operands)
        if name == "cond":
            ways = [partial(self._branch, branch, operands[1:]) for branch in equation.params["branches"]]
            return list(jax.lax.switch(operands[0].value, ways))
        if name == "custom_linear_solve":  # its operands are the constants of four jaxprs, and then the right side
            lengths = equation.params["const_lengths"]
            constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
            return self.call(equation.params["jaxprs"].solve, constants + operands[sum(lengths) :])
        body = called(equation) if name in CALLS else expansion(equation)
        if body is None:
            return _rounded(equation, operands)
        results = self.call(body, operands)
        if call_name(equation) == "unknown_value":
            return [x._replace(doubt=jnp.abs(x.value)) for x in results]
        return [x._replace(doubt=x.error) for x in results] if call_name(equation) == "doubtful_value" else results

    def _branch(self, branch: Any, operands: list[Bounded]) -> list[Bounded]:
        return list(map(_filled, self.call(branch, operands)))


def _rounded(equation: JaxprEqn, operands: list[Bounded]) -> list[Bounded]:
    values = [x.value for x in operands]
    plain = applied(equation, values)
    if not any(map(_is_inexact, plain)):
        return list(map(Bounded, plain))
    errors, doubts = (_spread(equation, values, plain, [x[track] for x in operands]) for track in (1, 2))
    results = []
    for value, error, doubt in zip(plain, errors, doubts):
        own = _own_error(equation, values, value)
        error = error if own is None else own if error is None else error + own
        results.append(Bounded(value, error, doubt) if _is_inexact(value) else Bounded(value))
    return results


def _bounded(function: Callable[..., Any], arguments: tuple[Any, ...], share: float) -> tuple[list[Bounded], Any]:
    """If each argument has an error of that share of itself. The bounds have no derivatives."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    leaves = jax.lax.stop_gradient(jax.tree.leaves(arguments))
    operands = [Bounded(x, share * jnp.abs(x) if share and _is_inexact(x) else None) for x in leaves]
    return _RunningBound().call(closed, operands), jax.tree.structure(shapes)


def errors(function: Callable[..., Result], *arguments: object) -> Result:
    """The rounding error in each result of `function(*arguments)`, whose arguments have been rounded once."""
    results, structure = _bounded(function, arguments, UNIT_ROUNDOFF)
    return structure.unflatten(_zeros(x.value) if x.error is None else x.error for x in results)


def doubts(function: Callable[..., Result], *arguments: object) -> Result:
    """The part of that error which has come through doubtful values, if the arguments are exact."""
    results, structure = _bounded(function, arguments, 0)
    return structure.unflatten(_zeros(x.value) if x.doubt is None else x.doubt for x in results)


def unless_spoilt(function: Callable[..., Result], *arguments: object, least: Any = None) -> Result:
    """Its results, with NaN for any that has lost its six digits. None is measured against less than its `least`."""
    results = function(*arguments)

    def checked(x: jax.Array, doubt: jax.Array, floor: Any = 0) -> jax.Array:
        return jnp.where(doubt > WORST_ERROR * (jnp.abs(x) + floor), jnp.nan, x) if _is_inexact(x) else x

    return cast(
        Result, jax.tree.map(checked, results, doubts(function, *arguments), *([] if least is None else [least]))
    )
