"""How a task travels to another machine, which shares no folder with this one, and runs there."""

import hashlib
import pickle
import site
import sys
import sysconfig
import threading
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from pyspatial.errors import FitError, InputError, held_warnings
from pyspatial.resources import core_limit, resource_folder
from pyspatial.threads import holding, one_blas_thread, warnings_ignored
from pyspatial.version import __version__

_KEPT_RUNS = 2  # so that two drivers can share a worker without unpacking at every task

_one_at_a_time = threading.RLock()
_registering = threading.Lock()
_work_by_run: dict[str, Callable] = {}


class Outcome(NamedTuple):
    """Of one task: its value or its error, and the text and category of each warning."""

    value: Any
    error: Exception | None
    warnings: list[tuple[str, type[Warning]]]

    def result(self) -> Any:
        if self.error is not None:
            raise self.error
        return self.value


@cache
def release() -> str:
    """The version, and a digest of the source, in which clones of one version can differ."""
    digest = hashlib.sha256()
    programs = resource_folder("stan_models").rglob("*.stan")
    for paths in (Path(__file__).parent.rglob("*.py"), programs):
        for text in sorted(x.read_text(encoding="utf-8") for x in paths if x.is_file()):
            digest.update(text.encode())
    return f"{__version__} (source {digest.hexdigest()[:8]})"


@contextmanager
def alone_on_one_thread() -> Iterator[None]:
    """A worker with several threads takes turns: a fit is timed by the whole process."""
    with _one_at_a_time, one_blas_thread(), holding(core_limit, 1):
        yield


def _loose_modules() -> list[Any]:
    """The modules that are single files and not installed, such as those beside a script."""
    installed = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())
    found = []
    for name, module in list(sys.modules.items()):
        own = getattr(module, "__dict__", {})
        path = str(own.get("__file__"))
        is_single = own.get("__package__") == "" and own.get("__name__") == name
        if is_single and path.endswith(".py") and not path.startswith(installed):
            found.append(module)
    return found


def packed(value: Any) -> bytes:
    """With the code of any function that no worker could import."""
    import cloudpickle

    with _registering:
        already = cloudpickle.list_registry_pickle_by_value()
        modules = [x for x in _loose_modules() if x.__name__ not in already]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        try:
            # A module may hold what cannot be sent, and yet be on the workers' path.
            with suppress(pickle.PicklingError, TypeError):
                return cloudpickle.dumps(value)
        finally:
            for module in modules:
                cloudpickle.unregister_pickle_by_value(module)
        return cloudpickle.dumps(value)


def unpacked(message: bytes) -> Any:
    """A model is built again from its arguments, whose warnings were given the first time."""
    with warnings_ignored():
        return pickle.loads(message)


def entry_point() -> Callable[..., tuple[str, bytes]]:
    """What a worker calls. It returns a reason to refuse the task, or else the packed `Outcome`.

    A nested function is sent as code, and it takes and returns only text and bytes. So the
    scheduler needs no pyspatial, and a worker with none or with another can still say so.
    """

    def entry(wanted: str, run: str, work: bytes, item: bytes) -> tuple[str, bytes]:
        import socket

        who = f"A worker on {socket.gethostname()}"
        try:
            import pyspatial.remote as there
        except ImportError as error:
            return f"{who} has no pyspatial, or another version than {wanted}: {error}.", b""
        if there.release() != wanted:
            return f"{who} has pyspatial {there.release()}, and the driver has {wanted}.", b""
        try:
            return "", there.perform(run, work, item)
        except Exception as error:
            return f"{who} cannot read its task: {error!r}.", b""

    return entry


def perform(run: str, work: bytes, item: bytes) -> bytes:
    """The unpacked work is kept between the tasks of a run, with whatever it has cached."""
    with alone_on_one_thread():
        if run not in _work_by_run:
            if len(_work_by_run) >= _KEPT_RUNS:
                del _work_by_run[next(iter(_work_by_run))]
            _work_by_run[run] = unpacked(work)
        argument, value, failure = unpacked(item), None, None
        issued: list[tuple[str, type[Warning]]] = []
        with holding(held_warnings, issued):
            try:
                value = _work_by_run[run](argument)
            except Exception as error:
                if not isinstance(error, InputError | FitError):
                    error.add_note(f"On a worker:\n{traceback.format_exc()}")
                failure = error
        return packed(Outcome(value, failure, issued))
