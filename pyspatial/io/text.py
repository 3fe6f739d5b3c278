"""Text from bytes, in whichever encoding a file was saved."""

import codecs
import re

from pyspatial.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_OTHER_SCRIPTS = ["cp1256", "cp1251", "cp1253", "cp1255", "cp932", "gb18030", "cp949", "cp1252"]


def decode_text(raw: bytes, path: object, encoding: str | None = None) -> str:
    """A legacy code page is not recorded in a file, so it is guessed, with a warning."""
    try:
        text = raw.decode(encoding or _marked(raw) or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding or _marked(raw):
            raise InputError(f"Cannot decode {path}: {error}. Give its encoding=.") from None
        guess = _legacy(raw)
        text = raw.decode(guess, errors="replace")
        if "\0" not in text:
            warn(f"{path} is not UTF-8, and was read as {guess}. If not, give its encoding=.")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as CSV or xlsx.")
    return text.lstrip("\ufeff").rstrip("\x1a")


def _marked(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[0:4000:2].count(0), raw[1:4000:2].count(0)
    if max(even, odd) > min(len(raw), 4000) / 10 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _legacy(raw: bytes) -> str:
    """Western text has an accent here and there; other scripts fill whole words."""
    runs = re.findall(rb"[\x80-\xff]+", raw[:200_000])
    if sum(map(len, runs)) < 2 * len(runs):
        return "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(b" ".join(dict.fromkeys(runs)), cp_isolation=_OTHER_SCRIPTS).best()
    return best.encoding if best else "cp1252"
