"""The Gaussian-log-Gaussian model: kriging that finds and discounts outliers."""

from pyspatial.models.glg.model import GLG

__all__ = ["GLG"]
