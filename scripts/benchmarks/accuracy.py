"""The errors of our Laplace fit and of R-INLA's, against long runs of HMC."""

import numpy as np

from pyspatial.core.convergence import ess_of_mean
from scripts.benchmarks.common import table
from tests import simulated
from tests.reference_models import INLA, errors, inla_model, inla_moments, moments, nile, uk_gas
from tests.shared import reference

SERIES = [nile, uk_gas, simulated.local_level, simulated.poisson_regression, simulated.harmonic]


def row(name, model):
    fast, exact = model.fit("laplace", seed=1), model.fit("hmc", seed=2, draws=3000)
    assert exact.check().ok, exact.check()
    truth, criteria = moments(exact, exact._fitted.effect_names), exact.criteria()

    def cells(found, scores):
        mean, sd = errors(found, truth).max()
        return (
            f"{mean:.2f}",
            f"{sd:.0%}",
            f"{max(abs(scores[x] - criteria[x]) for x in ('dic', 'waic')):.1f}",
        )

    scalars = np.stack([*model._bound.scalars(exact._fitted.result.draws).values()], axis=-1)
    ours = cells(moments(fast, fast._fitted.effect_names), fast.criteria())
    theirs = cells(inla_moments(name, fast), reference(name)) if name in INLA else ("",) * 3
    return (
        f"`{name}`",
        *(x for pair in zip(ours, theirs, strict=True) for x in pair),
        f"{ess_of_mean(scalars).min() ** -0.5:.3f}",
    )


def report():
    models = {name: inla_model(name) for name in list(INLA)[:8]} | {x.__name__: x() for x in SERIES}
    pairs = [
        f"{what}, {who}" for what in ("Means", "Sds", "Criteria") for who in ("ours", "R-INLA")
    ]
    return table(["Case", *pairs, "Monte Carlo error"], (row(*item) for item in models.items()))
