"""Pictures of results. Each function takes `ax=` and returns the Axes."""

import importlib
import sys
from types import ModuleType
from typing import NoReturn

from .bifurcations import branches
from .elasticities import sensitivities
from .fits import fit, profiles, residuals
from .heatmaps import heatmap
from .lines import age_distribution, phase, series
from .maps import regimes
from .orbits import orbit_diagram
from .planes import phase_plane

__all__ = [
    "age_distribution",
    "branches",
    "fit",
    "heatmap",
    "orbit_diagram",
    "phase",
    "phase_plane",
    "profiles",
    "regimes",
    "residuals",
    "sensitivities",
    "series",
]


class _Pictures(ModuleType):
    """R draws anything with plot(x). Python would answer that only with "'module' object is not callable"."""

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError(f"Name the picture, as in js.plot.series(result). The pictures are: {', '.join(__all__)}.")

    def __reduce__(self) -> tuple[object, ...]:
        """Dask and joblib send a function with the modules that it uses, and know only plain ones."""
        return importlib.import_module, (self.__name__,)


sys.modules[__name__].__class__ = _Pictures
