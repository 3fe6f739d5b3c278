"""Fits on local processes.

Workers are fresh interpreters. Unlike those of `multiprocessing` they do not import the user's
script, which therefore needs no `__main__` guard, and the death of one disturbs no other.
"""

import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Generator, Sequence
from contextlib import suppress
from typing import Any

from pyspatial.errors import FitError
from pyspatial.study.job import Key, Record, failure

ATTEMPTS = 3
_START = "from pyspatial.study.worker import serve; serve()"
_THREADS = ("PYSPATIAL_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_DEAD = (EOFError, OSError, pickle.UnpicklingError)


class _Worker:
    """One process at a time, replaced when it dies."""

    def __init__(self, job: bytes) -> None:
        self._job = job
        self._process: Any = None
        self._guard, self._stopped = threading.Lock(), False

    def _ask(self, message: Any) -> Any:
        pickle.dump(message, self._process.stdin)
        self._process.stdin.flush()
        return pickle.load(self._process.stdout)

    def _start(self) -> None:
        path = os.pathsep.join(os.path.abspath(entry) for entry in sys.path)
        with self._guard:
            if self._stopped:
                raise FitError("The study was stopped.")
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=os.environ | dict.fromkeys(_THREADS, "1") | {"PYTHONPATH": path},
            )
        self._ask(self._job)

    def run(self, key: Key) -> Record:
        started = False
        for _ in range(ATTEMPTS):
            try:
                if self._process is None:
                    self._start()
                started = True
                return self._ask(key)
            except _DEAD:
                code = self.close()
        if not started:
            raise FitError(
                f"A worker process could not start (exit code {code}). Its error is on standard "
                "error. workers=1 runs the study in this process."
            )
        return failure(f"The worker died {ATTEMPTS} times in this fit (exit code {code}).", True)

    def stop(self) -> None:
        """From any thread."""
        with self._guard:
            self._stopped = True
            if self._process is not None:
                self._process.kill()

    def close(self) -> int | None:
        with self._guard:
            process, self._process = self._process, None
        if process is None:
            return None
        process.kill()
        with suppress(OSError), process:
            pass
        return process.wait()


def on_processes(job: bytes, keys: Sequence[Key], count: int) -> Generator[tuple[Key, Record]]:
    """Each record as it ends."""
    waiting: queue.SimpleQueue[Key] = queue.SimpleQueue()
    ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for key in keys:
        waiting.put(key)

    def feed(worker: _Worker) -> None:
        try:
            while True:
                key = waiting.get_nowait()
                ended.put((key, worker.run(key)))
        except queue.Empty:
            pass
        except Exception as error:
            ended.put(error)
        finally:
            worker.close()

    workers = [_Worker(job) for _ in range(count)]
    threads = [threading.Thread(target=feed, args=[worker], daemon=True) for worker in workers]
    for thread in threads:
        thread.start()
    try:
        for _ in keys:
            outcome = None
            while outcome is None:
                with suppress(queue.Empty):
                    outcome = ended.get(timeout=1)  # on Windows an endless wait ignores Ctrl-C
            if isinstance(outcome, Exception):
                raise outcome
            yield outcome
    finally:
        for worker in workers:
            worker.stop()
        for thread in threads:
            thread.join()
