"""Both engines against brute force: prior draws weighted by the plain likelihood, at five sites."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pyspatial as ps
from pyspatial.priors import Fixed, LogNormal
from tests.models.glg import plain

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")

DATA = plain.sites(6, seed=3, shift=2.5)
DATA.loc[5, "z"] = np.nan
PRIORS = {"sigma": LogNormal(-0.5, 0.4), "smoothness": Fixed(1.5)}
SIZE = 150_000


class BruteForce:
    def __init__(self, mixing):
        rng, priors = np.random.default_rng(0), plain.model(DATA, PRIORS).priors
        names = ("sigma", "nugget_ratio", "tail", "range")
        self.theta = {name: priors[name].quantile(rng.random((SIZE, 1, 1))) for name in names}
        self.theta["range"] /= 3**0.5
        xy, tail = DATA[["x", "y"]].to_numpy(), self.theta["tail"]
        scaled = np.linalg.norm(xy[:, None] - xy, axis=2) / self.theta["range"]
        self.among, self.mixing = (1 + scaled) * np.exp(-scaled), mixing
        normals = rng.standard_normal((SIZE, 6, 1))
        if mixing is True:
            normals = np.linalg.cholesky(self.among + 1e-9 * np.eye(6)) @ normals
        self.log_mixing = bool(mixing) * (tail**0.5 * normals - tail / 2)[..., 0]
        self.weights, self.evidence, _, _ = self.given(range(5))

    def given(self, rows, target=5, held=None):
        """Weights, log evidence, and each draw's mean and variance of the target row."""
        rows, log_mixing = list(rows), self.log_mixing * (np.arange(6) != held)
        sigma, nugget_ratio = self.theta["sigma"], self.theta["nugget_ratio"]
        mean, whole = plain.moments(DATA, self.among, sigma, nugget_ratio, log_mixing, self.mixing)
        covariance, error = whole[:, rows][:, :, rows], (DATA["z"].to_numpy() - mean)[rows]
        precision, cross = np.linalg.inv(covariance), whole[:, target, rows]
        logs = -(np.linalg.slogdet(2 * np.pi * covariance)[1] + precision @ error @ error) / 2
        slopes = np.einsum("ijk,ik->ij", precision, cross)
        variance = whole[:, target, target] - (slopes * cross).sum(axis=1)
        evidence = special.logsumexp(logs) - np.log(SIZE)
        return special.softmax(logs), evidence, mean[target] + slopes @ error, variance

    def predict(self, rows, target, level=0.0):
        weights, _, means, variances = self.given(rows, target)
        mean = weights @ means
        sd = (weights @ (variances + (means - mean) ** 2)) ** 0.5
        return mean, sd, weights @ special.ndtr((means - level) / variances**0.5)


brute_force = cache(BruteForce)


@cache
def fitted(mixing, method):
    options = {"chains": 2, "draws": 750} if method == "hmc" else {"draws": 1500}
    return plain.model(DATA, PRIORS, mixing=mixing).fit(method, seed=1, **options)


# With about 1,000 effective draws a mean has an error of 0.03 sd, and an sd one of 3 to 5%.
@pytest.mark.parametrize("method", ["hmc", "laplace"])
@pytest.mark.parametrize("mixing", [True, "noise", False])
def test_posterior_evidence_and_prediction(mixing, method):
    exact, fit = brute_force(mixing), fitted(mixing, method)
    truth = {x: np.log(exact.theta[x][:, 0]) for x in exact.theta if mixing or x != "tail"}
    for name, values in (truth | ({"mixing": exact.log_mixing} if mixing else {})).items():
        mean, draws = exact.weights @ values, np.log(fit._fitted.result.flat(name))
        sd = np.sqrt(exact.weights @ (values - mean) ** 2)
        np.testing.assert_allclose((draws.mean(axis=0) - mean) / sd, 0, atol=0.14, err_msg=name)
        np.testing.assert_allclose(draws.std(axis=0) / sd, 1, atol=0.15, err_msg=name)
    assert fit._fitted.evidence()[0] == pytest.approx(exact.evidence, abs=0.1)
    mean, sd, exceeds = exact.predict(range(5), 5, level=3)
    predicted = fit.predict(DATA[5:], exceeds=3).iloc[0]
    assert predicted["mean"] == pytest.approx(mean, abs=0.1 * sd)
    assert predicted["sd"] == pytest.approx(sd, rel=0.08)
    assert predicted["exceeds"] == pytest.approx(exceeds, abs=0.05)


@pytest.mark.parametrize("mixing", [True, "noise"])
def test_bayes_factors_and_cross_validation(mixing):
    exact, fit = brute_force(mixing), fitted(mixing, "hmc")
    outliers, validated = fit.outliers(), fit.cross_validate(refit=False)
    for row in (0, 2):
        factor = np.exp(exact.given(range(5), held=row)[1] - exact.evidence)
        error = np.hypot(outliers["bayes_factor_mcse"][row], 0.01 * factor)
        assert outliers["bayes_factor"][row] == pytest.approx(factor, abs=4 * error)
    others = [0, 1, 3, 4]
    mean, sd, _ = exact.predict(others, 2)
    np.testing.assert_allclose(
        validated.loc[2, ["mean", "sd"]].tolist(), [mean, sd], atol=0.12 * sd
    )
    expected = exact.evidence - exact.given(others)[1]
    assert validated["log_density"][2] == pytest.approx(expected, abs=0.1)
    assert outliers.loc[5, ["bayes_factor", "outlier"]].tolist() == [1, False]


@pytest.mark.parametrize("mixing", [True, "noise"])
def test_answers_that_take_a_refit(mixing):
    exact, fit = brute_force(mixing), fitted(mixing, "hmc")
    found = fit.bayes_factor()
    expected = exact.evidence - brute_force(False).evidence
    assert found["log"] == pytest.approx(expected, abs=4 * np.hypot(found["log_mcse"], 0.01))
    factor, error, _ = fit._fitted._refitted_bayes_factor(fit.model._bound.observations.site[0])
    expected = np.exp(exact.given(range(5), held=0)[1] - exact.evidence)
    assert factor == pytest.approx(expected, abs=4 * np.hypot(error, 0.01 * factor))
    mean, sd, _ = exact.predict(range(1, 5), 0)
    held_out = fit._fitted._held_out(0, {})
    np.testing.assert_allclose(held_out[:2], [mean, sd], atol=0.12 * sd)
    assert held_out[2] == pytest.approx(exact.evidence - exact.given(range(1, 5))[1], abs=0.25)


def test_a_refit_that_fails_its_check_says_which_it_is():
    with pytest.warns(ps.FitWarning, match="The refit with mixing=False fails its check"):
        fitted(True, "hmc").bayes_factor(chains=1, draws=100)


def test_joint_draws_have_the_kriging_covariance():
    known = {x: Fixed(plain.THETA[x]) for x in ("sigma", "nugget_ratio", "range", "smoothness")}
    data = plain.sites(9)
    fit = plain.model(data[:6], known, mixing=False).fit("laplace", seed=1, draws=3000)
    draws = fit.predict(data[6:], draws=True).to_numpy()[0]
    among = plain.correlation(data, plain.THETA)
    _, whole = plain.moments(data, among, 1.3, 0.2, np.zeros(9), False)
    expected = np.linalg.inv(np.linalg.inv(whole)[6:, 6:])
    np.testing.assert_allclose(np.cov(draws.T), expected, atol=0.1 * expected.max())


@pytest.mark.parametrize("mixing", [True, "noise"])
def test_simulation_has_the_models_moments(mixing):
    data = pd.DataFrame({"x": [0, 0.1, 1], "y": [0, 0.1, 0], "z": np.nan})
    model = ps.GLG("z ~ 1", data, coords=plain.XY, mixing=mixing)
    values, rng = plain.THETA | {"coefficients": np.zeros(1)}, np.random.default_rng(0)
    z = np.array([model._bound._simulate(values, rng)[0] for _ in range(3000)]) / 1.3
    near = plain.correlation(data, plain.THETA)[0, 1]
    variance, covariance = np.exp(0.7) + 0.2, near * np.exp(0.7 * (3 + near) / 4)
    if mixing == "noise":
        variance, covariance = 1 + 0.2 * np.exp(0.7), near
    for products, expected in ((z[:, 0] ** 2, variance), (z[:, 0] * z[:, 1], covariance)):
        assert products.mean() == pytest.approx(expected, abs=4 * products.std() / 3000**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("mixing", [True, "noise"])
def test_default_hmc_finds_an_outlier_and_laplace_agrees(mixing):
    model = ps.GLG("z ~ w", plain.sites(50, shift=4), coords=plain.XY, mixing=mixing)
    exact, fast = model.fit("hmc", seed=1), model.fit("laplace", seed=1)
    assert exact.check().ok
    assert exact.outliers()["hpd_high"].idxmin() == fast.outliers()["hpd_high"].idxmin() == 0
    assert exact.outliers()["outlier"][0]
    worst = ps.compare_methods(exact, fast).table["difference"].abs().max()
    assert fast.check().ok
    assert worst < 0.25  # the largest of 57 differences, each with an error of 0.05


@pytest.mark.slow
def test_hmc_recovers_a_direction_near_the_end_of_the_half_turn():
    truth = {"sigma": 1, "nugget_ratio": 0.01, "tail": 0.1, "range": 0.2, "smoothness": 1.5}
    truth |= {"anisotropy_ratio": 4, "anisotropy_angle": 178}
    model = plain.model(plain.sites(60), {"smoothness": Fixed(1.5)}, anisotropy=True)
    fit = model.replace(data=model.simulate(truth, seed=2)).fit(seed=1, chains=2, draws=400)
    angle = fit.summary().loc["anisotropy_angle"]
    assert angle["r_hat"] < 1.03
    assert abs((angle["mean"] - 178 + 90) % 180 - 90) < 3 * angle["sd"] < 30
