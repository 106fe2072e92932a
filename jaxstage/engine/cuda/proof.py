"""Checks a GPU's results against the CPU's, for some members of the batch."""

from typing import Any

import jax
import numpy as np

from ... import compiler
from ..call import Call
from .driver import GpuError

_PROVED_MEMBERS = 32  # from the first to the last


class Disagreement(GpuError):
    """The same arithmetic gave different numbers on the GPU and on the CPU."""


def verify(result: Any, program: compiler.Program, arguments: Call) -> None:
    """Both round every operation as IEEE 754 says, so no difference is allowed, even in a chaotic model."""
    chosen = np.unique(np.linspace(0, arguments.members - 1, _PROVED_MEMBERS).astype(int))
    reference = program(*arguments.of(chosen))
    arguments.raise_if_cancelled()
    for found, expected in zip(jax.tree.leaves(result), jax.tree.leaves(reference), strict=True):
        found = found[chosen]
        differs = (found != expected) & ((found == found) | (expected == expected))  # NaN agrees with NaN
        if differs.any():
            raise Disagreement(f"it gave {found[differs][0].item()!r} for the CPU's {expected[differs][0].item()!r}")
