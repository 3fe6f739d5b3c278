"""Independent tasks, here or on a dask.distributed cluster, with the same results either way."""

import queue
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any, TypeVar

from pyspatial.errors import FitError, InputError, warn
from pyspatial.remote import Outcome, entry_point, packed, release, unpacked
from pyspatial.threads import warnings_ignored

Item = TypeVar("Item")
Value = TypeVar("Value")

_IN_FLIGHT = 5000  # tasks, which bounds the scheduler's memory
_LOOK_SECONDS = 2.0  # between counts of the workers, while no task ends
_PATIENCE_SECONDS = 120.0  # without workers; Dask restarts a dead one in a few seconds
_DIED = (
    "Several workers in turn died in the same task, most often for lack of memory. Their logs say "
    "why. Start fewer workers on each machine, or raise their --memory-limit."
)


def each_result(
    work: Callable[[Item], Value], items: Iterable[Item], client: Any
) -> Generator[Value]:
    """`map(work, items)`, on the cluster of any `client`. Errors and warnings arrive here.

    `work` is sent to each worker once, so it should hold whatever is large and common.
    """
    if client is None:
        yield from map(work, items)
        return
    ended: dict[int, Outcome | None] = {}
    issued: dict[tuple[str, type[Warning]], None] = {}
    turn = 0
    with closing(as_they_end(work, items, client, _PATIENCE_SECONDS)) as outcomes:
        for place, arrived in outcomes:
            ended[place] = arrived
            while turn in ended:
                if (outcome := ended.pop(turn)) is None:
                    raise FitError(_DIED)
                issued |= dict.fromkeys(outcome.warnings)
                yield outcome.result()
                turn += 1
    for message, category in issued:
        warn(message, category)


def as_they_end(
    work: Callable, items: Iterable, client: Any, patience: float | None
) -> Generator[tuple[int, Outcome | None]]:
    """The place of each item with its outcome, or with None if it kept killing workers.

    Dask itself runs again what a dead worker held. `patience` limits the seconds with no worker.
    """
    with _connected(client) as connection:
        run, entry = f"pyspatial_{uuid.uuid4().hex}", entry_point()
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, int] = {}
        waiting = enumerate(items)

        def submit(function: Callable, *arguments: Any, key: str) -> Any:
            with _failing_clearly(), warnings_ignored(UserWarning):  # that the task is large
                return connection.submit(function, *arguments, key=key)

        def submit_next(count: int) -> None:
            for place, item in islice(waiting, count):
                arguments = release(), run, shared, packed(item)
                future = submit(entry, *arguments, key=f"{run}-{place}")
                running[future] = place
                future.add_done_callback(ended.put)

        # As a task and not as scattered data, the work outlives the workers that hold it.
        shared = submit(bytes, packed(work), key=f"{run}_work")
        try:
            submit_next(_IN_FLIGHT)
            while running:
                future = _next_ended(ended, connection, patience)
                outcome = _outcome_of(future)
                yield running.pop(future), outcome
                future.release()
                submit_next(1)
        finally:
            for future in [*running, shared]:
                future.release()


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    """A client that is given stays open; one made from an address or a cluster is closed."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'dask[distributed]'.") from None
    if isinstance(client, Client):
        if client.status in ("closing", "closed"):
            raise InputError("This Dask client is closed. Give an open one, or an address.")
        yield client
        return
    if not (isinstance(client, str) and client) and not hasattr(client, "scheduler_address"):
        raise InputError(
            f"client= takes a Dask client, a cluster or a scheduler's address, not {client!r}."
        )
    try:
        own = Client(client, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {client}: {error}") from error
    try:
        yield own
    finally:
        own.close()


@contextmanager
def _failing_clearly() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise FitError(
            f"The cluster failed: {error!r}. Check that its scheduler still runs."
        ) from error


def _next_ended(ended: queue.SimpleQueue, connection: Any, patience: float | None) -> Any:
    last_staffed, told = time.monotonic(), False
    while True:
        try:
            return ended.get(timeout=_LOOK_SECONDS)
        except queue.Empty:
            pass
        with _failing_clearly():
            staffed = bool(connection.nthreads())
        if staffed:
            last_staffed = time.monotonic()
        elif patience is not None and time.monotonic() - last_staffed > patience:
            raise FitError(
                f"The cluster has had no workers for {patience:g} seconds: they died, or none has "
                "joined. Start some, or first call client.wait_for_workers(1)."
            )
        elif not told:
            told = True
            print("pyspatial: the cluster has no workers. Waiting for one.", file=sys.stderr)


def _outcome_of(future: Any) -> Outcome | None:
    from distributed import KilledWorker

    with _failing_clearly():
        try:
            refusal, reply = future.result()
        except KilledWorker:
            return None
    if refusal:
        raise InputError(f"{refusal} Install the same versions on every machine.")
    return unpacked(reply)
