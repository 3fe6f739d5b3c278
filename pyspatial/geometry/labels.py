"""Matching of ids that users write in more than one way: 7, 7.0, "7" and "007"."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0*)?")


def _spelling(label: object) -> str:
    return str(label).strip()


def _meaning(label: object) -> str:
    whole = _WHOLE_NUMBER.fullmatch(_spelling(label))
    return str(int(whole[1])) if whole else _spelling(label)


def distinct_labels(values: Iterable[object]) -> pd.Index:
    """The distinct ids in natural order ("2" before "10"), with 7 and "7" counted once."""
    first: dict[str, object] = {}
    for label in pd.unique(pd.Series(list(values), dtype=object)):
        whole = isinstance(label, float) and label.is_integer()
        label = int(label) if whole else label
        first.setdefault(_spelling(label), label)
    labels = list(first.values())
    if len({isinstance(label, str) for label in labels}) > 1:
        labels = list(first)
    if not all(isinstance(label, str) for label in labels):
        return pd.Index(labels).sort_values()

    def natural(label: object) -> tuple[list[int | str], str]:
        parts = re.split(r"(\d+)", str(label))
        return [int(part) if i % 2 else part for i, part in enumerate(parts)], str(label)

    return pd.Index(sorted(labels, key=natural))


def match_labels(values: Iterable[object], labels: pd.Index) -> Array:
    """The position in `labels` of each value, or -1 where it has none.

    The same spelling matches first. Failing that, the same whole number does, unless several
    labels spell that number.
    """
    spelled = {_spelling(label): i for i, label in enumerate(labels)}
    meant: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        meant.setdefault(_meaning(label), []).append(i)

    def position(value: object) -> int:
        if _spelling(value) in spelled:
            return spelled[_spelling(value)]
        candidates = meant.get(_meaning(value), [-1])
        if len(candidates) > 1:
            raise InputError(
                f"The id {value!r} could be any of {listing(labels[candidates])}. "
                "Spell the ids the same way everywhere."
            )
        return candidates[0]

    codes, distinct = pd.factorize(pd.Series(list(values), dtype=object))
    return np.array([*map(position, distinct), -1], dtype=np.intp)[codes]
