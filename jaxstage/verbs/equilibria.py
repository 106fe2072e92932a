"""equilibria: every non-negative steady state of each member."""

from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..model import Model
from ..numerics.equilibria.all_roots import ROOTS_A_FACE
from ..numerics.equilibria.residual import Residual
from ..searches.all_equilibria import all_equilibria
from ..space import Space
from ..status import OK, TOO_MANY
from .equilibrium import add_stability, as_variables
from .request import Request, without_padding

# By default there is room for an equilibrium on each face, and for this many more where a face has several.
_SPARE_ROOM = 6
# A chunk has at least the first number of members, and as many more as make the second number of searched faces.
_FEWEST_MEMBERS, _FACES_A_CHUNK = 64, 16_384


def _compute(residual: Residual, faces: np.ndarray, room: int, run: Runner, values: Batch) -> Batch:
    status, rows = all_equilibria(residual, faces, run, values)
    count = rows.found.sum(1)

    def padded(x: np.ndarray) -> np.ndarray:
        x[~rows.found] = np.nan if x.dtype.kind == "f" else False
        return x[:, :room]

    status = np.where((status == OK) & (count > room), TOO_MANY, status)
    return {**as_variables(jax.tree.map(padded, rows.equilibrium)), "count": count, "status": status}


def equilibria(
    model: Model,
    over: Space | None = None,
    *,
    max_count: int | None = None,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find every isolated non-negative equilibrium.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        max_count: The room for one member's equilibria. By default, one for each set of states that can be present
            alone, and six more.
        backend: "fused" (SIMD code for the CPU), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        What `equilibrium` gives, along the dimension `equilibrium` and padded with NaN, and their `count`. Those with
        the fewest states present come first.

    Example:
        Nobody, the prey alone, and both species:

        >>> every = js.equilibria(js.catalog.rosenzweig_macarthur)
        >>> every.R.values.round(6), every.stable.values
        (array([0., 2., 1.]), array([False, False,  True]))
    """
    request = Request("equilibria", model, over, backend, store, client, progress)
    examples = request.examples()
    residual, faces = request.system.residual(examples), request.system.faces(examples)
    room = len(faces) + _SPARE_ROOM if max_count is None else errors.whole("max_count", max_count)
    room = min(room, len(faces) * ROOTS_A_FACE)
    dims = request.add_coordinate("equilibrium", np.arange(room))
    request.add_reported(dims=dims)
    add_stability(request, dims)
    request.add("count", Variable({}, np.int32, 0))
    return request.run(
        partial(_compute, residual, faces, room),
        dict(max_count=room),
        chunk_range=(_FEWEST_MEMBERS, max(_FEWEST_MEMBERS, _FACES_A_CHUNK // len(faces))),
        trim=partial(without_padding, equilibrium="count"),
    )
