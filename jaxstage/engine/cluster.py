"""Works through chunks on a dask.distributed cluster. Results come back to the caller, so no disk need be shared."""

import contextlib
import itertools
import os
import pickle
import threading
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from .. import errors
from ..space import Space, part
from .chunks import Joined, largest_batch
from .devices import Accelerators, accelerators
from .job import Chunk, Job
from .parcel import Parcel, packed, unpacked
from .runner import Runner
from .threads import POLL_SECONDS

_IN_FLIGHT_A_THREAD = 2  # so that a thread has its next chunk at hand
# A scheduler that is up answers at once, and one that was started along with the scan takes a few seconds.
_CONNECTING_SECONDS = 10
# Workers that were started along with the scan have joined by then. After that the user is told, who may see no bar.
_SILENT_WAIT_SECONDS = 20.0
# Once one worker has said what devices it has, the others get so long. One may be busy with another user's task.
_STRAGGLER_SECONDS = 2.0
_turns = itertools.count()


class Capacity(NamedTuple):
    threads: int  # of all workers together
    accelerators: Accelerators | None  # only if all have some, since the scan would wait for a CPU with a GPU's batch


def _on_worker(parcel: Parcel, space: Space, backend: str, is_wide: bool) -> Chunk:
    return unpacked(parcel)(Runner(backend, next(_turns), is_wide=is_wide, is_long=True), space)


def _accelerators_on_worker(_: Parcel, backend: str, members: int) -> Accelerators | None:
    return accelerators(backend, members)


def _errand() -> Callable[[bytes, bytes], Any]:
    """The one function that Dask is given to run.

    An inner function travels whole, and its arguments are bytes. So the scheduler needs no jaxstage, and a worker that
    cannot import something fails its task, which the caller hears of.
    """

    def jaxstage(parcel: bytes, call: bytes) -> Any:
        function, *arguments = pickle.loads(call)
        return function(pickle.loads(parcel), *arguments)

    return jaxstage


class Cluster:
    """One scan's use of a client. `show` is given a word on what the scan waits for."""

    def __init__(self, client: Any, job: Job, backend: str, show: Callable[[str | None], None]) -> None:
        self._client, self._job, self._backend, self._show = client, job, backend, show
        self._address = client.scheduler.address if client.scheduler else "its address"
        self._parcel: Any = None
        self._flying: dict[Any, Any] = {}  # each unfinished future, with what it is for
        self._arrived = threading.Event()  # distributed.wait needs a default client, which ours may not be
        self._last_had_workers, self._has_warned = time.monotonic(), False

    def capacity(self) -> Capacity:
        """As the cluster is now, or as it is once it has a worker."""
        # With no worker yet, the task waits for any. It is also what makes an adaptive cluster start one.
        for worker in self._threads() or [None]:
            question = _accelerators_on_worker, self._backend, largest_batch(self._job)
            self._submit(None, *question, workers=worker, allow_other_workers=bool(worker))
        answers: list[Accelerators] = []
        while not answers:
            answers += (answer for _, answer in self._arrivals())
        deadline = time.monotonic() + _STRAGGLER_SECONDS
        while self._flying and time.monotonic() < deadline:
            answers += (answer for _, answer in self._arrivals())
        self.cancel()
        threads = max(1, sum(self._threads().values()))
        if not all(answers):
            return Capacity(threads, None)
        return Capacity(threads, Accelerators(sum(x.number for x in answers), min(x.threads for x in answers)))

    def chunks(self, batches: Iterable[Joined], is_wide: bool) -> Generator[tuple[Joined, Chunk] | None, None, None]:
        """Yield each chunk as it comes, and None while waiting. Dask runs a lost worker's chunks again."""
        waiting = iter(batches)
        while True:
            room = _IN_FLIGHT_A_THREAD * max(1, sum(self._threads().values())) - len(self._flying)
            for batch in itertools.islice(waiting, max(room, 0)):
                self._submit(batch, _on_worker, part(self._job.space, batch.whole), self._backend, is_wide)
            if not self._flying:
                return
            yield from self._arrivals()
            yield None

    def is_blind_to(self, path: os.PathLike[str]) -> bool:
        """Whether Dask computes on this cluster by default, though it has no workers or one that lacks the path."""
        if _default_client() is not self._client:
            return False
        with self._explained():
            found = self._client.run(os.path.exists, os.fspath(path), on_error="ignore")
        return not (found and all(found.values()))

    def cancel(self) -> None:
        """Give up the tasks in flight."""
        flying, self._flying = list(self._flying), {}
        if flying and self._client.status == "running":
            with contextlib.suppress(OSError):  # the scheduler has gone, and the tasks with it
                self._client.cancel(flying)

    def _threads(self) -> dict[str, int]:
        """Those of each worker, by its address."""
        with self._explained():
            if self._client.status != "running":
                raise ConnectionError
            return self._client.nthreads()

    def _submit(self, purpose: Any, *call: Any, **placing: Any) -> None:
        if self._parcel is None:  # sent once, and as a task, so that the scheduler can make it again for a new worker
            self._parcel = self._client.submit(bytes, pickle.dumps(packed(self._job.work)), key=_new_key("parcel"))
        with self._explained():
            future = self._client.submit(_errand(), self._parcel, pickle.dumps(call), key=_new_key("chunk"), **placing)
        future.add_done_callback(lambda _: self._arrived.set())
        self._flying[future] = purpose

    def _arrivals(self) -> Iterator[tuple[Any, Any]]:
        """The purpose and the result of each task that has ended, or does so within a moment."""
        if not self._arrived.wait(POLL_SECONDS):
            self._mind_the_wait()
        self._arrived.clear()
        for future in [future for future in self._flying if future.done()]:
            with self._explained():
                result = future.result()
            yield self._flying.pop(future), result

    def _mind_the_wait(self) -> None:
        """A scan waits for workers as long as it takes, since they may be in a queue. But it says so."""
        if self._threads():
            self._last_had_workers = time.monotonic()
            self._show(None)
            return
        self._show("Waiting for a worker")
        if not self._has_warned and time.monotonic() - self._last_had_workers > _SILENT_WAIT_SECONDS:
            self._has_warned = True
            errors.warn(
                f"The cluster has no workers, so the scan is waiting. Start one with: dask worker {self._address}"
            )

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        try:
            yield
        except KilledWorker as cause:
            raise RuntimeError(
                "Each worker that took one of the chunks has died, so Dask has given it up. Their logs say why; the "
                "usual cause is too little memory for their threads. With a store, the same scan goes on from here."
            ) from cause
        except ModuleNotFoundError as cause:
            is_ours = str(cause.name).partition(".")[0] == "jaxstage"
            lacking = "the caller's version of jaxstage" if is_ours else f"the module {cause.name!r}"
            raise ModuleNotFoundError(
                f"A worker cannot import {lacking}. Install it for the workers, and restart them.", name=cause.name
            ) from cause
        except Exception as cause:
            if self._client.status == "running" and not isinstance(cause, CancelledError | CommClosedError):
                raise
            raise ConnectionError(
                f"The Dask scheduler at {self._address} has gone, or has cancelled the scan, or the client is closed. "
                "Start it again. With a store, the same scan goes on from here."
            ) from cause


def _default_client() -> Any:
    import distributed

    try:
        return distributed.default_client()
    except ValueError:
        return None


def _new_key(kind: str) -> str:
    return f"jaxstage-{kind}-{uuid.uuid4().hex}"


@contextlib.contextmanager
def _connected(client: Any) -> Iterator[Any]:
    """A Client as it is, or one to an address for as long as the scan lasts."""
    try:
        import distributed
    except ImportError:
        raise ImportError("A cluster needs dask.distributed. Install jaxstage with its extra [cluster].") from None
    if isinstance(client, distributed.Client):
        yield client
    elif isinstance(client, str):
        try:
            own = distributed.Client(client, timeout=_CONNECTING_SECONDS, set_as_default=False)
        except (OSError, ValueError) as cause:
            raise ConnectionError(
                f"No Dask scheduler answers at {client!r}. Check that it runs, and give its address as tcp://host:port."
            ) from cause
        with own:
            yield own
    else:
        raise TypeError(f"client must be a dask.distributed.Client or a scheduler's address, not {client!r}.")


@contextlib.contextmanager
def joined(client: Any, job: Job, backend: str, show: Callable[[str | None], None]) -> Iterator[Cluster]:
    """The cluster of a Client or an address. No task of the scan is left on it afterwards."""
    with _connected(client) as connection:
        cluster = Cluster(connection, job, backend, show)
        try:
            yield cluster
        finally:
            cluster.cancel()
