"""`Fit.plot`, with the options of each kind of figure."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, Unpack, overload

import pandas as pd

from pyspatial.components.arguments import require_options
from pyspatial.core.fitted import Fitted
from pyspatial.errors import require_choice
from pyspatial.geometry.graph import Graph
from pyspatial.threads import one_blas_thread

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Residuals = Literal["residuals", "index", "fitted", "quantiles", "autocorrelation"]
ByParameter = Literal["posterior", "trace", "profile"]
Rows: TypeAlias = pd.DataFrame | None
Name: TypeAlias = str | None


class Placing(TypedDict, total=False):
    time: str | None
    coords: tuple[str, str] | None
    lonlat: bool | None
    area: str | None
    graph: Graph | None


class OnGrid(TypedDict, total=False):
    new: Rows
    size: int


class OfField(OnGrid, total=False):
    term: Name
    times: Any


class Surface(OnGrid, total=False):
    predict: str
    exceeds: float | None


class OfResiduals(TypedDict, total=False):
    residuals: str
    randomise: bool
    seed: int | None


class OfDefault(Surface, OfResiduals, total=False):
    """Those of the kinds that come first for some model."""

    names: Sequence[str] | None
    term: str | None
    times: Any
    probability: float
    areas: Any
    steps: int


class Plotting(ABC):
    _fitted: Fitted

    @abstractmethod
    def _own_plots(self) -> dict[str, Callable]:
        """The model's own figures by kind, the default first. Each takes the fit, then options."""

    def _plots(self) -> dict[str, Callable]:
        """The model's own come first, and replace any other of the same name."""
        from pyspatial.assessment.predictive import PLOTS
        from pyspatial.plots.general import general_plots

        own, fit = self._own_plots(), self._fitted
        return own | general_plots(fit) | ({} if fit.method == "ml" else PLOTS) | own

    @overload
    def plot(self, kind: ByParameter, *, names: Sequence[str] | None = ...) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["autocorrelation"], *, time: Name = ...) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["variogram"],
        *,
        coords: tuple[str, str] | None = ...,
        lonlat: bool | None = ...,
        time: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["moran"],
        *,
        area: Name = ...,
        graph: Graph | None = ...,
        time: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["field"], **options: Unpack[OfField]) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["surface"], **options: Unpack[Surface]) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["effects"], *, term: Name = ...) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["risk"], *, exceeds: float = ...) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["map"],
        *,
        term: Name = ...,
        exceeds: float | None = ...,
        times: Any = ...,
    ) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["curves"], *, term: Name = ..., areas: Any = ...) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["fitted"], *, times: Any = ..., time: Name = ...) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["map"], *, name: Name = ..., times: Any = ..., column: str = ...
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["forecast"],
        *,
        steps: int | None = ...,
        new: Rows = ...,
        areas: Any = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["series"], *, areas: Any = ..., steps: int = ..., new: Rows = ...
    ) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["states"], *, name: Name = ..., areas: Any = ...) -> "Figure": ...
    @overload
    def plot(self, kind: Residuals, **options: Unpack[OfResiduals]) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["outliers", "mixing"], *, probability: float = ...
    ) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["prior_predictive"], *, draws: int = ..., seed: int | None = ...
    ) -> "Figure": ...
    @overload
    def plot(self, kind: str) -> "Figure": ...
    @overload
    def plot(self, kind: None = None, **options: Unpack[OfDefault]) -> "Figure": ...
    @one_blas_thread()
    def plot(self, kind: str | None = None, **options: Any) -> "Figure":
        """Draw one figure.

        Parameters
        ----------
        kind : str, optional
            By default, the figure that suits the model best. An unknown kind lists the valid ones.
            Every posterior has "posterior", "predictive", "pit", "sensitivity" and
            "prior_predictive"; each model adds its own, such as "map", "field" or "forecast".
        **options
            Those of the kind. `names` chooses parameters, `term` a latent term, `new` and `size`
            the sites of a surface, `exceeds` a threshold, and `steps` the length of a forecast.
            `times` chooses among maps, and `areas` among curves or series.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year").fit("laplace")
        >>> figure = fit.plot("forecast", steps=10)
        """
        plots = self._plots()
        kind = next(iter(plots), "posterior") if kind is None else kind
        require_choice("plot", kind, plots)
        require_options(plots[kind], options, f"plot({kind!r})", skip=1)
        return plots[kind](self._fitted, **options)
