"""Rewrites a function of (t, y, parameters) as one flat jaxpr, with its switches in the forms of `switch_forms`.

That holds in the bodies of loops too. Equal expressions are computed once, so that a threshold which is written in two
rates is one switch. And R·P / (R + P) becomes R·(P / (R + P)), whose parts do not underflow before it does.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn

from ..jaxprs import (
    CALLS,
    LOOPS,
    MOVES,
    Interpreter,
    JaxprLoop,
    applied,
    called,
    expansion,
    holds_still,
    primitives,
    pruned,
)
from .convergence import Convergence, convergence
from .reductions import EXTREMES, as_loop
from .switch_forms import (
    FORMS,
    JUMPS,
    KINKS,
    LONGEST_UNROLLED,
    MOST_KINKS,
    TIME,
    is_opaque,
    is_search,
    other_form,
    unrolled,
)

# Each entry of these operations' results comes from the same entry of their operands.
_BY_ENTRY = frozenset(
    (
        *("add", "sub", "mul", "div", "neg", "square", "integer_pow", "pow", "sqrt", "exp", "log", "sin", "cos"),
        *("tanh", "logistic", "gt", "eq", "ne", "and", "or", "not", "floor", "select_n", "convert_element_type"),
    )
)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Value:
    array: Any
    # The positions of the arguments that change it between switches.
    moves_with: frozenset[int] = field(default=frozenset(), metadata=dict(static=True))
    vanishes: bool = field(default=False, metadata=dict(static=True))  # whether it goes to zero with the densities
    is_density: bool = field(default=False, metadata=dict(static=True))  # or some entries of one
    factors: tuple["_Value", ...] = ()  # if it is a product

    @property
    def number(self) -> float | None:
        """If it is one that is written in the formula."""
        return None if isinstance(self.array, jax.core.Tracer) or np.ndim(self.array) else self.array


def _identity(value: _Value) -> Hashable:
    if value.number is None:
        return id(value.array)
    return str(jnp.result_type(value.array)), np.asarray(value.array).tobytes()


class _Findings:
    has_ratios = False  # whether it may be 0/0 where densities vanish
    has_bisection = False


class _Flattener(Interpreter):
    def __init__(self, findings: _Findings) -> None:
        # With each result are its operands, which are so kept alive while their ids are in use.
        self._computed: dict[Hashable, tuple[list[_Value], list[_Value]]] = {}
        self._made_by: dict[int, tuple[JaxprEqn, list[_Value]]] = {}  # of each vector that moves or switches
        self._findings = findings

    def constant(self, value: Any) -> _Value:
        return _Value(value)

    def rule(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name, moves_with = equation.primitive.name, frozenset().union(*(x.moves_with for x in operands))
        if name in KINKS and moves_with:
            return self._kink(equation, operands)
        if name in LOOPS and moves_with:
            return self._loop(equation, operands, moves_with)
        if (name in EXTREMES or name == "reduce_sum") and (reduced := self._reduction(equation, operands[0])):
            return reduced
        if name == "polynomial" and moves_with:
            return self.call(expansion(equation), operands)
        if (form := other_form(equation, [bool(x.moves_with) for x in operands])) is not None:
            return self._in_form(form, operands)
        if name in CALLS and _is_inlined(equation, moves_with):
            return self.call(called(equation), operands)
        if name in ("sqrt", "pow") and operands[0].moves_with and not operands[0].vanishes:
            # As in Brière's √(Tₘ − T), the slope is infinite for an instant, which adds nothing to its integral.
            x = operands[0].array
            operands = [replace(operands[0], array=jnp.where(x == 0, jax.lax.stop_gradient(x), x)), *operands[1:]]
        if name == "div" and operands[1].vanishes:
            self._findings.has_ratios = True
            if (factors := _cancelling_last(*operands)) is not None:
                return self._in_form(lambda a, b, c: a * (b / c), [*factors, operands[1]])
        return self._as_it_is(equation, operands, moves_with)

    def _in_form(self, form: Callable[..., Any], operands: list[_Value]) -> list[_Value]:
        return self.call(jax.make_jaxpr(form)(*(x.array for x in operands)), operands)

    def _as_it_is(self, equation: JaxprEqn, operands: list[_Value], moves_with: frozenset[int]) -> list[_Value]:
        name, key = equation.primitive.name, (equation.primitive, *map(_identity, operands), _settings(equation))
        if key not in self._computed:
            results = applied(equation, [x.array for x in operands])
            moves_with = frozenset() if holds_still(equation) else moves_with
            vanishes = bool(moves_with) and _vanishes(equation, [x.vanishes for x in operands])
            is_density = name in ("slice", "squeeze", "dynamic_slice", "unstack") and operands[0].is_density
            factors = tuple(operands) if name == "mul" else ()
            is_by_entry = name in _BY_ENTRY or (name == "broadcast_in_dim" and not np.ndim(operands[0].array))
            if is_by_entry and any(x.moves_with or id(x.array) in self._made_by for x in operands):
                self._made_by[id(results[0])] = equation, operands
            self._computed[key] = operands, [_Value(x, moves_with, vanishes, is_density, factors) for x in results]
        return self._computed[key][1]

    def _reduction(self, equation: JaxprEqn, x: _Value) -> list[_Value] | None:
        """As a loop, if it switches. A sum over a table of times is one too, since nothing slides along those."""
        leaves: dict[int, _Value] = {}
        steps: dict[int, tuple[JaxprEqn, list[_Value]]] = {}

        def expand(value: _Value) -> None:
            if np.ndim(value.array) == 0 or id(value.array) not in self._made_by:
                leaves[id(value.array)] = value
            elif id(value.array) not in steps:
                for operand in self._made_by[id(value.array)][1]:
                    expand(operand)
                steps[id(value.array)] = self._made_by[id(value.array)]

        if np.ndim(x.array) == 1 and len(x.array) > LONGEST_UNROLLED:
            expand(x)
        tables = [leaf for leaf in leaves.values() if np.ndim(leaf.array)]
        is_of_table = bool(steps and tables) and not any(y.moves_with or y.array.shape != x.array.shape for y in tables)
        if equation.primitive.name == "reduce_sum":
            switches = any(step.primitive.name in ("gt", "floor") for step, _ in steps.values())
            if not (is_of_table and switches and all(leaf.moves_with <= {TIME} for leaf in leaves.values())):
                return None
        elif not is_of_table:
            is_needed = x.moves_with and np.size(x.array)
            return self._in_form(lambda x: as_loop(equation, lambda row: row, [x]), [x]) if is_needed else None

        def form(*arrays: jax.Array) -> jax.Array:
            given = dict(zip(leaves, arrays))

            def entry(*rows: jax.Array) -> jax.Array:
                known = {**given, **{id(table.array): row for table, row in zip(tables, rows)}}
                for key, (step, operands) in steps.items():
                    own = [known[id(operand.array)] for operand in operands]
                    (known[key],) = own if step.primitive.name == "broadcast_in_dim" else applied(step, own)
                return known[id(x.array)]

            return as_loop(equation, entry, [given[id(table.array)] for table in tables])

        return self._in_form(form, list(leaves.values()))

    def _kink(self, equation: JaxprEqn, operands: list[_Value]) -> list[_Value]:
        name = equation.primitive.name
        if name in ("max", "min") and not operands[0].moves_with:
            operands = operands[::-1]
        x, bound = operands[0], operands[-1].number
        if name in ("max", "min") and bound == (-np.inf if name == "max" else np.inf):
            return [x]
        if x.is_density and (name == "abs" or (name == "max" and bound == 0)):
            # Only a solver's stage is ever below zero. An `lt` is no switch, and leaves the slope at zero one-sided.
            return [replace(x, array=jnp.where(x.array < 0, 0, x.array))]
        (result,) = self._in_form(FORMS[name], operands)
        return [replace(result, vanishes=_vanishes(equation, [x.vanishes for x in operands]))]

    def _loop(self, equation: JaxprEqn, operands: list[_Value], moves_with: frozenset[int]) -> list[_Value]:
        kind = convergence(equation, [bool(x.moves_with) for x in operands])
        if kind is not Convergence.NONE:
            self._findings.has_bisection |= kind is Convergence.BISECTION
            results = jax.jit(lambda *arrays: applied(equation, arrays))(*(x.array for x in operands))
        else:
            loop = JaxprLoop.of(equation, operands)
            inside = set(primitives(loop.body))
            longest = LONGEST_UNROLLED if inside & JUMPS else MOST_KINKS
            if loop.test is None and 0 < equation.params["length"] <= longest:
                return self._in_form(partial(unrolled, equation), operands)
            results = [x.array for x in _Body(self._findings, moves_with).loop(equation, operands)]
        return [_Value(x, moves_with if _is_float(x) else frozenset()) for x in results]


class _Body(Interpreter):
    """Flattens each trip of a loop by itself. Any float that is carried is taken to move."""

    def __init__(self, findings: _Findings, moves_with: frozenset[int]) -> None:
        self._findings, self._moves_with = findings, moves_with

    def call(self, closed: Any, arguments: Sequence[_Value]) -> list[_Value]:
        return [replace(x, factors=()) for x in _Flattener(self._findings).call(closed, arguments)]

    def loop(self, equation: JaxprEqn, operands: Sequence[_Value]) -> list[_Value]:
        return super().loop(equation, [replace(x, factors=()) for x in operands])

    def carried(self, value: _Value, variable: Any) -> _Value:
        array = jnp.asarray(value.array, variable.aval.dtype)
        return _Value(array, self._moves_with if _is_float(array) else frozenset())

    def plain(self, value: _Value) -> Any:
        return value.array


def _is_float(array: Any) -> bool:
    return bool(jnp.issubdtype(jnp.result_type(array), jnp.floating))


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


def _is_inlined(equation: JaxprEqn, moves_with: frozenset[int]) -> bool:
    if equation.primitive.name != "custom_jvp_call":
        return not is_search(equation)
    # Its own derivative is kept unless it hides a switch. Kinks may add up to a smooth function, as in `logaddexp`.
    inside = set(primitives(called(equation)))
    return bool(moves_with) and not is_opaque(equation) and (bool(inside & JUMPS) or inside <= KINKS | CALLS)


class Flat(NamedTuple):
    closed: ClosedJaxpr
    has_ratios: bool  # whether it may be 0/0 where densities vanish
    has_bisection: bool  # whose derivative JAX takes for zero


def flattened(functions: Sequence[ClosedJaxpr], densities: Sequence[bool]) -> Flat:
    """One jaxpr with the results of all the functions, which take the same arguments. `densities` is of each state."""
    findings = _Findings()
    flattener = _Flattener(findings)

    def results(t: jax.Array, *arrays: jax.Array) -> list[jax.Array]:
        states = [_Value(x, frozenset([i]), dense, dense) for i, (x, dense) in enumerate(zip(arrays, densities), 1)]
        arguments = [_Value(t, frozenset([TIME])), *states, *map(_Value, arrays[len(states) :])]
        return [x.array for closed in functions for x in flattener.call(closed, arguments)]

    with jax.enable_x64(True):
        closed = pruned(jax.make_jaxpr(results)(*functions[0].in_avals))
    return Flat(closed, findings.has_ratios, findings.has_bisection)
