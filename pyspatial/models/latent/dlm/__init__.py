"""Dynamic linear models."""

from pyspatial.models.latent.dlm.model import DLM

__all__ = ["DLM"]
