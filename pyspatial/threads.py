"""Keeps BLAS on one thread while a model computes, and then gives the user's setting back.

numpy and scipy each bring a pool of BLAS threads. Loops that alternate between the two on matrices
of a few hundred rows run up to ten times slower than on one thread, as the pools compete for cores.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_lock, _limit, _holders = threading.Lock(), ExitStack(), 0


@cache
def _pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (a controller sees only the libraries that are loaded)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Also a decorator. The limit is process-wide, so it ends when its last holder leaves."""
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(_pools().limit(limits=1))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
