"""One kernel on this machine's GPUs: which of them takes a batch, and which it has been proved on."""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

from ... import compiler
from ...compiler.gpu import GpuKernel
from ..call import Answer, Call
from . import proof, rule
from .driver import DriverError, GpuError, TooLarge, Unusable
from .gpus import Gpu, local_gpus, required_gpus
from .launcher import launch

# How a reason begins if it is to be a warning too.
GPU_FAULT = "a GPU was not used: "
# A kernel is proved again if a batch is so many times larger than any that it was proved on.
_GROWTH_FOR_NEW_PROOF = 4
# `backend="cuda"` may leave a pass to the cores only if it has under this share of a large chunk's members.
MINOR_SHARE = 1 / 8
# These say nothing against the device: another kernel may load, and memory may be freed.
_LOADING = ("cuModuleLoadData", "cuModuleGetFunction")

_choosing = threading.Lock()


@dataclass
class _Record:
    """What is known of the kernel on one GPU."""

    proved_members: int = 0
    fault: str = ""


class CudaProgram:
    """`kernel` compiles for the GPU when it is first needed. `cpu` is the same kernel, and the judge of its answers.

    An answer without a result leaves the batch to the CPU.
    """

    def __init__(self, cpu: compiler.Program, kernel: Callable[[], GpuKernel]) -> None:
        self._cpu, self._kernel = cpu, kernel
        self._records: dict[Gpu, _Record] = {}

    def on_gpu(self, arguments: Call, chunk_members: int) -> Answer:
        """On the least busy that has room, and has not failed before. Any other fault is an error."""
        gpus = required_gpus()
        is_minor = chunk_members >= rule.FEWEST_MEMBERS and arguments.members < MINOR_SHARE * chunk_members
        if is_minor and not any(self._gains(gpu, arguments) for gpu in gpus):
            return Answer(None, "fused")
        left = tuple(gpu for gpu in gpus if not self._fault(gpu)) or gpus
        while True:
            with _least_busy(left) as chosen:
                try:
                    return Answer(self._proved(chosen, arguments), "cuda")
                except GpuError as error:
                    fault, left = self._noted(chosen, error), tuple(gpu for gpu in left if gpu is not chosen)
                    if self._fault(chosen) or not left:
                        raise Unusable(fault) from error

    def where_fastest(self, arguments: Call) -> Answer:
        """A fault leaves the work to the CPU."""
        gpus = local_gpus().gpus
        faults = list(filter(None, map(self._fault, gpus)))
        if faster := tuple(gpu for gpu in gpus if not self._fault(gpu) and self._gains(gpu, arguments)):
            with _least_busy(faster) as gpu:
                try:
                    return Answer(self._proved(gpu, arguments), "cuda", fault_reason(faults))
                except GpuError as error:
                    faults.append(self._noted(gpu, error))
        return Answer(None, "fused", fault_reason(faults))

    def _gains(self, gpu: Gpu, arguments: Call) -> bool:
        is_loaded = self._record(gpu).proved_members > 0
        return (rule.is_faster if is_loaded else rule.is_worth_loading)(gpu, arguments.members)

    # Trust

    def _record(self, gpu: Gpu) -> _Record:
        return self._records.setdefault(gpu, _Record())

    def _fault(self, gpu: Gpu) -> str:
        return gpu.fault or self._record(gpu).fault

    def _noted(self, gpu: Gpu, error: GpuError) -> str:
        """After most errors the driver refuses all work until the process ends. A wrong number is worse."""
        if fault := self._fault(gpu):
            return fault
        fault = f"on {gpu}, {error}"
        if isinstance(error, DriverError) and error.is_out_of_memory:
            return fault
        if isinstance(error, TooLarge) or (isinstance(error, DriverError) and error.function in _LOADING):
            self._record(gpu).fault = fault
        else:
            gpu.fault = fault
        return fault

    def _proved(self, gpu: Gpu, arguments: Call) -> Any:
        if fault := self._fault(gpu):
            raise GpuError(fault)
        record = self._record(gpu)
        result = launch(gpu, self._kernel(), arguments)
        if arguments.members >= _GROWTH_FOR_NEW_PROOF * record.proved_members:
            proof.verify(result, self._cpu, arguments)
            record.proved_members = max(record.proved_members, arguments.members)
        return result


def fault_reason(faults: Iterable[str]) -> str:
    listed = ", and ".join(faults)
    return listed and GPU_FAULT + listed


@contextlib.contextmanager
def _least_busy(gpus: tuple[Gpu, ...]) -> Iterator[Gpu]:
    """Among equals, the one that has waited longest for work."""
    with _choosing:
        gpu = min(gpus, key=lambda gpu: (gpu.callers, gpu.last_chosen))
        gpu.callers += 1
        gpu.last_chosen = 1 + max(other.last_chosen for other in gpus)
    try:
        yield gpu
    finally:
        with _choosing:
            gpu.callers -= 1
