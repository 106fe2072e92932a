"""A progress bar that appears once work has proved long, in a terminal or a notebook."""

import time
from typing import Any

from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn

_SHOWN_AFTER_SECONDS = 2.0


class Bar:
    """`wanted` is True for always, False for never, and None for long work that someone is watching."""

    def __init__(self, label: str, total: float, wanted: bool | None) -> None:
        self._label, self._total, self._wanted = label, total, wanted
        self._due = time.monotonic() + (0 if wanted else _SHOWN_AFTER_SECONDS)
        self._progress: Progress | None = None
        self.done = 0.0

    def __enter__(self) -> "Bar":
        return self

    def show(self, label: str | None = None) -> None:
        if self._progress is None and self._wanted is not False and time.monotonic() >= self._due:
            console = Console(stderr=True)
            if not (self._wanted or console.is_terminal or console.is_jupyter):
                self._wanted = False
                return
            columns = (*Progress.get_default_columns(), TimeElapsedColumn())
            self._progress = Progress(*columns, console=console, transient=not self._wanted, redirect_stdout=False)
            self._progress.add_task(self._label, total=self._total)
            self._progress.start()
        if self._progress is not None:
            self._progress.update(self._progress.task_ids[0], completed=self.done, description=label or self._label)

    def __exit__(self, *_: Any) -> None:
        if self._progress is not None:
            self.show()
            self._progress.stop()
