"""The same plans as PTX, NVIDIA's portable assembly, with one member a thread."""

from .ptx_kernel import OLDEST_CAPABILITY, GpuKernel
from .thread import PARAMETERS, WARP

__all__ = ["OLDEST_CAPABILITY", "PARAMETERS", "WARP", "GpuKernel"]
