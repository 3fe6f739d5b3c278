"""The priors that `priors=` takes."""

from pyspatial.components.priors import (
    GIG,
    PC,
    Beta,
    CentredNormal,
    Exponential,
    Fixed,
    Gamma,
    GammaPrecision,
    HalfNormal,
    LogNormal,
    MaternRange,
    Normal,
    PCCorrelation,
    PCMixing,
    PCRange,
    Uniform,
)

__all__ = [
    "GIG",
    "PC",
    "Beta",
    "CentredNormal",
    "Exponential",
    "Fixed",
    "Gamma",
    "GammaPrecision",
    "HalfNormal",
    "LogNormal",
    "MaternRange",
    "Normal",
    "PCCorrelation",
    "PCMixing",
    "PCRange",
    "Uniform",
]
