"""Keeps xarray from importing Dask for a command that has no use for it."""

import importlib.metadata
import sys

owns_process = False  # whether the command is all that this process does


def _xarray_asks_for_dask() -> bool:
    """Later releases look in `sys.modules`, where they would take the mark below for Dask itself."""
    return tuple(map(int, importlib.metadata.version("xarray").split(".")[:2])) <= (2026, 9)


def without_dask() -> None:
    """xarray imports Dask, if it is installed, to ask of each array whether it is Dask's. That outlasts most scans.

    Call this once the user's own file has run. If that imported either library, both are left as they are.
    """
    if owns_process and not {"dask", "xarray"} & sys.modules.keys() and _xarray_asks_for_dask():
        sys.modules["dask"] = None  # type: ignore[assignment]  # Python's mark for a module that is not to be found
