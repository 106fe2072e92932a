"""The xla back end: a kernel vmapped over blocks of a few fixed sizes, on any JAX device."""

import functools
import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import subjaxprs

from .executables import executable
from .signature import Signature

_SEGMENT = 32  # the items of a stream in one call
# Each size of block is compiled anew, so there are few. On a CPU they are this and the kernel's own. An accelerator
# has those, and the kernel's own times these.
_SMALL_BLOCK, _ACCELERATOR_WIDENINGS = 16, (8, 64)
# On a CPU, a size that is compiled already serves any batch of up to so many blocks: waste costs less than compiling.
_MOST_SMALL_BLOCKS = 8
# On a CPU, JAX hands these primitives to LAPACK.
_LAPACK = frozenset(("lu", "triangular_solve", "eig", "eigh", "cholesky", "qr", "geqrf", "svd", "schur", "hessenberg"))


class XlaProgram:
    """For the devices of one platform. Segments have one size, so more items need no compiling."""

    def __init__(self, signature: Signature, platform: str) -> None:
        kernel = self._kernel = signature.kernel
        self._platform = platform
        self._members, self._items = signature.members, signature.items
        jit = functools.partial(jax.jit, keep_unused=True)  # so that the lowered program tells all that it takes
        self.whole = jit(over_members(lambda member: kernel(*member), platform))
        self.start = jit(over_members(lambda member: jax.tree.map(_strong, kernel(*member)[0]), platform))
        self.segment = jit(self._segment)
        self.finish = jit(over_members(lambda pair: kernel(*pair[0])[2](pair[1]), platform))
        self._signature = signature
        self._executables: dict[tuple[str, int, Any], jax.stages.Compiled] = {}
        self._compiling = threading.Lock()

    def _run(self, stage: str, device: Any, *arguments: Any) -> Any:
        """Run `whole`, `start`, `segment` or `finish`."""
        size = len(jax.tree.leaves(arguments[0])[0])
        key = stage, size, device
        if key not in self._executables:
            with self._compiling:
                if key not in self._executables:
                    description = stage, size, self._signature
                    self._executables[key] = executable(getattr(self, stage), arguments, device, description)
        return self._executables[key](*arguments)

    def _segment(self, members: Any, carry: Any, items: Any, length: jax.Array) -> Any:
        step = over_members(lambda pair, item: self._kernel(*pair[0])[1](pair[1], item), self._platform)
        step = jax.jit(step)  # traced once for the shapes and the loop

        def body(i: jax.Array, state: Any) -> Any:
            carry, row = step((members, state[0]), jax.tree.map(lambda x: x[i], items))
            return carry, jax.tree.map(lambda rows, x: rows.at[i].set(x), state[1], row)

        row = jax.eval_shape(step, (members, carry), jax.tree.map(lambda x: x[0], items))[1]
        rows = jax.tree.map(lambda x: jnp.zeros((_SEGMENT, *x.shape), x.dtype), row)
        return jax.lax.fori_loop(0, length, body, (carry, rows))

    def _stream(self, members: Any, items: Sequence[np.ndarray], kept: int, cancelled: Any, device: Any) -> Any:
        carry, pieces = self._run("start", device, members), []
        for first in range(0, len(items[0]), _SEGMENT):
            length = min(_SEGMENT, len(items[0]) - first)
            segment = jax.tree.unflatten(self._items, [_window(x, first, _SEGMENT) for x in items])
            carry, rows = self._run("segment", device, members, carry, segment, np.int64(length))
            pieces.append(jax.tree.map(lambda x, n=length: np.asarray(x)[:n, :kept].swapaxes(0, 1).copy(), rows))
            if cancelled:
                break
        last = self._run("finish", device, (members, carry))
        return last, jax.tree.map(lambda *parts: np.concatenate(parts, 1), *pieces)

    def __call__(
        self, leaves: Sequence[np.ndarray], items: Sequence[np.ndarray], count: int, cancelled: Any, device: Any
    ) -> Any:
        compiled = {size for _, size, _ in list(self._executables)}
        size, blocks = block_size(count, self._kernel.block, self._platform, compiled), []
        for first in range(0, count, size):
            kept = min(size, count - first)
            members = jax.tree.unflatten(
                self._members, jax.device_put([_window(x, first, size) for x in leaves], device)
            )
            if items:
                result = self._stream(members, items, kept, cancelled, device)
            else:
                result = self._run("whole", device, members)
            blocks.append(jax.tree.map(lambda x, n=kept: np.asarray(x)[:n], result))
            if cancelled:
                break
        return jax.tree.map(lambda *parts: np.concatenate(parts), *blocks)


def over_members(function: Callable[..., Any], platform: str) -> Callable[..., Any]:
    """`vmap` over the first argument; or a loop, if the function calls LAPACK.

    jaxlib shares out a batch of matrices among XLA's threads, and waits for them on one of those very threads. With
    as many such batches at once as there are cores, all wait for ever. A single matrix is never shared out.
    """
    single = jax.jit(function)  # traced once, for the test and for use

    def mapped(members: Any, *shared: Any) -> Any:
        first = jax.tree.map(lambda x: x[0], members)
        if platform == "cpu" and _calls_lapack(single.trace(first, *shared).jaxpr.jaxpr):
            return jax.lax.map(lambda member: single(member, *shared), members)
        return jax.vmap(lambda member: single(member, *shared))(members)

    return mapped


def _calls_lapack(jaxpr: Any) -> bool:
    return any(eqn.primitive.name in _LAPACK for eqn in jaxpr.eqns) or any(map(_calls_lapack, subjaxprs(jaxpr)))


def block_size(members: int, usual: int, platform: str, compiled: Collection[int] = ()) -> int:
    """The smallest size that holds the batch, unless one that is `compiled` already will do."""
    sizes = [min(_SMALL_BLOCK, usual), usual]
    if platform != "cpu":
        sizes += [usual * factor for factor in _ACCELERATOR_WIDENINGS]
    elif any(members <= _MOST_SMALL_BLOCKS * size for size in compiled):
        sizes = [size for size in sizes if size in compiled]
    return next((size for size in sizes if size >= members), sizes[-1])


def devices(or_host: bool = False) -> list[Any]:
    """JAX's own. It starts all its plugins, the CPU's first, and raises if one fails."""
    try:
        return jax.local_devices()
    except RuntimeError:
        if not or_host:
            raise
        return jax.local_devices(backend="cpu")


def host_device() -> Any:
    """The CPU, unless JAX_PLATFORMS leaves it out."""
    default = devices(or_host=True)[0]
    try:
        return default if default.platform == "cpu" else jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return default


def _strong(x: Any) -> jax.Array:
    return jnp.asarray(x, jnp.result_type(x))


def _window(x: np.ndarray, first: int, size: int) -> np.ndarray:
    """Rows `first` onward, padded with the last."""
    return x.take(np.arange(first, first + size), axis=0, mode="clip")
