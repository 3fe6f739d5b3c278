"""What readers and writers of files share."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from pyspatial.errors import InputError, listing, require_choice

PathLike = str | os.PathLike[str]
EXTRAS = {"openpyxl": "excel", "geopandas": "geo", "pyarrow": "parquet", "rdata": "r"}


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` if the block succeeds."""
    target = Path(path).expanduser().resolve()
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        os.replace(draft, target)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        if draft.exists():
            draft.unlink()


def read_bytes(path: PathLike) -> bytes:
    try:
        return Path(path).expanduser().read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from error


def optional_module(name: str, path: PathLike) -> Any:
    """The library that this file needs, or an error that says how to get it."""
    try:
        return import_module(name)
    except ImportError:
        library = name.split(".")[0]
        raise InputError(
            f"{path} needs {library}, of the extra {EXTRAS[library]!r}: pip install {library}."
        ) from None


def choose_part(names: Sequence[str], sheet: str | None, path: PathLike, parts: str) -> str:
    """The sheet, layer or object to read, which must be named if there are several."""
    if sheet is not None:
        require_choice(f"sheet of {path}", sheet, names)
        return sheet
    if len(names) > 1:
        raise InputError(f"{path} has the {parts} {listing(names)}. Choose one with sheet=.")
    if not names:
        raise InputError(f"{path} holds no table.")
    return names[0]
