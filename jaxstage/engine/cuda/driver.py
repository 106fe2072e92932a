"""Calls to NVIDIA's driver, through its Python bindings, with every return code checked."""

import contextlib
from types import ModuleType
from typing import Any


class GpuError(RuntimeError):
    """The GPU cannot do the work, or cannot be trusted with it."""


class TooLarge(GpuError):
    """This kernel does not fit on the card, though another may."""


class Unusable(GpuError):
    """What the user of `backend="cuda"` is told."""

    def __init__(self, fault: str) -> None:
        super().__init__(fault)
        self.fault = fault

    def __str__(self) -> str:
        return f"The cuda back end cannot run: {self.fault}. Choose 'auto', or test it with `jaxstage check`."


class DriverError(GpuError):
    """A call to the driver has failed. `code` is the name of its CUresult."""

    def __init__(self, function: str, code: str) -> None:
        super().__init__(function, code)
        self.function, self.code = function, code

    def __str__(self) -> str:
        return f"the driver's {self.function} gave {self.code}"

    @property
    def is_out_of_memory(self) -> bool:
        return self.code == "CUDA_ERROR_OUT_OF_MEMORY"


def bindings() -> ModuleType:
    """Imported on first use, since they are an extra, and take a tenth of a second."""
    from cuda.bindings import driver

    return driver


def call(function: str, *arguments: Any) -> Any:
    """What the function gives beside its return code: nothing, one value, or a list."""
    try:
        code, *values = getattr(bindings(), function)(*arguments)
    except (RuntimeError, ValueError, KeyError) as cause:  # the driver lacks the function, or the bindings the code
        raise DriverError(function, str(cause)) from cause
    if code:
        raise DriverError(function, code.name)
    return values[0] if len(values) == 1 else values


def release(function: str, handle: Any) -> None:
    """Give something back. If that fails it is lost, and the next call that matters will tell of the cause."""
    if handle is not None:
        with contextlib.suppress(DriverError):
            call(function, handle)
