"""Traces a user's function to a jaxpr, and explains the usual mistakes."""

import copy
from collections.abc import Callable, Mapping
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from ..errors import unknown
from ..jaxprs import is_jaxpr, opened, rebuilt
from .overruns import refuse_fixed_overruns, undefined_past_ends
from .rounding import Mended

Parts = tuple[jax.Array | np.ndarray, ...]  # a state, or what is reported: an array for each name
Values = Mapping[str, Any]  # one parameter set's parameters and initial values, as traced or NumPy arrays
Shapes = dict[str, tuple[int, ...]]
_NAMES_SHOWN = 4  # in an example that must fit on a line
_TRACED = "a state, a parameter or the time. Those are traced: they stand for the values of every member at once"


class Named:
    """The `y` or `p` that a model's function receives: `y.J`, or `y["J"]`."""

    def __init__(self, what: str, values: Mapping[str, Any]) -> None:
        self.__dict__.update(values, __what__=what)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(unknown(self.__dict__.get("__what__", "name"), name, names_in(self)))

    def __getitem__(self, name: str) -> Any:
        if not isinstance(name, str):
            _refuse_as_vector(self)
        return getattr(self, name)


def names_in(named: Named) -> list[str]:
    return [key for key in vars(named) if key != "__what__"]


def not_a_vector(named: Named) -> str:
    what, names = named.__what__, names_in(named)[:_NAMES_SHOWN] or ["x"]
    letter = "p" if what == "parameter" else "y"
    return (
        f"Each {what} goes by its name, not by its position: {letter} is not a vector or a number. "
        f"Write {letter}.{names[0]}, or begin with {', '.join(names)} = {', '.join(f'{letter}.{x}' for x in names)}."
    )


def _refuse_as_vector(named: Named, *_: object, **__: object) -> NoReturn:
    raise TypeError(not_a_vector(named))


# In SciPy and deSolve, y is a vector, which a model unpacks, sums or multiplies.
for _operator in ("add", "sub", "mul", "truediv", "pow", "matmul"):
    setattr(Named, f"__{_operator}__", _refuse_as_vector)
    setattr(Named, f"__r{_operator}__", _refuse_as_vector)
for _operator in ("neg", "lt", "le", "gt", "ge", "float", "array"):
    setattr(Named, f"__{_operator}__", _refuse_as_vector)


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


def _with_own_arrays(value: Any, copies: dict[int, Any]) -> Any:
    """A jaxpr, or any part of one, with copies of its NumPy arrays. JAX keeps the user's own, which may be changed."""

    def own(part: Any) -> Any:
        if id(part) not in copies:
            copies[id(part)] = _with_own_arrays(part, copies)
        return copies[id(part)]

    def own_equation(equation: Any) -> Any:
        parameters = {name: own(parameter) for name, parameter in equation.params.items()}
        return equation.replace(invars=list(map(own, equation.invars)), params=parameters)

    if isinstance(value, np.ndarray):
        return copy.deepcopy(value)
    if isinstance(value, Literal):
        return Literal(own(value.val), value.aval)
    if is_jaxpr(value):
        jaxpr, consts = opened(value)
        equations, results = list(map(own_equation, jaxpr.eqns)), list(map(own, jaxpr.outvars))
        return rebuilt(value, list(map(own, consts)), eqns=equations, outvars=results)
    return tuple(map(own, value)) if type(value) is tuple else value


class Traced:
    """A function frozen as a jaxpr. Calling it runs no Python of the user's.

    If it `is_strict`, a result that cancellation has spoilt is NaN. Otherwise it is for the caller to judge.
    """

    def __init__(
        self, what: str, function: Callable[..., Any], *example: Any, is_strict: bool = False, is_users: bool = True
    ) -> None:
        try:
            with jax.enable_x64(True):
                closed, self.output = jax.make_jaxpr(function, return_shape=True)(*example)
        except jax.errors.TracerBoolConversionError as cause:
            raise TypeError(
                f"{what} uses a Python if, and, or, min or max on {_TRACED}. "
                "Write jnp.where(condition, a, b), & and |, or jnp.minimum and jnp.maximum."
            ) from cause
        except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as cause:
            raise TypeError(
                f"{what} gives NumPy, math, float() or int() {_TRACED}. Use jax.numpy for them: "
                "import jax.numpy as jnp, and write jnp.exp(x) for np.exp(x), or jnp.array(table)[i] for table[i]."
            ) from cause
        except jax.errors.TracerIntegerConversionError as cause:
            raise TypeError(
                f"{what} takes a count or a list index from {_TRACED}. Make a count a Python constant, "
                "and write jnp.array(table)[i] for table[i]."
            ) from cause
        except AttributeError as cause:
            if str(cause).startswith("Unknown "):
                raise ValueError(f"{what}: {cause}") from cause
            raise
        if is_users:
            refuse_fixed_overruns(what, closed)
            closed = undefined_past_ends(closed)
        self.closed: ClosedJaxpr = _with_own_arrays(closed, {})
        self.mended = Mended(self.closed)
        self._run = jax.jit(self.mended.evaluate_strictly if is_strict else self.mended.evaluate)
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
