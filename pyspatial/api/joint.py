"""Several responses as one model, and point patterns."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from pyspatial.api.latent import STAR, Latent
from pyspatial.api.model import Model, binds, bound_of
from pyspatial.components.arguments import Arguments
from pyspatial.components.priors import Prior
from pyspatial.components.terms.base import StructuredTerm
from pyspatial.models.latent.joint import BoundJoint
from pyspatial.models.latent.points import BoundPointProcess


class PointProcess(Latent):
    """A log-Gaussian Cox process: the log intensity of points is the formula plus the `terms`.

    The model's rows are small cells of the region, with their `count` and `cell_area`. At other
    sites, `predict(kind="mean")` is the intensity. `total(kind="mean")` is its integral.

    Parameters
    ----------
    formula : str
        Such as "~ elevation".
    data : DataFrame or GeoDataFrame
        One row for each point.
    region : polygons
        Where points were looked for: shapely polygons, which may have holes, or a GeoDataFrame.
    coords : pair of str, optional
        The coordinate columns. By default, the data's point geometry.
    covariates : DataFrame or xarray data, optional
        A grid of cells over the region, with the same coordinates.
    terms : list
        Those of `STAR`. An `SPDE` with no mesh gets one over the region.
    priors : dict, optional
        By the name of a parameter. `print(model)` lists them, with their defaults.
    cell_size : float, optional
        The side of the cells that integrate the intensity. `check()` says if it is too large.
    lonlat : bool, optional
        The coordinates are degrees. Lengths are then in km, and intensities per square km.
    crs : optional
        That of the coordinates. By default, that of the points or of the region.

    Examples
    --------
    >>> points = pd.DataFrame(np.random.default_rng(1).random((200, 2)), columns=["x", "y"])
    >>> square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    >>> fit = ps.PointProcess("~ x", points, coords=("x", "y"), region=square).fit("laplace")
    >>> fit.total()["mean"].round(-1).tolist()
    [200.0]
    """

    @binds(BoundPointProcess)
    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        region: Any,
        coords: tuple[str, str] | None = None,
        covariates: Any = None,
        terms: Sequence[StructuredTerm] = (),
        priors: Mapping[str, Prior] | None = None,
        cell_size: float | None = None,
        lonlat: bool | None = None,
        crs: Any = None,
    ) -> None: ...


def _joined(arguments: Arguments) -> BoundJoint:
    if isinstance(parts := arguments["parts"], Mapping):
        arguments["parts"] = {
            k: bound_of(x) if isinstance(x, Model) else x for k, x in parts.items()
        }
    return BoundJoint(arguments)


class Joint(Latent):
    """Several models as one, so that they can have `Shared` terms and `Same` parameters.

    Names start with "<part>:". A fit's `predict`, `total`, `plot` and the like take `part=`.

    Parameters
    ----------
    parts : dict
        `STAR` or `PointProcess` models, by name.
    priors : dict, optional
        By full name. They replace those that a part was given.
    data : DataFrame, optional
        Other data for all the parts, as `simulate` gives them: the column `part` says whose each
        row is.

    Examples
    --------
    >>> nile = ps.datasets.load("nile").eval("high = flow > 900")
    >>> flow = ps.STAR("flow ~ 1", nile, terms=[ps.RW1("year")])
    >>> high = ps.STAR("high ~ 1", nile, family="binomial", terms=[ps.Shared("flow:rw1_year")])
    >>> list(ps.Joint({"flow": flow, "high": high}).priors)[-2:]
    ['high:Intercept', 'high:shared_rw1_year_scale']
    """

    @binds(_joined)
    def __init__(
        self,
        parts: Mapping[str, STAR | PointProcess],
        *,
        priors: Mapping[str, Prior] | None = None,
        data: pd.DataFrame | None = None,
    ) -> None: ...
