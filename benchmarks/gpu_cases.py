"""Every kind of kernel, as scans of parameter sets that take different paths. The tests share them."""

from typing import Any

import numpy as np
import xarray as xr

import jaxstage as js


@js.ode(state=dict(R=1, J=0.2, A=0.2), params=dict(K=5, mu=0.1), derived=dict(N=lambda y, p: y.J + y.A))
def predator(t: Any, y: Any, p: Any) -> dict[str, Any]:
    fed = y.R / (1 + y.R)
    return dict(
        R=y.R * (1 - y.R / p.K) - fed * (y.J + y.A),
        J=fed * y.A - (0.5 * fed + p.mu) * y.J,
        A=0.5 * fed * y.J - p.mu * y.A,
    )


def predator_map(side: int, backend: str) -> xr.Dataset:
    """The README's example."""
    space = js.grid(mu=np.linspace(0.1, 0.5, side), K=np.linspace(0.5, 8, side))
    return js.sensitivity(predator, space, wrt="mu", on="attractor", backend=backend, progress=False)
