"""A kernel as PTX, which NVIDIA's driver assembles for the card at hand."""

import llvmlite.binding as llvm

from ..interface import Interface
from ..lowering import lower
from ..traces import Traces
from .thread import emit

_TRIPLE = "nvptx64-nvidia-cuda"
# A driver takes PTX for its own card or any older. This is Pascal, of 2016; no later instruction is of use here.
OLDEST_CAPABILITY = (6, 0)


def ptx_of(assembly: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    machine = llvm.Target.from_triple(_TRIPLE).create_target_machine(cpu="sm_{}{}".format(*OLDEST_CAPABILITY), opt=1)
    module = llvm.parse_assembly(assembly)
    module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
    return machine.emit_assembly(module)


class GpuKernel:
    """All that a launcher needs. It knows no device, so it can be kept on disk."""

    def __init__(self, traces: Traces, limit: int, reciprocals: bool) -> None:
        assembly = emit(lower(traces, limit, reciprocals))
        self.ptx = ptx_of(assembly.text)
        self.slots = assembly.slots
        self.interface = Interface(traces)
