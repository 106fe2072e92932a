"""Runs a kernel on one GPU: in parts that fit its memory, and in launches too short for a watchdog."""

import itertools
from typing import Any

import numpy as np

from ...compiler.gpu import PARAMETERS, WARP, GpuKernel
from ...compiler.interface import item_table
from ..call import Call
from .driver import DriverError, call
from .gpus import BLOCK_THREADS, STREAMS, Gpu
from .stream import WORD, CudaStream

# A thread pauses after so many cycles: 10 to 20 ms. Saving its registers and launching again take well under 1 ms.
SLICE_CYCLES = 20_000_000
# A launch has at most so many times the threads that run at once. So even with every stream at work it ends within
# 0.3 s, and Ctrl-C is answered then. Windows resets a display's card after 2 s.
_MOST_WAVES = 4
# The streams together take at most this share of what the threads' local memory leaves of the device's.
_SHARE_OF_DEVICE = 1 / 5
# Page-locked memory cannot be swapped out, so a stream takes at most so much of the host's.
_MOST_HOST_BYTES = 256_000_000


class _Map:
    """Where a part's arrays lie in a stream's memory, in words. Each starts a line of the device's cache."""

    def __init__(self, kernel: GpuKernel, members: int, varied: int, items: np.ndarray) -> None:
        self.width = width = _whole_warps(members)
        interface, self.end = kernel.interface, 0
        self.unfinished = self._next(1)
        self.places = self._next(2 * interface.inputs.width)
        self.items = self._next(items.size)
        self.inputs = self._next(varied * width + interface.inputs.width)  # the lines, and then the shared values
        self.outputs = self._next(interface.outputs.width * width)
        self.rows = self._next(len(items) * interface.rows.width * width)
        self.memory = self._next(kernel.slots * width)  # which the host does not mirror

    def _next(self, words: int) -> slice:
        start = _whole_warps(self.end)
        self.end = start + words
        return slice(start, self.end)


def _whole_warps(count: int) -> int:
    return -(-count // WARP) * WARP


def launch(gpu: Gpu, kernel: GpuKernel, arguments: Call) -> Any:
    """The kernel's results for all the members."""
    loaded = gpu.load(kernel)

    def attempt(alone: bool) -> _Run:
        with gpu.stream(alone) as stream:
            run = _Run(gpu, stream, kernel, loaded.function, arguments)
            run.compute(_MOST_WAVES * loaded.resident_threads)
        return run

    try:
        run = attempt(alone=False)
    except DriverError as error:
        if not error.is_out_of_memory:
            raise
        run = attempt(alone=True)  # the other streams may have held the last of it
    arguments.raise_if_cancelled()
    return kernel.interface.results(run.outputs, run.rows, arguments.members)


class _Run:
    def __init__(self, gpu: Gpu, stream: CudaStream, kernel: GpuKernel, function: Any, arguments: Call) -> None:
        self._gpu, self._stream, self._kernel, self._function = gpu, stream, kernel, function
        self._arguments = arguments
        self._items = item_table(arguments.items)
        self._varied = sum(leaf[0].size for leaf in arguments.leaves if len(leaf) > 1)
        self.outputs = np.empty((kernel.interface.outputs.width, arguments.members))
        self.rows = np.empty((len(self._items), kernel.interface.rows.width, arguments.members))

    def compute(self, most_threads: int) -> None:
        members = self._arguments.members
        parts = -(-members // min(most_threads, self._members_that_fit()))
        size, layout = self._reserved(_whole_warps(-(-members // parts)))
        for first in range(0, members, size):
            part = slice(first, min(first + size, members))
            self._send(layout, part)
            for number in itertools.count(1):
                is_finished = self._launch(layout, part.stop - part.start, number)
                if self._arguments.cancelled:
                    return
                if is_finished:
                    break
            self._receive(layout, part)

    def _members_that_fit(self) -> int:
        mirrored = self._varied + len(self.outputs) + self.rows[..., 0].size
        on_host = _MOST_HOST_BYTES / (WORD * max(mirrored, 1))
        left = self._gpu.memory - self._gpu.local_bytes
        on_device = _SHARE_OF_DEVICE * left / STREAMS / (WORD * (mirrored + self._kernel.slots))
        return max(1, int(min(on_host, on_device)) // WARP) * WARP

    def _reserved(self, size: int) -> tuple[int, _Map]:
        """Memory for a part of this size, or of the largest that a full device has room for."""
        while True:
            layout = _Map(self._kernel, size, self._varied, self._items)
            try:
                self._stream.reserve(layout.memory.start, layout.end)
                return size, layout
            except DriverError as error:
                if not error.is_out_of_memory or size == WARP:
                    raise
            self._gpu.free_idle_memory()
            size = _whole_warps(size // 2)

    def _send(self, layout: _Map, part: slice) -> None:
        host = self._stream.host
        places = host[layout.places].view(np.int64).reshape(-1, 2)
        inputs = host[layout.inputs]
        shared_start, line = self._varied * layout.width, 0
        lines = inputs[:shared_start].reshape(self._varied, layout.width)
        for leaf, (place, _, _) in zip(self._arguments.leaves, self._kernel.interface.inputs.pieces):
            numbers = place.stop - place.start
            if len(leaf) == 1:
                inputs[shared_start:][place] = leaf.ravel()
                places[place, 0], places[place, 1] = shared_start + np.arange(place.start, place.stop), 0
            else:
                members = leaf[part]
                lines[line : line + numbers, : len(members)] = members.reshape(len(members), numbers).T
                places[place, 0], places[place, 1] = layout.width * np.arange(line, line + numbers), 1
                line += numbers
        host[layout.unfinished] = 0
        host[layout.items] = self._items.ravel()
        self._stream.upload(slice(0, layout.inputs.stop))

    def _launch(self, layout: _Map, members: int, number: int) -> bool:
        """Whether every member has now finished."""
        stream = self._stream
        counts = dict(length=len(self._items), count=members, width=layout.width, launch=number)
        counts.update(slots=self._kernel.slots, cycles=SLICE_CYCLES)
        values = np.array(
            [
                stream.device_address(getattr(layout, name).start) if kind == "ptr" else counts[name]
                for name, kind in PARAMETERS.items()
            ],
            np.uint64,
        )
        pointers = values.ctypes.data + WORD * np.arange(len(values), dtype=np.uint64)
        grid, block, shared_bytes = (-(-members // BLOCK_THREADS), 1, 1), (BLOCK_THREADS, 1, 1), 0
        call("cuLaunchKernel", self._function, *grid, *block, shared_bytes, stream.handle, pointers.ctypes.data, 0)
        stream.download(layout.unfinished)
        stream.wait()
        return stream.host[layout.unfinished].view(np.int64).item() != number

    def _receive(self, layout: _Map, part: slice) -> None:
        self._stream.download(slice(layout.outputs.start, layout.rows.stop))
        self._stream.wait()
        for whole, words in ((self.outputs, layout.outputs), (self.rows, layout.rows)):
            lines = self._stream.host[words].reshape(*whole.shape[:-1], layout.width)
            whole[..., part] = lines[..., : part.stop - part.start]
