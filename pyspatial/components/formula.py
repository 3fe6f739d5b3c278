"""The two sides of a formula: the response, and the design matrix of the fixed effects."""

import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from pyspatial.arrays import Array
from pyspatial.components.columns import (
    as_numbers,
    column,
    name_rows,
    numbers,
    plain_column,
    require_complete,
)
from pyspatial.components.expressions import (
    columns_as_levels,
    columns_used,
    evaluate,
    only_as_numbers,
    parse,
    refuse_vanishing_terms,
)
from pyspatial.components.factors import check_factors, factor_column
from pyspatial.components.r_habits import advice_for
from pyspatial.errors import InputError, listing
from pyspatial.geometry.labels import match_labels

_LOG_OF_COLUMN = re.compile(r"(?:np\.)?(log|log2|log10)\(`?([^`]+)`?\)")
_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}
_SCALING = re.compile(r"(scale|center)\((.*)\)")


class SavedFormula(str):
    """The formula of a saved fit, which must give the `coefficients` that it gave when fitted.

    Checks that were added since then do not apply to it.
    """

    coefficients: Collection[str] = ()


@dataclass(frozen=True)
class RightSide:
    """Parsed terms and, if they come from a saved fit, the names of its coefficients."""

    terms: SimpleFormula
    saved: Collection[str] | None

    def __iter__(self) -> Iterator[Any]:
        return iter(self.terms)


def split_formula(formula: str, *, response: bool = True) -> tuple[Any, RightSide]:
    """The parsed terms of the left side (None without a response) and of the right."""
    parsed = parse(formula)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    left_is_right = (isinstance(left, SimpleFormula) and len(left) == 1) if response else not left
    if not left_is_right or not isinstance(right, SimpleFormula):
        form = "response ~ covariates" if response else "~ covariates"
        advice = advice_for(formula) or "Put arithmetic inside I(), and random effects in terms=."
        raise InputError(f"The formula {formula!r} must have the form {form!r}. {advice}")
    if isinstance(formula, SavedFormula):
        return left, RightSide(right, formula.coefficients)
    refuse_vanishing_terms(formula)
    return left, RightSide(right, None)


def _for_arithmetic(series: pd.Series) -> pd.Series:
    """Powers and products of integers overflow without a word. Flags stay whole, for & and |."""
    plain = plain_column(series)
    return plain.astype(float) if plain.dtype.kind == "i" and plain.abs().max() > 1 else plain


class Outcome:
    """The left side of a formula: a column, or an expression in columns."""

    def __init__(self, terms: Any, data: pd.DataFrame) -> None:
        self.name: str = ":".join(factor.expr for factor in terms[0].factors)
        self._terms = terms
        self.columns = columns_used(terms, data.columns)
        if not self.columns:
            raise InputError(f"The response {self.name!r} uses no column.")

    @property
    def log_base(self) -> float | None:
        """The base, if the response is the logarithm of one column."""
        logged = _LOG_OF_COLUMN.fullmatch(self.name)
        return _LOG_BASES[logged[1]] if logged and self.columns == [logged[2]] else None

    def read(self, frame: pd.DataFrame) -> Array:
        """The response of each row, with NaN where it is missing."""
        if self.columns == [self.name] or (
            self.name in frame.columns and not set(self.columns) <= set(frame.columns)
        ):
            values = numbers(frame, self.name)
            missing = np.isnan(values)
        else:
            inputs = pd.DataFrame(
                {name: _for_arithmetic(column(frame, name)) for name in self.columns}
            )
            spec = ModelSpec(formula=self._terms, na_action="ignore", ensure_full_rank=False)
            matrix = np.asarray(evaluate(spec, inputs), dtype=float)
            if matrix.shape[1] != 1:
                raise InputError(f"The response {self.name!r} must be one number for each row.")
            missing = inputs.isna().any(axis=1).to_numpy()
            if missing.any() and np.isnan(matrix).all():
                self._refuse_scaling(inputs[~missing])
            values = np.where(missing, np.nan, matrix[:, 0])
        invalid = ~missing & ~np.isfinite(values)
        if invalid.any():
            raise InputError(
                f"The response {self.name!r} is infinite or undefined in "
                f"{name_rows(frame, invalid)}. Correct these values, or mark them as missing."
            )
        return values

    def _refuse_scaling(self, observed: pd.DataFrame) -> None:
        """A scale learnt from the observed rows would change whenever some were held out."""
        if observed.empty or not re.search(r"\b(scale|center)\(", self.name):
            return
        remedy = "Compute it as a column first"
        if (call := _SCALING.fullmatch(self.name)) and call[2].strip("`") in observed:
            values = observed[call[2].strip("`")]
            centred = f"{call[2]} {'+' if values.mean() < 0 else '-'} {abs(values.mean()):.6g}"
            scaled = centred if call[1] == "center" else f"({centred}) / {values.std():.6g}"
            remedy = f"Write I({scaled})"
        raise InputError(
            f"The response {self.name!r} cannot be scaled where some values are missing. {remedy}, "
            "or leave it unscaled: default priors adapt to its units."
        )

    def write(self, frame: pd.DataFrame, values: Array, keep: Collection[str]) -> pd.DataFrame:
        """A copy of `frame` from which `read` gives `values`. Columns in `keep` are not altered."""
        frame = frame.copy()
        if self.log_base is not None and np.all(np.abs(values) < 300):
            frame[self.columns[0]] = self.log_base**values
            return frame
        sources = [name for name in self.columns if name != self.name and name not in keep]
        if self.columns != [self.name] and not sources:
            raise InputError(f"To simulate {self.name!r}, compute it as a column first.")
        frame[self.name] = values
        return frame.drop(columns=sources, errors="ignore")


class Design:
    """The right side of a formula. It remembers levels and scalings, to apply them to new rows."""

    def __init__(self, terms: RightSide, data: pd.DataFrame, without: Collection[str] = ()) -> None:
        """`without` names columns of the matrix whose place something else takes."""
        self.columns = columns_used(terms, data.columns)
        self._as_levels = columns_as_levels(terms, data.columns)
        factors = [factor for term in terms for factor in term.factors]
        self._as_numbers = only_as_numbers(factors, data.columns)
        inputs = self._inputs(data)
        for name in self.columns:
            if isinstance(inputs[name].dtype, pd.CategoricalDtype):
                inputs[name] = inputs[name].cat.remove_unused_categories()
        self._dtypes = dict(inputs.dtypes)
        self._levels = {
            name: pd.Index(inputs[name].unique(), dtype=object)
            for name in filter(None, (factor_column(factor, inputs) for factor in factors))
        }
        if terms.saved is None:
            check_factors(terms, inputs)
        matrix = evaluate(ModelSpec(formula=terms.terms, na_action="ignore"), inputs)
        self._spec = matrix.model_spec
        if len(self._spec.column_names) != matrix.shape[1]:
            repeated = [x for x in matrix.columns if self._spec.column_names.count(x) > 1]
            raise InputError(f"Two terms are called {listing(repeated)}. Rename the column.")
        saved = {name.removeprefix("dispersion:") for name in terms.saved or ()}
        spare = set(_spare_spline_columns(matrix)) - saved
        self._kept = np.array([x not in without and x not in spare for x in matrix.columns], bool)
        self.names = [str(name) for name in matrix.columns[self._kept]]
        self.replaced = [str(name) for name in matrix.columns if name in without]
        self.matrix = self._finish(matrix, data)

    def apply(self, new: pd.DataFrame) -> Array:
        inputs = self._inputs(new)
        # formulaic goes by the new column's type: it would take a level 3 for the number 3.
        for name, dtype in self._dtypes.items():
            if name in self._levels:
                inputs[name] = _as_fitted(inputs[name], self._levels[name]).astype(dtype)
            elif isinstance(dtype, pd.CategoricalDtype):
                inputs[name] = _as_fitted(inputs[name], dtype.categories).astype(dtype)
            elif dtype.kind not in "if":
                inputs[name] = inputs[name].astype(object)
            elif inputs[name].dtype.kind not in "if":
                inputs[name] = numbers(new, name)
        for factor, (kind, state) in self._spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL:
                self._refuse_new_levels(factor, state["categories"], inputs)
        return self._finish(evaluate(self._spec, inputs), new)

    def _inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        require_complete(frame, self.columns)
        readers = dict.fromkeys(self._as_levels, plain_column)
        readers |= dict.fromkeys(self._as_numbers, as_numbers)
        plain = {name: readers.get(name, _for_arithmetic)(frame[name]) for name in self.columns}
        return pd.DataFrame(plain, index=frame.index)

    def _finish(self, matrix: Any, frame: pd.DataFrame) -> Array:
        values = np.asarray(matrix, dtype=float).reshape(len(frame), len(self._kept))
        values = values[:, self._kept]
        for name, finite in zip(self.names, np.isfinite(values).T, strict=True):
            if not finite.all():
                raise InputError(
                    f"The term {name!r} is infinite or undefined in {name_rows(frame, ~finite)}. "
                    "Correct these values or change the formula."
                )
        return values

    @staticmethod
    def _refuse_new_levels(factor: str, levels: list[Any], inputs: pd.DataFrame) -> None:
        source = parse(f"0 + `{factor}`" if factor in inputs.columns else f"0 + {factor}")
        spec = ModelSpec(formula=source, na_action="ignore", ensure_full_rank=False)
        inner = re.match(r"C\(`?([^`,()]+)`?[,)]", factor)
        name = inner[1] if inner else factor
        if name in inputs.columns:
            found = list(inputs[name].unique())
        else:
            found = evaluate(spec, inputs).model_spec.encoder_state[factor][1]["categories"]
        _require_levels(name, found, levels)


def _require_levels(name: str, found: Iterable[Any], levels: list[Any]) -> None:
    unseen = [level for level in found if level not in levels]
    if unseen:
        raise InputError(
            f"{name!r} has {listing(unseen)}, which the fitted data did not have. "
            f"A fixed factor can be predicted at its own levels only: {listing(levels)}."
        )


def _as_fitted(values: pd.Series, levels: pd.Index) -> pd.Series:
    """Each value as the fitted data spelt it."""
    positions = levels.astype(object).get_indexer(values.astype(object))
    if (other := positions < 0).any():
        positions[other] = match_labels(values[other], levels)
    _require_levels(str(values.name), values[positions < 0].unique(), list(levels))
    return pd.Series(levels[positions], values.index, dtype=object)


def _spare_spline_columns(matrix: Any) -> Iterator[str]:
    """The columns of cr() or cc() sum to one. Beside a constant, the first is the base level."""
    has_constant = False
    terms = matrix.model_spec.term_slices.items()
    if not any(str(term).startswith(("cr(", "cc(")) for term, _ in terms):
        return
    for term, at in sorted(terms, key=lambda item: str(item[0]).startswith(("cr(", "cc("))):
        if len(term.factors) > 1 or not np.allclose(matrix.iloc[:, at].sum(axis=1), 1):
            continue
        if has_constant and str(term).startswith(("cr(", "cc(")):
            yield matrix.columns[at][0]
        has_constant = True
