"""Turns LLVM assembly into machine code for this processor."""

import ctypes
import functools
from typing import Any

import llvmlite.binding as llvm

_POINTER, _COUNT = ctypes.c_void_p, ctypes.c_int64
_Kernel = ctypes.CFUNCTYPE(None, *[_POINTER] * 2, _COUNT, *[_POINTER] * 3, _COUNT, *[_POINTER] * 2)


@functools.cache
def host() -> tuple[str, str]:
    """The processor's name and features, as LLVM spells them."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM cannot list them on some systems; the name implies the usual ones
        features = ""
    return llvm.get_host_cpu_name(), features


def register_width(features: str) -> int:
    """The floats in one vector register: 8 for AVX-512, 4 for AVX2, and 2 for NEON and SSE."""
    present = features.split(",")
    return 8 if "+avx512f" in present else 4 if "+avx2" in present else 2


def assemble(text: str, effort: int) -> tuple[Any, Any]:
    """The kernel as a C function, and the object that owns its memory."""
    cpu, features = host()
    machine = llvm.Target.from_default_triple().create_target_machine(cpu=cpu, features=features, opt=effort, jit=True)
    owner = llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)
    owner.finalize_object()
    return _Kernel(owner.get_function_address("kernel")), owner
