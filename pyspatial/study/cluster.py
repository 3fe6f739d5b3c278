"""Fits on a dask.distributed cluster."""

import pickle
import uuid
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from itertools import islice
from typing import Any

from pyspatial.errors import FitError, InputError
from pyspatial.study.job import Job, Key, Record, failure, perform
from pyspatial.version import __version__

_IN_FLIGHT = 5000
_AGAIN = "The fits that ended are kept if the study has a folder: run it again to resume."


@lru_cache(maxsize=2)
def _unpacked(job: bytes) -> Job:
    return pickle.loads(job)


def _task(job: bytes, key: Key, version: str) -> Record:
    if version != __version__:
        raise InputError(
            f"A worker has pyspatial {__version__} and the driver has {version}. "
            "Install the same version everywhere."
        )
    return perform(_unpacked(job), Key(*key))


@contextmanager
def _connected(client: Any) -> Iterator[Any]:
    """A client that is given stays open; one made from an address or a cluster is closed."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError("A cluster needs Dask: pip install 'dask[distributed]'.") from None
    if isinstance(client, Client):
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


def on_cluster(job: bytes, keys: Sequence[Key], client: Any) -> Generator[tuple[Key, Record]]:
    """Each record as it ends. Dask itself runs again what a dead worker held."""
    with _connected(client) as connection:
        from distributed import KilledWorker, as_completed

        # As a task and not as scattered data, the job outlives the workers that hold it.
        run = f"pyspatial_{uuid.uuid4().hex}"
        shared = connection.submit(bytes, job, key=f"{run}_job")
        waiting, running = enumerate(keys), {}
        ending = as_completed(loop=connection.loop)

        def submit(count: int) -> None:
            for i, key in islice(waiting, count):
                arguments = shared, tuple(key), __version__
                future = connection.submit(_task, *arguments, key=f"{run}-{i}")
                running[future] = key
                ending.add(future)

        try:
            submit(_IN_FLIGHT)
            for future in ending:
                try:
                    record = future.result()
                except KilledWorker:
                    record = failure("Several workers died in this fit.", retry=True)
                except InputError:
                    raise
                except Exception as error:
                    raise FitError(f"The cluster failed: {error!r}. {_AGAIN}") from error
                yield running.pop(future), record
                future.release()
                submit(1)
        finally:
            for future in [*running, shared]:
                future.release()
