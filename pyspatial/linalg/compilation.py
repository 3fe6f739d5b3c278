"""Compiles kernels with numba, into a cache that never outlives their source.

numba's own cache watches only the file that defines a kernel, though the kernels and constants
that it takes from other files are compiled into it.
"""

import hashlib
import re
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba
import numpy as np
import scipy
from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache
from numba.core.runtime import rtsys

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^(?:from|import) (pyspatial[\w.]*)(?: import (\([^)]*|.*))?", re.MULTILINE)
_DIGEST_LENGTH = 12
_COMPILING = "pyspatial: compiling numerical kernels, once."
_NOT_KEPT = (
    "pyspatial: compiled kernels cannot be kept, so each session compiles them again. "
    "Set NUMBA_CACHE_DIR to a writable folder."
)


@cache
def _source(module: str) -> str:
    """The text of one of the package's modules; empty for any other name."""
    path = _ROOT.joinpath(*module.split("."))
    for file in (path.with_suffix(".py"), path / "__init__.py"):
        if file.is_file():
            return file.read_text(encoding="utf-8")
    return ""


@cache
def _imports(module: str) -> set[str]:
    """What a module imports from the package. In `from a import b`, b may be a module too."""
    found = set()
    for parent, names in _IMPORT.findall(_source(module)):
        found |= {parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))}
    return {name for name in found if _source(name)}


@cache
def _digest(module: str) -> str:
    """Of all that can reach a module's kernels: its text, its imports and theirs, and libraries."""
    reached, waiting = set(), {module}
    while waiting:
        reached |= waiting
        waiting = {name for each in waiting for name in _imports(each)} - reached
    texts = [np.__version__, scipy.__version__, *map(_source, sorted(reached))]
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:_DIGEST_LENGTH]


@cache
def _say_once(message: str) -> None:
    if sys.stderr is not None:
        print(message, file=sys.stderr, flush=True)


class _NamedByDigest(CompileResultCacheImpl):
    """With the digest in their names, no mix of old and new files can pass for a current copy."""

    def __init__(self, function: Callable) -> None:
        self._digest = _digest(function.__module__)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        self.stem = f"{fullname}-{sys.implementation.cache_tag}{abiflags}-"
        return self.stem + self._digest


class _Cache(FunctionCache):
    """A cache that is damaged, full or unwritable costs only time."""

    _impl_class: Any = _NamedByDigest

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            # numba's own would first import all that it takes to compile, for half a second.
            rtsys.initialize(target_context)
            found = self._load_overload(sig, target_context)
        except Exception:  # a damaged pickle can raise anything
            found = None
            with suppress(OSError):
                self.flush()
        if found is None:
            _say_once(_COMPILING)
        return found

    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:  # saving reads the index first, which may be damaged and read-only
            _say_once(_NOT_KEPT)
        with suppress(OSError):
            self._remove_older_copies()

    def _remove_older_copies(self) -> None:
        for path in Path(self.cache_path).glob(f"{self._impl.stem}*"):
            if not path.name.startswith(self._impl.filename_base):
                path.unlink()


class _NoCache(NullCache):
    def load_overload(self, sig: Any, target_context: Any) -> None:
        _say_once(_NOT_KEPT)


def compiled(**options: Any) -> Callable[[Callable], Any]:
    """A decorator: `numba.njit` with these options, cached wherever a folder can be written."""

    def decorate(function: Callable) -> Any:
        dispatcher: Any = numba.njit(**options)(function)
        try:  # as in `enable_caching`, which offers no choice of cache
            dispatcher._cache = _Cache(function)  # noqa: SLF001
        except (RuntimeError, OSError):  # numba found no folder to write in
            dispatcher._cache = _NoCache()  # noqa: SLF001
        return dispatcher

    return decorate


# Reordered sums vectorise. The flags that assume finite values are left out.
_ARITHMETIC: Any = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
kernel = compiled(nogil=True, **_ARITHMETIC)
# For a function that only kernels call. It is compiled, and kept, as a part of each of them.
inner_kernel: Any = numba.njit(inline="always", **_ARITHMETIC)
