"""Works through chunks on a dask.distributed cluster. Results come back to the caller, so no disk need be shared."""

import contextlib
import functools
import itertools
import pickle
import threading
import uuid
from collections.abc import Generator, Iterable, Iterator
from typing import Any

import jax

from .._version import __version__
from ..space import Region, Space, part
from .job import Chunk, Job, Work
from .runner import Runner
from .threads import POLL_SECONDS

_IN_FLIGHT_A_THREAD = 2
_turns = itertools.count()


@contextlib.contextmanager
def connected(client: Any) -> Iterator[Any]:
    """A Client as it is, or one to an address for as long as the scan lasts."""
    try:
        import distributed
    except ImportError:
        raise ImportError("A cluster needs dask.distributed. Install jaxstage with its extra [cluster].") from None
    if isinstance(client, distributed.Client):
        yield client
    elif isinstance(client, str):
        try:
            own = distributed.Client(client, timeout=10, set_as_default=False)
        except (OSError, ValueError) as cause:
            raise ConnectionError(
                f"No Dask scheduler answers at {client!r}. Check that it runs, and give its address as tcp://host:port."
            ) from cause
        with own:
            yield own
    else:
        raise TypeError(f"client must be a dask.distributed.Client or a scheduler's address, not {client!r}.")


def worker_count(client: Any) -> int:
    return max(1, sum(client.nthreads().values()))


@functools.lru_cache(maxsize=4)
def _unpacked(packed: bytes) -> Work:
    return pickle.loads(packed)


def _on_worker(packed: bytes, space: Space, backend: str, version: str) -> Chunk:
    if version != __version__:
        raise RuntimeError(f"A worker has jaxstage {__version__}, but the caller has {version}. Install the same one.")
    devices = jax.local_devices()
    return _unpacked(packed)(Runner(backend, devices[next(_turns) % len(devices)]), space)


def on_cluster(
    client: Any, job: Job, regions: Iterable[Region], backend: str
) -> Generator[tuple[Region, Chunk] | None, None, None]:
    """Yield each chunk as it comes, and None while waiting. Dask runs a lost worker's chunks again."""
    import cloudpickle

    packed, waiting = cloudpickle.dumps(job.work), iter(regions)
    flying: dict[Any, Region] = {}
    arrived = threading.Event()  # distributed.wait needs a default client, which a connection by address is not
    try:
        while True:
            room = _IN_FLIGHT_A_THREAD * worker_count(client) - len(flying)
            for region in itertools.islice(waiting, max(room, 0)):
                arguments = packed, part(job.space, region), backend, __version__
                future = client.submit(_on_worker, *arguments, key=f"jaxstage-{uuid.uuid4().hex}")
                future.add_done_callback(lambda _: arrived.set())
                flying[future] = region
            if not flying:
                return
            arrived.wait(POLL_SECONDS)
            arrived.clear()
            yield None
            for future in [future for future in flying if future.done()]:
                yield flying.pop(future), future.result()
    finally:
        if flying and client.status == "running":
            client.cancel(list(flying))
