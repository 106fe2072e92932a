"""A kernel compiled for this processor, and the passing of arrays in and out of it.

There are two tiers of machine code, which give the same bits. The quick one takes a member at a time, and LLVM does not
optimise it, so it is ready five times as soon. A small job starts on it, and moves up for good once it proves long.
"""

import ctypes
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from . import cache, cpu, machine
from .interface import Interface, item_table
from .lowering import lower
from .traces import Traces

_SHORT_PROGRAM, _LONG_PROGRAM = 400, 6_000
# A shorter program is optimised in some hundredths of a second, and so has no quick tier.
_SHORTEST_QUICK = 1_000
# Optimising an operation takes LLVM as long as the quick code takes to do it some 100,000 times. A quarter of that may
# be spent in the quick code, which bounds what a long job loses by starting there.
_QUICK_REPEATS = 25_000
# Vector code gains less on fewer members than this, so their operations use up less of that allowance.
_FULL_LANES = 4
# The first member may use this share of the fuel that is left, beside its own part, since members differ in cost.
_HEAD_START = 1 / 8


class _Tier(NamedTuple):
    code: machine.Code
    lanes: int


class Program:
    """Machine code that runs a one-member function on many members."""

    def __init__(self, traces: Traces, limit: int, reciprocals: bool, is_long: bool, key: str | None = None) -> None:
        """`is_long` says that the job is known to be. `key` is its place in the cache on disk, if it has one."""
        self.limit, self._key = limit, key  # the limit may decide what is rolled into loops
        plan = lower(traces, limit, reciprocals)
        self.length, self._scratch, self._interface = plan.length, plan.slots, Interface(traces)
        # Several registers a value hide each instruction's latency, but a long program then compiles slowly.
        length = len(plan.uses)
        self._registers = 4 if length < _SHORT_PROGRAM else 2 if length < _LONG_PROGRAM else 1
        self._lanes = self._registers * machine.register_width(machine.host()[1])
        text = cpu.emit(plan, self._lanes)
        self._fuel = float(_QUICK_REPEATS * self.length)
        if self.length < _SHORTEST_QUICK or is_long:
            self._tier, self._assembly = self._optimised(text), b""
        else:
            self._tier = _Tier(machine.assemble(cpu.emit(plan, 1), 0, keeps_order=False), 1)
            self._assembly = zlib.compress(text.encode(), 1)  # to be optimised later

    @property
    def is_quick(self) -> bool:
        return self._tier.lanes == 1

    def _optimised(self, text: str) -> _Tier:
        """LLVM's own order is the better one for a short program, and for one with a single register a value."""
        effort = 2 if self._registers > 1 else 1
        return _Tier(machine.assemble(text, effort, keeps_order=self._registers == 2), self._lanes)

    def move_up(self) -> None:
        """To the optimised tier."""
        if not self.is_quick:
            return
        with machine.compiling:
            if self.is_quick:  # unless another thread has just done so
                self._tier, self._assembly = self._optimised(zlib.decompress(self._assembly).decode()), b""
                if self._key is not None:
                    cache.save(self._key, self)

    def _lay_out(
        self, leaves: Sequence[np.ndarray], width: int, lanes: int
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each input's address and stride, and the memory behind them. A value shared by all has stride 0."""
        inputs = self._interface.inputs
        shared, strides = np.zeros(inputs.width), np.zeros(inputs.width, np.int64)
        varied = []
        for leaf, (place, _, _) in zip(leaves, inputs.pieces):
            if len(leaf) == 1:
                shared[place] = leaf.ravel()
            else:
                columns = np.empty((place.stop - place.start, width))
                columns[:, : len(leaf)] = leaf.reshape(len(leaf), -1).T
                columns[:, len(leaf) :] = columns[:, len(leaf) - 1, None]  # spare lanes repeat the last member
                varied.append((place, columns))
        memory = [shared.repeat(lanes)]
        addresses = memory[0].ctypes.data + 8 * lanes * np.arange(len(shared))
        for place, columns in varied:
            addresses[place], strides[place] = columns.ctypes.data + 8 * width * np.arange(len(columns)), 1
            memory.append(columns)
        return addresses, strides, memory

    def __call__(self, leaves: Sequence[np.ndarray], items: Sequence[np.ndarray], count: int, cancelled: Any) -> Any:
        (code, lanes), sequence = self._tier, item_table(items)
        blocks, length = -(-count // lanes), len(sequence)
        width = blocks * lanes
        addresses, strides, _memory = self._lay_out(leaves, width, lanes)
        outputs = np.empty((self._interface.outputs.width, width))
        rows = np.empty((length, self._interface.rows.width, width))
        memory = np.empty((self._scratch + 2) * lanes + 8)
        scratch = memory[-memory.ctypes.data % 64 // 8 :]  # which starts on a line of the cache
        price = min(max(count, 1), _FULL_LANES) / _FULL_LANES
        fuel = self._fuel / price
        portion = (1 - _HEAD_START) * fuel / max(count, 1)
        meter = scratch[self._scratch * lanes :][:2]
        meter[:] = _HEAD_START * fuel + portion, portion
        code(
            *(addresses.ctypes.data, strides.ctypes.data, blocks, outputs.ctypes.data, rows.ctypes.data),
            *(sequence.ctypes.data, length, scratch.ctypes.data, ctypes.addressof(cancelled)),
        )
        if lanes == 1 and not cancelled:
            if meter[0] <= 0:
                self.move_up()
                return self(leaves, items, count, cancelled)
            self._fuel -= price * (fuel - (meter[0] - portion))
        return self._interface.results(outputs, rows, count)
