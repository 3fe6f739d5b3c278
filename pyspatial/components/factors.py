"""Checks that a column which becomes a factor was meant to, and has few enough levels."""

import ast
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.parser.types import Factor

from pyspatial.arrays import Array
from pyspatial.components.columns import holds_times, name_rows
from pyspatial.components.expressions import calls_in, column_named, evaluate, parse
from pyspatial.components.numerals import SPREADSHEET_ERROR, is_numeral
from pyspatial.errors import InputError, listing, warn
from pyspatial.geometry.labels import warn_of_lookalikes

# Fixed effects are dense: time grows as rows times columns squared, and HMC is slow long before.
_MOST_COLUMNS = 2000
_MOST_ENTRIES = 250_000_000  # 2 GB
_MANY_LEVELS = 500
_FEW_LEVELS = 10  # from here on, numbers are not the names of doses or classes
_MOSTLY = 0.8
_SAMPLED_LEVELS = 2000
_BASES = ("bs", "cr", "cc", "poly")
_QUANTITIES = {
    r"[<>≤≥~]? ?[+-]?\d[\d.,]* ?([^\d.,-]{0,6}|\D{1,5}[^\W\d][23]|m[23])": (
        "numbers with units or flags",
        "Remove those",
    ),
    r"\d{4}-\d\d-\d\d.*": ("dates as text", "Write number({})"),
}


def check_factors(terms: Iterable[Any], inputs: pd.DataFrame) -> None:
    """Before the design matrix is made from these columns."""
    factors = [factor for term in terms for factor in term.factors]
    bare = {factor.expr for factor in factors}
    names = dict.fromkeys(factor_column(factor, inputs) for factor in factors)
    texts = [name for name in names if name and inputs[name].dtype == object]
    for name in bare.intersection(texts):
        _refuse_disguised_numbers(inputs[name], name if name.isidentifier() else f"`{name}`")
    for term in terms:
        sizes = {factor: _size(factor, inputs) for factor in term.factors}
        largest = max(sizes, key=sizes.__getitem__)
        is_basis = largest.expr.split("(")[0] in _BASES
        factor = None if is_basis else factor_column(largest, inputs) or largest.expr
        _check_size(str(term), math.prod(sizes.values()), len(inputs), factor)
    for name in texts:
        warn_of_lookalikes(inputs[name].unique(), name)


def factor_column(factor: Factor, inputs: pd.DataFrame) -> str | None:
    """The column whose values are this factor's levels, if there is one."""
    if factor.expr in inputs.columns:
        return None if inputs[factor.expr].dtype.kind in "if" else factor.expr
    for call, quoted in calls_in(factor)[:1]:
        if factor.expr.startswith("C(") and call.args and len(call.args + call.keywords) < 3:
            has_own_levels = any(keyword.arg == "levels" for keyword in call.keywords)
            return None if has_own_levels else column_named(call.args[0], quoted)
    return None


def _size(factor: Factor, inputs: pd.DataFrame) -> int:
    """About how many columns a factor gives, found without making them."""
    if name := factor_column(factor, inputs):
        return inputs[name].nunique()
    for call, quoted in calls_in(factor)[:1]:
        function = ast.unparse(call.func)
        if function in _BASES:
            stated = [
                *call.args[1:2],
                *(x.value for x in call.keywords if x.arg in ("df", "degree")),
            ]
            counts = [x.value for x in stated if isinstance(x, ast.Constant)]
            return max((count for count in counts if isinstance(count, int)), default=1)
        if function == "C" and call.args:
            # `columns_used` has vetted this expression, and formulaic evaluates it as any other.
            renamed = inputs.assign(**{alias: inputs[name] for alias, name in quoted.items()})
            spec = ModelSpec(formula=parse(f"0 + _count({ast.unparse(call.args[0])})"))
            return int(evaluate(spec, renamed, _count=_count_levels).iloc[0, 0])
    return 1


def _count_levels(values: Any) -> Array:
    return np.full(len(values), pd.Series(values).nunique())


def _refuse_disguised_numbers(values: pd.Series, spelling: str) -> None:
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
        warn(f"{message} It is taken as a factor.")


def _warn_of_quantities(levels: pd.Index, name: object, spelling: str) -> None:
    if len(levels) < _FEW_LEVELS:
        return
    for pattern, (kind, remedy) in _QUANTITIES.items():
        if np.mean([bool(re.fullmatch(pattern, level)) for level in levels]) > _MOSTLY:
            warn(
                f"Column {name!r} has {kind}, such as {listing(levels, 3)}, and is taken as a "
                f"factor. {remedy.format(spelling)} for a covariate, or write C({spelling})."
            )


def _check_size(term: str, size: int, rows: int, factor: str | None) -> None:
    """`size` counts the term's levels or basis functions. `factor` is its largest factor."""
    what = f"The formula term {term!r} has {size:,} {'levels' if factor else 'columns'}"
    remedy = f"Make it a random effect, with terms=[IID({factor!r})]." if factor else "Use fewer."
    limit = min(_MOST_COLUMNS, max(_MOST_ENTRIES // rows, _FEW_LEVELS))
    if size > limit:
        raise InputError(f"{what}, and with {rows:,} rows the limit is {limit:,}. {remedy}")
    if factor and size >= _FEW_LEVELS and size > _MOSTLY * rows:
        message = f"{what} for {rows:,} rows, like an id, so each rests on about one row."
    elif size > _MANY_LEVELS:
        message = f"{what}, each with a coefficient, so fits will be slow."
    else:
        return
    warn(f"{message} {remedy}")
