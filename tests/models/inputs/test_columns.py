"""Covariates of every type, with holes, and with levels that a fit has not seen."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from tests.models.inputs.cases import MODELS, assert_same, fitted, quick, small, with_value

FACTORS = "y ~ x + flag + kind"
pytestmark = pytest.mark.parametrize("name", MODELS)


@pytest.mark.parametrize("bad", [np.nan, np.inf, pd.NA], ids=str)
def test_a_hole_in_a_covariate_is_named_unless_dropped(name, bad):
    model = small(name)
    data = with_value(model.data, "x", bad)
    with pytest.raises(ps.InputError, match="'x' is .* in row 'row 3'.*missing='drop'"):
        model.replace(data=data)
    dropped = model.replace(data=data, missing="drop")
    assert dropped.data.index.equals(data.index.drop("row 3"))
    assert "1 incomplete" in str(dropped)


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_arrow_boolean_and_categorical_columns(name, backend):
    model, expected = small(name), fitted(name, FACTORS)
    data = model.data.astype({"flag": bool}).convert_dtypes(dtype_backend=backend)
    if backend == "numpy_nullable":
        data["kind"] = pd.Categorical(data["kind"], [*"pqr", "unused"])
    fit = quick(model.replace(formula=FACTORS, data=data))
    assert_same(fit.summary(), expected.summary())
    assert_same(fit.predict(data[:4]), expected.predict(model.data[:4]))


def test_rows_with_one_level_of_a_factor_are_predicted_as_among_all(name):
    fit = fitted(name, FACTORS)
    new = fit.model.data[:8]
    rows = new["kind"] == "r"
    assert_same(fit.predict(new[rows]), fit.predict(new)[rows])


def test_a_far_away_row_changes_no_other_prediction(name):
    fit = fitted(name, FACTORS)
    new = fit.model.data[:3].drop(columns="y")
    far = new[:1].assign(x=9.0, t=400, u=0.99 if name == "STAR-SPDE" else 1e3)
    assert_same(fit.predict(pd.concat([far[list(new)], new]))[1:], fit.predict(new))


def test_a_new_level_of_a_factor_is_named(name):
    fit = fitted(name, FACTORS)
    with pytest.raises(ps.InputError, match="'kind' has 's'"):
        fit.predict(fit.model.data[:2].assign(kind=["p", "s"]))
