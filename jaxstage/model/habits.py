"""Calls a user's function while it is traced, and recognises what was written as R, SciPy or XPPAUT would have it.

A habit that fails gets an error in the model's own terms. One that runs, and computes something else, gets a warning.
"""

import ast
import contextlib
import dis
import functools
import inspect
import itertools
import linecache
import numbers
from collections.abc import Callable, Iterator
from types import CodeType
from typing import Any

import numpy as np

from .. import errors
from .tracing import Named, names_in, not_a_vector

# The names that other tools give each argument. `x` and `u` are not here, for they may be an age as well as a state.
_USUAL_NAMES = {
    "t": ("t", "time", "times"),
    "y": ("y", "state", "states"),
    "p": ("p", "par", "pars", "parms", "params", "parameters"),
    "a": ("a", "age"),
}
_ROLES = {name: role for role, names in _USUAL_NAMES.items() for name in names}
_MEANINGS = dict(t="the time", y="the state", p="the parameters", a="the age")
# What R, MATLAB and XPPAUT have without an import, and its name in jax.numpy.
_IN_JNP = {
    **{name: name for name in ("exp", "log", "log10", "sqrt", "sin", "cos", "tanh", "pi", "floor", "sign", "mean")},
    **dict(ln="log", ifelse="where", pmax="maximum", pmin="minimum", c="array", heav="heaviside", Inf="inf"),
}
_POWER = "In Python a power is **, as in y.N**2, and ^ is the exclusive or of two integers."


def called(function: Callable[..., Any], arguments: str, *values: Any) -> Any:
    """`function(*values)`. `arguments` names them as the manual does, such as "t, y, p"."""
    roles = arguments.split(", ")
    named = {role: value for role, value in zip(roles, values) if isinstance(value, Named)}
    disorder, letters = _disorder(function, roles), dict(zip(roles, _argument_names(function)))
    try:
        result = function(*values)
    except Exception as cause:
        if disorder:
            raise TypeError(disorder) from cause
        if isinstance(cause, TypeError) and any(sign in str(cause) for sign in ("xor does not accept", "for ^")):
            raise TypeError(f"The model uses ^ for a power. {_POWER}") from cause
        if isinstance(cause, TypeError) and named and repr(Named) in str(cause):  # JAX was given y itself
            raise TypeError(not_a_vector(next(iter(named.values())))) from cause
        if isinstance(cause, NameError) and (remedy := _for_bare_name(cause.name, named, letters)):
            raise NameError(f"The model uses {cause.name}, which is not defined. {remedy}") from cause
        raise
    if disorder:
        errors.warn(disorder)
    if inspect.isfunction(function):
        for message in (*_from_outside(function, named, letters), *_misread_operators(function.__code__)):
            errors.warn(message)
    return result


def _argument_names(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except ValueError:  # a built-in that has no signature
        return []


def _disorder(function: Callable[..., Any], roles: list[str]) -> str:
    """What to say if an argument has the usual name of another, as in odeint's f(y, t, p). Otherwise nothing."""
    names = _argument_names(function)[: len(roles)]
    moved = [(name, role) for name, role in zip(names, roles) if _ROLES.get(name) in set(roles) - {role}]
    if not moved:
        return ""
    understood = " and ".join(f"its {name} is {_MEANINGS[role]}" for name, role in moved)
    title = getattr(function, "__name__", "<lambda>").replace("<lambda>", "A function")
    return (
        f"{title} takes ({', '.join(names)}), but is called with ({', '.join(roles)}) in that order, so {understood}. "
        f"Write its arguments as ({', '.join(roles)})."
    )


def _for_bare_name(name: str | None, named: dict[str, Named], letters: dict[str, str]) -> str:
    """deSolve's `with(as.list(c(y, p)), ...)` lets a model use bare names."""
    for role, values in named.items():
        if name in names_in(values):
            return f"Write {letters.get(role, role)}.{name}."
    if name in _IN_JNP:
        return f"Write jnp.{_IN_JNP[name]}, after import jax.numpy as jnp."
    return "Add import jax.numpy as jnp." if name == "jnp" else ""


def _with_nested(code: CodeType) -> list[CodeType]:
    return [code, *(x for inner in code.co_consts if isinstance(inner, CodeType) for x in _with_nested(inner))]


@functools.lru_cache(maxsize=256)
def _instructions(code: CodeType) -> tuple[dis.Instruction, ...]:
    return tuple(step for each in _with_nested(code) for step in dis.get_instructions(each))


def _from_outside(function: Any, named: dict[str, Named], letters: dict[str, str]) -> Iterator[str]:
    """A bare `r` finds the script's own r, if it has one. The model then runs, and ignores the r of each member."""
    steps = _instructions(function.__code__)
    read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"}
    outside = {name: function.__globals__.get(name) for name in read}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        with contextlib.suppress(ValueError):  # it is not yet assigned
            outside[name] = cell.cell_contents
    arguments = list(inspect.signature(function).parameters.values())
    outside |= {argument.name: argument.default for argument in arguments[len(letters) :]}
    asked_for = {step.argval for step in steps if step.opname in ("LOAD_ATTR", "LOAD_METHOD")}
    asked_for |= {step.argval for step in steps if step.opname == "LOAD_CONST" and isinstance(step.argval, str)}
    for role, values in named.items():
        for name in names_in(values):
            if name not in asked_for and isinstance(outside.get(name), numbers.Number | np.ndarray):
                own = f"{letters.get(role, role)}.{name}"
                yield (
                    f"The model reads {name} as a constant of your script's, which is the same for every member and "
                    f"at every time. For the model's own {name}, write {own}. Otherwise rename the constant."
                )


def _misread_operators(code: CodeType) -> Iterator[str]:
    """Between whole numbers ^ is no error: 10^3 is 9, and a map's t^2 is t ± 2. Nor is `x <- 2`, which compares."""
    source = "".join(linecache.getlines(code.co_filename))
    if not source or code.co_filename == "<string>":
        # As at a prompt, where Python has already worked out any 10^3
        pairs = itertools.pairwise(_instructions(code))
        if any(after.argrepr == "^" and _is_exponent(before.argval) for before, after in pairs):
            yield f"The model uses ^, which is not a power. {_POWER}"
        return
    lines = [line for each in _with_nested(code) for _, line, *_ in each.co_positions() if line]
    for line, message in _suspect_lines(source):
        if code.co_firstlineno <= line <= max(lines):  # from its decorator on
            yield f"Line {line} of the model {message}"


def _is_exponent(value: object) -> bool:
    """`i ^ 1` is how a programmer swaps odd and even, and nobody raises to the power of 1."""
    return type(value) is int and value != 1


def _written_number(node: ast.expr) -> object:
    return _written_number(node.operand) if isinstance(node, ast.UnaryOp) else getattr(node, "value", None)


@functools.lru_cache(maxsize=32)
def _suspect_lines(source: str) -> tuple[tuple[int, str], ...]:
    if "^" not in source and "<-" not in source:
        return ()
    try:
        tree = ast.parse(source)
    except SyntaxError:  # the file has been edited since it ran
        return ()
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor):
            if _is_exponent(_written_number(node.right)) or _is_exponent(_written_number(node.left)):
                text = ast.get_source_segment(source, node)
                found.append((node.lineno, f"has {text}, which is not a power: 10^3 is 9. {_POWER}"))
        elif isinstance(node, ast.Expr) and isinstance(node.value, ast.Compare):
            text = ast.get_source_segment(source, node) or ""
            if "<-" in text:
                found.append((node.lineno, f"has {text}, which Python reads as a comparison. Assign with =."))
    return tuple(found)
