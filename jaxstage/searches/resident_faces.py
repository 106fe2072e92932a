"""Finds the residents that an invader meets: all of them if they can be present together, and otherwise fewer."""

import jax
import numpy as np
from jaxtyping import Bool

from ..engine import Batch, Kernel, Runner, take
from ..numerics.equilibria import steady
from ..numerics.equilibria.residual import Residual
from ..status import NOT_FOUND, OK
from . import blocks
from .one_equilibrium import with_one_sided_retry
from .structure import faces_within


def invade(
    residents: Bool[np.ndarray, " n"], invader: Bool[np.ndarray, " n"], residual: Residual, run: Runner, values: Batch
) -> steady.Equilibrium:
    """Each member gets the equilibrium with the most residents that none of the other residents can invade."""

    def among(present: Bool[np.ndarray, " n"], values: Batch) -> steady.Equilibrium:
        def compute(residual: Residual, run: Runner, values: Batch) -> steady.Equilibrium:
            kernel = Kernel(steady.invasion, (residual,), blocks.of(residual.system, blocks.ONE_ROOT))
            return run(kernel, values, residents[None], present[None], invader[None])

        return with_one_sided_retry(compute, present, residual, run, values)

    result = among(residents, values)
    lacking = np.flatnonzero(result.status == NOT_FOUND)
    faces = faces_within(residual.system, take(values, lacking), residents) if lacking.size else None
    for present in () if faces is None else faces[::-1]:
        if lacking.size and (present != residents).any():
            fewer = among(present, take(values, lacking))
            found = fewer.status == OK
            for whole, part in zip(jax.tree.leaves(result), jax.tree.leaves(fewer)):
                whole[lacking[found]] = part[found]
            lacking = lacking[~found]
    return result
