"""Traces a user's function once, explains the usual mistakes, and identifies its mathematics."""

import hashlib
import types
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal, jaxpr_as_fun

from ..errors import unknown

Shapes = dict[str, tuple[int, ...]]


class Named:
    """The `y` or `p` that a model's function receives: `y.J`, or `y["J"]`."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values, __what__=what)

    def __getattr__(self, name: str) -> Any:
        known = [key for key in self.__dict__ if key != "__what__"]
        raise AttributeError(unknown(self.__dict__.get("__what__", "name"), name, known))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            raise TypeError(f"Each {self.__what__} goes by its name, as in y.J or p.mu, not by its position.")
        return getattr(self, name)


def specs(shapes: Shapes) -> dict[str, jax.ShapeDtypeStruct]:
    return {name: jax.ShapeDtypeStruct(shape, np.float64) for name, shape in shapes.items()}


def as_float(what: str, value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be a number or an array of numbers, not {value!r}.") from None
    if jnp.iscomplexobj(array):
        raise ValueError(f"{what} is complex, but must be real. Take its .real.")
    return array.astype(float)


class Traced:
    """A function frozen as a jaxpr. Calling it runs no Python of the user's."""

    def __init__(self, what: str, function: Callable[..., Any], *example: Any) -> None:
        try:
            with jax.enable_x64(True):
                self.closed, self.output = jax.make_jaxpr(function, return_shape=True)(*example)
        except jax.errors.TracerBoolConversionError as cause:
            raise TypeError(
                f"{what} uses a Python if, and, or, min or max on a traced value, which stands for many members. "
                "Write jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum."
            ) from cause
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as cause:
            raise TypeError(
                f"{what} passes a traced value to NumPy, math, float() or int(). Use jax.numpy in their place: "
                "import jax.numpy as jnp, and write jnp.exp(x) for np.exp(x), or jnp.array(table)[i] for table[i]."
            ) from cause
        except jax.errors.TracerIntegerConversionError as cause:
            raise TypeError(
                f"{what} uses a traced value as a count or a list index. Make a count a Python constant, "
                "and write jnp.array(table)[i] for table[i]."
            ) from cause
        except AttributeError as cause:
            if str(cause).startswith("Unknown "):
                raise ValueError(f"{what}: {cause}") from cause
            raise
        self._run = jax.jit(jaxpr_as_fun(self.closed))
        self._structure: Any = jax.tree.structure(self.output)

    def __call__(self, *args: Any) -> Any:
        leaves = [jnp.asarray(x, aval.dtype) for x, aval in zip(jax.tree.leaves(args), self.closed.in_avals)]
        return self._structure.unflatten(self._run(*leaves))

    def uses(self, position: int) -> bool:
        """Whether any result depends on that argument."""
        jaxpr = self.closed.jaxpr
        needed = {v for v in jaxpr.outvars if not isinstance(v, Literal)}
        for eqn in reversed(jaxpr.eqns):
            if needed.intersection(eqn.outvars):
                needed.update(v for v in eqn.invars if not isinstance(v, Literal))
        return jaxpr.invars[position] in needed


def _describe(value: Any) -> Iterator[Any]:
    """What a jaxpr computes, without its variables' names or its place in a file."""
    if hasattr(value, "consts"):
        yield from (np.asarray(constant).tobytes() for constant in value.consts)
        yield from _describe(value.jaxpr)
    elif hasattr(value, "eqns"):
        numbers = {v: i for i, v in enumerate([*value.constvars, *value.invars])}

        def operands(variables: Any) -> list[Any]:
            return [np.asarray(v.val).tobytes() if isinstance(v, Literal) else numbers[v] for v in variables]

        for eqn in value.eqns:
            yield eqn.primitive.name, operands(eqn.invars), [str(v.aval) for v in eqn.outvars]
            for key, parameter in sorted(eqn.params.items()):
                if key == "callback":  # opaque Python, which only its identity tells apart
                    yield id(parameter)
                elif key not in ("name", "ctx_mesh") and not key.endswith(("_fun", "_thunk", "sharding", "shardings")):
                    yield from _describe(parameter)
            numbers.update({v: len(numbers) + i for i, v in enumerate(eqn.outvars)})
        yield operands(value.outvars)
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _describe(item)
    elif " at 0x" not in repr(value):
        yield repr(value)


def fingerprint(description: Any, functions: Iterable[Traced]) -> str:
    parts = [description, *(part for function in functions for part in _describe(function.closed))]
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def surroundings(value: Any, seen: set[int], home: Any = None) -> Any:
    """The globals and closed-over values that a function reads. If they change, it must be traced again."""
    if isinstance(value, int | float | str | np.generic):
        return repr(value)
    if isinstance(value, np.ndarray | jax.Array):
        return hash(np.asarray(value).tobytes())
    if id(value) in seen:
        return None
    seen.add(id(value))
    inner: Iterable[Any] = ()
    if isinstance(value, types.FunctionType):
        if home is not None and value.__globals__ is not home:
            return id(value)
        home, codes = value.__globals__, [value.__code__]
        for code in codes:
            codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        inner = [home.get(name) for code in codes for name in code.co_names] + cells + [value.__defaults__]
        return [value.__code__, *(surroundings(item, seen, home) for item in inner)]
    if isinstance(value, tuple | list | dict):
        inner = value.values() if isinstance(value, dict) else value
    elif isinstance(value, types.SimpleNamespace) or (home and type(value).__module__ == home.get("__name__")):
        inner = getattr(value, "__dict__", {}).values()
    return [surroundings(item, seen, home) for item in inner]
