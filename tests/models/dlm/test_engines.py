"""HMC and Laplace on the worked examples of dynamic models."""

import numpy as np
import pytest

import pyspatial as ps
from tests.reference_models import errors, moments, nile, uk_gas
from tests.simulated import (
    FAMILIES_SOME_SLOW,
    FAMILY_VALUES,
    harmonic,
    has_trials,
    local_level,
    poisson_regression,
    resimulated,
    responses_for,
)

EXAMPLES = [nile, uk_gas, local_level, poisson_regression, harmonic]


@pytest.mark.parametrize("example", EXAMPLES)
def test_default_hmc_converges_and_agrees_with_laplace(example):
    model = example()
    exact, fast = model.fit("hmc", seed=1), model.fit("laplace", seed=1)
    found = exact.check().diagnostics
    assert exact.check().ok and fast.check().ok
    assert found["max_r_hat"] < 1.01 and found["min_ess_bulk"] > 400 and found["divergences"] == 0
    assert ps.compare_methods(exact, fast).agree
    new = model.data[-4:].drop(columns=model._bound.axis.name)
    a, b = exact.forecast(4, new), fast.forecast(4, new)
    assert np.abs((a["mean"] - b["mean"]) / a["sd"]).max() < 0.1
    assert b["sd"].to_numpy() == pytest.approx(a["sd"].to_numpy(), rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES)
def test_laplace_is_within_a_tenth_of_a_long_run(example):
    model = example()
    exact, fast = model.fit("hmc", seed=2, draws=5000), model.fit("laplace", seed=1)
    worst = errors(
        moments(fast, fast._fitted.effect_names), moments(exact, fast._fitted.effect_names)
    ).max()
    print(example.__name__, worst.round(3).to_dict())
    assert worst.max() < 0.1


def test_a_different_model_disagrees():
    fast = nile().fit("laplace", seed=1)
    stiff = nile(priors={"level_sd": ps.priors.PC(20, 0.01)}).fit("laplace", seed=1)
    comparison = ps.compare_methods(fast, stiff)
    assert comparison.verdict == "disagree" and not comparison.agree
    assert "level_sd" in comparison.reason
    assert ps.compare_methods(fast, nile().fit("laplace", seed=2)).agree
    assert "do not share" in ps.compare_methods(fast, uk_gas().fit("laplace", seed=1)).reason


@pytest.mark.parametrize("family", FAMILIES_SOME_SLOW)
def test_every_family_recovers_a_simulated_level(family):
    data = local_level().data.assign(y=1.0 if family != "beta" else 0.5, n=20)
    if family not in list(FAMILY_VALUES)[:8]:
        data["y"] = responses_for(family, np.linspace(0.2, 0.8, len(data)), 20)
    options = {"trials": "n"} if has_trials(family) else {}
    first = 0.0 if family == "ordinal" else 1.0  # the cutpoints take the place of the first level
    model = ps.DLM("y ~ 1", data, time="t", family=family, **options)
    truth = FAMILY_VALUES[family] | {"level_sd": 0.12}
    squares = []
    for seed in range(6):
        data, states = model.simulate(truth | {"level_initial": first}, seed=seed, latent=True)
        fit = model.replace(data=data).fit("laplace", seed=1, draws=10)
        summary, level = fit.summary(), fit.effect("level")
        assert states["level"].iloc[0] == first
        assert all(
            abs(summary["mean"][x] - value) < 4 * summary["sd"][x] for x, value in truth.items()
        )
        squares.append(np.mean(((level["mean"] - states["level"]) / level["sd"]) ** 2))
    assert np.mean(squares) == pytest.approx(1, abs=4 * np.std(squares, ddof=1) / np.sqrt(6))


@pytest.mark.slow
def test_many_states_are_sampled_without_the_filter():
    model = local_level().replace(
        terms=[ps.Trend(), ps.Seasonal(26)], priors={"sigma": ps.priors.LogNormal(-0.7, 0.3)}
    )
    truth = {"sigma": 0.5, "level_sd": 0.3, "seasonal_sd": 0.2, "seasonal_initial": 0.1}
    model = resimulated(model, truth, 1)
    exact = model.fit("hmc", seed=1)
    assert exact.idata.attrs["stan_program"] == "latent_gaussian" and exact.check().ok
    assert ps.compare_methods(exact, model.fit("laplace", seed=1)).agree


@pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")
def test_draws_with_a_tiny_sigma_have_residuals_of_that_size():
    model = nile(priors={"sigma": ps.priors.LogNormal(-4, 2.5)})
    walk = (model.data["flow"] - model.data["flow"].mean()).cumsum()  # with no noise on top
    fit = model.replace(data=model.data.assign(flow=walk)).fit("hmc", seed=1, draws=500)
    assert (fit._fitted.result.flat("sigma") < fit._fitted.result.flat("_drawn:sigma")).any()
    squares = -2 * fit.model._bound.log_likelihood(fit._fitted.result) - np.log(
        2 * np.pi * fit._fitted.result.flat("_drawn:sigma")[:, None] ** 2
    )
    assert squares.mean() == pytest.approx(1, abs=4 * np.sqrt(2 / squares.size))
