"""equilibria: every non-negative steady state of each member."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .. import errors
from ..engine import Batch, Runner, Variable
from ..engine.progress import announced
from ..keywords import explaining_keywords
from ..model import Model
from ..numerics.equilibria.residual import Residual
from ..searches.all_equilibria import all_equilibria
from ..searches.ragged import ranks
from ..searches.residuals import Residuals
from ..searches.structure import faces
from ..space import Space
from ..status import OK, TOO_MANY
from .equilibrium import add_spectrum, add_stability, as_variables
from .request import Request, flag

# By default there is room for an equilibrium on each face, and for this many more where a face has several.
_SPARE_ROOM = 6
# In memory the default room grows as members need it, up to this. A periodic rate may have roots without end.
_MOST_ROOM = 2048
# A chunk has at least the first number of members, and as many more as make the second number of searched faces.
_FEWEST_MEMBERS, _FACES_A_CHUNK = 64, 16_384
# With more entries than this a chunk has fewer members, since each equilibrium's Jacobian is kept.
_SMALL_SIZE = 16


class _NeedsRoom(Exception):
    """A member has more equilibria than the result has room for. Its argument is their number."""


@dataclass(frozen=True)
class _Layout:
    """Puts each member's equilibria side by side."""

    variables: dict[str, Variable]
    room: int
    can_grow: bool
    with_spectrum: bool

    def compute(self, residual: Residual, run: Runner, values: Batch) -> Batch:
        most = _MOST_ROOM if self.can_grow else self.room
        member, entries, status, complete = all_equilibria(residual, most, self.with_spectrum, run, values)
        count = np.bincount(member, minlength=len(status))
        needed = count[(status == OK) & (count <= most)].max(initial=0)
        if needed > self.room:
            raise _NeedsRoom(int(needed))
        status = np.where((status == OK) & (count > self.room), TOO_MANY, status)

        results = {name: np.full((len(status), *v.shape), v.fill, v.dtype) for name, v in self.variables.items()}
        if entries is not None:
            rows = {**as_variables(entries.equilibrium), "regular": np.asarray(entries.regular)}
            position = ranks(member)
            fits = position < self.room
            for name, variable in self.variables.items():
                if "equilibrium" in variable.dims:
                    results[name][member[fits], position[fits]] = rows[name][fits]
        return {**results, "equilibrium_count": count, "complete": complete, "status": status}


@explaining_keywords
@announced
def equilibria(
    model: Model,
    over: Space | None = None,
    *,
    max_count: int | None = None,
    eigenvalues: bool = False,
    backend: str = "auto",
    store: Any = None,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find every isolated non-negative equilibrium.

    Args:
        model: The model, from a decorator such as `js.ode` or from `js.catalog`.
        over: The members, from `js.grid`, `js.table` or `js.sample`. By default one, with the model's own values.
        max_count: The room for one member's equilibria. By default as much as is needed, up to 2,048; in a store, one
            for each set of states that can be present alone, and six more.
        eigenvalues: Whether to give every eigenvalue, as `equilibrium` does.
        backend: "fused" (the CPU), "cuda" (NVIDIA GPUs), "xla" (any JAX device), or "auto" to choose.
        store: The path of a Zarr folder, which takes the results as they come. The same call resumes it.
        client: A Dask client, or a scheduler's address, to run on.
        progress: Whether to show a progress bar. By default, for long work in a terminal or a notebook.

    Returns:
        What `equilibrium` gives, along the dimension `equilibrium` and padded with NaN. Those with the fewest states
        present come first. Their number is `equilibrium_count`. An equilibrium is not `regular` if it is on a fold or a
        line of others, or if the model has no Jacobian there. `complete` is false where there is evidence that one is
        missing.

    Example:
        Nobody, the prey alone, and both species:

        >>> every = js.equilibria(js.catalog.rosenzweig_macarthur)
        >>> int(every.equilibrium_count)
        3
        >>> js.tidy(every)[["R", "C", "stable"]].round(6)
             R    C  stable
        0  0.0  0.0   False
        1  2.0  0.0   False
        2  1.0  1.0    True
    """
    ask = partial(Request, "equilibria", model, over, backend, store, client, progress)
    request = ask()
    residuals = request.plans.residuals(request.examples())
    face_count = len(faces(residuals.usual.system, request.examples()))
    room = face_count + _SPARE_ROOM if max_count is None else errors.whole("max_count", max_count)
    while True:
        try:
            can_grow = max_count is None and store is None
            result = _scan(request, residuals, face_count, room, can_grow, bool(eigenvalues))
        except _NeedsRoom as need:
            request, room = ask(), 2 * need.args[0]
        else:
            return result


def _scan(
    request: Request, residuals: Residuals, face_count: int, room: int, can_grow: bool, with_spectrum: bool
) -> xr.Dataset:
    system = request.system
    dims = request.add_coordinate("equilibrium", np.arange(room))
    request.add_reported(dims=dims)
    add_stability(request, dims)
    if with_spectrum:
        add_spectrum(request, dims)
    request.add("regular", flag(dims))
    request.add("complete", flag())
    request.add("equilibrium_count", Variable({}, np.int32, 0))

    layout = _Layout(dict(request.variables), room, can_grow, with_spectrum)
    faces_a_chunk = _FACES_A_CHUNK * _SMALL_SIZE**2 // max(system.size, _SMALL_SIZE) ** 2
    result = request.run(
        partial(residuals.each_with_its_own, layout.compute),
        dict(max_count=room, eigenvalues=with_spectrum),
        chunk_range=(_FEWEST_MEMBERS, max(_FEWEST_MEMBERS, faces_a_chunk // face_count)),
    )
    _warn_if_incomplete(result)
    return result


def _warn_if_incomplete(result: xr.Dataset) -> None:
    status, complete = result["status"].values, result["complete"].values
    if count := np.count_nonzero(status[~complete] == "ok"):
        errors.warn(
            f"{count:,} of {status.size:,} members have equilibria that are not listed, and `complete` is false for "
            "them. Those listed are right. If one is not `regular`, they form a line; move the parameters a little. "
            "Otherwise one was missed; give initial values nearer to it, or follow the branches with continuation."
        )
