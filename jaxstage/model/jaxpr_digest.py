"""A digest of what a jaxpr computes, and of its derivatives, that is the same in every process."""

import dataclasses
import enum
import hashlib
import itertools
import sys
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from ..jaxprs import is_jax_primitive, is_jaxpr, opened, settings

# The order to which custom rules are followed. A rule that calls its own function has no end. The slope of an
# eigenvalue needs second derivatives of a model, the direction of a Hopf point third, and one more is to spare.
DERIVATIVE_ORDERS = 4
# A rule with symbolic zeros may differ for each set of arguments that move, so n arguments have 2^n - 1 rules.
_MOST_SYMBOLIC_ARGUMENTS = 4
# Parameters that say where, or under what name, an operation runs, or that repeat a jaxpr which stands beside them.
_IRRELEVANT = frozenset(
    {
        *("name", "ctx_mesh", "inline", "keep_unused", "donated_invars", "policy", "computation"),
        *("sharding", "out_sharding", "in_shardings", "out_shardings", "in_layouts", "out_layouts"),
        *("devices", "srcs", "copy_semantics"),
    }
)
_RULES = frozenset({"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"})


@dataclasses.dataclass(frozen=True, eq=False)
class Same:
    """Equal only to a holder of the very same object, which it keeps alive so that no other can take its address."""

    held: object

    def __hash__(self) -> int:
        return id(self.held)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and self.held is other.held


def _identity(value: Any, within: tuple[int, ...] = ()) -> Hashable:
    """Equal for two objects of this process only if they act alike, as a lambda does that each trace makes anew."""
    if id(value) in within:
        return within.index(id(value))
    within = (*within, id(value))
    parts: list[Any]
    if type(value) in (int, float, str, bool):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return value
    if type(value) is tuple:
        parts = list(value)
    elif isinstance(value, types.MethodType):
        parts = [value.__func__, value.__self__]
    elif isinstance(value, types.FunctionType) and not value.__kwdefaults__:
        parts = [value.__code__, value.__globals__, value.__defaults__, *closed_over(value)]
    elif dataclasses.is_dataclass(value) and _is_from_jax(type(value)):
        parts = [getattr(value, field.name) for field in dataclasses.fields(value)]
    else:
        return Same(value)
    return (type(value), *(_identity(part, within) for part in parts))


def closed_over(function: types.FunctionType) -> Iterator[Any]:
    """The contents of a function's closure. A cell that is still empty stands for itself."""
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            yield cell


def _is_from_jax(definition: Any) -> bool:
    return str(getattr(definition, "__module__", "")).startswith(("jax.", "jaxlib."))


def _hashed(words: Any) -> str:
    return hashlib.sha256(repr(words).encode()).hexdigest()


def _type(aval: Any) -> str:
    return f"{getattr(aval, 'dtype', type(aval).__name__)}{list(getattr(aval, 'shape', ()))}"


class Digester:
    """Digests jaxprs. What has no description, such as a callback, leaves a mark there and joins `opaque`."""

    def __init__(self) -> None:
        self.opaque: list[Hashable] = []
        self._known: dict[tuple[Jaxpr, int], str] = {}

    def digest(self, value: Any, orders: int = DERIVATIVE_ORDERS) -> str:
        """Of a jaxpr, or of any plain value or container that may hold some."""
        return _hashed(self._value(value, orders))

    def _opaque(self, value: Any) -> str:
        if (identity := _identity(value)) not in self.opaque:
            self.opaque.append(identity)
        return f"opaque {self.opaque.index(identity)}"

    def _value(self, value: Any, orders: int) -> Any:
        """Nested lists of strings."""
        if isinstance(value, enum.Enum) and _is_from_jax(type(value)):
            return f"{type(value).__name__}.{value.name}"
        if value is None or type(value) in (bool, int, float, complex, str, bytes):
            return repr(value)
        if is_jaxpr(value):
            jaxpr, consts = opened(value)
            return [self._jaxpr(jaxpr, orders), self._value(list(consts), orders)]
        if isinstance(value, tuple | list):
            return [self._value(item, orders) for item in value]
        if isinstance(value, dict):
            return self._value(list(value.items()), orders)
        if isinstance(value, set | frozenset):
            return sorted(self.digest(item, orders) for item in value)
        if isinstance(value, np.dtype | jax.tree_util.PyTreeDef) and " at 0x" not in str(value):
            return str(value)
        if isinstance(value, jax.core.ShapedArray):
            return _type(value)
        if isinstance(value, jax.core.Tracer):  # a rule closed over it, and JAX will refuse to apply that rule
            return "tracer"
        if isinstance(value, (jax.Array, np.ndarray, np.generic, int, float, complex)):
            return self._array(value)
        if dataclasses.is_dataclass(value) and _is_from_jax(type(value)) and not callable(value):
            return [self._value(getattr(value, field.name), orders) for field in dataclasses.fields(value)]
        if isinstance(value, types.FunctionType) and _is_from_jax(value) and "<" not in value.__qualname__:
            return value.__qualname__
        return self._opaque(value)

    def _array(self, value: Any) -> Any:
        if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            with jax.ensure_compile_time_eval():
                return [str(value.dtype), self._array(jax.random.key_data(value))]
        array = np.asarray(value)
        if array.dtype.hasobject:
            return self._opaque(value)
        little_endian = array.byteswap() if sys.byteorder == "big" else array
        return [_type(array), hashlib.sha256(little_endian.tobytes()).hexdigest()]

    def _jaxpr(self, jaxpr: Jaxpr, orders: int) -> str:
        """Variables are numbered in the order of their making, so their names and source lines play no part."""
        if (jaxpr, orders) in self._known:
            return self._known[jaxpr, orders]
        inputs = [*jaxpr.constvars, *jaxpr.invars]
        numbers = dict(zip(inputs, counter := itertools.count()))

        def operand(variable: Any) -> Any:
            aval = variable.aval
            return (
                self._array(np.asarray(variable.val, aval.dtype))
                if isinstance(variable, Literal)
                else numbers[variable]
            )

        lines: list[Any] = [len(jaxpr.constvars), [_type(variable.aval) for variable in inputs]]
        for equation in jaxpr.eqns:
            results = [_type(variable.aval) for variable in equation.outvars]
            lines.append([self._operation(equation, orders), list(map(operand, equation.invars)), results])
            numbers.update(zip(equation.outvars, counter))
        self._known[jaxpr, orders] = _hashed([lines, list(map(operand, jaxpr.outvars))])
        return self._known[jaxpr, orders]

    def _operation(self, equation: JaxprEqn, orders: int) -> list[Any]:
        name = equation.primitive.name
        words: list[Any] = [name]
        if name == "ffi_call" or not is_jax_primitive(equation.primitive):
            words.append(self._opaque(equation.primitive))
        for key, parameter in sorted(settings(equation).items()):
            is_rule = key in _RULES and name in ("custom_jvp_call", "custom_vjp_call")
            if key == "callback":
                words.append(self._opaque(parameter))
            elif parameter is not None and key not in _IRRELEVANT and not is_rule:
                words.append([key, self._value(parameter, orders)])
        if orders and name == "custom_jvp_call":
            words.append(self._forward_rules(equation, orders - 1))
        if orders and name == "custom_vjp_call":
            words.append(self._rule(lambda: _pullback(equation), orders - 1))
        return words

    def _rule(self, trace: Any, orders: int) -> Any:
        try:
            traced = trace()
        except Exception as error:  # a model may well be run without this derivative
            return f"raises {type(error).__name__}"
        return self._value(traced, orders)

    def _forward_rules(self, equation: JaxprEqn, orders: int) -> Any:
        """JAX remembers each rule that is traced here, so a later derivative uses the very rule that was digested."""
        rule = equation.params["jvp_jaxpr_fun"]
        count = len(equation.invars) - equation.params["num_consts"]
        if not equation.params["symbolic_zeros"]:
            patterns = [(False,) * count]
        elif count <= _MOST_SYMBOLIC_ARGUMENTS:
            patterns = [zeros for zeros in itertools.product((False, True), repeat=count) if not all(zeros)]
        else:
            return self._opaque(rule)
        return [self._rule(lambda zeros=zeros: rule.call_wrapped(*zeros), orders) for zeros in patterns]


def _pullback(equation: JaxprEqn) -> ClosedJaxpr:
    """Both halves of a custom_vjp rule, as one jaxpr."""
    closed_count = equation.params["num_consts"]

    def both_halves(*arguments: Any) -> Any:
        def call(*moving: Any) -> Any:
            parameters = equation.primitive.get_bind_params(equation.params)
            return equation.primitive.bind(*arguments[:closed_count], *moving, **parameters)

        results, pull_back = jax.vjp(call, *arguments[closed_count:])
        return results, pull_back(results)

    avals: list[Any] = [variable.aval for variable in equation.invars]
    return jax.make_jaxpr(both_halves)(*(jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in avals))
