"""Dynamic linear models on a graph of areas."""

from pyspatial.models.space_time.model import SpaceTimeDLM

__all__ = ["SpaceTimeDLM"]
