"""Responses, covariates and formulas, as the base of every model reads them."""

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.components.formula import Design, split_formula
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


def design(right, data):
    return Design(split_formula(f"y ~ {right}")[1], data)


def awkward():
    data = rows().assign(pop=lambda d: 1_000_000 * d["size"], flag=lambda d: d["x"] > 0)
    names = ["a b", "a_b", "a b c", "age<65", "age>65", "Intercept"]
    values = np.random.default_rng(1).uniform(1, 2, (len(names), len(data)))
    return data.assign(**dict(zip(names, values, strict=True)))


@pytest.mark.parametrize(
    "right",
    [
        "poly(scale(x), 2) + center(z)",
        "bs(x, df=4) + cr(east, df=3, constraints='center') + cc(north, df=3)",
        "scale(`a b`) * C(area, Sum) + I(center(x) * center(z))",
        "C(group, Treatment(2)) + C(t // 4)",
    ],
)
def test_a_row_alone_is_coded_as_it_was_among_the_others(right):
    data = awkward()
    made = design(right, data)
    for row in (0, 7):
        np.testing.assert_allclose(made.apply(data.iloc[[row]]), made.matrix[[row]], atol=1e-12)


@pytest.mark.parametrize(
    ("right", "fitted"),
    [
        ("c", pd.Categorical([1, 2, 3] * 16, [3, 1, 2])),
        ("c:x", pd.Categorical([0.5, 1.0, 2.0] * 16)),
        ("c", pd.Categorical([True, False, True] * 16)),
        ("c", pd.array([1, 2, "more"] * 16, dtype=object)),
        ("I(c > 'low')", pd.Categorical(["low", "high"] * 24, ["low", "high"], ordered=True)),
    ],
)
def test_levels_mean_the_same_however_new_rows_store_them(right, fitted):
    data = rows().assign(c=fitted)
    made, levels = design(right, data), list(fitted[:2])
    for stored in (levels, pd.Categorical(levels), pd.Categorical(levels, levels[::-1])):
        np.testing.assert_array_equal(made.apply(data[:2].assign(c=stored)), made.matrix[:2])
    with pytest.raises(ps.InputError, match="'c' has 7.*did not have"):
        made.apply(data[:1].assign(c=7))


def test_terms_are_the_arithmetic_that_they_spell():
    data = awkward()
    expected = {
        "I(pop**3)": 1e18 * data["size"] ** 3,
        "I(size**-1)": 1 / data["size"],
        "I(`a b` - a_b)": data["a b"] - data["a_b"],
        "I(`age<65` / `age>65`)": data["age<65"] / data["age>65"],
        "I(flag & ~(z > 1))": data["flag"] & (data["z"] <= 1),
        "I(1*(x > 0) + 1*(z > 1))": 1 * data["flag"] + (data["z"] > 1),
    }
    for right, values in expected.items():
        np.testing.assert_allclose(design(right, data).matrix[:, 1], values, err_msg=right)
    assert design("C(group)", data).names[1] == "C(group)[T.1]"


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("I(t^2)", r"x\*\*2"),
        ("I((x > 0) + (z > 1))", "count conditions"),
        ("I(~flag)", "x == 0"),
        ("I(center(x) + center(x)**2)", "repeats a scaling"),
        ("I(`a b` * scale(`a b`))", "quoted name"),
        ("scale(`a b`) + a_b", "cannot tell the columns"),
        ("scale(`age<65`) + scale(`age>65`)", "cannot tell the columns"),
        ("I(`a b c` / `a b`)", "names without spaces"),
        ("C(group, levels=[0, 1])", "not among its levels"),
        ("Intercept + x", "Two terms are called 'Intercept'"),
    ],
)
def test_terms_that_would_be_computed_wrongly_are_refused(right, message):
    with pytest.raises(ps.InputError, match=message):
        ps.STAR(f"y ~ {right}", awkward())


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
