import numpy as np
import pytest
from scipy import integrate, special

from pyspatial.geometry.kernels import matern, power_exponential

DISTANCES = np.geomspace(1e-3, 30, 25)


@pytest.mark.parametrize("smoothness", [0.1, 0.5, 1.0, 1.5, 2.5, 7.3])
def test_matern_is_a_gamma_mixture_of_gaussian_kernels(smoothness):
    log_t = np.linspace(-30, 6, 4001)[:, None]
    density = np.exp(smoothness * log_t - np.exp(log_t) - special.gammaln(smoothness))
    mixture = integrate.trapezoid(
        density * np.exp(-(DISTANCES**2) / 4 / np.exp(log_t)), log_t, axis=0
    )
    np.testing.assert_allclose(matern(DISTANCES, smoothness), mixture, atol=1e-10)


@pytest.mark.parametrize("smoothness", [0.05, 0.5, 1.5, 3.0, 40.0])
def test_matern_falls_from_one_to_zero_without_overflow(smoothness):
    values = matern(np.array([0, 1e-300, 1e-20, 1e-3, 1, 10, 1e3, 1e12]), smoothness)
    assert (values[0], values[-1]) == (1, 0)
    assert np.all(np.diff(values) <= 1e-12)


def test_power_exponential_spans_the_exponential_and_the_gaussian():
    np.testing.assert_allclose(power_exponential(DISTANCES), matern(DISTANCES, 0.5 + 1e-12))
    floored = np.maximum(np.exp(-DISTANCES * DISTANCES), np.exp(-70))  # clear of subnormal numbers
    np.testing.assert_allclose(power_exponential(DISTANCES, 2), floored)
