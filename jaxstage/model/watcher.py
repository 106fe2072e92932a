"""Decides whether a model must be traced again.

Tracing at every call would always be right, but takes several times as long as a small call does. So the watcher lists
everything that the model's functions can reach, and keeps the last trace while that list is unchanged. It knows only
plain Python, arrays, and the pure functions of a few libraries. If it meets anything else, such as a DataFrame, a file
or a clock, it does not guess: that model is traced at every call. Only such a model can reach a generator of random
numbers, so only it is checked for draws.
"""

from __future__ import annotations

import abc
import builtins
import dis
import functools
import gc
import itertools
import sys
import types
import typing
from collections.abc import Callable, Iterable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import numpy as np

from .draws import check_draws_nothing
from .exprel import exprel
from .fingerprint import Fingerprint
from .jaxpr_digest import closed_over

# Listing so many objects takes about as long as tracing a small model.
_MOST_OBJECTS = 20_000
# The results of these packages' functions depend on their arguments alone, but for the exceptions that follow.
_PURE_PACKAGES = frozenset(
    {"jax", "jaxlib", "numpy", "math", "cmath", "_operator", "itertools", "functools", "_functools"}
)
_IMPURE_MODULES = ("numpy.random", "numpy.lib.npyio", "numpy.lib.format", "numpy.ctypeslib")
_IMPURE_FUNCTIONS = frozenset(
    {"load", "loadtxt", "genfromtxt", "fromfile", "fromregex", "memmap", "datetime64", "attrgetter", "methodcaller"}
)
_PURE_BUILTINS = frozenset(
    {
        *("abs", "all", "any", "callable", "divmod", "format", "getattr", "hasattr", "hash", "isinstance"),
        *("issubclass", "iter", "len", "max", "min", "next", "pow", "print", "repr", "round", "sorted", "sum"),
    }
)
# Attributes that lead out of what is listed.
_ESCAPES = frozenset({"__globals__", "__builtins__", "__subclasses__", "f_globals", "f_locals", "f_back"})
# With these, a function may read any attribute of a module, and not only those that it names.
_REFLECTION = frozenset({"getattr", "hasattr", "__dict__", "__getattribute__"})
# What Python, dataclasses and abc keep in a class for their own use.
_BOOKKEEPING = frozenset(
    {
        *("__dict__", "__weakref__", "__annotations__", "__orig_bases__", "__parameters__", "__repr__", "_abc_impl"),
        *("__dataclass_fields__", "__dataclass_params__", "__replace__"),
    }
)
_TUPLE_FIELD = type(vars(dis.Positions)["lineno"])  # what reads a field of any named tuple
_IMMUTABLE = frozenset(
    {
        *(type(None), type(...), type(NotImplemented), bool, int, float, complex, str, bytes, range, object),
        *(types.CodeType, types.CellType, types.MemberDescriptorType, _TUPLE_FIELD),
    }
)
_SEQUENCES = (tuple, list, set, frozenset)
_PLAIN_BASES = (object, dict, types.SimpleNamespace, abc.ABC, typing.Generic, *_SEQUENCES)
_JITTED = type(jax.jit(abs))
_ABSENT = object()
_IMMUTABLE_TYPE = 1 << 8  # Py_TPFLAGS_IMMUTABLETYPE, which no class that is written in Python has

# JAX keeps the traces of jitted helpers, and of the bodies of loops and branches, whatever they read. It does so for
# each value of this context apart, so that a new value makes it run their Python again.
_trace_number = jax.make_user_context()
_numbers = itertools.count()


class _Unknown(Exception):
    """The functions reach something that may change unseen."""


class _Names(NamedTuple):
    globals: tuple[str, ...]
    attributes: frozenset[str]
    imports: bool


@functools.lru_cache(maxsize=1024)
def _names(code: types.CodeType) -> _Names:
    """What a function's code, and the code nested in it, reads by name."""
    codes = [code]
    for outer in codes:
        codes += [constant for constant in outer.co_consts if isinstance(constant, types.CodeType)]
    steps = [step for each in codes for step in dis.get_instructions(each) if step.opcode in dis.hasname]
    return _Names(
        tuple({step.argval: None for step in steps if step.opname.endswith(("GLOBAL", "GLOBALS", "_NAME"))}),
        frozenset(step.argval for step in steps if step.opname.endswith(("_ATTR", "_METHOD"))),
        any(step.opname.startswith("IMPORT") for step in steps),
    )


def _is_pure_module(name: Any) -> bool:
    return isinstance(name, str) and name.partition(".")[0] in _PURE_PACKAGES and not name.startswith(_IMPURE_MODULES)


def _is_pure_library_callable(value: Any) -> bool:
    """Whether a library offers this very object. What it makes of a user's function, as jax.vmap does, is not such."""
    if isinstance(value, np.ufunc):
        return "vectorized" not in repr(value)  # np.frompyfunc wraps Python
    if isinstance(value, jax.numpy.ufunc):
        return vars(jax.numpy).get(getattr(value, "__name__", "")) is value
    module, name = getattr(value, "__module__", None), getattr(value, "__name__", None)
    if not isinstance(module, str) or not isinstance(name, str):
        return False
    if module == "builtins":
        is_pure = name in _PURE_BUILTINS or isinstance(value, type)
        return is_pure and getattr(builtins, name, None) is value
    return _is_pure_module(module) and getattr(sys.modules.get(module), name, None) is value


class Surroundings:
    """Everything that some functions can reach, at one moment. Raises _Unknown if that cannot be listed."""

    def __init__(self, functions: Any) -> None:
        self._objects: list[Any] = []  # compared by address, and held so that no address is used again
        self._contents: list[Any] = [{**jax.config.values, "jax_enable_x64": True}]  # compared by value
        self._modules: list[types.ModuleType] = []
        self._attributes: set[str] = set()
        self._opened: set[int] = set()
        self._add([functions])
        self._add_module_attributes()
        self._addresses = list(map(id, self._objects))

    def same_as(self, other: Surroundings) -> bool:
        return self._addresses == other._addresses and self._contents == other._contents

    def _add(self, values: Iterable[Any]) -> None:
        waiting = list(values)
        for value in waiting:
            if type(value) not in _IMMUTABLE and id(value) not in self._opened:
                self._opened.add(id(value))
                parts = self._parts(value)
                self._contents.append(len(parts))
                waiting += parts
                if len(waiting) + len(self._objects) > _MOST_OBJECTS:
                    raise _Unknown
        self._objects += waiting

    def _add_module_attributes(self) -> None:
        """Each attribute that any of the functions names, of every module, since a module may be passed around."""
        read: dict[types.ModuleType, set[str]] = {}
        while unread := [(m, names) for m in self._modules if (names := self._attributes - read.setdefault(m, set()))]:
            for module, names in unread:
                read[module] |= names
                present = sorted(vars(module).keys() & names)
                self._contents.append(present)
                self._add(vars(module)[name] for name in present)
        own_modules = [module for module in self._modules if not _is_pure_module(module.__name__)]
        if self._attributes & _ESCAPES or (own_modules and self._attributes & _REFLECTION):
            raise _Unknown

    def _parts(self, value: Any) -> list[Any]:
        """The objects that this one leads to."""
        kind = type(value)
        if kind in _SEQUENCES:
            return list(value)
        if kind is dict:
            return [*value, *value.values()]
        if kind is types.MappingProxyType:
            return gc.get_referents(value)  # the mapping behind the view
        if kind is np.ndarray and not value.dtype.hasobject:
            self._contents.append((value.dtype, value.shape, value.tobytes()))
            return []
        if kind is types.ModuleType:
            if "__getattr__" in vars(value) and not _is_pure_module(value.__name__):
                raise _Unknown
            self._modules.append(value)
            return []
        if isinstance(value, np.number | np.bool_ | np.dtype | jax.Array):
            return []
        if value is exprel or (callable(value) and _is_pure_library_callable(value)):
            if value.__name__ in _IMPURE_FUNCTIONS:
                raise _Unknown
            self._attributes.update(_REFLECTION & {value.__name__})
            return []
        if kind is types.FunctionType:
            return self._function_parts(value)
        return _wrapped(value) or (_class_parts(value) if isinstance(value, type) else _instance_parts(value))

    def _function_parts(self, function: types.FunctionType) -> list[Any]:
        parts = [function.__code__, function.__defaults__, function.__kwdefaults__, *closed_over(function)]
        home = function.__globals__
        if _is_pure_module(home.get("__name__")):  # such as what jax.grad returns, which closes over the user's part
            return parts
        names = _names(function.__code__)
        if names.imports:
            raise _Unknown
        self._attributes |= names.attributes
        built_in = function.__builtins__  # type: ignore[attr-defined]
        return [*parts, vars(function), *(home.get(name, built_in.get(name, _ABSENT)) for name in names.globals)]


def _wrapped(value: Any) -> list[Any]:
    """What one of Python's or JAX's wrappers of a function holds, or nothing if this is not one."""
    kind = type(value)
    if kind is functools.partial or kind is jax.tree_util.Partial:
        return [value.func, value.args, value.keywords, vars(value)]
    if kind is types.MethodType:
        return [value.__func__, value.__self__]
    if kind is types.BuiltinMethodType and isinstance(value.__self__, (type, dict, *_SEQUENCES)):
        return [value.__self__]
    if kind is staticmethod or kind is classmethod:
        return [value.__func__]
    if kind is property:
        return [value.fget, value.fset]
    if kind is _JITTED:
        return [value._fun]
    if kind is jax.custom_jvp or kind is jax.custom_vjp:
        return [part for name, part in vars(value).items() if name not in _BOOKKEEPING]
    return []


def _class_parts(kind: type) -> list[Any]:
    """A class that is written in C has methods of types that are not known here, and so is refused."""
    if kind in _PLAIN_BASES:
        return []
    if type(kind) not in (type, abc.ABCMeta):
        raise _Unknown
    entries = [entry for entry in vars(kind).items() if entry[0] not in _BOOKKEEPING]
    return [*kind.__bases__, *itertools.chain.from_iterable(entries)]


def _instance_parts(value: Any) -> list[Any]:
    kind = type(value)
    parts = [kind, getattr(value, "__dict__", None)]
    for base in kind.__mro__:
        if base is dict:
            parts += [*dict.keys(value), *dict.values(value)]
        elif base in _SEQUENCES:
            parts += base.__iter__(value)  # type: ignore[attr-defined]
        elif base not in _PLAIN_BASES:
            # The state of a built-in or a library's object may lie where Python cannot see it.
            if base.__module__ == "builtins" or _is_pure_module(base.__module__) or base.__flags__ & _IMMUTABLE_TYPE:
                raise _Unknown
            slots = [name for name, entry in vars(base).items() if type(entry) is types.MemberDescriptorType]
            parts += [getattr(value, name, _ABSENT) for name in slots]
    return parts


def _surroundings(functions: Any) -> Surroundings | None:
    try:
        return Surroundings(functions)
    except Exception:  # besides _Unknown, a strange object may raise anything when it is looked at
        return None


class _Fingerprinted(Protocol):
    fingerprint: Fingerprint


Trace = TypeVar("Trace", bound=_Fingerprinted)


class Watcher(Generic[Trace]):
    """Keeps the trace of some functions for as long as it is sure to hold. A copy or a pickle starts empty."""

    def __init__(self) -> None:
        self._kept: tuple[Surroundings, Trace] | None = None
        self._checked = ""  # the digest of the last trace that was found to draw nothing

    def current(self, functions: Any, trace: Callable[[], Trace]) -> Trace:
        """What `trace()` would give. `functions` is a container of all the user's code that it runs."""
        now, kept = _surroundings(functions), self._kept
        if now is not None and kept is not None and now.same_as(kept[0]):
            return kept[1]

        def afresh() -> Trace:
            with _trace_number(next(_numbers)):
                return trace()

        traced = afresh()
        if now is None and traced.fingerprint.digest != self._checked:
            check_draws_nothing(lambda: afresh().fingerprint.digest)
            self._checked = traced.fingerprint.digest
        self._kept = None if now is None else (now, traced)
        return traced

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Watcher, ()
