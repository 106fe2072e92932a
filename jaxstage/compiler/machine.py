"""Turns LLVM assembly into machine code for this processor."""

import contextlib
import ctypes
import functools
import threading
from collections.abc import Iterator
from typing import Any

import llvmlite.binding as llvm

compiling = threading.RLock()  # one thread does so at a time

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


def has_fused_multiply_add() -> bool:
    """Every 64-bit processor has it but the older x86, on which it would be a slow call to the C library."""
    return not system().startswith("x86") or "+fma" in host()[1].split(",")


def system() -> str:
    """The kind of processor and the operating system, as LLVM spells them."""
    return llvm.get_process_triple()


def _engine(text: str, effort: int) -> Any:
    cpu, features = host()
    machine = llvm.Target.from_default_triple().create_target_machine(cpu=cpu, features=features, opt=effort, jit=True)
    return llvm.create_mcjit_compiler(llvm.parse_assembly(text), machine)


def is_compiling() -> bool:
    """Whether another thread is."""
    if is_free := compiling.acquire(blocking=False):
        compiling.release()
    return not is_free


class Code:
    """The function `kernel` of an object file, linked into this process. It pickles as that object file."""

    def __init__(self, object_file: bytes) -> None:
        self._object_file = object_file
        self._owner = _engine("", 0)  # of the memory that the function lies in
        self._owner.add_object_file(llvm.ObjectFileRef.from_data(object_file))
        self._owner.finalize_object()
        self._function = _Kernel(self._owner.get_function_address("kernel"))

    def __call__(self, *arguments: Any) -> None:
        self._function(*arguments)

    def __reduce__(self) -> tuple[type, tuple[bytes]]:
        return Code, (self._object_file,)


@contextlib.contextmanager
def _in_written_order() -> Iterator[None]:
    """Turn off LLVM's scheduler of instructions, for the while, since its options are those of the whole process.

    A value spans several registers so that the processor has independent work at hand. To save registers, the
    scheduler would put all of one register's work before the next one's, which costs an ODE's step a fifth more time.
    """
    llvm.set_option("jaxstage", "-enable-misched=false")
    try:
        yield
    finally:
        llvm.set_option("jaxstage", "-enable-misched=true")


def assemble(text: str, effort: int, keeps_order: bool) -> Code:
    """Compile the assembly of a kernel. `effort` is LLVM's level of optimisation."""
    object_files: list[bytes] = []
    with compiling, _in_written_order() if keeps_order else contextlib.nullcontext(), _engine(text, effort) as engine:
        engine.set_object_cache(lambda _module, object_file: object_files.append(object_file))
        engine.finalize_object()
    return Code(object_files[0])
