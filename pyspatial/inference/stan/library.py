"""The versioned library of Stan programs."""

import hashlib
import re
import tomllib
from dataclasses import dataclass
from functools import cache

from pyspatial.resources import resource_folder

FOLDER = resource_folder("stan_models")
MANIFEST = FOLDER / "manifest.toml"
_INCLUDE = re.compile(r"^[ \t]*#include[ \t]+(\S+)[ \t]*$", re.MULTILINE)


@dataclass(frozen=True)
class Program:
    """A program with its includes written in, so that `source` alone determines it."""

    name: str
    version: int
    source: str

    @property
    def sha256(self) -> str:
        return hashlib.sha256(self.source.encode()).hexdigest()


def expanded_source(path: str) -> str:
    """The text of a file in the library, with its includes written in."""
    text = (FOLDER / path).read_text(encoding="utf-8")
    return _INCLUDE.sub(lambda match: expanded_source(match[1]), text)


def program_names() -> list[str]:
    return sorted(path.stem for path in FOLDER.glob("*.stan"))


def read_manifest() -> dict[str, dict]:
    return tomllib.loads(MANIFEST.read_text(encoding="utf-8"))


@cache
def load_program(name: str) -> Program:
    """Version 0 marks a program that the manifest does not list."""
    version = read_manifest().get(name, {}).get("version", 0)
    return Program(name, version, expanded_source(f"{name}.stan"))
