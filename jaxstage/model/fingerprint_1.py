"""The fingerprint that jaxstage 0.1.0 wrote into its stores. It serves only to recognise them, and must never change.

It overlooks rules for derivatives and the shapes of constants, so nothing else may rely on it.
"""

import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal


def _describe(value: Any) -> Iterator[Any]:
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
                if key == "callback":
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


def digest(description: Any, jaxprs: Iterable[ClosedJaxpr]) -> str:
    parts = [description, *(part for jaxpr in jaxprs for part in _describe(jaxpr))]
    return hashlib.sha256(repr(parts).encode()).hexdigest()
