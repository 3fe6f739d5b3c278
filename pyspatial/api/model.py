"""What the public model classes share."""

import inspect
from abc import ABC, abstractmethod
from collections import ChainMap
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, Literal, Self, TypeVar, cast, overload

import pandas as pd

from pyspatial.components.arguments import snapshot
from pyspatial.components.priors import Prior
from pyspatial.core.model import BoundModel, Simulation
from pyspatial.errors import require_choice

Init = TypeVar("Init", bound=Callable[..., None])
Truth = Mapping[str, float] | None


def binds(bound_class: Callable[[Any], BoundModel]) -> Callable[[Init], Init]:
    """Makes an `__init__`, which needs only its signature, build the model from its arguments."""

    def decorate(init: Init) -> Init:
        signature = inspect.signature(init)
        own = list(signature.parameters.values())[1:]
        defaults = {each.name: each.default for each in own if each.default is not each.empty}

        @wraps(init)
        def build(self: Model, *args: Any, **kwargs: Any) -> None:
            for name in kwargs:
                require_choice(f"argument of {type(self).__name__}", name, [x.name for x in own])
            given = [*signature.bind(self, *args, **kwargs).arguments.items()][1:]
            self._adopt(bound_class(ChainMap(snapshot(dict(given)), defaults)))

        return cast(Init, build)

    return decorate


class Model(ABC):
    """A model and its data. `print(model)` shows its structure and priors."""

    formula: str
    data: pd.DataFrame

    def _adopt(self, bound: BoundModel) -> None:
        """The attributes that the class annotates are those of the bound model."""
        self._bound = bound
        names = [name for each in type(self).__mro__ for name in inspect.get_annotations(each)]
        vars(self).update({name: getattr(bound, name) for name in names if hasattr(bound, name)})

    def __repr__(self) -> str:
        return repr(self._bound)

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._bound.arguments.maps[0]), ()

    @abstractmethod
    def fit(self, *args: Any, **options: Any) -> Any:
        """Each class has its own methods and options."""

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of every parameter by name, defaults included."""
        return self._bound.priors

    def replace(self, **changes: Any) -> Self:
        """The same model with other arguments.

        Parameters
        ----------
        **changes
            Any arguments of the class. Default priors are scaled anew to the data; add
            `priors=model.priors` to keep them.

        Returns
        -------
        Model
            Of the same class.

        Examples
        --------
        >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
        >>> len(model.replace(data=model.data[:50]).data)
        50
        """
        return type(self)(**{**self._bound.arguments.maps[0], **changes})

    @overload
    def simulate(
        self, parameters: Truth = ..., seed: int | None = ..., *, latent: Literal[False] = ...
    ) -> pd.DataFrame: ...
    @overload
    def simulate(
        self, parameters: Truth = ..., seed: int | None = ..., *, latent: Literal[True]
    ) -> Simulation: ...
    def simulate(
        self, parameters: Truth = None, seed: int | None = None, *, latent: bool = False
    ) -> Any:
        """A copy of the data with a simulated response in every row.

        Parameters
        ----------
        parameters : dict, optional
            True values by name. Any other is drawn from its prior.
        seed : int, optional
            For the random numbers.
        latent : bool
            Also return the values of each latent term.

        Returns
        -------
        DataFrame, or a pair of it and a dict of Series
            `attrs["parameters"]` of the table has every true value. A model with `event=` censors
            the responses as those of its data were.

        Examples
        --------
        >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
        >>> model.simulate({"sigma": 120, "level_sd": 40}, seed=1).attrs["parameters"]["sigma"]
        120.0
        """
        simulated = self._bound.simulate(parameters, seed)
        return simulated if latent else simulated[0]


def bound_of(model: Model) -> BoundModel:
    return model._bound  # noqa: SLF001


def around(bound: BoundModel, kind: type[Model]) -> Any:
    """A public model for one that is bound already."""
    model = object.__new__(kind)
    model._adopt(bound)
    return model
