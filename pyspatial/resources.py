"""What the package has to work with: its cores, and its bundled programs and data sets."""

import os
from contextvars import ContextVar
from pathlib import Path

core_limit: ContextVar[int | None] = ContextVar("core_limit", default=None)  # of one thread


def available_cores() -> int:
    """The cores this process may use. PYSPATIAL_THREADS lowers the number."""
    if own := core_limit.get():
        return own
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("PYSPATIAL_THREADS", "")
    return max(1, int(limit)) if limit.isdigit() else cores or 1


def resource_folder(name: str) -> Path:
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name
