"""A kernel's code for the CPU or a GPU, from the cache on disk or else from the fused compiler."""

from typing import NamedTuple

from .. import compiler
from ..compiler import cache
from ..compiler.gpu import GpuKernel
from .keys import key_of
from .signature import Signature

REFUSED = "the fused back end cannot compile this model: "


class Refusal(NamedTuple):
    """Why the compiler gave up, when it was allowed so many operations. Finding that out may take seconds."""

    reason: str
    limit: int


Outcome = compiler.Program | Refusal


def settles(outcome: Outcome | None, limit: int) -> bool:
    """Whether compiling with this limit could give nothing better."""
    return outcome is not None and not (isinstance(outcome, Refusal) and outcome.limit < limit)


def _compile(signature: Signature, limit: int, is_long: bool, key: str | None) -> Outcome:
    try:
        traces = compiler.trace(signature.kernel, *signature.examples())
        return compiler.Program(traces, limit, signature.kernel.reciprocals, is_long, key)
    except compiler.Unsupported as cause:
        return Refusal(f"{REFUSED}{cause}", limit)


def outcome_of(signature: Signature, limit: int, is_long: bool) -> Outcome:
    """The kernel's program, unless it takes more than `limit` operations or one that the compiler lacks."""
    key = key_of("fused", signature)
    if key is not None and settles(saved := cache.load(key), limit):
        return saved
    outcome = _compile(signature, limit, is_long, key)
    if key is not None:
        cache.save(key, outcome)
    return outcome


def gpu_kernel(signature: Signature, limit: int) -> GpuKernel:
    """Of a kernel that has compiled for the CPU with this limit. The same limit gives the same plan."""
    key = key_of("cuda", signature, limit)
    if key is not None and (saved := cache.load(key)) is not None:
        return saved
    kernel = GpuKernel(compiler.trace(signature.kernel, *signature.examples()), limit, signature.kernel.reciprocals)
    if key is not None:
        cache.save(key, kernel)
    return kernel
