import numpy as np
import pytest
import stanli
from scipy import stats

from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.library import expanded_source, load_program
from pyspatial.models.glg.hmc import STAN_ORDER, stan_data
from pyspatial.priors import Fixed, HalfNormal, LogNormal
from tests.models.glg import plain

MATERN = """
functions { %s }
data {
  int m; int n_nodes; int n_panels; int n;
  vector[m] d; vector[n_nodes] nodes; vector[n] range; vector[n] smoothness;
}
transformed data {
  vector[m] place = log(d / d[1]) / PANEL_WIDTH();
  matrix[n_nodes, n] weights;
  matrix[m, n] by_panels;
  vector[12 * n_panels] knots = panel_knots(d[1], n_panels);
  matrix[12 * n_panels, n_nodes] kernels = matern_kernels(square(knots), nodes);
  matrix[m, 12] basis = panel_basis(place);
  array[n_panels + 1] int ends = panel_ends(place, n_panels);
  for (i in 1:n) {
    weights[:, i] = matern_weights(range[i], smoothness[i], nodes);
    by_panels[:, i] = interpolate(kernels * weights[:, i], basis, ends);
  }
}
parameters { matrix[m, n] a; matrix[m, n] b; }
model { target += sum(a .* by_panels) + sum(b .* (matern_kernels(square(d), nodes) * weights)); }
"""


def test_matern_matches_scipy_over_the_priors():
    model = plain.model(plain.sites(50))
    inputs = stan_data(model._bound.observations, model._bound.parameters)
    d = inputs["lags"][np.unique(np.geomspace(1, inputs["n_pairs"], 60).astype(int)) - 1, 0]
    levels = np.array([0.001, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999])
    smoothness = np.repeat(model.priors["smoothness"].quantile(levels), len(levels))
    scale = np.tile(model.priors["range"].quantile(levels), len(levels)) / np.sqrt(2 * smoothness)
    data = {"m": len(d), "d": d, "n": len(scale), "range": scale, "smoothness": smoothness}
    data |= {"nodes": inputs["nodes"], "n_nodes": inputs["n_nodes"], "n_panels": 25}
    program = stanli.Model(stan_code=MATERN % expanded_source("functions/matern.stan"), data=data)
    gradient = program.log_prob_grad(np.zeros(program.n_unconstrained))[1]
    by_panels, direct = np.reshape(gradient, (2, len(scale), len(d)))
    expected = plain.matern(d, scale[:, None], smoothness[:, None])
    np.testing.assert_allclose(direct, expected, rtol=0, atol=1e-6)
    np.testing.assert_allclose(by_panels, direct, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("mixing", "anisotropy", "repeats", "priors"),
    [
        (True, False, 0, {}),
        (True, True, 2, {"sigma": HalfNormal(2), "range": LogNormal(-1, 0.5)}),
        (True, False, 0, {"smoothness": Fixed(2.5), "sigma": Fixed(0.8)}),
        ("noise", False, 2, {}),
        ("noise", True, 2, {"smoothness": Fixed(0.5)}),
        (False, False, 2, {"smoothness": Fixed(1.5), "range": Fixed(0.2)}),
    ],
)
def test_density_matches_the_plain_one(mixing, anisotropy, repeats, priors):
    data = plain.sites(7, repeats=repeats)
    model = plain.model(data, priors, mixing=mixing, anisotropy=anisotropy)
    observations, parameters = model._bound.observations, model._bound.parameters
    program = embedded_model(load_program("glg"), stan_data(observations, parameters))
    fit = program.sample(chains=1, warmup=20, samples=8, refresh=0, init_radius=1, max_depth=4)
    expected = []
    for values, log_mixing in zip(fit.draws("theta")[0], fit.draws("log_mixing")[0], strict=True):
        theta = dict(zip(STAN_ORDER, values, strict=True))
        by_row = log_mixing[observations.site]
        total = plain.log_likelihood(data, theta, by_row, mixing, anisotropy)
        total += parameters.log_prior(parameters.unconstrain(theta))
        white = (log_mixing + theta["tail"] / 2) / theta["tail"] ** 0.5
        if mixing is True:
            among = plain.correlation(data.iloc[observations.first_rows], theta, anisotropy)
            white = np.linalg.solve(np.linalg.cholesky(among + 1e-8 * np.eye(7)), white)
        expected.append(total + (stats.norm.logpdf(white).sum() if mixing else 0))
    assert np.ptp(expected) > 0.5
    assert np.ptp(np.ravel(fit["lp__"]) - expected) < 1e-3
