"""What tells one compiled program from another."""

from typing import Any, NamedTuple

import jax
import numpy as np

from .kernel import Kernel


class Signature(NamedTuple):
    """A kernel, and the types that it is called with: the pytrees of one member and one item, and all their leaves."""

    kernel: Kernel
    members: Any
    items: Any
    leaves: tuple[tuple[tuple[int, ...], np.dtype], ...]

    def examples(self) -> tuple[Any, Any]:
        """A member and an item to trace the kernel with."""
        specs = [jax.ShapeDtypeStruct(shape, dtype) for shape, dtype in self.leaves]
        count = self.members.num_leaves
        return self.members.unflatten(specs[:count]), self.items.unflatten(specs[count:])
