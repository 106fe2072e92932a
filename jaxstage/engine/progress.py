"""A progress bar that appears once work has proved long, in a terminal or a notebook."""

import sys
import threading

from tqdm import tqdm

_SHOWN_AFTER_SECONDS = 2.0


class Bar(tqdm):
    """`wanted` is True for always, False for never, and None for long work that someone is watching."""

    monitor_interval, _lock = 0, threading.RLock()  # or tqdm would start a thread, and make a lock between processes

    def __init__(self, label: str, total: float, wanted: bool | None) -> None:
        self._label, self.done = label, 0.0
        super().__init__(
            desc=label,
            total=total,
            disable=not wanted if wanted is not None else False if "ipykernel" in sys.modules else None,
            delay=0 if wanted else _SHOWN_AFTER_SECONDS,
            leave=bool(wanted),
            miniters=0,
            bar_format="{l_bar}{bar}| {elapsed}, {remaining} to go",
        )

    def show(self, label: str | None = None) -> None:
        self.desc = label or self._label
        self.update(self.done - self.n)
