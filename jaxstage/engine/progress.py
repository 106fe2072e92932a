"""A progress bar that appears once work has proved long, in a terminal or a notebook."""

import math
import time
from typing import Any

_SHOWN_AFTER_SECONDS = 2.0


class Bar:
    """`wanted` is True for always, False for never, and None for long work that someone is watching."""

    def __init__(self, label: str, total: float, wanted: bool | None) -> None:
        self._label, self._total, self._wanted = label, total, wanted
        self._due = time.monotonic() + (0 if wanted else _SHOWN_AFTER_SECONDS)
        self._progress: Any = None
        self._cell: Any = None
        self._text, self.done = "", 0.0

    def __enter__(self) -> "Bar":
        return self

    def _open(self) -> None:
        from rich.console import Console  # slow to import, and most work ends before a bar is due
        from rich.progress import Progress, TimeElapsedColumn

        console = Console(stderr=True)
        if console.is_jupyter:  # rich would need ipywidgets here
            from IPython.display import display

            self._cell = display({"text/plain": ""}, raw=True, display_id=True)
        elif self._wanted or console.is_terminal:
            columns = (*Progress.get_default_columns(), TimeElapsedColumn())
            self._progress = Progress(*columns, console=console, transient=not self._wanted, redirect_stdout=False)
            self._progress.add_task(self._label, total=self._total)
            self._progress.start()

    def show(self, label: str | None = None) -> None:
        if self._wanted is not False and time.monotonic() >= self._due:
            self._due = math.inf
            self._open()
        if self._progress is not None:
            self._progress.update(self._progress.task_ids[0], completed=self.done, description=label or self._label)
        text = f"{label or self._label} {self.done / self._total:.0%}"
        if self._cell is not None and text != self._text:
            self._text, html = text, f'<progress value="{self.done}" max="{self._total}"></progress> {text}'
            self._cell.update({"text/plain": text, "text/html": html}, raw=True)

    def __exit__(self, *_: Any) -> None:
        if self._progress is not None:
            self.show()
            self._progress.stop()
