"""Runs kernels on a batch of members, on the back end asked for, and keeps what it compiled."""

import contextlib
import ctypes
import gc
import math
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import take_current_trace

from .. import compiler
from ..compiler import machine
from ..compiler.gpu import GpuKernel
from . import cuda, fused, xla
from .call import Answer, Call
from .kernel import Kernel
from .provenance import Provenance
from .resources import cores
from .signature import Signature

BACKENDS = ("auto", "fused", "cuda", "xla")
# Past the first size LLVM takes longer to compile than XLA does; past the second, minutes.
_OPERATION_LIMITS = {"auto": 100_000, "fused": 600_000, "cuda": 600_000}
# XLA gains by whole arrays. A kernel that takes so few numbers is long for its solver's sake, and is far slower there.
_FEW_NUMBERS = 96
# A call of more members than this nearly always repays the optimised tier.
_MOST_QUICK_MEMBERS = 256
_KEPT_PROGRAMS = 256
_programs: OrderedDict[Any, Any] = OrderedDict()


def _cached(key: Any, make: Callable[[], Any], serves: Callable[[Any], bool] = lambda _: True) -> Any:
    """The program kept under the key, if it serves, or else a new one. The least recently used makes room."""
    program = _programs.get(key)
    if program is not None and serves(program):
        with contextlib.suppress(KeyError):  # another thread has just dropped it
            _programs.move_to_end(key)
        return program
    with machine.compiling, _our_settings(), _without_garbage_collection():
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


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Compiling makes millions of objects that live until it ends, and Python would search them again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def take(batch: Any, chosen: np.ndarray) -> Any:
    """The chosen members of a pytree of batches. An array with a single row stands for every member."""
    return jax.tree.map(lambda x: x[chosen] if np.ndim(x) and len(x) > 1 else x, batch)


class Runner:
    """`run(kernel, *batch)`: every array has a row a member, or one row for all; a bare number is for all too.

    `turn` picks one of JAX's devices, should `xla` be needed, and None is the CPU. A runner that `is_wide` has chunks
    that were sized for an accelerator. Only then does `auto` try a GPU, and what is left to the CPU takes every core.
    If the whole job `is_long`, none of it starts on the quick tier.
    """

    def __init__(
        self,
        backend: str,
        turn: int | None = 0,
        cancelled: ctypes.c_bool | None = None,
        is_wide: bool = False,
        is_long: bool = False,
    ) -> None:
        self.backend, self._turn, self._is_wide = backend, turn, is_wide
        self.cancelled = ctypes.c_bool() if cancelled is None else cancelled
        self.used = Provenance()
        self.is_long = is_long
        self._cores = cores() if is_wide else 1
        self._most_members = 0  # of any call so far

    def __call__(self, kernel: Kernel, *batch: Any, items: Any = None) -> Any:
        leaves, structure = jax.tree.flatten(batch)
        leaves = [x if isinstance(x, np.ndarray) and x.ndim else np.array([x]) for x in leaves]
        item_leaves, item_structure = jax.tree.flatten(items)
        count = max(map(len, leaves), default=1)
        shapes = tuple((x.shape[1:], x.dtype) for x in (*leaves, *item_leaves))
        signature = Signature(kernel, structure, item_structure, shapes)
        arguments = Call(leaves, item_leaves, count, self.cancelled)
        answer = self._answer(signature, arguments)
        arguments.raise_if_cancelled()
        self.used.note(answer.backend, answer.reason, kernel.solver)
        return answer.result

    def _answer(self, signature: Signature, arguments: Call) -> Answer:
        if self.backend == "cuda":
            cuda.required_gpus()  # before any time is spent on compiling
        is_long = self.is_long or arguments.members > _MOST_QUICK_MEMBERS
        program = self._fused_or_reason(signature, is_long)
        if isinstance(program, str):
            return Answer(self._on_xla(signature, arguments), "xla", program)
        if is_long:
            program.move_up()
        self._most_members = max(self._most_members, arguments.members)
        answer = Answer(None, "fused")
        if self.backend == "cuda":
            answer = _for_gpus(signature, program).on_gpu(arguments, self._most_members)
        elif self.backend == "auto" and self._is_wide:
            answer = _for_gpus(signature, program).where_fastest(arguments)
        if answer.backend == "cuda":
            return answer
        return answer._replace(result=arguments.shared_out(program, self._cores))

    def _xla_device(self, members: int) -> Any:
        if self._turn is None or self.backend == "fused" or (self.backend == "auto" and members < cuda.FEWEST_MEMBERS):
            return xla.host_device()
        devices = xla.devices(or_host=self.backend == "auto")
        return devices[self._turn % len(devices)]

    def _on_xla(self, signature: Signature, arguments: Call) -> Any:
        device = self._xla_device(arguments.members)
        program = _cached(("xla", signature, device.platform), lambda: xla.XlaProgram(signature, device.platform))

        def on_device(leaves: Any, items: Any, count: int, cancelled: Any) -> Any:
            with _our_settings(), take_current_trace():  # js.pure asks from inside its caller's trace
                return program(leaves, items, count, cancelled, device)

        return arguments.shared_out(on_device, self._cores if device.platform == "cpu" else 1)

    def _fused_or_reason(self, signature: Signature, is_long: bool) -> compiler.Program | str:
        if self.backend == "xla":
            return ""
        if signature.kernel.xla_only:
            return signature.kernel.xla_only
        is_small = sum(math.prod(shape) for shape, _ in signature.leaves) <= _FEW_NUMBERS
        limit = _OPERATION_LIMITS["fused" if is_small else self.backend]
        outcome = _cached(
            ("fused", signature),
            lambda: fused.outcome_of(signature, limit, is_long),
            lambda kept: fused.settles(kept, limit),
        )
        if not isinstance(outcome, fused.Refusal):
            return outcome
        if self.backend != "auto":
            raise ValueError(f"{outcome.reason[0].upper()}{outcome.reason[1:]}. Use backend='auto' or backend='xla'.")
        return outcome.reason


def on_host(backend: str = "auto") -> Runner:
    """For a small task beside a scan, which is not worth a trip to an accelerator."""
    return Runner(backend, turn=None)


def _for_gpus(signature: Signature, program: compiler.Program) -> cuda.CudaProgram:
    def kernel() -> GpuKernel:
        return _cached(("cuda", signature, program.limit), lambda: fused.gpu_kernel(signature, program.limit))

    return _cached(("gpus", signature), lambda: cuda.CudaProgram(program, kernel))
