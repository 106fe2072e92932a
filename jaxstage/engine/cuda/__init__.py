"""The cuda back end: the fused compiler's kernels on NVIDIA GPUs, through the driver alone."""

from .driver import Unusable
from .gpus import STREAMS, local_gpus, required_gpus
from .program import GPU_FAULT, Program, fault_reason
from .rule import FEWEST_MEMBERS, worthwhile_gpus

__all__ = [
    "FEWEST_MEMBERS",
    "GPU_FAULT",
    "STREAMS",
    "Program",
    "Unusable",
    "fault_reason",
    "local_gpus",
    "required_gpus",
    "worthwhile_gpus",
]
