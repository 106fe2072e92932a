"""equilibria: every non-negative steady state of each member."""

from functools import partial
from typing import Any

import jax
import numpy as np
import xarray as xr

from .. import errors
from ..engine import Kernel, Runner, Variable
from ..model import Model
from ..model.base import require_autonomous
from ..numerics.equilibria import steady
from ..numerics.equilibria.balance import Balance
from ..searches.structure import balance_of, faces
from ..space import Space
from ..status import OK, TOO_MANY
from .equilibrium import add_stability, merged
from .integration import block_for
from .request import Batch, Request, without_padding


def search(balance: Balance, masks: np.ndarray, run: Runner, values: Batch) -> tuple[np.ndarray, dict[str, Any]]:
    """The status, and rows in which those `found` come first: by face, and within a face by size."""
    slots = np.tile(np.arange(steady.ROOTS_A_FACE), len(masks))
    kernel = Kernel(steady.equilibria, (balance,), block_for(balance, 256))
    status, rows = run(kernel, values, items=(masks.repeat(steady.ROOTS_A_FACE, 0), slots))
    face = np.broadcast_to(np.arange(len(slots)) // steady.ROOTS_A_FACE, rows["found"].shape)
    order = np.lexsort((*np.moveaxis(rows["y"].astype(np.float32), -1, 0)[::-1], face, ~rows["found"]))
    return status, jax.tree.map(lambda x: x[np.arange(len(x))[:, None], order], rows)


def _compute(balance: Balance, masks: np.ndarray, room: int, run: Runner, values: Batch) -> Batch:
    status, rows = search(balance, masks, run, values)
    count = rows["found"].sum(1)

    def padded(x: np.ndarray) -> np.ndarray:
        x[~rows["found"]] = np.nan if x.dtype.kind == "f" else False
        return x[:, :room]

    results = merged(jax.tree.map(padded, rows))
    return {**results, "count": count, "status": np.where((status == OK) & (count > room), TOO_MANY, status)}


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
    """Every isolated non-negative equilibrium, along the dimension `equilibrium`, padded with NaN; and their `count`.

    Those with the fewest states present come first. `max_count` is the room for them: by default, one for each
    set of states that can be present alone, and six more.
    """
    request = Request("equilibria", model, over, backend, store, client, progress)
    require_autonomous(model, request.verb)
    examples = request.examples()
    balance = balance_of(request.equations, examples)
    masks = faces(balance, examples)
    room = len(masks) + 6 if max_count is None else errors.whole("max_count", max_count)
    room = min(room, len(masks) * steady.ROOTS_A_FACE)
    dims = request.add_coordinate("equilibrium", np.arange(room))
    request.add_reported(dims=dims)
    add_stability(request, balance, dims)
    request.add("count", Variable({}, np.int32, 0))
    return request.run(
        partial(_compute, balance, masks, room),
        dict(max_count=room),
        chunk_range=(64, max(64, 16_384 // len(masks))),
        trim=partial(without_padding, equilibrium="count"),
    )
