"""A stand-in for NVIDIA's driver, which NVIDIA's own bindings load as libcuda.so.1.

It runs the PTX that it is given on the host. It holds its caller to the documentation of the driver's API, and notes
each breach. Work on a stream is put off until the caller has waited for it. A device's addresses mean nothing to the
host, and its memory begins as noise, with guards at both ends.
"""

import contextlib
import ctypes
import functools
import hashlib
import itertools
import shutil
import subprocess
import sys
import tempfile
import threading
import traceback
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pytest

from jaxstage.engine import runner
from jaxstage.engine.cuda import gpus
from tests.gpu import ptx

# The bindings ask the library for each function's address, and this passes the question on.
LIBRARY = """
int (*lookup)(const char *, void **);
int cuGetProcAddress_v2(const char *name, void **address, int version, unsigned long long flags, int *status) {
    return lookup(name, address);
}
"""
INT, UINT, WORD = ctypes.c_int, ctypes.c_uint, ctypes.c_uint64
# The C parameters of each function that jaxstage may call, as in cuda.h.
FUNCTIONS = dict(
    cuInit=[UINT],
    cuDeviceGetCount=[WORD],
    cuDeviceGet=[WORD, INT],
    cuDeviceGetName=[WORD, INT, INT],
    cuDeviceGetAttribute=[WORD, INT, INT],
    cuDeviceTotalMem=[WORD, INT],
    cuDevicePrimaryCtxRetain=[WORD, INT],
    cuCtxPushCurrent=[WORD],
    cuCtxPopCurrent=[WORD],
    cuModuleLoadData=[WORD, ctypes.c_char_p],
    cuModuleGetFunction=[WORD, WORD, ctypes.c_char_p],
    cuModuleUnload=[WORD],
    cuFuncGetAttribute=[WORD, INT, WORD],
    cuOccupancyMaxActiveBlocksPerMultiprocessor=[WORD, WORD, INT, WORD],
    cuStreamCreate=[WORD, UINT],
    cuStreamQuery=[WORD],
    cuStreamSynchronize=[WORD],
    cuStreamDestroy=[WORD],
    cuMemAlloc=[WORD, WORD],
    cuMemFree=[WORD],
    cuMemHostAlloc=[WORD, WORD, UINT],
    cuMemFreeHost=[WORD],
    cuMemcpyHtoDAsync=[WORD, WORD, WORD, WORD],
    cuMemcpyDtoHAsync=[WORD, WORD, WORD, WORD],
    cuLaunchKernel=[WORD, *[UINT] * 7, WORD, WORD, WORD],
)
GUARD_BYTES, GUARD = 4096, 0xA5
FIRST_ADDRESS, ADDRESS_SPACING = 1 << 60, 1 << 40
RESIDENT_BLOCKS, MOST_THREADS = 4, 2048  # of a multiprocessor
H100_MULTIPROCESSORS, H100_KILOHERTZ = 132, 1_980_000

current = None  # the Driver that is answering, if any


def has_real_driver():
    for name in ("libcuda.so.1", "nvcuda.dll"):
        with contextlib.suppress(OSError):
            return not hasattr(ctypes.CDLL(name), "lookup")
    return False


def code(name):
    from cuda.bindings.driver import CUresult

    return int(getattr(CUresult, name if name.startswith("CUDA_") else f"CUDA_ERROR_{name}"))


class Refusal(Exception):
    """A return code that is no fault of the caller's."""


def answer(name, *arguments):
    if current is None:
        return code("NO_DEVICE")
    driver = current
    try:
        driver.begin(name)
        getattr(driver, name)(*arguments)
    except Refusal as refusal:
        return code(str(refusal))
    except Exception:
        driver.breaches.append(traceback.format_exc())
        return code("INVALID_VALUE")
    return 0


@functools.cache
def install():
    """Build and load the library. The bindings then find it in the process, and keep its functions for good."""
    callbacks = {
        name: ctypes.CFUNCTYPE(INT, *types)(functools.partial(answer, name)) for name, types in FUNCTIONS.items()
    }

    @ctypes.CFUNCTYPE(INT, ctypes.c_char_p, WORD)
    def lookup(name, address):
        callback = callbacks.get(name.decode())
        WORD.from_address(address).value = ctypes.cast(callback, ctypes.c_void_p).value if callback else 0
        return 0

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "libcuda.so.1")
        command = ["cc", "-shared", "-fPIC", "-Wl,-soname,libcuda.so.1", "-o", path, "-x", "c", "-"]
        subprocess.run(command, input=LIBRARY, text=True, check=True)
        library = ctypes.CDLL(str(path))
    WORD.in_dll(library, "lookup").value = ctypes.cast(lookup, ctypes.c_void_p).value
    return library, lookup, callbacks


def forget_gpus():
    gpus._census.cache_clear()
    for key in [key for key in runner._programs if key[0] == "gpus"]:
        del runner._programs[key]


@contextlib.contextmanager
def standing_in(**settings):
    """A machine with GPUs, for the while. No breach of the documentation may occur."""
    global current
    pytest.importorskip("cuda.bindings", reason="NVIDIA's bindings are not installed")
    if sys.platform != "linux" or not shutil.which("cc") or has_real_driver():
        pytest.skip("the stand-in needs Linux, a C compiler, and no real driver in its way")
    install()
    forget_gpus()
    before, current = current, Driver(**settings)
    driver = current
    try:
        yield driver
    finally:
        current = before
        forget_gpus()
    assert not driver.breaches, driver.breaches[0]


def any_gpu():
    """The machine's own if it has a driver, and otherwise the stand-in."""
    if not has_real_driver():
        return standing_in()
    if absence := gpus.local_gpus().absence:
        pytest.skip(absence)
    return contextlib.nullcontext()


@functools.lru_cache(maxsize=64)
def translated(text):
    return ptx.Module(text), threading.Lock()  # since its special registers are globals


@dataclass
class Stream:
    device: int
    queue: list = field(default_factory=list)
    was_queried: bool = False


@dataclass
class Driver:
    devices: int = 1
    memory: int = 8 * 10**9  # of each
    free: float = np.inf  # what other programs leave of that
    capability: tuple = (9, 0)
    multiprocessors: int = 4  # whose clock is so fast that the card has an H100's rate
    float32_lead: int = 2  # over float64
    local_bytes: int = 0  # of a thread, for every kernel
    tick: int = 50_000  # cycles between two looks at the clock
    eases: bool = False  # whether the clock slows with each launch of a kernel, so that long runs pause less often
    failures: dict = field(default_factory=dict)  # by function, the code that it returns
    after_launch: object = None  # called with the device and the bytes of each allocation that a kernel was given

    def __post_init__(self):
        self.breaches, self.calls, self.launches, self.texts = [], Counter(), [], {}
        self.allocations, self.pinned, self.streams, self.modules = {}, {}, {}, {}
        self.trips = []  # each launch's threads, and the trips that they made of long loops
        self.retained, self.most_busy_streams = set(), 0
        self._numbers, self._thread = itertools.count(1), threading.local()

    def begin(self, name):
        self.calls[name] += 1
        assert name == "cuInit" or self.calls["cuInit"], f"{name} before cuInit"
        if name in self.failures:
            if name == "cuCtxPopCurrent":
                self.contexts.pop()
            raise Refusal(self.failures[name])

    @property
    def contexts(self):
        return vars(self._thread).setdefault("contexts", [])

    @property
    def device(self):
        assert self.contexts, "no context is current"
        return self.contexts[-1]

    def own(self, table, handle):
        assert table[handle].device == self.device, "it belongs to another context"
        return table[handle]

    def new_handle(self, address, table, value):
        WORD.from_address(address).value = handle = FIRST_ADDRESS + ADDRESS_SPACING * next(self._numbers)
        table[handle] = value

    # Devices and contexts

    def cuInit(self, flags):
        assert flags == 0
        if not self.devices:
            raise Refusal("NO_DEVICE")

    def cuDeviceGetCount(self, count):
        INT.from_address(count).value = self.devices

    def cuDeviceGet(self, device, ordinal):
        assert 0 <= ordinal < self.devices
        INT.from_address(device).value = ordinal

    def cuDeviceGetName(self, name, length, device):
        ctypes.memmove(name, b"Stand-in\0noise", min(length, 14))

    def cuDeviceGetAttribute(self, value, attribute, device):
        kilohertz = H100_KILOHERTZ * H100_MULTIPROCESSORS // self.multiprocessors
        known = {13: kilohertz, 16: self.multiprocessors, 39: MOST_THREADS, 87: self.float32_lead}
        INT.from_address(value).value = (known | dict(zip((75, 76), self.capability)))[attribute]

    def cuDeviceTotalMem(self, size, device):
        WORD.from_address(size).value = self.memory

    def cuDevicePrimaryCtxRetain(self, context, device):
        self.retained.add(device)
        WORD.from_address(context).value = device + 1

    def cuCtxPushCurrent(self, context):
        assert context - 1 in self.retained
        self.contexts.append(context - 1)

    def cuCtxPopCurrent(self, context):
        WORD.from_address(context).value = self.contexts.pop() + 1

    # Modules

    def cuModuleLoadData(self, module, image):
        text = image.decode()
        self.texts[hashlib.sha256(image).hexdigest()] = text
        self.new_handle(module, self.modules, Loaded(self.device, *translated(text)))

    def cuModuleGetFunction(self, function, module, name):
        assert self.own(self.modules, module).module.entry == name.decode()
        WORD.from_address(function).value = module

    def cuFuncGetAttribute(self, value, attribute, function):
        self.own(self.modules, function)
        INT.from_address(value).value = {3: self.local_bytes}[attribute]

    def cuModuleUnload(self, module):
        self.own(self.modules, module)
        del self.modules[module]

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, blocks, function, threads, shared_bytes):
        self.own(self.modules, function)
        INT.from_address(blocks).value = RESIDENT_BLOCKS

    # Streams

    def cuStreamCreate(self, stream, flags):
        assert flags in (0, 1)
        self.new_handle(stream, self.streams, Stream(self.device))

    def enqueue(self, handle, work):
        stream = self.own(self.streams, handle)
        stream.queue.append(work)
        stream.was_queried = False
        self.most_busy_streams = max(self.most_busy_streams, sum(bool(s.queue) for s in list(self.streams.values())))

    def cuStreamQuery(self, handle):
        stream = self.own(self.streams, handle)
        if stream.queue and not stream.was_queried:
            stream.was_queried = True
            raise Refusal("NOT_READY")
        self.cuStreamSynchronize(handle)

    def cuStreamSynchronize(self, handle):
        queue = self.own(self.streams, handle).queue
        while queue:
            queue[0]()
            del queue[0]

    def cuStreamDestroy(self, handle):
        self.own(self.streams, handle)
        del self.streams[handle]

    # Memory

    def cuMemAlloc(self, address, size):
        assert size > 0
        held = [a.size for a in list(self.allocations.values()) if a.device == self.device]
        if size + sum(held) > min(self.free, self.memory):
            raise Refusal("OUT_OF_MEMORY")
        self.new_handle(address, self.allocations, Allocation(self.device, size))

    def cuMemFree(self, address):
        self.own(self.allocations, address)
        del self.allocations[address]

    def cuMemHostAlloc(self, address, size, flags):
        assert size > 0 and flags == 0
        allocation = Allocation(self.device, size)
        WORD.from_address(address).value = allocation.bytes.ctypes.data
        self.pinned[allocation.bytes.ctypes.data] = allocation

    def cuMemFreeHost(self, address):
        self.own(self.pinned, address).check_guards()
        del self.pinned[address]

    def on_device(self, address, size):
        start = address % ADDRESS_SPACING
        allocation = self.own(self.allocations, address - start)
        assert start + size <= allocation.size, "past the end of the allocation"
        return allocation, allocation.bytes[start : start + size]

    def on_host(self, address, size):
        for first, allocation in list(self.pinned.items()):
            if first <= address and address + size <= first + allocation.size:
                return allocation.bytes[address - first :][:size]
        raise AssertionError("an asynchronous copy needs page-locked memory")

    def cuMemcpyHtoDAsync(self, target, source, size, stream):
        self.enqueue(stream, functools.partial(np.copyto, self.on_device(target, size)[1], self.on_host(source, size)))

    def cuMemcpyDtoHAsync(self, target, source, size, stream):
        self.enqueue(stream, functools.partial(np.copyto, self.on_host(target, size), self.on_device(source, size)[1]))

    # Kernels

    def cuLaunchKernel(self, function, blocks, *others):
        grid_y, grid_z, threads, block_y, block_z, shared_bytes, stream, parameters, extra = others
        assert (grid_y, grid_z, block_y, block_z, shared_bytes, extra) == (1, 1, 1, 1, 0, 0)
        assert 0 < blocks < 2**31 and 0 < threads <= 256, "a block has 65,536 registers, and a thread up to 255"
        loaded, device = self.own(self.modules, function), self.device
        assert set(loaded.module.parameters) == {".u64"}
        values, used = [], set()
        for pointer in (WORD * len(loaded.module.parameters)).from_address(parameters):
            value = WORD.from_address(pointer).value
            if value >= FIRST_ADDRESS:
                allocation, _ = self.on_device(value, 0)
                used.add(allocation)
                value = allocation.bytes.ctypes.data + value % ADDRESS_SPACING
            values.append(value)

        loaded.launches += 1
        tick = self.tick // (1 + loaded.launches // 16) ** 2 if self.eases else self.tick

        def run():
            cycles = 0
            for block in np.random.default_rng(blocks).permutation(blocks):
                with loaded.lock:
                    loaded.module.clock.value = 0
                    loaded.module.run_block((WORD * len(values))(*values), block, threads, tick)
                    cycles += loaded.module.clock.value
            self.trips.append((blocks * threads, cycles // max(tick, 1)))
            for allocation in used:
                allocation.check_guards()
                if self.after_launch:
                    self.after_launch(device, allocation.bytes)

        self.launches.append((device, blocks * threads))
        self.enqueue(stream, run)


@dataclass
class Loaded:
    device: int
    module: ptx.Module
    lock: object
    launches: int = 0


class Allocation:
    def __init__(self, device, size):
        self.device, self.size = device, size
        self._whole = np.full(size + 2 * GUARD_BYTES, GUARD, np.uint8)
        self.bytes = self._whole[GUARD_BYTES:-GUARD_BYTES]
        self.bytes[:] = 0x7F  # 1e306 as a float, and huge as a position

    def check_guards(self):
        guards = self._whole[:GUARD_BYTES], self._whole[-GUARD_BYTES:]
        assert all((guard == GUARD).all() for guard in guards), "a write outside the allocation"
