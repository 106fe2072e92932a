"""This machine's NVIDIA GPUs, each with its streams and the kernels that it has loaded."""

import contextlib
import functools
import os
import threading
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

from ...compiler.gpu import OLDEST_CAPABILITY, GpuKernel
from ..resources import readable_size
from .driver import DriverError, TooLarge, Unusable, bindings, call, release
from .stream import WORD, CudaStream

# Two warps. A block keeps its registers until its slowest member ends, so it is small.
BLOCK_THREADS = 64
# Enough for copies in both directions to overlap two kernels.
STREAMS = 4
# An idle stream keeps no more of the device's memory than this, since other programs may want it.
_KEPT_BYTES = 256_000_000
_NAME_BYTES = 256
# A multiprocessor has 65,536 registers, and a thread of a solver takes up to 256 of them.
_THREADS_A_MULTIPROCESSOR = 256
# A multiprocessor has 128 units for float32, but for these compute capabilities, which have 64.
_NARROW_CAPABILITIES = ((6, 0), (7, 0), (7, 2), (7, 5), (8, 0))
# A kernel whose local memory would take more than this share of the device's is not launched.
_MOST_LOCAL_SHARE = 1 / 2


class Loaded(NamedTuple):
    """A kernel on one GPU."""

    function: Any
    resident_threads: int  # that the device runs at once
    local_bytes: int  # that the driver sets aside for all threads' stacks and spilled registers


class Gpu:
    """One device. It uses the primary context, which JAX and other libraries in the process share."""

    def __init__(self, ordinal: int) -> None:
        self.ordinal = ordinal
        self._device = call("cuDeviceGet", ordinal)
        self.name = call("cuDeviceGetName", _NAME_BYTES, self._device).partition(b"\0")[0].decode(errors="replace")
        self.capability = self._attribute("COMPUTE_CAPABILITY_MAJOR"), self._attribute("COMPUTE_CAPABILITY_MINOR")
        self.memory: int = call("cuDeviceTotalMem", self._device)
        self.fault = ""  # why it is not to be used again
        self.callers = 0  # the threads that are using it or waiting for it
        self.last_chosen = 0  # larger for the one that was given work later
        self._multiprocessors = self._attribute("MULTIPROCESSOR_COUNT")
        self.threads = _THREADS_A_MULTIPROCESSOR * self._multiprocessors  # that fill it
        units = self._multiprocessors * (64 if self.capability in _NARROW_CAPABILITIES else 128)
        hertz = 1e3 * self._attribute("CLOCK_RATE")
        self.rate = units * hertz / self._attribute("SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO")  # float64 multiply-adds
        self._context: Any = None  # made on first use, since it takes some hundred MB of the device's memory
        self._idle: list[CudaStream] = []
        self._places = threading.Semaphore(STREAMS)
        self.local_bytes = 0  # the most of any kernel that was launched, since the driver keeps it
        self._queueing = threading.Lock()
        self._loaded: weakref.WeakKeyDictionary[GpuKernel, Loaded] = weakref.WeakKeyDictionary()
        self._abandoned_modules: list[Any] = []
        self._preparing = threading.RLock()

    def __str__(self) -> str:
        return f"GPU {self.ordinal} ({self.name})"

    def _attribute(self, name: str) -> int:
        attribute = getattr(bindings().CUdevice_attribute, f"CU_DEVICE_ATTRIBUTE_{name}")
        return call("cuDeviceGetAttribute", attribute, self._device)

    @contextlib.contextmanager
    def _current(self) -> Iterator[None]:
        """Make this thread's calls go to this device, and afterwards leave the thread as another library had it."""
        if self._context is None:
            with self._preparing:
                if self._context is None:
                    self._context = call("cuDevicePrimaryCtxRetain", self._device)
        call("cuCtxPushCurrent", self._context)
        try:
            yield
        finally:
            with contextlib.suppress(DriverError):
                call("cuCtxPopCurrent")

    def load(self, kernel: GpuKernel) -> Loaded:
        """The driver assembles the PTX, and keeps the outcome in a cache of its own on disk."""
        if kernel not in self._loaded:
            with self._preparing, self._current():
                if kernel not in self._loaded:
                    self._loaded[kernel] = self._load(kernel)
        loaded = self._loaded[kernel]
        if loaded.local_bytes > _MOST_LOCAL_SHARE * self.memory:
            needed, whole = readable_size(loaded.local_bytes), readable_size(self.memory)
            raise TooLarge(f"the threads of this model would take {needed} of local memory, of the card's {whole}")
        self.local_bytes = max(self.local_bytes, loaded.local_bytes)
        return loaded

    def _load(self, kernel: GpuKernel) -> Loaded:
        while self._abandoned_modules:
            release("cuModuleUnload", self._abandoned_modules.pop())
        module = call("cuModuleLoadData", kernel.ptx.encode() + b"\0")
        weakref.finalize(kernel, self._abandoned_modules.append, module)
        function = call("cuModuleGetFunction", module, b"kernel")
        blocks = call("cuOccupancyMaxActiveBlocksPerMultiprocessor", function, BLOCK_THREADS, 0)
        local = call("cuFuncGetAttribute", bindings().CUfunction_attribute.CU_FUNC_ATTRIBUTE_LOCAL_SIZE_BYTES, function)
        # It is set aside for the most threads that the device can hold, however few of this kernel's fit.
        most_threads = self._attribute("MAX_THREADS_PER_MULTIPROCESSOR") * self._multiprocessors
        return Loaded(function, max(blocks, 1) * BLOCK_THREADS * self._multiprocessors, local * most_threads)

    @contextlib.contextmanager
    def _places_taken(self, count: int) -> Iterator[None]:
        with contextlib.ExitStack() as taken:
            with self._queueing:  # or two threads that each want all could hold some, and wait for ever
                for _ in range(count):
                    taken.enter_context(self._places)
            yield

    @contextlib.contextmanager
    def stream(self, alone: bool = False) -> Iterator[CudaStream]:
        """One for this thread, as soon as there is one. If it is to be `alone`, the others give up their memory."""
        with self._places_taken(STREAMS if alone else 1), self._current():
            if alone:
                self.free_idle_memory()
            try:
                stream = self._idle.pop()
            except IndexError:
                stream = CudaStream()
            try:
                yield stream
            except BaseException:
                stream.close()
                raise
            if WORD * stream.device_words > _KEPT_BYTES:
                stream.free_device_memory()
            self._idle.append(stream)

    def free_idle_memory(self) -> None:
        """Make room for the stream that is at work."""
        with contextlib.suppress(IndexError):
            while True:
                self._idle.pop().close()


class Inventory(NamedTuple):
    gpus: tuple[Gpu, ...]
    absence: str = ""  # why there are none, if nothing is wrong
    faults: tuple[str, ...] = ()  # what kept a device from the list


_counting = threading.Lock()


def local_gpus() -> Inventory:
    """Those that the driver shows, which CUDA_VISIBLE_DEVICES can limit."""
    with _counting:
        census, process = _census()
    if census.gpus and process != os.getpid():
        return Inventory((), "the driver does not survive a fork. Start processes with multiprocessing's 'spawn'")
    return census


@functools.cache
def _census() -> tuple[Inventory, int]:
    """With the process that took it."""
    return _started_driver(), os.getpid()


def _started_driver() -> Inventory:
    try:
        bindings()
    except ImportError:
        return Inventory((), "NVIDIA's driver bindings are not installed. Install jaxstage with its extra [cuda]")
    no_gpu = Inventory((), "NVIDIA's driver finds no GPU. See whether nvidia-smi lists one, and CUDA_VISIBLE_DEVICES")
    try:
        call("cuInit", 0)
        count = call("cuDeviceGetCount")
    except DriverError as error:
        if isinstance(error.__cause__, RuntimeError) or error.code == "CUDA_ERROR_STUB_LIBRARY":
            return Inventory((), "NVIDIA's driver is not installed")
        return no_gpu if error.code == "CUDA_ERROR_NO_DEVICE" else Inventory((), faults=(str(error),))
    return _listed(count) if count else no_gpu


def _listed(count: int) -> Inventory:
    gpus, faults = [], []
    for ordinal in range(count):
        try:
            gpus.append(Gpu(ordinal))
        except DriverError as error:
            faults.append(f"on GPU {ordinal}, {error}")
    new_enough = tuple(gpu for gpu in gpus if gpu.capability >= OLDEST_CAPABILITY)
    too_old = "no GPU here has compute capability {}.{} or more".format(*OLDEST_CAPABILITY)
    return Inventory(new_enough, "" if new_enough or faults else too_old, tuple(faults))


def required_gpus() -> tuple[Gpu, ...]:
    """For `backend="cuda"`, which does not do without."""
    census = local_gpus()
    if census.faults or not census.gpus:
        raise Unusable("; ".join(census.faults) or census.absence)
    return census.gpus
