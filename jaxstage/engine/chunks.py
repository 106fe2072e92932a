"""Cuts a space into chunks, which are boxes of members, and joins them into batches for an accelerator."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

from ..space import Region
from .devices import Accelerators
from .job import Job

_CHUNK_BYTES = 16_000_000
_CHUNKS_A_WORKER = 4  # so that a worker with cheap members is not left idle
_STORED_CHUNKS = 32  # the fewest that a large store is cut into, so that little is lost when a scan is killed
_STORED_WIDENING = 8  # each stored chunk costs a file a variable
# Chunks are joined until they fill an accelerator so many times, so that a later pass over a sixth still half fills it.
# Larger batches would be fewer, and so leave fewer cores to the work between the passes.
_WAVES = 3
# For the sake of the host's memory, no more than so many of a verb's largest are joined, or so many bytes of results.
_MOST_JOINED, _JOINED_BYTES = 32, 256_000_000


def _box(shape: tuple[int, ...], members: int) -> tuple[int, ...]:
    """The largest box of at most so many members that is contiguous in C order."""
    box: list[int] = []
    for size in reversed(shape):
        box.insert(0, max(1, min(size, members)))
        members //= size
    return tuple(box)


def _clamped(job: Job, wanted: float, largest: int) -> tuple[int, ...]:
    members = max(job.chunk_range[0], 1 << math.ceil(math.log2(max(wanted, 1))))
    return _box(job.space.shape, min(members, largest, _CHUNK_BYTES // job.work.member_bytes))


def working_box(job: Job, threads: int) -> tuple[int, ...]:
    """For results in memory."""
    return _clamped(job, job.space.size / (threads * _CHUNKS_A_WORKER), job.chunk_range[1])


def stored_box(job: Job) -> tuple[int, ...]:
    """The same on every machine."""
    return _clamped(job, job.space.size / _STORED_CHUNKS, job.chunk_range[1] * _STORED_WIDENING)


def regions(shape: tuple[int, ...], box: tuple[int, ...]) -> Iterator[Region]:
    pieces = ([slice(i, min(i + step, size)) for i in range(0, size, step)] for size, step in zip(shape, box))
    return itertools.product(*pieces)


class Joined(NamedTuple):
    """A box that is computed as one batch, and the chunks that it is kept as."""

    whole: Region
    chunks: list[Region]

    def within(self, chunk: Region) -> Any:
        """The index of a chunk's part of the batch's results."""
        return *(slice(x.start - whole.start, x.stop - whole.start) for x, whole in zip(chunk, self.whole)), ...


def largest_batch(job: Job) -> int:
    return min(job.space.size, _MOST_JOINED * job.chunk_range[1], _JOINED_BYTES // job.work.member_bytes)


def joined(job: Job, chunks: Iterable[Region], accelerators: Accelerators | None) -> Iterator[Joined]:
    """Batches of a size that depends on the accelerators alone. Without any, each chunk is a batch."""
    batches: Iterator[Joined] = (Joined(chunk, [chunk]) for chunk in chunks)
    if accelerators:
        share = max(accelerators.threads, math.ceil(job.space.size / accelerators.number))
        members = min(largest_batch(job), _WAVES * accelerators.threads, share)
        for axis in reversed(range(len(job.space.shape))):
            batches = _joined_along(axis, batches, members)
    return batches


def _joined_along(axis: int, batches: Iterator[Joined], members: int) -> Iterator[Joined]:
    """Each takes in those that follow it and touch it with a whole face, until it has so many members."""
    if (last := next(batches, None)) is None:
        return
    for batch in batches:
        before, edge, after = last.whole[:axis], last.whole[axis], last.whole[axis + 1 :]
        longer = slice(edge.stop, batch.whole[axis].stop)
        if batch.whole == (*before, longer, *after) and math.prod(x.stop - x.start for x in last.whole) < members:
            last = Joined((*before, slice(edge.start, longer.stop), *after), last.chunks + batch.chunks)
        else:
            yield last
            last = batch
    yield last
