"""Formulas as R users write them, and columns that become factors by accident."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.api.builder import Builder
from pyspatial.components.formula import Design, split_formula
from tests.simulated import rows, split_graph

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")


def design(right, data):
    return Design(split_formula(f"y ~ {right}")[1], data)


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y ~ x + x**2", "I(x**2)"),
        ("y ~ x^3", "I(x**3)"),
        ("y ~ z + (log(z))^2", "I(log(z)**2)"),
        ("y ~ x*x", "I(x**2)"),
        ("y ~ x + z:x:x", "I(x**2)"),
        ("y ~ x + (1|group)", "terms=[IID('group')]"),
        ("y ~ x + (1 + x | group)", "IID('group')"),
        ("y ~ s(x)", "terms=[RW2('x')]"),
        ("y ~ s(group, bs='re')", "IID('group')"),
        ("y ~ te(east, north)", "SPDE('east', 'north')"),
        ("y ~ f(area, model='iid')", "IID('area')"),
        ("y ~ x + offset(log(size))", "exposure='size'"),
        ("y ~ offset(z)", "Fixed(1)"),
        ("y ~ factor(group)", "C(group)"),
        ("y ~ as.factor(group)", "C(group)"),
        ("y ~ ns(x, 3)", "cr(x, df=5)"),
        ("cbind(y, size - y) ~ x", "trials="),
        ("y | trials(size) ~ x", "trials='size'"),
        ("y ~ .", "Name each one"),
        ("y ~ log(sepal.length)", "`sepal.length`"),
        ("y ~ poly(x, 2, raw=TRUE)", "write True"),
    ],
)
def test_a_habit_from_r_gets_our_spelling(formula, advice):
    with pytest.raises(ps.InputError, match=re.escape(advice)):
        ps.STAR(formula, rows())


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [("nbinomial", "negative_binomial"), ("nbinom2", "negative_binomial"), ("Gamma", "gamma")],
)
def test_a_family_from_r_gets_our_name(theirs, ours):
    with pytest.raises(ps.InputError, match=f"Did you mean '{ours}'"):
        ps.STAR("y ~ x", rows(), family=theirs)


def test_a_difference_outside_i_is_named():
    with pytest.warns(ps.InputWarning, match="'- z' removes a term that is not there"):
        design("x - z", rows())
    assert design("x * z - z - 1", rows()).names == ["x", "x:z"]


def test_powers_of_sums_still_cross_their_terms():
    assert design("(x + z)**2", rows()).names == ["Intercept", "x", "z", "x:z"]


@pytest.mark.parametrize("basis", ["cc(x, df=5)", "cr(x, df=5)"])
def test_a_spline_beside_a_constant_spans_what_it_does_alone(basis):
    data = rows()
    alone, beside = design(f"0 + {basis}", data).matrix, design(basis, data).matrix
    assert beside.shape == alone.shape and np.linalg.matrix_rank(np.hstack([alone, beside])) == 5
    for right in (basis, f"0 + {basis} + cr(z, df=3)", f"0 + {basis} + C(group)"):
        ps.STAR(f"y ~ {right}", data)
    ps.DLM(f"y ~ {basis}", data, time="t")


def test_a_scaled_response_with_a_gap_gets_a_formula_that_works():
    data = rows().assign(y=lambda d: d["y"].where(d.index != 3))
    with pytest.raises(ps.InputError, match="cannot be scaled") as caught:
        ps.STAR("scale(y) ~ 1", data)
    advised = re.search(r"Write (I\(.*\)),", str(caught.value))[1]
    values = ps.STAR(f"{advised} ~ 1", data)._bound.response.values
    np.testing.assert_allclose(values, (data["y"] - data["y"].mean()) / data["y"].std(), atol=1e-5)


@pytest.mark.parametrize("kind", ["datetime64[s]", object, "period[D]"])
def test_a_date_is_a_covariate_through_number(kind):
    data = rows().assign(day=pd.Series(pd.date_range("1970-01-01", periods=48)).astype(kind))
    with pytest.raises(ps.InputError, match=r"'day' holds dates.*number\(day\)"):
        design("day", data)
    made = design("number(day)", data)
    np.testing.assert_array_equal(made.matrix[:, 1], np.arange(48))
    assert made.apply(pd.DataFrame({"day": ["1971-01-01"]})).tolist() == [[1, 365]]


def test_numbers_in_text_never_become_a_factor_silently():
    data = rows().assign(share=[f"{x}%" for x in range(48)], dose=["1", "2", "5", "high"] * 12)
    with pytest.raises(ps.InputError, match=r"'share' looks numeric.*'0%'.*number\(share\)"):
        design("share", data)
    np.testing.assert_allclose(design("number(share)", data).matrix[:, 1], np.arange(48) / 100)
    with pytest.warns(ps.InputWarning, match="'high' in rows 3, 7.*taken as a factor"):
        design("dose", data)
    assert len(design("C(dose)", data).names) == 4
    with pytest.raises(ps.InputError, match="'#DIV/0!' in rows 3, 7"):
        design("dose", data.replace("high", "#DIV/0!"))
    with pytest.raises(ps.InputError, match="'dose' must hold numbers, but has 'high' in rows 3"):
        design("number(dose)", data)


@pytest.mark.parametrize("pattern", ["{}.5 kg", "<{}", "{}*", "{} mg/m3", "2020-01-{:02}"])
def test_quantities_with_units_are_named_and_age_groups_are_not(pattern):
    with pytest.warns(ps.InputWarning, match="'x' has (numbers with units|dates as text)"):
        design("x", rows().assign(x=[pattern.format(i % 12 + 1) for i in range(48)]))
    assert (
        len(design("x", rows().assign(x=[f"{i % 12}-{i % 12 + 1}" for i in range(48)])).names) == 12
    )


def test_levels_that_look_alike_are_named_and_new_rows_may_spell_levels_otherwise():
    data = rows().assign(kind=["rural", "urban", "RURAL"] * 16, day=pd.Timestamp("2024-05-12"))
    with pytest.warns(ps.InputWarning, match="'rural' and 'RURAL' in 'kind'"):
        design("kind", data)
    data.loc[0, "day"] = pd.Timestamp("2024-05-01")
    made = design("C(day) + C(group)", data)
    np.testing.assert_array_equal(made.apply(data.astype(str)), made.matrix)


@pytest.mark.parametrize(
    "right", ["g", "C(n)", "C(n // 2)", "C(n % 70):C(n % 71)", "x:C(g, Sum)", "bs(x, df=50000)"]
)
def test_too_many_columns_are_refused_before_they_are_made(right):
    n = np.arange(20_000)
    data = pd.DataFrame({"y": n, "x": n, "n": n, "g": [f"g{i % 5000}" for i in n]})
    with pytest.raises(ps.InputError, match=r"has [\d,]+ (levels|columns).*limit is 2,000"):
        ps.STAR(f"y ~ {right}", data)


def test_an_id_as_a_factor_is_named():
    with pytest.warns(ps.InputWarning, match=r"48 levels for 48 rows.*IID\('id'\)"):
        ps.STAR("y ~ id", rows().assign(id=lambda d: d.index.map("row {}".format)))


def test_a_saved_formula_keeps_the_columns_that_it_was_fitted_with():
    data = rows().assign(share=[f"{x % 12}%" for x in range(48)])
    names = [f"cc(z, df=3)[{j}]" for j in (1, 2, 3)]
    priors = {name: {"type": "Normal", "mean": 0, "sd": 1} for name in names}
    saved = {"model": "STAR", "formula": "y ~ x**2 + share + cc(z, df=3)"}
    saved["priors"] = priors | {"Intercept": {"type": "Fixed", "value": 0}}
    model = Builder(fetch=np.asarray).model(saved, data)
    for each in (model, model.replace(), pickle.loads(pickle.dumps(model))):
        assert {"x", "share[T.11%]", *names} <= set(each.priors)


@pytest.mark.parametrize("scale", [True, False])
def test_a_besag_term_is_called_scaled_only_if_it_is(scale):
    data = pd.DataFrame({"area": list("abcefh"), "y": np.arange(6.0)})
    model = ps.STAR("y ~ 1", data, terms=[ps.Besag("area", split_graph(), scale=scale)])
    assert ("scaled" in str(model)) == scale
