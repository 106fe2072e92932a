"""Runs kernels on a batch of members, on the back end asked for, and keeps what it compiled."""

import contextlib
import ctypes
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from .. import compiler
from . import xla
from .kernel import Kernel
from .provenance import Provenance

BACKENDS = ("auto", "fused", "xla")
# Past the first size LLVM takes longer to compile than XLA does; past the second, minutes.
_OPERATION_LIMITS = {"auto": 100_000, "fused": 600_000}
_KEPT_PROGRAMS = 256
_programs: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.RLock()


class Cancelled(Exception):
    """The scan was stopped while a kernel ran, so its results are incomplete."""


def _cached(key: Any, make: Callable[[], Any]) -> Any:
    program = _programs.get(key)
    if program is None:
        with _compiling:
            if key not in _programs:
                _programs[key] = make()
                if len(_programs) > _KEPT_PROGRAMS:
                    _programs.popitem(last=False)
            program = _programs[key]
    return program


@contextlib.contextmanager
def _our_settings() -> Iterator[None]:
    with jax.enable_x64(True), jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def take(batch: Any, chosen: np.ndarray) -> Any:
    """The chosen members of a pytree of batches. An array with a single row stands for every member."""
    return jax.tree.map(lambda x: x[chosen] if np.ndim(x) and len(x) > 1 else x, batch)


class Runner:
    """`run(kernel, *batch)`: every array has a row a member, or one row for all; a bare number is for all too."""

    def __init__(self, backend: str, device: Any = None, cancelled: ctypes.c_bool | None = None) -> None:
        self.backend = backend
        self.device = device or jax.local_devices()[0]
        self.cancelled = ctypes.c_bool() if cancelled is None else cancelled
        self.used = Provenance()

    def __call__(self, kernel: Kernel, *batch: Any, items: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        leaves = [x if isinstance(x, np.ndarray) and x.ndim else np.array([x]) for x in leaves]
        item_leaves, item_structure = jax.tree.flatten(items)
        count = max(map(len, leaves), default=1)
        shapes = tuple((x.shape[1:], x.dtype) for x in (*leaves, *item_leaves))
        key = (kernel, structure, item_structure, shapes)

        @_our_settings()
        def compile_fused() -> compiler.Program | str:
            specs = [jax.ShapeDtypeStruct(*shape) for shape in shapes]
            member = jax.tree.unflatten(structure, specs[: len(leaves)])
            item = jax.tree.unflatten(item_structure, specs[len(leaves) :])
            try:
                return compiler.Program(
                    compiler.trace(kernel, member, item), _OPERATION_LIMITS[self.backend], kernel.reciprocals
                )
            except compiler.Unsupported as cause:
                return f"the fused back end cannot compile this model: {cause}"

        program = self._fused_or_reason(kernel, key, compile_fused)
        if isinstance(program, str):
            general = _cached(("xla", key), lambda: xla.Program(kernel, structure, item_structure))
            with _our_settings():
                result = general(leaves, item_leaves, count, self.cancelled, self.device)
        else:
            result = program(leaves, item_leaves, count, self.cancelled)
        if self.cancelled:
            raise Cancelled
        backend, reason = ("xla", program) if isinstance(program, str) else ("fused", "")
        self.used.note(backend, reason, kernel.solver)
        return result

    def _fused_or_reason(self, kernel: Kernel, key: Any, compile_fused: Callable[[], Any]) -> compiler.Program | str:
        if self.backend == "xla":
            return ""
        if kernel.xla_only:
            return kernel.xla_only
        if self.backend == "auto" and self.device.platform != "cpu":
            return f"JAX has a {self.device.platform.upper()}"
        program = _programs.get(("fused", key))
        if not isinstance(program, compiler.Program):
            program = _cached((self.backend, key), compile_fused)
            if isinstance(program, compiler.Program):
                _programs["fused", key] = program
        if isinstance(program, str) and self.backend == "fused":
            raise ValueError(f"{program[0].upper()}{program[1:]}. Use backend='auto' or backend='xla'.")
        return program
