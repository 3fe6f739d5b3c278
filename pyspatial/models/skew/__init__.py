"""The spatial generalised linear mixed model with a closed-skew-normal field."""

from pyspatial.models.skew.model import SkewSGLMM

__all__ = ["SkewSGLMM"]
