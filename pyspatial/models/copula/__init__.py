"""Gaussian copula marginal regression."""

from pyspatial.models.copula.model import CopulaRegression

__all__ = ["CopulaRegression"]
