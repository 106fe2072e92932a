"""Hands a primitive's parameters to its rule, and refuses any that the rule would overlook.

A parameter may change what a primitive computes, and JAX adds new ones from release to release. So a rule names each
that it honours as a keyword-only argument, and any other that is set sends the function to XLA.
"""

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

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
        *("indices_are_sorted", "unique_indices", "is_stable", "precision", "accuracy"),
        *("implementation", "enable_eigvec_derivs"),
        *("weak_type", "input_dtype", "index_dtype", "preferred_element_type"),
    )
)


@cache
def _keywords(rule: Callable[..., Any]) -> frozenset[str]:
    return frozenset(p.name for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY)


def honoured(rule: Callable[..., Any] | None, primitive: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """The parameters that the rule takes. With no rule, none may be set."""
    keywords = _keywords(rule) if rule else frozenset()
    for name, value in parameters.items():
        if name not in keywords and name not in _WITHOUT_EFFECT and value is not None:
            raise Unsupported(f"it uses the operation '{primitive}' with the parameter '{name}'")
    return {name: value for name, value in parameters.items() if name in keywords}
