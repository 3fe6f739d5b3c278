"""Checks that take a model, and not a fit."""

from typing import Any

from matplotlib.figure import Figure

from pyspatial.api.model import Model, bound_of
from pyspatial.assessment.cross_validation import CrossValidation, validate
from pyspatial.assessment.places import Places
from pyspatial.errors import InputError
from pyspatial.geometry.graph import Graph
from pyspatial.plots import prior_predictive


def cross_validate(
    model: Model,
    folds: Any = 5,
    *,
    scheme: str = "random",
    method: str = "laplace",
    group: str | None = None,
    horizon: int | None = None,
    time: str | None = None,
    coords: tuple[str, str] | None = None,
    lonlat: bool | None = None,
    area: str | None = None,
    graph: Graph | None = None,
    seed: int | None = None,
    progress: bool = True,
    client: Any = None,
    **options: Any,
) -> CrossValidation:
    """Refit a model once for each fold, without that fold's responses, and predict them.

    Parameters
    ----------
    model : Model
        Its default priors are scaled anew to each fold's training data.
    folds : int, str or sequence
        How many; or your own, as the name of a column or a label for each row.
    scheme : {"random", "spatial", "future"}
        Rows at random; compact blocks; or later times, each predicted from the past alone.
    method : str
        Of fitting.
    group : str, optional
        A column whose rows stay together in random folds.
    horizon : int, optional
        The times in each future fold. By default the folds cover the later half of the times.
    time, coords, lonlat, area, graph : optional
        Place the rows where the model itself does not.
    seed : int, optional
        For the folds and the fits.
    progress : bool
        Show a bar.
    client : optional
        A dask.distributed client or cluster, or a scheduler's address. Its workers share the folds,
        and the result is the same.
    **options
        Of `model.fit`.

    Returns
    -------
    CrossValidation
        With a `table` of the predictions, `summary()`, `compare(other)` and `plot()`.

    Examples
    --------
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
    >>> len(ps.cross_validate(model, 3, scheme="future", horizon=5, seed=1).table)
    15
    """
    if not isinstance(model, Model):
        kind = type(model).__name__
        raise InputError(f"cross_validate takes a model, such as fit.model, not a {kind}.")
    places = Places(bound_of(model), time, coords, lonlat, area, graph)
    division = folds, scheme, group, horizon, places
    return validate(bound_of(model), *division, method, seed, progress, options, client)


def plot_prior_predictive(model: Model, draws: int = 200, seed: int | None = None) -> Figure:
    """Data sets simulated from the priors. The data should look possible among them.

    Parameters
    ----------
    model : Model
        It need not be fitted, or have responses.
    draws : int
        How many data sets.
    seed : int, optional
        For the random numbers.

    Returns
    -------
    matplotlib.figure.Figure
        Their distributions, and the centre and spread of each.

    Examples
    --------
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
    >>> figure = ps.plot_prior_predictive(model, draws=50)
    """
    if not isinstance(model, Model):
        raise InputError(f"Give a model, such as fit.model, not a {type(model).__name__}.")
    return prior_predictive.plot_prior_predictive(bound_of(model), draws, seed)
