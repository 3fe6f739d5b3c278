"""Search, integration and audit over parameters, against brute-force sums on fine grids."""

import numpy as np
import pytest
from scipy import special

from pyspatial import FitError, InputError
from pyspatial.components.parameters import Parameter, Parameters, Role
from pyspatial.inference.designs import calibrated_sample, central_composite
from pyspatial.inference.driver import integrate
from pyspatial.inference.evidence import Evaluations, Evidence, trading_starts
from pyspatial.inference.mode import Mode, find_modes
from pyspatial.inference.proposals import StudentMixture, guarded
from pyspatial.priors import PC, Normal, PCCorrelation, Uniform


class Known(Evidence):
    """`probe` gives the conditional variance of one effect."""

    def __init__(self, log_likelihood, members, cost=1e-3, probe=None):
        self.log_likelihood, self.parameters = log_likelihood, Parameters(members)
        self.cost, self.probe = cost, probe

    def evaluate(self, points):
        if self.probe is None:
            return Evaluations.without_probes(self.log_likelihood(points))
        variances = self.probe(points)[:, None]
        return Evaluations(self.log_likelihood(points), 0 * variances, variances)


def sd_called(name):
    return Parameter(name, PC(3, 0.05), role=Role.SD)


def variance_components(loadings, squares, counts, **options):
    """Groups of normal values whose variances are sums of squared parameters."""

    def log_likelihood(u):
        variances = np.exp(2 * u) @ np.array(loadings, float).T + 0.05
        return -0.5 * (np.log(variances) + np.array(squares) / variances) @ np.array(counts)

    members = [sd_called(f"part{j}_sd") for j in range(len(loadings[0]))]
    return Known(log_likelihood, members, **options)


def mixing_weight():
    def log_likelihood(u):
        sd, phi = np.exp(u[..., 0]), special.expit(u[..., 1])
        variances = sd[..., None] ** 2 * (1 + phi[..., None] * np.array([3, -0.6])) + 0.1
        return -0.5 * (np.log(variances) + np.array([3, 0.5]) / variances) @ np.array([8, 40])

    members = [sd_called("field_sd"), Parameter("phi", Uniform(0, 1), upper=1)]
    return Known(log_likelihood, members)


def rivals(log_odds, cost=1e-3, spread=0.08):
    """Either of two terms can take the variation, and the usual start leads to the first."""

    def log_likelihood(u):
        first, second = (np.sum((u - x) ** 2, axis=-1) for x in ([0.0, -1.0], [-3.0, 1.5]))
        return np.logaddexp(-first / 0.08, log_odds - second / spread)

    return Known(log_likelihood, [sd_called(f"{x}_sd") for x in "ab"], cost)


CASES = {
    "piled at zero": variance_components([[1]], [0.04], [30]),
    "sharp": variance_components([[1, 0], [1, 1]], [1, 3], [5000, 2000]),
    "only the sum is known": variance_components([[1, 1]], [1], [100]),
    "an arc": variance_components([[1, 1], [1, 3]], [1, 1.5], [200, 10]),
    "three, one at zero": variance_components(
        [[1, 0, 0], [1, 1, 0], [1, 1, 4]], [1, 0.9, 5], [60, 30, 6]
    ),
    "bounded": mixing_weight(),
}


def brute_force(evidence, axes):
    u = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    log_density = evidence.log_likelihood(u) + evidence.parameters.log_prior(u)
    total = special.logsumexp(log_density) + sum(np.log(axis[1] - axis[0]) for axis in axes)
    return total, u, special.softmax(log_density)


def about(mode):
    sds = np.sqrt(np.diag(mode.covariance))
    sds, count = np.where(sds > 0.2, np.maximum(sds, 0.6), sds), [2000, 400, 90][len(sds) - 1]
    return [np.linspace(m - 13 * s, m + 9 * s, count) for m, s in zip(mode.point, sds, strict=True)]


def assert_matches(found, evidence, axes, limit):
    total, u, weights = brute_force(evidence, axes)
    assert not found.problems()
    assert found.log_evidence == pytest.approx(total, abs=limit)
    at_points = found.parameters.values(found.points)
    for name, values in evidence.parameters.values(u).items():
        mean, sd = weights @ values, np.sqrt(np.cov(values, aweights=weights, ddof=0))
        assert found.marginals()[name][:2] == pytest.approx([mean, sd], abs=limit * sd)
        assert found.weights @ at_points[name] == pytest.approx(mean, abs=0.1 * sd)


@pytest.mark.parametrize("method", ["auto", "grid"])
@pytest.mark.parametrize("case", CASES)
def test_moments_and_evidence_match_brute_force(case, method):
    found = integrate(CASES[case], method)
    assert_matches(found, CASES[case], about(found.mode), 0.04)


@pytest.mark.parametrize("method", ["ccd", "mode"])
def test_small_designs_are_right_for_a_nearly_normal_posterior(method):
    found = integrate(CASES["sharp"], method)
    assert_matches(found, CASES["sharp"], about(found.mode), 0.05)


def test_a_small_design_that_is_too_rough_says_so():
    found = integrate(CASES["only the sum is known"], "mode")
    assert 'integration="mode" is too rough' in found.problems()[0].what


@pytest.mark.parametrize("cost", [1e-5, 1e-2])
@pytest.mark.parametrize("log_odds", [0.0, 5.0, 15.0])
def test_every_mode_with_mass_is_integrated(log_odds, cost):
    evidence = rivals(log_odds, cost)
    found = integrate(evidence)
    assert len(find_modes(evidence)) == 2
    assert_matches(found, evidence, [np.linspace(-5, 3, 400)] * 2, 0.06)


def test_the_audit_finds_a_mode_that_the_search_was_not_given():
    evidence = rivals(2.0, cost=1e-5, spread=0.5)
    lighter = find_modes(evidence, [np.array([0.0, -1.0])])
    found = integrate(evidence, modes=lighter)
    assert (len(lighter), len(found.modes)) == (1, 2)
    assert_matches(found, evidence, [np.linspace(-7, 4, 500)] * 2, 0.06)


def test_a_plateau_with_little_mass_gets_its_share_of_an_effects_variance():
    def log_likelihood(u):
        return np.logaddexp(-2 * (u[:, 0] - 2) ** 2, -2.5 - np.logaddexp(0, u[:, 0] - 12) / 2)

    def variance(u):
        return 1 + 1 / (1e-4 + np.exp(4 - u[:, 0]))

    rho = Parameter("rho", PCCorrelation(0.9, 0.3), lower=-1, upper=1)
    evidence = Known(log_likelihood, [rho], cost=1e-4, probe=variance)
    found, (_, u, weights) = integrate(evidence), brute_force(evidence, [np.arange(-30, 30, 0.01)])
    assert weights @ variance(u) > 10 * variance(found.mode.point[None])[0]
    assert not found.problems()
    assert found.weights @ variance(found.points) == pytest.approx(weights @ variance(u), rel=0.1)


def test_a_ridge_on_which_an_sd_vanishes_and_another_takes_over_is_followed():
    def log_likelihood(u):
        small = special.expit(-6 * (u[:, 0] + 0.7))
        peak = -(u[:, 0] ** 2) / 0.02 - u[:, 1] ** 2 / 0.5
        ridge = np.log(small) - 4 - (u[:, 1] - 2) ** 2 / 0.02 + 6 * special.expit(u[:, 1] - 2)
        return np.logaddexp(peak, ridge)

    members = [sd_called(f"{x}_sd") for x in "ab"]
    evidence = Known(log_likelihood, members, cost=1e-5)
    found = integrate(evidence, modes=find_modes(evidence, [np.zeros(2)]))
    assert_matches(found, evidence, [np.linspace(-12, 2, 900), np.linspace(-3, 3, 900)], 0.06)


@pytest.mark.parametrize("size", [12, 30])
def test_many_parameters_are_integrated(size):
    squares, counts = np.linspace(0.04, 2, size), np.full(size, 30)
    found = integrate(variance_components(np.eye(size), squares, counts, cost=1e-5))
    assert not found.problems()
    total = 0.0
    for j in range(size):  # they are independent
        own = variance_components([[1]], squares[[j]], [30])
        part, u, weights = brute_force(own, [np.linspace(-14, 3, 2000)])
        total, mean = total + part, weights @ np.exp(u[:, 0])
        sd = np.sqrt(weights @ np.exp(2 * u[:, 0]) - mean**2)
        assert found.marginals()[f"part{j}_sd"][:2] == pytest.approx([mean, sd], abs=0.08 * sd)
    assert found.log_evidence == pytest.approx(total, abs=0.08)


def test_a_posterior_that_cannot_be_followed_fails_its_check():
    def rugged(u):
        return -np.sum(u**2, axis=1) + 4 * np.sin(300 * u).sum(axis=1)

    evidence = Known(rugged, [Parameter(f"p{j}", Normal(0, 1), -np.inf) for j in range(5)], 0.1)
    found = integrate(evidence, modes=[Mode(np.zeros(5), 0.0, np.eye(5) / 3, True)])
    assert "too irregular" in found.problems()[0].what


@pytest.mark.parametrize("cost", [1e-5, 1e-2])
def test_a_likelihood_that_fails_within_the_posterior_is_not_taken_for_zero(cost):
    def cut_short(u):
        return np.where(u[:, 0] > 0.4, np.nan, -np.sum(u**2, axis=1))

    members = [Parameter(f"p{j}", Normal(0, 1), -np.inf) for j in range(2)]
    assert "likelihood fails at" in integrate(Known(cut_short, members, cost)).problems()[0].what


def test_a_far_mode_that_is_too_costly_to_integrate_fails_the_check():
    assert integrate(rivals(2.0, cost=10.0)).problems()


def test_a_likelihood_that_fails_everywhere_is_a_clear_error():
    nowhere = Known(
        lambda u: np.full(len(u), np.nan), [Parameter("a_sd", PC(1, 0.1), role=Role.SD)]
    )
    with pytest.raises(FitError, match="cannot be computed"):
        integrate(nowhere)


def test_starts_trade_each_sd_against_the_others():
    roles = {"a_sd": Role.SD, "b_sd": Role.SD, "precision": Role.PRECISION}
    parameters = Parameters(Parameter(x, PC(1, 0.1), role=role) for x, role in roles.items())
    starts = np.exp(trading_starts(parameters, np.zeros(3), 1.0)).round(2)
    assert starts[:3].tolist() == [[1, 1, 1], [20, 0.05, 20], [0.05, 20, 0.05]]
    assert len(starts) == 7


def test_a_guarded_proposal_draws_from_its_own_density():
    evidence, bulk = mixing_weight(), Mode(np.zeros(2), 0.0, np.array([[1, 0.5], [0.5, 2]]), True)
    proposal = guarded(StudentMixture.about([bulk]), evidence.parameters, bulk, 2**15, 0.8)
    u = proposal.draw(np.random.default_rng(1))
    weights = np.exp(evidence.log_prior(u) - proposal.log_intensity(u))
    assert weights.sum() == pytest.approx(1, abs=4 * np.linalg.norm(weights))
    assert weights @ special.expit(u[:, 1]) == pytest.approx(0.5, abs=2 * np.linalg.norm(weights))


def test_a_calibrated_sample_keeps_the_means_that_it_is_given():
    rng = np.random.default_rng(1)
    weights, values = special.softmax(rng.normal(size=5000)), rng.lognormal(size=(5000, 6))
    chosen, new = calibrated_sample(weights, values - weights @ values, 80)
    assert len(chosen) <= 80
    assert new @ values[chosen] == pytest.approx(weights @ values, abs=0.005)


def test_draws_are_continuous_and_paired_with_points_near_them():
    found = integrate(CASES["only the sum is known"])
    u, owner = found.draw(np.random.default_rng(1), 2000)
    assert len(np.unique(u[:, 0])) == 2000
    shares = np.bincount(owner, minlength=len(found.weights)) / 2000
    assert shares == pytest.approx(found.weights, abs=1e-3)
    assert np.corrcoef(np.exp(u[:, 0]), np.exp(found.points[owner, 0]))[0, 1] > 0.85


@pytest.mark.parametrize(
    ("dimension", "points"), [(2, 9), (3, 15), (4, 25), (5, 27), (6, 45), (8, 81)]
)
def test_central_composite_designs_have_the_published_sizes(dimension, points):
    design = central_composite(dimension)
    pairs = (design[:, :, None] * design[:, None, :])[:, *np.triu_indices(dimension)]
    quadratic = np.column_stack([np.ones(points), design, pairs])
    assert np.linalg.matrix_rank(quadratic) == quadratic.shape[1]


def test_a_grid_in_many_dimensions_is_refused():
    with pytest.raises(InputError, match="limit is 4"):
        integrate(variance_components(np.eye(5), np.ones(5), np.full(5, 50)), "grid")
