"""Tasks of one fit, spread over threads."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from pyspatial.resources import available_cores
from pyspatial.threads import one_blas_thread

_COSTLY = 1e-3  # seconds for a task, above which threads pay


@contextmanager
def workers(seconds: float) -> Iterator[Callable[[Callable, Iterable], list]]:
    """A `map` over tasks of about so many seconds each, on threads where that pays."""

    def quietly(function: Callable, item: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(item)

    with one_blas_thread():
        if seconds < _COSTLY or available_cores() == 1:
            yield lambda function, items: [quietly(function, item) for item in items]
            return
        pool = ThreadPoolExecutor(min(available_cores(), 8))
        try:
            yield lambda function, items: list(pool.map(lambda x: quietly(function, x), items))
        finally:
            pool.shutdown(cancel_futures=True)
