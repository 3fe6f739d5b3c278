"""Responses, covariates and formulas, as the base of every model reads them."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from tests.simulated import rows


def summary(formula, data, **options):
    return ps.STAR(formula, data, **options).fit("laplace", seed=1).summary()


@pytest.mark.parametrize(
    ("family", "value", "support"),
    [
        ("beta", 0.0, "strictly between 0 and 1"),
        ("beta", 1.0, "strictly between 0 and 1"),
        ("poisson", -1.0, "whole numbers from 0 up"),
        ("negative_binomial", 1.5, "whole numbers from 0 up"),
        ("binomial", 99.0, "to the number of trials"),
        ("gamma", 0.0, "positive numbers"),
    ],
)
def test_a_response_outside_the_support_is_named(family, value, support):
    data = rows().assign(y=0.5 if family == "beta" else 1.0)
    data.loc[7, "y"] = value
    with pytest.raises(ps.InputError, match=f"{support}.* in row 7"):
        ps.STAR("y ~ x", data, family=family, trials="size" if family == "binomial" else None)


@pytest.mark.parametrize("bad", [np.nan, np.inf, pd.NA])
def test_a_missing_covariate_is_named_unless_dropped(bad):
    data = rows().astype({"x": "Float64" if bad is pd.NA else float})
    data.loc[[3, 9], "x"] = bad
    with pytest.raises(
        ps.InputError, match="'x' is missing or infinite in rows 3, 9.*missing='drop'"
    ):
        ps.DLM("y ~ x", data, time="t")
    model = ps.DLM("y ~ x", data, time="t", missing="drop")
    assert model.data.index.equals(data.index.drop([3, 9]))
    assert "2 incomplete rows dropped" in str(model)


def test_every_kind_of_column_and_of_name_works():
    data = rows().assign(flag=lambda d: (d["east"] > 0.5).astype(int), kind=list("pqr") * 16)
    kinds = {
        "y": "Float64",
        "x": "double[pyarrow]",
        "size": "Int64",
        "flag": "boolean",
        "kind": "category",
        "area": "string[pyarrow]",
    }
    other = data.astype(kinds).rename(columns={"y": "my response", "x": "دما", "area": "شهر من"})
    a = summary("y ~ x + size + flag + kind", data, terms=[ps.IID("area")])
    b = summary("`my response` ~ دما + size + flag + kind", other, terms=[ps.IID("شهر من")])
    np.testing.assert_allclose(a, b)
    assert {"دما", "iid_شهر من_sd"} <= set(b.index)


def test_functions_need_no_prefix_and_keep_their_scaling_for_new_rows():
    data = rows()
    fit = ps.STAR("log(y) ~ scale(x) + sqrt(z) + I(x**2) + C(group)", data).fit("laplace", seed=1)
    pd.testing.assert_frame_equal(fit.predict(data[:1]), fit.predict()[:1])


def test_collinear_columns_are_named():
    with pytest.raises(ps.InputError, match="'x', 'twice' are collinear"):
        ps.STAR("y ~ x + z + twice", rows().assign(twice=lambda d: 2 * d["x"] + 1))
    with pytest.raises(ps.InputError, match="collinear"):
        ps.DLM("y ~ one", rows().assign(one=1.0), time="t")


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        ("binomial", rows()["x"] > 0, "Separation: 'x'"),
        ("poisson", 0, "Every observed 'y' is zero"),
        ("gaussian", 3.0, "same value"),
    ],
)
def test_degenerate_data_give_a_marked_fit(family, y, message):
    with pytest.warns(ps.FitWarning, match=message):
        assert (
            not ps.STAR("y ~ x", rows().assign(y=y), family=family)
            .fit("laplace", seed=1)
            .check()
            .ok
        )


def test_an_unconverged_fit_is_marked():
    with pytest.warns(ps.FitWarning, match="effective draws"):
        assert not ps.STAR("y ~ x", rows()).fit("hmc", seed=1, draws=20).check().ok


@pytest.mark.parametrize(
    "call",
    [
        "__import__('os').mkdir('{}')",
        "x.to_csv('{}')",
        'I(eval(\'open("{}", "w")\'))',
        "np.save('{}', x)",
    ],
)
def test_a_formula_cannot_run_code(call, tmp_path):
    with pytest.raises(ps.InputError, match="not allowed|Cannot read"):
        ps.STAR(f"y ~ {{{call.format((tmp_path / 'made').as_posix())}}}", rows())
    assert not list(tmp_path.iterdir())


def test_unknown_names_list_the_valid_ones():
    for options, message in [
        ({"family": "poison"}, "Did you mean 'poisson'"),
        ({"link": "log"}, "Valid choices: 'identity'"),
        (
            {"priors": {"sigma_sd": ps.priors.PC(1, 0.1)}},
            "Valid choices: 'Intercept', 'x', 'sigma'",
        ),
        ({"prior": {}}, "Did you mean 'priors'"),
    ]:
        with pytest.raises(ps.InputError, match=message):
            ps.STAR("y ~ x", rows(), **options)
    with pytest.raises(ps.InputError, match="Valid choices: 'draws', 'strategy', 'integration'"):
        ps.STAR("y ~ x", rows()).fit("laplace", chains=2)
