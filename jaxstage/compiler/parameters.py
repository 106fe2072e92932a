"""Hands a primitive's parameters to its rule, and refuses any that the rule would overlook.

A parameter may change what a primitive computes, and JAX adds new ones from release to release. So a rule names each
that it honours as a keyword-only argument, and any other that is set sends the function to XLA.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

from jax.extend.core import Primitive
from jax.lax import Precision

from ..jaxprs import is_jax_primitive
from .graph import Unsupported

# These only tell XLA how to work, or repeat what the shapes and types of the operands and results already say.
_WITHOUT_EFFECT = frozenset(
    (
        *(
            "sharding",
            "out_sharding",
            "memory_space",
            "unroll",
            "linear",
            "_split_transpose",
            "branches_platforms",
            "name",
        ),
        *("indices_are_sorted", "unique_indices", "is_stable", "accuracy"),
        *("implementation", "enable_eigvec_derivs"),
        *("weak_type", "input_dtype", "index_dtype", "preferred_element_type"),
    )
)


def check_is_from_jax(primitive: Primitive) -> None:
    """Rules are found by name."""
    if not is_jax_primitive(primitive):
        raise Unsupported(f"it uses the operation '{primitive.name}', which is not JAX's own")


def _is_without_effect(name: str, value: Any) -> bool:
    if name == "precision":  # a mere level leaves float64 as it is, but an algorithm may round the operands
        return all(isinstance(level, Precision) for level in (value if isinstance(value, tuple) else (value,)))
    return name in _WITHOUT_EFFECT


@cache
def _keywords(rule: Callable[..., Any]) -> frozenset[str]:
    return frozenset(p.name for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY)


def honoured(rule: Callable[..., Any] | None, primitive: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that the rule takes. With no rule, none may be set."""
    keywords = _keywords(rule) if rule else frozenset()
    for name, value in parameters.items():
        if name not in keywords and value is not None and not _is_without_effect(name, value):
            raise Unsupported(f"it uses the operation '{primitive}' with the parameter '{name}'")
    return {name: value for name, value in parameters.items() if name in keywords}
