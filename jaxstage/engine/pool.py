"""Threads that wait between scans, since starting one costs more than a small kernel does.

They are daemons, since XLA cannot be stopped in mid-block: after Ctrl-C, Python would wait for a ThreadPoolExecutor's
threads before it ended. There is no limit to their number, so neither a thread that is held up nor a scan within a scan
makes another wait.
"""

import os
import queue
import threading
from collections.abc import Callable

Errand = tuple[Callable[[], None], Callable[[], None]]

# A thread that has had no work for so long ends, so that a burst of scans from many threads leaves nothing behind.
_IDLE_SECONDS = 30.0
_idle: list[queue.SimpleQueue[Errand]] = []  # the inbox of each thread that waits

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # threads do not survive a fork


def _next_errand(inbox: queue.SimpleQueue[Errand]) -> Errand | None:
    try:
        return inbox.get(timeout=_IDLE_SECONDS)
    except queue.Empty:
        try:
            _idle.remove(inbox)
        except ValueError:  # taken just now, so an errand is on its way
            return inbox.get()
        return None


def _serve(inbox: queue.SimpleQueue[Errand]) -> None:
    while errand := _next_errand(inbox):
        work, report = errand
        work()
        del errand, work  # a scan's arrays must not outlive it
        _idle.append(inbox)
        report()
        del report


def start(work: Callable[[], None], report: Callable[[], None]) -> None:
    """Run `work` in another thread, and `report` once that thread is free for more. Neither may raise."""
    try:
        inbox = _idle.pop()
    except IndexError:
        inbox = queue.SimpleQueue()
        threading.Thread(target=_serve, args=(inbox,), name="jaxstage", daemon=True).start()
    inbox.put((work, report))
