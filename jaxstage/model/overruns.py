"""Notices an index that lies outside its array. JAX raises no error: it reads the nearest entry, or writes nothing.

A fixed one, as `y.N[3]` of three entries is for one who counts from 1, is refused. One that moves, as in `table[t]`,
makes NaN of each result that rests on what it read.
"""

from collections.abc import Callable, Iterator
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from ..jaxprs import (
    CALLS,
    LOOPS,
    MOVES,
    Interpreter,
    applied,
    call_name,
    called,
    is_from_jax,
    jaxprs_in,
    opened,
    type_of,
)

# What JAX does to an index before it uses it: wraps a negative one, and lines several up.
_ON_INDICES: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b, **_: a < b,
    "add": lambda a, b, **_: a + b,
    "select_n": lambda which, *cases, **_: np.choose(which, cases),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": lambda x, shape, **_: np.resize(x, shape) if x.size in (1, np.prod(shape)) else None,
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
}


def _indices(equation: JaxprEqn, operands: list[Any]) -> Iterator[tuple[int, Any]]:
    """Each axis of the first operand, with the indices at which single entries of it are read or written, if known."""
    name, parameters = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        yield from ((axis, operands[1 + axis]) for axis, size in enumerate(parameters["slice_sizes"]) if size == 1)
    elif name == "gather" and operands[1] is not None and parameters["mode"].name == "PROMISE_IN_BOUNDS":
        yield from zip(
            parameters["dimension_numbers"].start_index_map, (operands[1][..., i] for i in range(operands[1].shape[-1]))
        )
    elif name.startswith("scatter") and operands[1] is not None and operands[1].ndim == 1:
        # Of several indices at once, some may be outside on purpose, so as to be dropped.
        yield from zip(parameters["dimension_numbers"].scatter_dims_to_operand_dims, operands[1])


def _whole_numbers(closed: Any) -> Iterator[tuple[JaxprEqn, list[Any]]]:
    """Each equation, with those of its operands that are fixed whole numbers, and None for the others."""
    known: dict[Any, Any] = dict(zip(opened(closed)[0].constvars, opened(closed)[1]))

    def whole_numbers(variable: Any) -> np.ndarray | None:
        value = variable.val if isinstance(variable, Literal) else known.get(variable)
        is_whole = getattr(variable.aval.dtype, "kind", "") in ("i", "u", "b")
        return np.asarray(value) if value is not None and is_whole else None

    for equation in opened(closed)[0].eqns:
        operands = [whole_numbers(variable) for variable in equation.invars]
        rule = _ON_INDICES.get(equation.primitive.name)
        if rule and all(operand is not None for operand in operands):
            known[equation.outvars[0]] = rule(*operands, **equation.params)
        yield equation, operands


def refuse_fixed_overruns(what: str, closed: ClosedJaxpr) -> None:
    for equation, operands in _whole_numbers(closed):
        for axis, indices in _indices(equation, operands):
            length = type_of(equation.invars[0]).shape[axis]
            if indices is not None and (outside := indices[(indices < 0) | (indices >= length)]).size:
                index = int(outside[0] if outside[0] > 0 else outside[0] - length)
                raise ValueError(
                    f"{what} uses the index {index} in an array of {length} entries, which Python numbers from 0 to "
                    f"{length - 1}. Count from 0."
                )


def _is_read(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    return name == "dynamic_slice" or (name == "gather" and equation.params["mode"].name == "PROMISE_IN_BOUNDS")


def _moving_reads(closed: Any) -> Iterator[int]:
    """The identity of each of the user's equations that reads at an index which moves, and of those around it."""
    for equation, operands in _whole_numbers(closed):
        is_jaxs = equation.primitive.name in CALLS and (is_from_jax(equation) or not call_name(equation))
        inner = [] if is_jaxs else [key for jaxpr in jaxprs_in(equation) for key in _moving_reads(jaxpr)]
        if inner or (_is_read(equation) and any(x is None for x in operands[1:])):
            yield from (id(equation), *inner)


class _Checked(NamedTuple):
    value: Any
    is_undefined: Any = None  # of each entry; None if none can be


def _mask(x: _Checked) -> jax.Array:
    return jnp.zeros(jnp.shape(x.value), bool) if x.is_undefined is None else x.is_undefined


class _Checker(Interpreter):
    """A mask goes beside each value, since a comparison or a whole number would lose a NaN."""

    def __init__(self, reads: frozenset[int]) -> None:
        self._reads = reads

    def constant(self, value: Any) -> _Checked:
        return _Checked(value)

    def carried(self, value: _Checked, variable: Any) -> _Checked:
        return _Checked(value.value, _mask(value))

    def plain(self, value: _Checked) -> Any:
        return value.value

    def rule(self, equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
        name, values = equation.primitive.name, [x.value for x in operands]
        masks = [x.is_undefined for x in operands if x.is_undefined is not None]
        if not masks and id(equation) not in self._reads:
            return list(map(_Checked, applied(equation, values)))
        if id(equation) in self._reads and not _is_read(equation):
            return self._within(equation, operands)
        if call_name(equation) == "_where":
            return self.call(called(equation), operands)
        results = applied(equation, values)
        if name == "select_n":  # a branch that is not taken does no harm
            return [_Checked(results[0], jax.lax.select_n(values[0], *map(_mask, operands[1:])) | _mask(operands[0]))]
        if _is_read(equation) or (name in MOVES and len(operands) == 1 and name != "convert_element_type"):
            return list(map(_Checked, results, self._moved(equation, operands)))
        is_elementwise = not equation.params.keys() & {"axes", "axis", "dimension", "dimension_numbers", "jaxpr"}
        if not (is_elementwise and all(np.shape(x) in ((), np.shape(results[0])) for x in values)):
            masks = list(map(jnp.any, masks))
        return [_Checked(x, jnp.broadcast_to(reduce(jnp.logical_or, masks), np.shape(x))) for x in results]

    def _moved(self, equation: JaxprEqn, operands: list[_Checked]) -> list[jax.Array]:
        """The masks of what an operation takes from its first operand."""
        (table, *indices), shape = operands, type_of(equation.outvars[0]).shape
        values = [x.value for x in operands]
        masks = [jnp.any(x.is_undefined) for x in indices if x.is_undefined is not None]
        for axis, places in _indices(equation, values):
            is_outside = (places < 0) | (places >= np.shape(table.value)[axis])
            masks.append(is_outside if np.shape(is_outside) == shape else jnp.any(is_outside))
        none: Any = np.zeros(shape, bool) if indices else False
        outside = reduce(jnp.logical_or, masks, none)
        return (
            [outside]
            if table.is_undefined is None
            else [outside | x for x in applied(equation, [_mask(table), *values[1:]])]
        )

    def _within(self, equation: JaxprEqn, operands: list[_Checked]) -> list[_Checked]:
        def branch(closed: Any, arguments: list[_Checked]) -> list[_Checked]:
            return [_Checked(x.value, _mask(x) | _mask(operands[0])) for x in self.call(closed, arguments)]

        if equation.primitive.name in LOOPS:
            return self.loop(equation, operands)
        if equation.primitive.name == "cond":
            return jax.lax.switch(
                operands[0].value, [partial(branch, x) for x in equation.params["branches"]], operands[1:]
            )
        if call_name(equation):
            return self.call(called(equation), operands)
        return list(map(_Checked, applied(equation, [x.value for x in operands])))


def undefined_past_ends(closed: ClosedJaxpr) -> ClosedJaxpr:
    """The same function, but for NaN in each result that rests on an entry read outside its array."""
    if not (reads := frozenset(_moving_reads(closed))):
        return closed

    def checked(*arguments: jax.Array) -> list[jax.Array]:
        results = _Checker(reads).call(closed, list(map(_Checked, arguments)))
        return [x if mask is None else jnp.where(mask, jnp.nan, x) for x, mask in results]

    with jax.enable_x64(True):
        return jax.make_jaxpr(checked)(*closed.in_avals)
