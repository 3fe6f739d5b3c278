"""Where the bundled Stan programs and data sets are, installed or in a checkout."""

from pathlib import Path


def resource_folder(name: str) -> Path:
    package = Path(__file__).resolve().parent
    return package / name if (package / name).is_dir() else package.parent / name
