"""HMC on a posterior with two modes that no chain can move between."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyspatial as ps
from pyspatial.priors import Fixed, LogNormal
from tests.dense import gaussian_posterior


@pytest.fixture(scope="module")
def either_term():
    """Two nearly equal groupings: one sd is large and the other small, in either order."""
    rng, group = np.random.default_rng(1), np.arange(60) // 3
    data = pd.DataFrame({"a": group, "b": group, "y": 3 * rng.normal(size=20)[group]})
    data["y"] += 0.3 * rng.normal(size=60)
    priors = {"iid_a_sd": LogNormal(-3, 0.8), "iid_b_sd": LogNormal(-3.2, 0.8), "sigma": Fixed(0.3)}
    model = ps.STAR("y ~ 1", data, terms=[ps.IID("a"), ps.IID("b")], priors=priors)
    sds = np.exp(np.linspace(-7, 2, 91))
    totals = np.hypot.outer(sds, sds)
    knots = np.geomspace(0.5, 11, 60)
    values = {"sigma": 0.3, "iid_b_sd": 1e-6}
    heights = [gaussian_posterior(model, values | {"iid_a_sd": x})[0] for x in knots]
    first, second = (priors[f"iid_{x}_sd"].log_density(sds) + np.log(sds) for x in "ab")
    logs = np.interp(totals, knots, heights, left=-1e9) + first[:, None] + second
    return model, np.tril(special.softmax(logs)).sum()


@pytest.mark.parametrize("method", ["laplace", "hmc"])
def test_both_modes_get_their_share(either_term, method):
    model, exact = either_term
    fit = model.fit(method, seed=1)
    draws = fit.idata.posterior
    assert 0.6 < exact < 0.9
    assert fit.check().ok and fit.check().diagnostics["modes"] == 2
    assert float((draws["iid_a_sd"] > draws["iid_b_sd"]).mean()) == pytest.approx(exact, abs=0.03)
    if method == "hmc":
        assert fit.check().diagnostics["weighted_runs"] == 2
        assert "untested" in ps.compare_methods(fit, model.fit("laplace", seed=1)).reason
