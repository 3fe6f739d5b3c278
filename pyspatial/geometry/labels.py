"""Matching of labels that users write in more than one way: 7, 7.0, "7" and "007", or a date."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable
from contextlib import suppress

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.errors import InputError, listing, warn

_WHOLE_NUMBER = re.compile(r"([+-]?\d+)(\.0*)?")
_DECIMAL = re.compile(r"[+-]?\d*\.\d+")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d.*)?")
_TRUTH = {"true": "1", "false": "0"}
# Arabic and Persian keyboards give different codes for the same two letters.
_SAME_LETTERS = {0x64A: 0x6CC, 0x643: 0x6A9} | dict.fromkeys((0x200B, 0x200E, 0x200F, 0xFEFF))


def _spelling(label: object) -> str:
    return str(label).strip()


def _meaning(label: object) -> str:
    """The same for every type and Unicode form of one label."""
    text = _spelling(label)
    if whole := _WHOLE_NUMBER.fullmatch(text):
        return str(int(whole[1]))
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            moment = datetime.datetime.fromisoformat(text)
            return (moment.astimezone(datetime.UTC) if moment.tzinfo else moment).isoformat()
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SAME_LETTERS)
    return _TRUTH.get(text.lower()) or " ".join(text.split())


def _likeness(label: object) -> str:
    """The same for labels that differ only by a slip: in case, or in a final stop."""
    return _meaning(label).casefold().removesuffix(".")


def label_keys(labels: Iterable[object]) -> list[str]:
    """Text that is equal for labels with one meaning."""
    return [_meaning(label) for label in labels]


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

    ordered = pd.Index(sorted(labels, key=natural))
    warn_of_lookalikes(ordered, getattr(values, "name", None))
    return ordered


def warn_of_lookalikes(labels: Iterable[object], column: object = None) -> None:
    """Name distinct labels that are probably one, such as "rural" and "RURAL"."""
    index = pd.Index(list(labels), dtype=object)
    alike = [at for at in _positions_by(_likeness, index).values() if len(at) > 1]
    if alike:
        shown = "; ".join(" and ".join(map(_way_to_show(index[at]), index[at])) for at in alike[:4])
        warn(
            f"The labels {shown}{'' if column is None else f' in {column!r}'} look alike, but are "
            "kept apart. If they mean the same, spell them the same way."
        )


def _way_to_show(labels: pd.Index) -> Callable[[object], str]:
    """Labels that would print the same are shown by their codes."""
    forms = {unicodedata.normalize("NFC", str(label)) for label in labels}
    return ascii if len(forms) < len(labels) else repr


def _positions_by(key: Callable[[object], object], labels: pd.Index) -> dict[object, list[int]]:
    positions: dict[object, list[int]] = {}
    for position, label in enumerate(labels):
        positions.setdefault(key(label), []).append(position)
    return positions


def _fraction(label: object) -> float | None:
    return float(_spelling(label)) if _DECIMAL.fullmatch(_spelling(label)) else None


def match_labels(values: Iterable[object], labels: pd.Index) -> Array:
    """The position in `labels` of each value, or -1 where it has none.

    The same spelling matches first. Then the same number, date or Unicode text does, and last,
    with a warning, a label that differs in case or a final stop. Several candidates are an error.
    """
    codes, distinct = pd.factorize(pd.Series(list(values), dtype=object))
    spelled = {_spelling(label): position for position, label in enumerate(labels)}
    found = np.array([spelled.get(_spelling(value), -1) for value in distinct], dtype=np.intp)

    def match_by(key: Callable[[object], object], wanted: Iterable[int]) -> list[int]:
        """Fill in `found` at these places, and return those that now have a match."""
        known = _positions_by(key, labels) if (wanted := list(wanted)) else {}
        matched = [i for i in wanted if key(distinct[i]) in known]
        for i in matched:
            candidates = known[key(distinct[i])]
            if len(candidates) == 1:
                found[i] = candidates[0]
                continue
            doubt = (
                f"The id {distinct[i]!r} could be any of {listing(labels[candidates])}. "
                "Spell the ids the same way everywhere, and read them as text."
            )
            if found[i] < 0:
                raise InputError(doubt)
            warn(f"{doubt} It is taken as {labels[found[i]]!r}.")
        return matched

    # As text, 1.1 and 1.10 are two ids. A float has lost that difference.
    as_numbers = labels.dtype.kind == "f"
    fractions = [
        i
        for i, value in enumerate(distinct)
        if isinstance(value, str) == as_numbers and (_fraction(value) or 0) % 1
    ]
    match_by(_fraction, fractions)
    match_by(_meaning, np.flatnonzero(found < 0))
    if slips := match_by(_likeness, np.flatnonzero(found < 0)):
        warn(
            f"The labels {listing(distinct[slips], 4)} are taken to mean "
            f"{listing(labels[found[slips]], 4)}. If they do not, rename them."
        )
    return np.append(found, -1)[codes]
