"""Opening a saved fit."""

from typing import Any

from pyspatial.api.builder import Builder
from pyspatial.api.fit import Fit, fitted_of
from pyspatial.api.model import around, bound_of
from pyspatial.api.registry import FITS, MODELS
from pyspatial.core.model import BoundModel
from pyspatial.io import netcdf
from pyspatial.io.files import PathLike


def load(path: PathLike) -> Fit:
    """Open a fit written by `Fit.save`, in this or any earlier release.

    Parameters
    ----------
    path : str or Path
        The file. Nothing in it is executed.

    Returns
    -------
    Fit
        Of the class that was saved.

    Examples
    --------
    >>> ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year").fit("ml").save("nile.nc")
    >>> ps.load("nile.nc").method
    'ml'
    """

    def build(description: Any, data: Any, fetch: Any) -> BoundModel:
        return bound_of(Builder(fetch=fetch).model(description, data))

    saved = netcdf.load(path, build)
    kind = MODELS[saved.model.name]
    fit = FITS[kind](around(saved.model, kind), saved.result)
    fitted_of(fit).kept = saved.kept
    return fit
