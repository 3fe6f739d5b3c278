"""The coordinates of a large field, which must leave its posterior exact."""

import numpy as np
import pytest
from scipy import sparse

import pyspatial as ps
from pyspatial.inference.laplace.nested import Nested
from pyspatial.inference.stan.embedded import embedded_model
from pyspatial.inference.stan.fields import Fields
from pyspatial.inference.stan.latent import latent_data
from pyspatial.inference.stan.library import load_program
from pyspatial.inference.stan.modes import Plan
from pyspatial.inference.stan.parts import FACTORED
from pyspatial.inference.stan.stages import Stages
from pyspatial.models.latent.hmc import _latent_guide
from pyspatial.priors import LogNormal
from tests.dense import some_values
from tests.models.latent.kernels import KINDS, log_likelihood, model_of
from tests.shared import shared_path
from tests.stan.test_latent_programs import quadratic


def test_the_stages_are_a_root_of_the_inverse():
    mesh = ps.Mesh.from_points([(0, 0), (0, 1), (1, 0), (1, 1)], 0.1)
    matrix = mesh.stiffness + sparse.diags_array(20 * mesh.mass)
    stages, identity = Stages(matrix), np.eye(len(mesh))
    basis = stages.times(identity)
    assert len(stages.matrices) <= np.log2(len(mesh)) + 1
    np.testing.assert_allclose(basis.T @ matrix @ basis, identity, atol=0.06)
    np.testing.assert_allclose(stages.transposed(identity), basis.T, atol=1e-12)
    np.testing.assert_allclose(stages.solved(basis), identity, atol=1e-10)


@pytest.mark.parametrize(
    "term",
    [KINDS["spde"](1), ps.Matern("east1", "north1", LogNormal(0, 0.5), neighbours=40)],
    ids=["mesh", "sites"],
)
def test_a_part_that_follows_the_parameters_integrates_to_the_exact_posterior(term):
    model, gaps = model_of(term), []
    system, parameters = model._bound.system, model._bound.parameters
    drawn = np.array([some_values(model, seed)[1] for seed in range(200)])
    guide = _latent_guide(system, Plan(drawn, drawn[:1]), Nested(system))
    data = latent_data(system.model, guide, 4, Fields(system.model, parameters.theta(drawn)))
    assert FACTORED in data["part_kind"]
    assert data["n_drifting"]
    stan = embedded_model(load_program("latent_gaussian"), data | parameters.stan_data())
    for u in drawn[:3]:
        value, gradient, curvature = quadratic(stan, u - parameters.initial(), data["n_raw"])
        gain = gradient @ np.linalg.solve(curvature, gradient) - np.linalg.slogdet(curvature)[1]
        exact = log_likelihood(model, parameters.values(u)) + parameters.log_prior(u)
        gaps.append(value + gain / 2 - exact)
    # A Matern's root is a series in its shape, whose error each fit checks.
    assert np.ptp(gaps) < (0.01 if isinstance(term, ps.Matern) else 1e-4)


@pytest.mark.slow
def test_hmc_passes_its_check_on_the_default_mesh_for_cod():
    cod, formula = (
        ps.read_table(shared_path("data/pcod.csv")),
        "present ~ depth_scaled + depth_scaled2",
    )
    model = ps.STAR(formula, cod, family="binomial", terms=[ps.SPDE("X", "Y")])
    assert model.fit("hmc", seed=1, progress=False).check().ok
