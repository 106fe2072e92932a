"""Lists every equilibrium of each member of a batch, in a set order."""

import jax
import numpy as np

from ..engine import Batch, Kernel, Runner
from ..numerics.equilibria.all_roots import ROOTS_A_FACE, Listed, Slot, all_roots
from ..numerics.equilibria.residual import Residual
from . import blocks


def all_equilibria(residual: Residual, faces: np.ndarray, run: Runner, values: Batch) -> tuple[np.ndarray, Listed]:
    """Each member's status and its rows. Those `found` come first: by face, and within a face by size."""
    slots = Slot(faces.repeat(ROOTS_A_FACE, 0), np.tile(np.arange(ROOTS_A_FACE), len(faces)))
    kernel = Kernel(all_roots, (residual,), residual.system.block(blocks.ALL_ROOTS))
    status, rows = run(kernel, values, items=slots)

    face = np.broadcast_to(np.arange(len(faces)).repeat(ROOTS_A_FACE), rows.found.shape)
    # In single precision, so that entries that differ only by rounding tie, and the next entry decides.
    entries = np.moveaxis(rows.y.astype(np.float32), -1, 0)
    order = np.lexsort((*entries[::-1], face, ~rows.found))  # the last key counts most
    members = np.arange(len(order))[:, None]
    return status, jax.tree.map(lambda x: x[members, order], rows)
