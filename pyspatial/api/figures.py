"""`Fit.plot`, with the options of each kind of figure."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias, TypedDict, Unpack, overload

import pandas as pd

from pyspatial.components.arguments import require_options
from pyspatial.core.fitted import Fitted
from pyspatial.errors import InputError, listing, require_choice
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


class OfPart(TypedDict, total=False):
    part: Name


class OnGrid(OfPart, total=False):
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
    back_transform: bool


class Plotting(ABC):
    _fitted: Fitted

    @abstractmethod
    def _own_plots(self) -> dict[str, Callable]:
        """The model's own figures by kind, the default first. Each takes the fit, then options."""

    def _of_part(self, part: Name) -> Self:
        if part is None:
            return self
        view = copy.copy(self)
        vars(view)["_fitted"] = self._fitted.part(part)
        return view

    def _plots(self, part: Name = None) -> dict[str, Callable]:
        """The model's own come first, and replace any other of the same name."""
        from pyspatial.assessment.predictive import OF_THE_WHOLE, PLOTS
        from pyspatial.plots.general import general_plots

        own, fit = type(self)._own_plots(self._of_part(part)), self._fitted.part(part)  # noqa: SLF001
        plots = own | general_plots(fit) | ({} if fit.method == "ml" else PLOTS) | own
        return {x: plot for x, plot in plots.items() if x in OF_THE_WHOLE or not fit.model.parts}

    @overload
    def plot(
        self, kind: ByParameter, *, names: Sequence[str] | None = ..., part: Name = ...
    ) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["autocorrelation"], *, time: Name = ..., part: Name = ...
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["variogram"],
        *,
        coords: tuple[str, str] | None = ...,
        lonlat: bool | None = ...,
        part: Name = ...,
        time: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["moran"],
        *,
        area: Name = ...,
        graph: Graph | None = ...,
        part: Name = ...,
        time: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["field"], **options: Unpack[OfField]) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["surface"], **options: Unpack[Surface]) -> "Figure": ...
    @overload
    def plot(self, kind: Literal["effects"], *, term: Name = ..., part: Name = ...) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["risk"],
        *,
        exceeds: float | None = ...,
        times: Any = ...,
        time: Name = ...,
        part: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["map"],
        *,
        term: Name = ...,
        exceeds: float | None = ...,
        times: Any = ...,
        part: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["curves"], *, term: Name = ..., areas: Any = ..., part: Name = ...
    ) -> "Figure": ...
    @overload
    def plot(
        self, kind: Literal["fitted"], *, times: Any = ..., time: Name = ..., part: Name = ...
    ) -> "Figure": ...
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
        back_transform: bool = ...,
        part: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(
        self,
        kind: Literal["series"],
        *,
        areas: Any = ...,
        steps: int = ...,
        new: Rows = ...,
        back_transform: bool = ...,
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
        self,
        kind: Literal["prior_predictive"],
        *,
        draws: int = ...,
        seed: int | None = ...,
        part: Name = ...,
    ) -> "Figure": ...
    @overload
    def plot(self, kind: str, *, part: Name = ...) -> "Figure": ...
    @overload
    def plot(self, kind: None = None, **options: Unpack[OfDefault]) -> "Figure": ...
    @one_blas_thread()
    def plot(self, kind: str | None = None, *, part: Name = None, **options: Any) -> "Figure":
        """Draw one figure.

        Parameters
        ----------
        kind : str, optional
            By default, the figure that suits the model best. An unknown kind lists the valid ones.
            Every posterior has "posterior", "predictive", "pit", "sensitivity" and
            "prior_predictive"; each model adds its own, such as "map", "field" or "forecast".
            "zeros", "categories", "survival" and "regions" check responses of those kinds.
        part : str, optional
            Of a `Joint` model, whose whole has only the figures of parameters and priors. Of a
            hurdle or zero-inflated one: "zeros" or "amount".
        **options
            Those of the kind. `names` chooses parameters, `term` a latent term, `new` and `size`
            the sites of a surface, `exceeds` a threshold, and `steps` the length of a forecast.
            `times` chooses among maps, and `areas` among curves or series.
            `back_transform=True` draws a "forecast" or "series" of log(y) as y.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> fit = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year").fit("laplace")
        >>> figure = fit.plot("forecast", steps=10)
        """
        from pyspatial.assessment.predictive import NEED_RESPONSES

        plots, parts = self._plots(part), self._fitted.part(part).model.parts
        kind = next(iter(plots), "posterior") if kind is None else kind
        if kind not in list(plots) and (having := [x for x in parts if kind in [*self._plots(x)]]):
            raise InputError(f"plot({kind!r}) shows one part. Give part=, from {listing(having)}.")
        require_choice("plot", kind, plots)
        require_options(plots[kind], options, f"plot({kind!r})", skip=1)
        return plots[kind](self._fitted.part(part, kind in NEED_RESPONSES), **options)
