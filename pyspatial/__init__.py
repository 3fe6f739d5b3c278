"""Bayesian models for data that depend on time and place, by Stan or by nested Laplace."""

import gc
from importlib import import_module
from typing import Any

__version__ = "0.1.0"

# Each name is imported when first used, which keeps `import pyspatial` quick.
_NAMES = {
    "errors": ["FitError", "FitWarning", "InputError", "InputWarning"],
    "models.latent.dlm": ["DLM"],
    "models.latent.star": ["STAR"],
    "models.space_time": ["SpaceTimeDLM"],
    "models.copula": ["CopulaRegression"],
    "models.glg": ["GLG"],
    "models.skew": ["SkewSGLMM"],
    "components.terms.states": ["AR", "Dynamic", "Harmonic", "Seasonal", "StateBlock", "Trend"],
    "components.terms.smooths": ["AR1", "IID", "RW1", "RW2"],
    "components.terms.areal": ["BYM2", "Besag"],
    "components.terms.spde": ["SPDE"],
    "components.correlations": ["ARMA", "Clustered", "Crossed", "Independent", "Spatial"],
    "geometry.graph": ["Graph"],
    "geometry.mesh": ["Mesh"],
    "geometry.grids": ["grid"],
    "geometry.rasters": ["sample_raster"],
    "core.fitted": ["Fit"],
    "assessment.agreement": ["compare_methods"],
    "assessment.ranking": ["compare_models"],
    "assessment.moran": ["moran"],
    "assessment": ["cross_validate", "plot_prior_predictive"],
    "study": ["Scenario", "Study", "calibrate"],
    "io.netcdf": ["load"],
    "io.tables": ["read_table"],
}
_MODULES = ("datasets", "priors")
_HOME = {name: module for module, names in _NAMES.items() for name in names}
__all__ = [*_HOME, *_MODULES]


def _import(module: str) -> Any:
    """With garbage collection paused, which would take a tenth of the time and find nothing."""
    collecting = gc.isenabled()
    if collecting:
        gc.disable()
    try:
        return import_module(f"pyspatial.{module}")
    finally:
        if collecting:
            gc.enable()


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return _import(name)
    if name not in _HOME:
        raise AttributeError(f"module 'pyspatial' has no attribute {name!r}")
    globals()[name] = getattr(_import(_HOME[name]), name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
