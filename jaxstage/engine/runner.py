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
from . import fused, xla
from .kernel import Kernel
from .provenance import Provenance
from .signature import Signature

BACKENDS = ("auto", "fused", "xla")
# Past the first size LLVM takes longer to compile than XLA does; past the second, minutes.
_OPERATION_LIMITS = {"auto": 100_000, "fused": 600_000}
_KEPT_PROGRAMS = 256
_programs: OrderedDict[Any, Any] = OrderedDict()
_compiling = threading.RLock()


class Cancelled(Exception):
    """The scan was stopped while a kernel ran, so its results are incomplete."""


def _cached(key: Any, make: Callable[[], Any], serves: Callable[[Any], bool] = lambda _: True) -> Any:
    """The program kept under the key, if it serves, or else a new one. The least recently used makes room."""
    program = _programs.get(key)
    if program is not None and serves(program):
        with contextlib.suppress(KeyError):  # another thread has just dropped it
            _programs.move_to_end(key)
        return program
    with _compiling, _our_settings():
        program = _programs.get(key)
        if program is None or not serves(program):
            program = _programs[key] = make()
        while len(_programs) > _KEPT_PROGRAMS:
            _programs.popitem(last=False)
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
        signature = Signature(kernel, structure, item_structure, shapes)
        program = self._fused_or_reason(signature)
        if isinstance(program, str):
            general = _cached(("xla", signature), lambda: xla.Program(signature))
            with _our_settings():
                result = general(leaves, item_leaves, count, self.cancelled, self.device)
        else:
            result = program(leaves, item_leaves, count, self.cancelled)
        if self.cancelled:
            raise Cancelled
        backend, reason = ("xla", program) if isinstance(program, str) else ("fused", "")
        self.used.note(backend, reason, kernel.solver)
        return result

    def _fused_or_reason(self, signature: Signature) -> compiler.Program | str:
        if self.backend == "xla":
            return ""
        if signature.kernel.xla_only:
            return signature.kernel.xla_only
        if self.backend == "auto" and self.device.platform != "cpu":
            return f"JAX has a {self.device.platform.upper()}"
        limit = _OPERATION_LIMITS[self.backend]
        outcome = _cached(
            ("fused", signature), lambda: fused.outcome_of(signature, limit), lambda kept: fused.settles(kept, limit)
        )
        if not isinstance(outcome, fused.Refusal):
            return outcome
        if self.backend == "fused":
            raise ValueError(f"{outcome.reason[0].upper()}{outcome.reason[1:]}. Use backend='auto' or backend='xla'.")
        return outcome.reason
