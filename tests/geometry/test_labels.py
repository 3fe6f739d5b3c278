"""Labels that are one though written differently, and labels that only look alike."""

import datetime

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.geometry.labels import distinct_labels, match_labels

pytestmark = pytest.mark.filterwarnings("error::pyspatial.InputWarning")
DAY = pd.Timestamp("2024-05-12")


@pytest.mark.parametrize(
    "forms",
    [
        [DAY, "2024-05-12", DAY.date(), np.datetime64("2024-05-12T00:00"), DAY.to_period("D")],
        [pd.Timestamp("2024-05-12 12:00", tz="Europe/Oslo"), "2024-05-12T10:00Z"],
        [7, 7.0, "007", "۷"],
        [True, "TRUE", 1],
        [2.5, "2.50"],
        ["São Paulo", "Sa\u0303o\xa0Paulo", "São  Paulo "],
        ["کرمانشاهی", "كرمانشاهي"],
    ],
    ids=lambda forms: ascii(forms[0]),
)
def test_every_form_of_a_label_matches_every_other(forms):
    for form in forms:
        assert set(match_labels(forms, pd.Index([form]))) == {0}


def test_ids_that_only_numbers_would_merge_stay_apart():
    labels = distinct_labels(["1.10", "1.1", "1E2", "100"])
    assert labels[match_labels(["1.1", "1.10", 100], labels)].tolist() == ["1.1", "1.10", "100"]
    assert match_labels(["1.10", datetime.date(2024, 5, 13)], pd.Index(["1.1", DAY])).max() == -1
    with pytest.warns(ps.InputWarning, match="1.1 could be any of '1.1', '1.10'.*taken as '1.1'"):
        match_labels([1.1], labels)
    with pytest.raises(ps.InputError, match="7 could be any of '07', '007'"):
        match_labels([7], pd.Index(["07", "007"]))


@pytest.mark.parametrize("slip", ["WAKE", "Wake."])
def test_a_slip_is_matched_or_kept_apart_and_both_are_named(slip):
    with pytest.warns(ps.InputWarning, match=f"'{slip}' are taken to mean 'Wake'"):
        assert match_labels([slip, "Lee"], pd.Index(["Dare", "Wake"])).tolist() == [1, -1]
    with pytest.warns(ps.InputWarning, match="look alike") as caught:
        assert len(ps.Graph.from_edges([(slip, "Dare"), ("Lee", "Wake")])) == 4
    assert all(repr(label) in str(caught[0].message) for label in (slip, "Wake"))


def test_a_fitted_day_given_as_text_gets_its_own_effect():
    days = pd.date_range("2024-05-01", periods=12).repeat(4)
    data = pd.DataFrame({"day": days, "y": days.day + np.tile([-0.3, -0.1, 0.1, 0.3], 12)})
    fit = ps.STAR("y ~ 1", data, terms=[ps.IID("day")]).fit("laplace", seed=1, draws=100)
    new = pd.DataFrame({"day": [DAY, "2024-05-12", DAY.date()]})
    np.testing.assert_allclose(fit.predict(new, "mean")["mean"], 12, atol=0.1)
