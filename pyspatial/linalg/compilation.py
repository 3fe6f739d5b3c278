"""Says when kernels are being compiled, and finds their cache a place in a read-only system."""

import atexit
import os
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

import numba
from numba.core import event

# Reordered sums vectorise. The flags that assume finite values are left out.
kernel = numba.njit(cache=True, nogil=True, error_model="numpy", fastmath={"reassoc", "contract"})


class _Notice(event.Listener):
    """numba sends this event only when its cache has no copy of a kernel."""

    shown = False

    def on_start(self, compiling: Any) -> None:
        if not self.shown and compiling.data["dispatcher"].__module__.startswith("pyspatial."):
            self.shown = True
            print("pyspatial: compiling numerical kernels, once.", file=sys.stderr, flush=True)

    def on_end(self, compiling: Any) -> None:
        pass


def prepare() -> None:
    event.register("numba:compile", _Notice())
    config: Any = numba.config
    places = Path(__file__).parent, os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~")
    if not config.CACHE_DIR and not any(os.access(place, os.W_OK) for place in places):
        config.CACHE_DIR = tempfile.mkdtemp()
        atexit.register(shutil.rmtree, config.CACHE_DIR, ignore_errors=True)
