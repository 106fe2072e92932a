"""Compiles a function with XLA, or loads what an earlier process compiled.

The executables are those of JAX's own persistent cache, but they are kept in jaxstage's. JAX's cache is one for the
whole process, so it cannot be turned on for one library alone, and it finds an entry only after tracing the function.
"""

import contextlib
import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental import serialize_executable

from ..compiler import cache
from .keys import key_of

_JAX_CACHE_HIT = "/jax/compilation_cache/cache_hits"


class _Saved(NamedTuple):
    executable: bytes
    structures: Any  # of the arguments and the results, unless a new trace is to supply them
    calls_lapack: bool


def _target(device: Any) -> tuple[Any, ...]:
    client = device.client
    return client.platform, client.platform_version, device.device_kind, device.id, os.environ.get("XLA_FLAGS")


def _link_lapack() -> None:
    """JAX finds LAPACK's routines when it first lowers a factorisation, which loading an executable leaves out."""
    jax.jit(jax.lax.linalg.cholesky).trace(np.eye(2)).lower(lowering_platforms=("cpu",))


def _load(key: str | None, device: Any, structures: tuple[Any, Any] | None = None) -> jax.stages.Compiled | None:
    saved: _Saved | None = None if key is None else cache.load(key)
    if saved is None:
        return None
    try:
        if saved.calls_lapack:
            _link_lapack()
        arguments, results = structures or saved.structures
        return serialize_executable.deserialize_and_load(saved.executable, arguments, results, device.client, [device])
    except Exception:  # XLA refuses it, for whatever reason
        return None


def _save(key: str, compiled: jax.stages.Compiled, text: str, with_structures: bool) -> None:
    try:
        executable, arguments, results = serialize_executable.serialize(compiled)
    except Exception:  # not every device or program allows it
        return
    cache.save(key, _Saved(executable, (arguments, results) if with_structures else None, "@lapack_" in text))


@contextlib.contextmanager
def _jax_events() -> Iterator[list[str]]:
    events: list[str] = []

    def listener(event: str, **_: Any) -> None:
        events.append(event)

    jax.monitoring.register_event_listener(listener)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_listener(listener)


def _spec(x: Any) -> Any:
    """From JAX 0.12 on, what a loaded executable returns has a layout in its type, which a loop would not keep."""
    return jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=x.sharding) if isinstance(x, jax.Array) else x


def executable(jitted: Any, arguments: Sequence[Any], device: Any, description: Any) -> jax.stages.Compiled:
    """A function, jitted with `keep_unused`, compiled for arguments like these.

    If the `description` of the function and its arguments makes a key, a hit skips tracing too. If not, the function
    is traced, and known by the program that it lowers to.
    """
    key = key_of("xla", description, _target(device))
    if (loaded := _load(key, device)) is not None:
        return loaded
    lowered = jitted.lower(*jax.tree.map(_spec, arguments))
    text, is_described = lowered.as_text(), key is not None
    if not is_described and "callback" not in text:  # the text does not say what a callback computes
        key = key_of("lowered", hashlib.sha256(text.encode()).hexdigest(), _target(device))
        if (loaded := _load(key, device, (lowered.in_tree, lowered.out_tree))) is not None:
            return loaded
    with _jax_events() as events:
        compiled = lowered.compile()
    # XLA saves without its machine code an executable that it loaded, as it does if the user has JAX's cache on.
    if key is not None and _JAX_CACHE_HIT not in events:
        _save(key, compiled, text, is_described)
    return compiled
