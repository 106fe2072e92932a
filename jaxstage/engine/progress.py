"""A progress bar that appears once work has proved long, in a terminal or a notebook, and says what it waits for."""

import contextlib
import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

from tqdm import tqdm

from ..compiler import machine

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_SHOWN_AFTER_SECONDS, _TICK_SECONDS = 2.0, 0.25


class Bar(tqdm):
    """`wanted` is True for always, False for never, and None for long work that someone is watching."""

    monitor_interval, _lock = 0, threading.RLock()  # or tqdm would start a thread, and make a lock between processes

    def __init__(self, label: str, wanted: bool | None) -> None:
        self._label, self._waits_for, self.done = label, "", 0.0
        super().__init__(
            desc=label,
            disable=not wanted if wanted is not None else False if "ipykernel" in sys.modules else None,
            delay=0 if wanted else _SHOWN_AFTER_SECONDS,
            leave=bool(wanted),
            miniters=0,
            bar_format="{desc}: {elapsed}",
        )

    def count_to(self, total: float) -> None:
        self.total, self.bar_format = total, "{l_bar}{bar}| {elapsed}, {remaining} to go"

    def show(self, waits_for: str | None = None) -> None:
        self._waits_for = waits_for or ""
        self.tick()

    def tick(self) -> None:
        with self._lock:
            compiling = f"{self._label}, compiling the model" if machine.is_compiling() else ""
            self.desc = compiling or self._waits_for or self._label
            if not self.disable:
                self.update(self.done - self.n)


_unclaimed: contextvars.ContextVar[list[Bar]] = contextvars.ContextVar("bars")


@contextlib.contextmanager
def _ticking(label: str, wanted: bool | None) -> Iterator[Bar]:
    """A thread keeps the bar up to date, since the caller's own may be compiling."""
    is_over = threading.Event()

    def keep_ticking() -> None:
        while not is_over.wait(_TICK_SECONDS):
            bar.tick()

    with Bar(label, wanted) as bar:
        if not bar.disable:
            threading.Thread(target=keep_ticking, daemon=True).start()
        try:
            yield bar
        finally:
            is_over.set()


@contextlib.contextmanager
def counting(label: str, total: float, wanted: bool | None) -> Iterator[Bar]:
    """The bar that the call has had since it began, or else a new one. It is closed afterwards."""
    waiting = _unclaimed.get([])
    with waiting.pop() if waiting else _ticking(label, wanted) as bar:
        bar.count_to(total)
        yield bar


def announced(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """The same function, with a bar from its start: it may compile some probes before its work can be counted."""

    @functools.wraps(function)
    def with_bar(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
        wanted: Any = keywords.get("progress")
        with _ticking(function.__name__, None if wanted is None else bool(wanted)) as bar:
            token = _unclaimed.set([bar])
            try:
                return function(*arguments, **keywords)
            finally:
                _unclaimed.reset(token)

    return with_bar
