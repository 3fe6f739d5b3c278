"""What the package has to work with: its cores, and its bundled programs and data sets."""

import os
from pathlib import Path


def available_cores() -> int:
    """The cores this process may use. PYSPATIAL_THREADS lowers the number."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("PYSPATIAL_THREADS", "")
    return max(1, int(limit)) if limit.isdigit() else cores or 1


def resource_folder(name: str) -> Path:
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name
