"""Checks that a column which becomes a factor was meant to, and has few enough levels."""

import re
import warnings

import numpy as np
import pandas as pd

from pyspatial.components.columns import holds_times, name_rows
from pyspatial.components.numerals import SPREADSHEET_ERROR, is_numeral
from pyspatial.errors import InputError, InputWarning, listing

# Fixed effects are dense: time grows as rows times columns squared, and HMC is slow long before.
MOST_COLUMNS = 2000
MOST_ENTRIES = 250_000_000  # 2 GB
_MANY_LEVELS = 500
_FEW_LEVELS = 10  # from here on, numbers are not the names of doses or classes
_MOSTLY = 0.8
_SAMPLED_LEVELS = 2000
_QUANTITIES = {
    r"[<>≤≥~]? ?[+-]?\d[\d.,]* ?([^\d.,-]{0,6}|\D{1,5}[^\W\d][23]|m[23])": (
        "numbers with units or flags",
        "Remove those",
    ),
    r"\d{4}-\d\d-\d\d.*": ("dates as text", "Write number({})"),
}


def refuse_disguised_numbers(values: pd.Series, spelling: str) -> None:
    """For text that a formula names bare, as `spelling`. One slip would make numbers a factor."""
    name = values.name
    if holds_times(values):
        raise InputError(
            f"Column {name!r} holds dates or times. Write number({spelling}) for a slope per day "
            f"or C({spelling}) for a factor, or give terms=[RW2({name!r})] for a curve."
        )
    counts = values.astype(str).value_counts(sort=False)[:_SAMPLED_LEVELS]
    numeric = counts.index.map(is_numeral).to_numpy(bool)
    stray = counts.index[~numeric]
    is_mostly_numeric = numeric.mean() > 0.5 or counts[numeric].sum() > _MOSTLY * counts.sum()
    if not is_mostly_numeric:
        _warn_of_quantities(counts.index, name, spelling)
        return
    if len(stray):
        rows = name_rows(values, values.astype(str).isin(stray))
        found, remedy = f"{listing(stray, 3)} in {rows}", "Correct that"
    else:
        found, remedy = f"such as {listing(counts.index, 3)}", f"Write number({spelling})"
    message = (
        f"Column {name!r} looks numeric but is stored as text ({found}). {remedy} for a "
        f"covariate, or write C({spelling}) for a factor."
    )
    is_sure = numeric.sum() >= _FEW_LEVELS and numeric.mean() > _MOSTLY
    if is_sure or any(map(SPREADSHEET_ERROR.fullmatch, stray)):
        raise InputError(message)
    if not all(text.isdigit() for text in counts.index):  # a few codes, made text on purpose
        warnings.warn(f"{message} It is taken as a factor.", InputWarning, stacklevel=2)


def _warn_of_quantities(levels: pd.Index, name: object, spelling: str) -> None:
    if len(levels) < _FEW_LEVELS:
        return
    for pattern, (kind, remedy) in _QUANTITIES.items():
        if np.mean([bool(re.fullmatch(pattern, level)) for level in levels]) > _MOSTLY:
            warnings.warn(
                f"Column {name!r} has {kind}, such as {listing(levels, 3)}, and is taken as a "
                f"factor. {remedy.format(spelling)} for a covariate, or write C({spelling}).",
                InputWarning,
                stacklevel=2,
            )


def check_size(term: str, size: int, rows: int, factor: str | None) -> None:
    """`size` counts the term's levels or basis functions. `factor` is its largest factor."""
    what = f"The formula term {term!r} has {size:,} {'levels' if factor else 'columns'}"
    remedy = f"Make it a random effect, with terms=[IID({factor!r})]." if factor else "Use fewer."
    limit = min(MOST_COLUMNS, max(MOST_ENTRIES // rows, _FEW_LEVELS))
    if size > limit:
        raise InputError(f"{what}, and with {rows:,} rows the limit is {limit:,}. {remedy}")
    if factor and size >= _FEW_LEVELS and size > _MOSTLY * rows:
        message = f"{what} for {rows:,} rows, like an id, so each rests on about one row."
    elif size > _MANY_LEVELS:
        message = f"{what}, each with a coefficient, so fits will be slow."
    else:
        return
    warnings.warn(f"{message} {remedy}", InputWarning, stacklevel=2)
