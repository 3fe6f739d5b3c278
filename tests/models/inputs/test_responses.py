"""Counts, shares and exposures; responses in other units, or that cannot place the estimates."""

import numpy as np
import pytest

import pyspatial as ps
from pyspatial.priors import Fixed
from tests.models.inputs.cases import (
    WITH_FAMILIES,
    assert_same,
    quick,
    small,
    with_family,
    with_value,
)
from tests.simulated import FAMILY_VALUES, has_trials, small_model

UNBOUNDED, COUNTED = ("gaussian", "student_t", "volatility"), ("poisson", "binomial", "ordinal")
OUTSIDE = [
    ("beta", 0, "strictly between 0 and 1"),
    ("beta", 1, "strictly between 0 and 1"),
    ("poisson", -1, "whole numbers from 0 up"),
    ("poisson", 1.5, "whole numbers from 0 up"),
    ("binomial", 99, "to the number of trials"),
]


@pytest.mark.parametrize(
    ("name", "family", "value", "support"),
    [("SkewSGLMM", *case) for case in OUTSIDE[2:]]
    + [(name, *case) for name in ("DLM", "CopulaRegression") for case in OUTSIDE],
)
def test_a_response_outside_the_support_is_named(name, family, value, support):
    model = with_family(name, family)
    with pytest.raises(ps.InputError, match=f"{support}.* in row 'row 3'"):
        model.replace(data=with_value(model.data, "y", value))


@pytest.mark.parametrize("case", ["iid", "trend"])
@pytest.mark.parametrize(
    ("family", "value"),
    [
        *((family, -1) for family in FAMILY_VALUES if family not in UNBOUNDED),
        *((family, 1.5) for family in FAMILY_VALUES if family.endswith(COUNTED)),
        *((family, 99) for family in FAMILY_VALUES if has_trials(family)),
        ("lognormal", 0),
        ("ordinal", 0),
    ],
)
def test_every_family_names_a_response_outside_its_support(case, family, value):
    model = small_model(case, family)
    with pytest.raises(ps.InputError, match=f"The {family} family takes .* in row 3"):
        model.replace(
            data=model.data.assign(y=np.where(model.data.index == 3, value, model.data.y))
        )


@pytest.mark.parametrize("name", ["DLM", "CopulaRegression"])
def test_exposure_at_prediction(name):
    fit = quick(with_family(name))
    new = fit.model.data[:5].drop(columns="y").assign(t=[3, 60, 61, 62, 70])
    # A copula's mean given its neighbours is not proportional to the exposure; its margin's is.
    options = {"conditional": False} if name == "CopulaRegression" else {}
    doubled = fit.predict(new.assign(size=2 * new["size"]), "mean", **options)
    assert_same(doubled, 2 * fit.predict(new, "mean", **options))
    with pytest.raises(ps.InputError, match="'size' must be positive, but is not in row 'row 3'"):
        fit.predict(with_value(new, "size", 0))
    with pytest.raises(ps.InputError, match="Unknown column 'size'"):
        fit.predict(new.drop(columns="size"))


@pytest.mark.parametrize("name", WITH_FAMILIES[:3])
def test_the_negative_binomial_tends_to_the_poisson(name):
    poisson, model = quick(with_family(name)), with_family(name, "negative_binomial")
    for dispersion in (1e-4, 1e-8, 1e-12):
        fit = quick(model.replace(priors=model.priors | {"dispersion": Fixed(dispersion)}))
        assert_same(fit.summary(), poisson.summary(), 100 * dispersion + 1e-3)


@pytest.mark.parametrize(("factor", "shift"), [(1e6, 0), (1, 1e6)])
@pytest.mark.parametrize("name", ["STAR", "STAR-SPDE"])
def test_units_of_the_response(name, factor, shift):
    model = small(name).replace(family="gaussian")
    moved = model.replace(data=model.data.assign(y=factor * model.data["y"] + shift))
    table = quick(moved).summary()
    table.loc["Intercept", table.columns != "sd"] -= shift
    assert_same(table / factor, quick(model).summary(), 0.02)


@pytest.mark.parametrize("name", ["STAR", "STAR-SPDE"])
def test_an_observation_sd_near_zero_gives_no_negative_variance(name):
    model = small(name)
    priors = model._bound.arguments["priors"] | {"sigma": Fixed(1e-6)}
    data = model.data if name == "STAR" else model.data[:6]  # fewer sites than nodes
    fit = quick(model.replace(data=data, family="gaussian", priors=priors))
    table = fit.predict(kind="mean")
    np.testing.assert_allclose(table["mean"], data["y"], atol=1e-5)
    assert table["sd"].between(0, 2e-6).all()
    assert (fit.effect(fit._fitted.effect_names[0])["sd"] >= 0).all()


@pytest.mark.parametrize(
    ("name", "family", "cause"),
    [
        ("DLM", "poisson", "Every observed 'y' is zero"),
        ("DLM", "binomial", "Separation: 'x'"),
        ("STAR-SPDE", "poisson", "Every observed 'y' is zero"),
        ("STAR", "binomial", "Separation: 'x'"),
        ("DLM", "gaussian", "same value"),
    ],
)
def test_degenerate_responses_give_a_marked_fit(name, family, cause):
    model = small(name) if family == "gaussian" else with_family(name, family)
    y = model.data["size"] * (model.data["x"] > 0) if family == "binomial" else 0
    with pytest.warns(ps.FitWarning, match=cause):
        fit = model.replace(data=model.data.assign(y=y)).fit("laplace", seed=1, draws=100)
    assert not fit.check().ok


def test_a_constant_response_is_named_when_it_leaves_no_fit():
    model = small("SpaceTimeDLM")
    with pytest.raises(ps.FitError, match="same value"):
        quick(model.replace(data=model.data.assign(y=0.0)))


@pytest.mark.parametrize("name", ["DLM", "SpaceTimeDLM", "CopulaRegression", "GLG", "SkewSGLMM"])
def test_an_unconverged_fit_is_marked(name):
    with pytest.warns(ps.FitWarning, match="effective draws"):
        fit = small(name).fit("hmc", seed=1, chains=2, draws=10, warmup=20, target_accept=0.8)
    assert not fit.check().ok
