"""Works through chunks on this machine: a thread for each core, spread over JAX's devices."""

import contextlib
import ctypes
import itertools
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from functools import partial
from typing import Any, TypeVar

from . import pool, xla
from .cuda import STREAMS
from .devices import Accelerators
from .resources import cores
from .runner import Runner

Task = TypeVar("Task")
Result = TypeVar("Result")
POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 0.4
_MOST_THREADS_AN_ACCELERATOR = 16  # each of which holds a large batch in the host's memory
_DONE = object()  # in place of a task when there are no more, and of a result when a thread has stopped


def _feeder_count(accelerators: int) -> int:
    """Each stream has a thread, however few cores there are."""
    return max(STREAMS * accelerators, min(cores(), _MOST_THREADS_AN_ACCELERATOR * accelerators))


def worker_count(backend: str) -> int:
    return max(cores(), len(xla.devices())) if backend == "xla" else cores()


def in_threads(
    work: Callable[[Runner, Task], Result],
    tasks: Iterable[Task],
    backend: str,
    accelerators: Accelerators | None = None,
) -> Generator[Result | None, None, None]:
    """Yield each result as it comes, and None while waiting. Closing the generator stops the threads.

    `accelerators` are those that the tasks were sized for.
    """
    waiting, cancelled = iter(tasks), ctypes.c_bool()
    # No more threads are woken than there are tasks.
    most_threads = _feeder_count(accelerators.number) if accelerators else worker_count(backend)
    first_tasks = list(itertools.islice(waiting, most_threads))
    taking = threading.Lock()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def serve(task: Any, turn: int) -> None:
        try:
            while task is not _DONE and not cancelled:
                finished.put(work(Runner(backend, turn, cancelled, is_wide=bool(accelerators)), task))
                with taking:
                    task = next(waiting, _DONE)
        except BaseException as error:
            finished.put(error)

    running = 0
    try:
        for turn, task in enumerate(first_tasks):
            pool.start(partial(serve, task, turn), partial(finished.put, _DONE))
            running += 1
        while running:
            try:
                message = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                message = None
            if isinstance(message, BaseException):
                raise message
            if message is _DONE:
                running -= 1
            else:
                yield message
    finally:
        cancelled.value = True
        _await_stop(finished, running)


def _await_stop(finished: queue.SimpleQueue[Any], running: int) -> None:
    """Give threads that were cancelled a moment to finish what they are writing."""
    deadline = time.monotonic() + _PATIENCE_SECONDS
    with contextlib.suppress(queue.Empty):
        while running:
            running -= finished.get(timeout=max(deadline - time.monotonic(), 0)) is _DONE
