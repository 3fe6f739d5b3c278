import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import Fixed
from tests.models.glg import plain
from tests.shared import reference, shared_data


@pytest.mark.parametrize(
    ("name", "formula", "coords", "smoothness"),
    [
        ("parana_exponential", "rainfall ~ east + north", ("east", "north"), 0.5),
        ("elevation_matern15", "elevation ~ 1", ("x", "y"), 1.5),
    ],
)
def test_reproduces_geor(name, formula, coords, smoothness):
    peer = reference(name)
    data, priors = shared_data(peer["data"].removesuffix(".csv")), {"smoothness": Fixed(smoothness)}
    model = ps.GLG(formula, data, coords=coords, mixing=False, priors=priors)
    fit = model.fit("ml")
    table = fit.summary().rename({"Intercept": "intercept", "range": "phi"})
    ours = dict(table["estimate"])
    ours |= {"sigmasq": ours["sigma"] ** 2, "tausq": ours["sigma"] ** 2 * ours["nugget_ratio"]}
    assert fit.check().ok
    for key, value in peer["polished"]["estimates"].items():
        assert ours[key] == pytest.approx(value, rel=2e-4)
        if key in table.index:
            assert table.loc[key, "se"] == pytest.approx(peer["estimates"][key]["se"], rel=5e-3)
    assert fit.criteria()["loglik"] == pytest.approx(peer["loglik"], abs=1e-3)
    assert fit.criteria()["aic"] == pytest.approx(peer["aic"], abs=1e-2)

    # geoR kriged at its own estimates, which stop a little short of the maximum.
    new, kriging = pd.DataFrame(peer["kriging"]["sites"]), peer["kriging"]
    sill, scale, nugget = (peer["estimates"][x]["estimate"] for x in ("sigmasq", "phi", "tausq"))
    priors |= {
        "sigma": Fixed(sill**0.5),
        "range": Fixed(scale),
        "nugget_ratio": Fixed(nugget / sill),
    }
    for each, tolerance in ((fit, 2e-3), (model.replace(priors=priors).fit("ml"), 2e-5)):
        predicted = each.predict(new)
        np.testing.assert_allclose(predicted["mean"], kriging["mean"], rtol=tolerance)
        np.testing.assert_allclose(predicted["sd"] ** 2, kriging["variance"], rtol=tolerance)


def test_recovers_anisotropy():
    truth = {"sigma": 1, "nugget_ratio": 0.01, "range": 0.1, "smoothness": 1.5}
    truth |= {"anisotropy_ratio": 3, "anisotropy_angle": 170}
    model = plain.model(plain.sites(120), {"smoothness": Fixed(1.5)}, mixing=False, anisotropy=True)
    table = model.replace(data=model.simulate(truth, seed=1)).fit("ml").summary()
    for name in ("range", "anisotropy_ratio", "anisotropy_angle"):
        assert abs(table.loc[name, "estimate"] - truth[name]) < 3 * table.loc[name, "se"]
    assert table.loc["anisotropy_angle", "se"] < 5


def test_cross_validation_is_kriging_without_the_row():
    known = {x: Fixed(plain.THETA[x]) for x in ("sigma", "nugget_ratio", "range", "smoothness")}
    fit = plain.model(plain.sites(repeats=2), known, mixing=False).fit("ml")
    columns = ["mean", "sd", "log_density"]
    quick, slow = (fit.cross_validate(refit)[columns] for refit in (False, True))
    np.testing.assert_allclose(quick, slow, atol=1e-6)


def test_a_likelihood_with_no_maximum_is_marked():
    data = plain.sites(20).assign(z=lambda frame: frame["x"] ** 2)
    with pytest.warns(ps.FitWarning, match="search's limit"):
        assert not plain.model(data, mixing=False).fit("ml").check().ok
