"""The two sides of a formula: the response, and the design matrix of the fixed effects."""

import re
import warnings
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning
from formulaic.formula import SimpleFormula
from formulaic.parser.types import Factor

from pyspatial.arrays import Array
from pyspatial.components.columns import (
    column,
    name_rows,
    numbers,
    plain_column,
    require_complete,
)
from pyspatial.components.expressions import CONTEXT, columns_as_levels, columns_used, parse
from pyspatial.errors import InputError, listing

_LOG_OF_COLUMN = re.compile(r"(?:np\.)?(log|log2|log10)\(`?([^`]+)`?\)")
_LOG_BASES = {"log": np.e, "log2": 2.0, "log10": 10.0}


def split_formula(formula: str, *, response: bool = True) -> tuple[Any, Any]:
    """The parsed terms of the left side (None without a response) and of the right."""
    parsed = parse(formula)
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    left_is_right = (isinstance(left, SimpleFormula) and len(left) == 1) if response else not left
    if not left_is_right or not isinstance(right, SimpleFormula):
        form = "response ~ covariates" if response else "~ covariates"
        raise InputError(
            f"The formula {formula!r} must have the form {form!r}. Random effects go in terms=."
        )
    return left, right


def _evaluate(spec: Any, frame: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # NaNs get errors of our own
            warnings.simplefilter("error", DataMismatchWarning)
            return spec.get_model_matrix(frame.reset_index(drop=True), context=CONTEXT)
    except DataMismatchWarning as error:
        raise InputError(
            "A factor has values that are not among its levels. List them all in levels=."
        ) from error
    except Exception as error:
        raise InputError(f"Cannot evaluate the formula: {error}") from error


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
            matrix = np.asarray(_evaluate(spec, inputs), dtype=float)
            if matrix.shape[1] != 1:
                raise InputError(f"The response {self.name!r} must be one number for each row.")
            missing = inputs.isna().any(axis=1).to_numpy()
            values = np.where(missing, np.nan, matrix[:, 0])
        invalid = ~missing & ~np.isfinite(values)
        if invalid.any():
            raise InputError(
                f"The response {self.name!r} is infinite or undefined in "
                f"{name_rows(frame, invalid)}. Correct these values, or mark them as missing."
            )
        return values

    def write(self, frame: pd.DataFrame, values: Array, keep: Collection[str]) -> pd.DataFrame:
        """A copy of `frame` from which `read` gives `values`. Columns in `keep` are not altered."""
        frame = frame.copy()
        logged = _LOG_OF_COLUMN.fullmatch(self.name)
        if logged and self.columns == [logged[2]] and np.all(np.abs(values) < 300):
            frame[logged[2]] = _LOG_BASES[logged[1]] ** values
            return frame
        sources = [name for name in self.columns if name != self.name and name not in keep]
        if self.columns != [self.name] and not sources:
            raise InputError(f"To simulate {self.name!r}, compute it as a column first.")
        frame[self.name] = values
        return frame.drop(columns=sources, errors="ignore")


class Design:
    """The right side of a formula. It remembers levels and scalings, to apply them to new rows."""

    def __init__(self, terms: Any, data: pd.DataFrame, without: Collection[str] = ()) -> None:
        """`without` names columns of the matrix whose place something else takes."""
        self.columns = columns_used(terms, data.columns)
        self._as_levels = columns_as_levels(terms, data.columns)
        inputs = self._inputs(data)
        for name in self.columns:
            if isinstance(inputs[name].dtype, pd.CategoricalDtype):
                inputs[name] = inputs[name].cat.remove_unused_categories()
        self._dtypes = dict(inputs.dtypes)
        self._refuse_stray_text(terms, inputs)
        matrix = _evaluate(ModelSpec(formula=terms, na_action="ignore"), inputs)
        self._spec = matrix.model_spec
        if len(self._spec.column_names) != matrix.shape[1]:
            repeated = [x for x in matrix.columns if self._spec.column_names.count(x) > 1]
            raise InputError(f"Two terms are called {listing(repeated)}. Rename the column.")
        self._kept = np.array([name not in without for name in matrix.columns], dtype=bool)
        self.names = [str(name) for name in matrix.columns[self._kept]]
        self.replaced = [str(name) for name in matrix.columns[~self._kept]]
        self.matrix = self._finish(matrix, data)

    def apply(self, new: pd.DataFrame) -> Array:
        inputs = self._inputs(new)
        # formulaic goes by the new column's type: it would take a level 3 for the number 3.
        for name, dtype in self._dtypes.items():
            if isinstance(dtype, pd.CategoricalDtype):
                codes = {level: code for code, level in enumerate(dtype.categories)}
                _require_levels(name, inputs[name].unique(), list(codes))
                inputs[name] = pd.Categorical.from_codes(
                    [codes[level] for level in inputs[name]], dtype=dtype
                )
            elif dtype.kind not in "if":
                inputs[name] = inputs[name].astype(object)
            elif inputs[name].dtype.kind not in "if":
                inputs[name] = numbers(new, name)
        for factor, (kind, state) in self._spec.encoder_state.items():
            if kind is Factor.Kind.CATEGORICAL:
                self._refuse_new_levels(factor, state["categories"], inputs)
        return self._finish(_evaluate(self._spec, inputs), new)

    def _inputs(self, frame: pd.DataFrame) -> pd.DataFrame:
        require_complete(frame, self.columns)
        plain = {
            name: (plain_column if name in self._as_levels else _for_arithmetic)(frame[name])
            for name in self.columns
        }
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
    def _refuse_stray_text(terms: Any, inputs: pd.DataFrame) -> None:
        """One typing slip in a numeric column would otherwise turn it into a factor."""
        bare = {factor.expr for term in terms for factor in term.factors}
        for name in bare & set(inputs.columns):
            if inputs[name].dtype != object:
                continue
            distinct = pd.Series(inputs[name].unique())
            if pd.api.types.infer_dtype(distinct) in ("datetime", "date", "period"):
                raise InputError(
                    f"Column {name!r} holds dates. Turn it into a number, or write C({name})."
                )
            numeric = pd.to_numeric(distinct, errors="coerce").notna()
            if numeric.sum() >= 10 and numeric.mean() > 0.8:
                stray = inputs[name].isin(distinct[~numeric])
                where = f" ({listing(distinct[~numeric], 3)} in {name_rows(inputs, stray)})"
                raise InputError(
                    f"Column {name!r} looks numeric but is stored as text"
                    f"{where if stray.any() else ''}. Convert it, or write C({name}) for a factor."
                )

    @staticmethod
    def _refuse_new_levels(factor: str, levels: list[Any], inputs: pd.DataFrame) -> None:
        source = parse(f"0 + `{factor}`" if factor in inputs.columns else f"0 + {factor}")
        spec = ModelSpec(formula=source, na_action="ignore", ensure_full_rank=False)
        inner = re.match(r"C\(`?([^`,()]+)`?[,)]", factor)
        name = inner[1] if inner else factor
        if name in inputs.columns:
            found = list(inputs[name].unique())
        else:
            found = _evaluate(spec, inputs).model_spec.encoder_state[factor][1]["categories"]
        _require_levels(name, found, levels)


def _require_levels(name: str, found: Iterable[Any], levels: list[Any]) -> None:
    unseen = [level for level in found if level not in levels]
    if unseen:
        raise InputError(
            f"{name!r} has {listing(unseen)}, which the fitted data did not have. "
            f"A fixed factor can be predicted at its own levels only: {listing(levels)}."
        )
