"""Settings of the whole process, changed so that fits in several threads leave them as they were.

`warnings.catch_warnings`, `contextlib.redirect_stdout` and their like put back what they found.
When two threads overlap, the second finds the first one's change, and puts that back for good.
"""

import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import cache
from typing import Any, Literal, TextIO

from threadpoolctl import ThreadpoolController


class SharedSetting:
    """Makes a change when its first holder enters, and undoes it when its last holder leaves."""

    def __init__(self, change: Callable[[], AbstractContextManager[Any]]) -> None:
        self._change = change
        self._lock, self._undo, self._holders = threading.Lock(), ExitStack(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._holders:
                self._undo.enter_context(self._change())
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if not self._holders:
                self._undo.close()


@contextmanager
def holding(variable: ContextVar[Any], value: object) -> Iterator[None]:
    """Set a variable for this thread alone."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


# BLAS


@cache
def _blas(per_thread: bool) -> ThreadpoolController:
    """The libraries whose limit belongs to the calling thread, or else to the process."""
    import scipy.linalg  # noqa: F401  (a controller sees only the libraries that are loaded)

    blas = ThreadpoolController().select(user_api="blas")
    paths = [x["filepath"] for x in blas.info() if _is_limited_per_thread(x) == per_thread]
    return blas.select(filepath=paths)


def _is_limited_per_thread(library: dict[str, Any]) -> bool:
    kind = library["internal_api"]
    return kind == "mkl" or (kind == "openblas" and library["threading_layer"] == "openmp")


def _release_control() -> None:
    """threadpoolctl obeys only the thread that set a limit, until that thread leaves a `with`."""
    with _blas(per_thread=False).select(filepath=[]).limit():
        pass


@contextmanager
def _limit_process() -> Iterator[None]:
    limit = _blas(per_thread=False).limit(limits=1)
    _release_control()
    try:
        yield
    finally:
        limit.restore_original_limits()
        _release_control()


_process_limit = SharedSetting(_limit_process)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keeps BLAS on one thread. Also a decorator.

    numpy and scipy each bring a pool of threads. Loops that alternate between the two on matrices
    of a few hundred rows run up to ten times slower than on one thread, as the pools compete.
    """
    own = _blas(per_thread=True)
    with _process_limit, own.limit(limits=1) if own.lib_controllers else nullcontext():
        yield


# Warnings

_Action = Literal["ignore", "error"]
_ACTIONS: tuple[_Action, ...] = ("ignore", "error")
_rules: ContextVar[tuple[tuple[_Action, tuple[type, ...]], ...]] = ContextVar("rules", default=())


class _ByRule(type):
    """A category that matches the warnings for which this thread's latest rule has its action."""

    action: _Action

    def __subclasscheck__(cls, category: type) -> bool:
        actions = (action for action, kinds in _rules.get() if issubclass(category, kinds))
        return next(actions, None) == cls.action


_CATEGORIES: dict[_Action, Any] = {
    action: _ByRule("ByPyspatialRule", (Warning,), {"action": action}) for action in _ACTIONS
}
_FILTERS = [(action, None, category, None, 0) for action, category in _CATEGORIES.items()]
_FILTERS_ARE_LOCAL = getattr(sys.flags, "context_aware_warnings", False)  # optional in Python 3.14
_editing_filters = threading.Lock()


@contextmanager
def _remove_filters_afterwards() -> Iterator[None]:
    original: Any = warnings.filters
    try:
        yield
    finally:
        current: Any = warnings.filters  # a copy, while another thread is in `catch_warnings`
        for entry in _FILTERS:
            for filters in (original, current):
                with suppress(ValueError):
                    filters.remove(entry)


_filters_in_use = SharedSetting(_remove_filters_afterwards)


def _put_filters_first() -> None:
    with _editing_filters:
        if _FILTERS_ARE_LOCAL or warnings.filters[: len(_FILTERS)] != _FILTERS:
            for action in reversed(_ACTIONS):
                warnings.simplefilter(action, _CATEGORIES[action])
        # This adds nothing, but makes Python forget which warnings it has shown once already.
        warnings.simplefilter("error", _CATEGORIES["error"], append=True)


@contextmanager
def _treating(action: _Action, categories: tuple[type[Warning], ...]) -> Iterator[None]:
    filters = warnings.catch_warnings() if _FILTERS_ARE_LOCAL else _filters_in_use
    with filters, holding(_rules, ((action, categories), *_rules.get())):
        _put_filters_first()
        yield


def warnings_ignored(*categories: type[Warning]) -> AbstractContextManager[None]:
    """Ignore these warnings, or all, in this thread alone."""
    return _treating("ignore", categories or (Warning,))


def warnings_raised(*categories: type[Warning]) -> AbstractContextManager[None]:
    """Raise these warnings as errors, in this thread alone."""
    return _treating("error", categories)


def has_rule(category: type[Warning]) -> bool:
    """Whether this thread ignores or raises such warnings."""
    return any(issubclass(category, kinds) for _, kinds in _rules.get())


# Standard output

_destination: ContextVar[TextIO | None] = ContextVar("destination", default=None)


class _Switch:
    """Stands for standard output, and is that stream to any thread that chose no other."""

    def __init__(self, usual: TextIO | None) -> None:
        self._usual = usual

    def __getattr__(self, name: str) -> Any:
        stream = _destination.get() or self._usual
        if stream is None and name in ("write", "flush"):  # a program with no console
            return lambda *_: None
        return getattr(stream, name)


@contextmanager
def _switch_stdout() -> Iterator[None]:
    usual = sys.stdout
    switch: Any = _Switch(usual)
    sys.stdout = switch
    try:
        yield
    finally:
        if sys.stdout is switch:
            sys.stdout = usual


_switched_stdout = SharedSetting(_switch_stdout)


@contextmanager
def printing_to(stream: TextIO) -> Iterator[None]:
    """Send what this thread prints to `stream`."""
    with _switched_stdout, holding(_destination, stream):
        yield


# What compiled code prints

_NATIVE_ERRORS = threading.Lock()


@contextmanager
def without_native_message(start: bytes) -> Iterator[None]:
    """Drop the lines on the process's error stream that begin so. Any others follow at the end."""
    with _NATIVE_ERRORS, tempfile.TemporaryFile() as held:
        try:
            original = os.dup(2)
        except OSError:  # a windowed program has no such stream
            yield
            return
        os.dup2(held.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(original, 2)
            os.close(original)
            held.seek(0)
            os.write(2, b"".join(line for line in held if not line.startswith(start)))
