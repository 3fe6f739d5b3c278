"""Our vectorised diagnostics against ArviZ's."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import signal

from pyspatial.core.convergence import ess_and_r_hat
from pyspatial.core.criteria import pointwise_from_draws
from tests.reference_models import nile


def test_ess_and_r_hat_match_arviz():
    noise = np.random.default_rng(1).standard_t(5, size=(3, 4, 500))
    draws = np.stack(
        [signal.lfilter([1], [1, -rho], x) for rho, x in zip((0, 0.9, -0.4), noise, strict=True)],
        -1,
    )
    draws[0, :, 1] += 1
    labelled = xr.Dataset({"x": (("chain", "draw", "j"), draws)})
    ess, r_hat = ess_and_r_hat(draws)
    assert ess == pytest.approx(az.ess(labelled)["x"].to_numpy(), rel=0.02)
    assert r_hat == pytest.approx(az.rhat(labelled)["x"].to_numpy(), abs=1e-3)


def test_leave_one_out_matches_arviz():
    fit = nile().fit("hmc", seed=1, draws=500)
    theirs = az.loo(fit.idata)
    elpd = theirs.elpd if hasattr(theirs, "elpd") else theirs.elpd_loo
    (draws,) = fit.idata["log_likelihood"].data_vars.values()
    smoothed = pointwise_from_draws(draws.to_numpy().reshape(2000, -1))
    assert smoothed["log_cpo"].sum() == pytest.approx(elpd, abs=0.1)
    # With the level integrated out, the criterion differs by the draws' Monte Carlo error.
    assert fit.criteria()["elpd_loo"] == pytest.approx(elpd, abs=0.5)
