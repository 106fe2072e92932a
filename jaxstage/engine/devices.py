"""Which of this machine's devices a scan is for. One for the CPU asks neither JAX nor NVIDIA's driver."""

from typing import NamedTuple

from . import cuda, xla

# JAX does not say how many threads an accelerator runs. The largest have about so many.
_XLA_THREADS = 32_768


class Accelerators(NamedTuple):
    number: int
    threads: int  # that fill the largest of them


def accelerators(backend: str, members: int) -> Accelerators | None:
    """Those that will take a scan whose batches can have so many members."""
    if backend == "xla":
        devices = xla.devices()
        return None if devices[0].platform == "cpu" else Accelerators(len(devices), _XLA_THREADS)
    gpus = cuda.required_gpus() if backend == "cuda" else cuda.worthwhile_gpus(members) if backend == "auto" else ()
    return Accelerators(len(gpus), max(gpu.threads for gpu in gpus)) if gpus else None
