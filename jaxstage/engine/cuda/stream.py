"""A queue of work on a GPU, with memory of its own on the device and on the host."""

import ctypes
import time
from typing import Any

import numpy as np

from .driver import DriverError, bindings, call, release

WORD = 8  # bytes; all that crosses to a device is a float64 or an int64
_FLOATS = ctypes.POINTER(ctypes.c_double)
# The first and the longest sleep between looks at a stream. The driver's own wait would keep a core busy.
_FIRST_SLEEP_SECONDS, _LONGEST_SLEEP_SECONDS = 5e-5, 1e-3


class CudaStream:
    """The host's words mirror the first of the device's. They are page-locked, so copies overlap other streams' work.

    The GPU's context must be current.
    """

    def __init__(self) -> None:
        self.handle = call("cuStreamCreate", bindings().CUstream_flags.CU_STREAM_NON_BLOCKING)
        self.host = np.empty(0)
        self.device_words = 0
        self._host_address: Any = None
        self._device_address: Any = None

    def reserve(self, host_words: int, device_words: int) -> None:
        """Memory is kept between uses, since to allocate or free it stalls the whole device."""
        if device_words > self.device_words:
            self.free_device_memory()
            self._device_address = call("cuMemAlloc", WORD * device_words)
            self.device_words = device_words
        if host_words > len(self.host):
            self._free_host_memory()
            self._host_address = call("cuMemHostAlloc", WORD * host_words, 0)
            self.host = np.ctypeslib.as_array(ctypes.cast(self._host_address, _FLOATS), (host_words,))

    def device_address(self, word: int) -> int:
        return int(self._device_address) + WORD * word

    def upload(self, words: slice) -> None:
        source = self.host[words]
        call("cuMemcpyHtoDAsync", self.device_address(words.start), source.ctypes.data, source.nbytes, self.handle)

    def download(self, words: slice) -> None:
        target = self.host[words]
        if target.size:
            call("cuMemcpyDtoHAsync", target.ctypes.data, self.device_address(words.start), target.nbytes, self.handle)

    def wait(self) -> None:
        """Until all that was queued is done. An error of a kernel's shows here."""
        sleep = _FIRST_SLEEP_SECONDS
        while True:
            try:
                call("cuStreamQuery", self.handle)
                return
            except DriverError as error:
                if error.code != "CUDA_ERROR_NOT_READY":
                    raise
            time.sleep(sleep)
            sleep = min(2 * sleep, _LONGEST_SLEEP_SECONDS)

    def free_device_memory(self) -> None:
        release("cuMemFree", self._device_address)
        self._device_address, self.device_words = None, 0

    def _free_host_memory(self) -> None:
        self.host = np.empty(0)
        release("cuMemFreeHost", self._host_address)
        self._host_address = None

    def close(self) -> None:
        """Work that is still queued may use the memory, so that is freed only afterwards."""
        release("cuStreamSynchronize", self.handle)
        self.free_device_memory()
        self._free_host_memory()
        release("cuStreamDestroy", self.handle)
