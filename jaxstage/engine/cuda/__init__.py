"""The cuda back end: the fused compiler's kernels on NVIDIA GPUs, through the driver alone."""

from .driver import Unusable
from .gpus import STREAMS, local_gpus, required_gpus
from .placement import GPU_FAULT, CudaProgram, fault_reason
from .rule import FEWEST_MEMBERS, worthwhile_gpus

__all__ = [
    "FEWEST_MEMBERS",
    "GPU_FAULT",
    "STREAMS",
    "CudaProgram",
    "Unusable",
    "fault_reason",
    "local_gpus",
    "required_gpus",
    "worthwhile_gpus",
]
