"""Stage-structured population models, solved for a million parameter sets at once."""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import catalog, plot, pure
    from ._api import (
        JaxstageWarning,
        age_structured,
        attractor,
        continuation,
        discrete,
        equilibria,
        equilibrium,
        fit,
        fit_equilibrium,
        grid,
        invasion,
        labels,
        ode,
        sample,
        sensitivity,
        simulate,
        table,
    )

__all__ = [
    "JaxstageWarning",
    "__version__",
    "age_structured",
    "attractor",
    "catalog",
    "continuation",
    "discrete",
    "equilibria",
    "equilibrium",
    "fit",
    "fit_equilibrium",
    "grid",
    "invasion",
    "labels",
    "ode",
    "plot",
    "pure",
    "sample",
    "sensitivity",
    "simulate",
    "table",
]


def __getattr__(name: str) -> Any:
    """JAX loads with the first name used, so that `jaxstage --help` does not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'jaxstage' has no attribute {name!r}")
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    globals()[name] = getattr(importlib.import_module("._api", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
