"""Dynamic linear models."""

from pyspatial.models.dlm.model import DLM

__all__ = ["DLM"]
