"""A warning names the user's line, however deep in the package its cause lies."""

import inspect

import pytest

import pyspatial as ps
from tests.simulated import rows


def next_line():
    return __file__, inspect.currentframe().f_back.f_lineno + 1


def places(caught):
    return {(each.filename, each.lineno) for each in caught}


def test_a_fits_warning_names_the_call_of_fit():
    model = ps.STAR("y ~ x", rows().assign(y=0), family="poisson")
    with pytest.warns(ps.FitWarning, match="priors alone") as caught:
        place = next_line()
        model.fit("laplace", seed=1, draws=20)
    assert places(caught) == {place}


def test_a_warning_from_behind_decorators_names_the_call_of_predict():
    fit = ps.STAR("y ~ x", rows(), terms=[ps.RW1("t")]).fit("laplace", seed=1, draws=200)
    new = rows(4).assign(t=[12, 13, 14, 15])
    fit.predict(new[:2], draws=True)
    with pytest.warns(ps.InputWarning, match="not joint") as caught:
        place = next_line()
        fit.predict(new[2:], draws=True)
    assert places(caught) == {place}
