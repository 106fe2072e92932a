"""Works through chunks on this machine: a thread for each core, spread over JAX's devices."""

import ctypes
import queue
import threading
import time
from collections.abc import Callable, Generator, Iterable
from typing import Any, TypeVar

import jax

from .resources import cores
from .runner import Runner

Task = TypeVar("Task")
Result = TypeVar("Result")
POLL_SECONDS = 0.1
_PATIENCE_SECONDS = 0.4


def worker_count() -> int:
    devices = jax.local_devices()
    # Two threads keep an accelerator busy: one prepares a chunk while the other's runs.
    return max(cores(), len(devices)) if devices[0].platform == "cpu" else 2 * len(devices)


def in_threads(
    work: Callable[[Runner, Task], Result], tasks: Iterable[Task], backend: str
) -> Generator[Result | None, None, None]:
    """Yield each result as it comes, and None while waiting. Closing the generator stops the threads."""
    waiting, devices, cancelled = iter(tasks), jax.local_devices(), ctypes.c_bool()
    taking, done = threading.Lock(), object()
    finished: queue.SimpleQueue[Any] = queue.SimpleQueue()

    def serve(device: Any) -> None:
        try:
            while not cancelled:
                with taking:
                    task: Any = next(waiting, done)
                if task is done:
                    break
                finished.put(work(Runner(backend, device, cancelled), task))
        except BaseException as error:
            finished.put(error)
        finished.put(done)

    # Daemons, since XLA cannot be stopped in mid-block and Ctrl-C must not wait for it.
    threads = [
        threading.Thread(target=serve, args=(devices[i % len(devices)],), daemon=True) for i in range(worker_count())
    ]
    try:
        for thread in threads:
            thread.start()
        running = len(threads)
        while running:
            try:
                message = finished.get(timeout=POLL_SECONDS)
            except queue.Empty:
                message = None
            if isinstance(message, BaseException):
                raise message
            if message is done:
                running -= 1
            else:
                yield message
    finally:
        cancelled.value = True
        deadline = time.monotonic() + _PATIENCE_SECONDS
        for thread in filter(threading.Thread.is_alive, threads):
            thread.join(max(deadline - time.monotonic(), 0))
