"""Second tries for members whose one equilibrium was not found with the scan's usual equations."""

from dataclasses import replace

import numpy as np

from ..engine import Batch, Runner, take
from ..numerics.arrays import Mask, RowMask
from ..numerics.equilibria.residual import Residual
from ..numerics.equilibria.steady import Equilibrium
from ..status import NOT_FINITE, NOT_FOUND, OK
from .ragged import with_rows
from .residuals import Compute
from .structure import closure


def is_doubtful(found: Equilibrium) -> RowMask:
    """The members that may conserve other totals than the usual ones. A total that was missed has a growth of 0."""
    return np.asarray((found.status != OK) | (found.measures["growth"] == 0))


def with_one_sided_retry(
    compute: Compute[Equilibrium], present: Mask, residual: Residual, run: Runner, values: Batch
) -> Equilibrium:
    """Members that fail because the model is 0/0 on the face are computed again, with limits from the positive side.

    `present` is the mask of the face's entries, and `compute` finds the equilibrium on it for a residual.
    """
    found = compute(residual, run, values)
    failed = np.flatnonzero((found.status == NOT_FOUND) | (found.status == NOT_FINITE))
    if present.all() or not failed.size:
        return found
    is_undefined = closure(residual.system, take(values, failed), np.asarray(present)).is_undefined
    members = failed[is_undefined | (found.status[failed] == NOT_FINITE)]
    if not members.size:
        return found
    return with_rows(found, members, compute(replace(residual, is_one_sided=True), run, take(values, members)))
