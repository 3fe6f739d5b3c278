"""Fits run in a process of their own, so that one that kills Python is counted as a crash."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool


class Worker:
    """The process starts at the first call, and again after it dies."""

    def __init__(self):
        self._pool = None

    def result_of(self, function, *arguments):
        if self._pool is None:
            self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self._pool.submit(function, *arguments).result()
        except BrokenProcessPool:
            self.close()
            return {"outcome": "crash", "detail": "The Python process died."}

    def close(self):
        if self._pool is not None:
            self._pool.shutdown()
            self._pool = None
