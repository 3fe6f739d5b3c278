"""What every model shares: its data, formula and priors, and the path from `fit` to a `Fit`."""

import inspect
import math
import time
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cache, partial
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pyspatial import __version__
from pyspatial.arrays import Array
from pyspatial.components.arguments import snapshot, with_index_levels
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import as_frame, column, is_missing, require_complete
from pyspatial.components.expressions import columns_used
from pyspatial.components.families.base import make_family
from pyspatial.components.formula import Outcome, split_formula
from pyspatial.components.parameters import Parameters, PriorBook
from pyspatial.components.priors import Prior
from pyspatial.components.response import Response
from pyspatial.core.check import check_sampler, check_sds
from pyspatial.core.default_priors import check_default_priors
from pyspatial.core.fitted import Fit
from pyspatial.core.limits import require_few_draws
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Problem, Result
from pyspatial.errors import (
    FitError,
    FitWarning,
    InputError,
    listing,
    require_choice,
    require_count,
)
from pyspatial.geometry.crs import crs_name, crs_of
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.inference.stan.interface import Sampling
from pyspatial.threads import one_blas_thread


@dataclass(frozen=True)
class Run:
    """What `fit` gives every engine."""

    rng: np.random.Generator
    progress: bool


@dataclass(frozen=True)
class Layout:
    """The columns that place a model's rows in time and space, for checks, folds and maps."""

    time: str | None = None
    coords: tuple[str, str] | None = None
    lonlat: bool = False
    area: str | None = None
    graph: Any = None
    axis: TimeAxis | None = None


def chosen_seed(seed: int | None) -> int:
    """The seed that was given, or else a fresh one that can be recorded."""
    if seed is None:
        return int(np.random.default_rng().integers(2**31))
    require_count("seed", seed, 0)
    return seed


class Model(ABC):
    """The base of the model classes.

    A subclass's `__init__` takes only arguments that a model file can hold (text, numbers, lists,
    priors, graphs, meshes, and dataclasses that `pyspatial` exports). It calls this one, builds
    its `Coefficients` and `Parameter`s from `_book`, then calls `_declare`.

    Each method of fitting is a hook that returns a `Result`; its keyword-only arguments are the
    options that users may give: `_fit_hmc(run, sampling)`, `_fit_laplace(run)`, `_fit_ml(run)`.
    A model whose responses are independent given a linear predictor then needs only `_linear` and
    `_simulate`. Another also overrides `_predict`, `_log_likelihood` and `_replicate`.
    """

    _fit_class: ClassVar[type[Fit]] = Fit
    _arguments: dict[str, Any]
    _layout = Layout()

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        for name in kwargs:
            require_choice(f"argument of {cls.__name__}", name, list(signature.parameters)[1:])
        given = [*signature.bind(model, *args, **kwargs).arguments.items()][1:]
        model._arguments = snapshot(dict(given))
        return model

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        columns: Iterable[str | None] = (),
        family: str = "gaussian",
        link: str | None = None,
        exposure: str | None = None,
        trials: str | None = None,
        priors: Mapping[str, Prior] | None = None,
        missing: str = "raise",
        georeference: Georeference | None = None,
    ) -> None:
        """`columns` names all else that the model reads from the data; none may be missing."""
        require_choice("value of missing", missing, ("raise", "drop"))
        columns, self._georeference = list(columns), georeference
        data = with_index_levels(as_frame(data), columns)
        if georeference is not None:
            if georeference.crs not in (None, crs_of(data)):  # so that `replace` knows the columns'
                self._arguments["crs"] = georeference.crs
            data = georeference.place(data)
        left, self._right_side = split_formula(formula)
        outcome = Outcome(left, data)
        named = [*columns_used(self._right_side, data.columns), *columns, exposure, trials]
        for name in named:
            if not isinstance(name, str | None):
                raise InputError(f"Give a column by its name, not as a {type(name).__name__}.")
        self._covariates = list(dict.fromkeys(name for name in named if name is not None))
        complete = np.ones(len(data), bool)
        if missing == "drop":
            for name in self._covariates:
                complete &= ~is_missing(column(data, name))
        self.formula = formula
        self.data = as_frame(data[complete].copy(), "The data, without its incomplete rows,")
        remedy = "Fill these values in, or pass missing='drop' to leave the rows out."
        require_complete(self.data, self._covariates, remedy)
        self._dropped = int((~complete).sum())
        self._family = make_family(family, link)
        self._response = Response(outcome, self.data, self._family, exposure, trials)
        used = dict.fromkeys([outcome.name, *outcome.columns, *self._covariates])
        self._columns = [name for name in used if name in self.data.columns]
        self._book = PriorBook(priors)
        self._arguments["data"] = self.data

    def _declare(
        self,
        coefficients: Iterable[Coefficients],
        parameters: Parameters,
        dims: Mapping[str, tuple[str, ...]] | None = None,
        labels: Mapping[str, pd.Index] | None = None,
    ) -> None:
        """Name what is estimated. The first `Coefficients` is that of the formula.

        `dims` gives the dimensions of each latent variable, and `labels` the labels of each
        dimension. The dimension "observation", with one entry for each row, is always there.
        """
        self._book.refuse_unknown()
        self._coefficient_sets, self._parameters = list(coefficients), parameters
        self._coefficients = self._coefficient_sets[0]
        names = [name for each in self._coefficient_sets for name in each.names]
        index = self.data.index
        self._dims = {"coefficients": ("coefficient",), **(dims or {})}
        self._labels = {
            "coefficient": pd.Index(names, dtype=object),
            "observation": index if index.is_unique else pd.RangeIndex(len(index)),
            **(labels or {}),
        }

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of every parameter, defaults included."""
        return dict(self._book.chosen)

    def replace(self, **changes: Any) -> Self:
        """The same model with other arguments: `model.replace(data=other)`.

        Default priors are scaled to the new data. Add `priors=model.priors` to keep them.
        """
        return type(self)(**(self._arguments | changes))

    def __reduce__(self) -> tuple[Any, ...]:
        return partial(type(self), **self._arguments), ()

    def _saved_arguments(self) -> dict[str, Any]:
        """Arguments that rebuild this very model, even under later defaults."""
        return self._arguments | {"priors": self.priors}

    @property
    def _crs(self) -> str | None:
        """That of the coordinate columns, if it is known."""
        return None if self._georeference is None else self._georeference.crs

    def _notes(self) -> list[str]:
        """Lines about the model's structure, for `print(model)`."""
        return []

    def __repr__(self) -> str:
        missing = int((~self._response.observed).sum())
        rows = f"{len(self.data)} rows" + (f", {missing} with no response" if missing else "")
        rows += f" ({self._dropped} incomplete rows dropped)" if self._dropped else ""
        family = f"{self._family.name} family, {self._family.link.name} link"
        width = max(map(len, self.priors), default=0)
        given = [id(prior) for prior in self._book.given.values()]
        priors = [
            f"    {name:{width}}  {prior}{'' if id(prior) in given else '  (default)'}"
            for name, prior in self.priors.items()
        ]
        lines = [f"{family}; {rows}", *self._notes()]
        lines += [f"coordinates in {crs_name(self._crs)}"] if self._crs else []
        lines.append("priors:")
        head = f"{type(self).__name__}: {self.formula}"
        return "\n".join([head, *(f"  {line}" for line in lines), *priors])

    # Fitting

    def fit(
        self, method: str = "hmc", *, seed: int | None = None, progress: bool = True, **options: Any
    ) -> Any:
        """Fit by "hmc", "laplace" or, where the model has it, "ml", and return a `Fit`.

        Without a `seed` one is drawn and recorded. A fit that fails its `check()` warns.
        """
        engine = self._engine(method, options)
        if not self._response.observed.any():
            raise InputError(f"Every value of the response {self._response.name!r} is missing.")
        seed = chosen_seed(seed)
        started = time.perf_counter()
        stored_seed = int(seed) if seed < 2**63 else str(seed)  # netCDF integers have 64 bits
        record = {"method": method, "model": type(self).__name__, "seed": stored_seed}
        with one_blas_thread():
            result = engine(Run(np.random.default_rng(seed), progress))
            result.attrs = record | _versions() | result.attrs
            self._examine(result)
        result.attrs["seconds"] = time.perf_counter() - started
        fit = self._fit_class(self, result)
        if result.problems:
            warnings.warn(str(fit.check()), FitWarning, stacklevel=2)
        return fit

    def _engine(self, method: str, options: Mapping[str, Any]) -> Callable[[Run], Result]:
        """The hook of a method with the user's options, whose names are checked."""
        methods = [name for name in ("hmc", "laplace", "ml") if hasattr(self, f"_fit_{name}")]
        require_choice(f"method for {type(self).__name__}", method, methods)
        hook, what, own = getattr(self, f"_fit_{method}"), f"fit({method!r})", dict(options)
        if method != "hmc":
            if isinstance(own.get("draws"), Integral):
                require_few_draws(own["draws"], self._values_in_a_draw())
            return self._with_options(hook, own, what, skip=1)
        shared = [item.name for item in fields(Sampling)]
        sampling = Sampling(**{name: own.pop(name) for name in shared if name in own})
        require_few_draws(sampling.draws, self._values_in_a_draw(), sampling.chains)
        require_few_draws(sampling.warmup or 0, 0, sampling.chains, "warmup")
        return partial(self._with_options(hook, own, what, 2, shared), sampling=sampling)

    def _values_in_a_draw(self) -> int:
        sizes = (math.prod(len(self._labels[x]) for x in dims) for dims in self._dims.values())
        return sum(sizes) + len(self._parameters.free_names)

    @staticmethod
    def _with_options(
        hook: Callable, options: dict[str, Any], what: str, skip: int, others: Iterable[str] = ()
    ) -> Callable:
        """`hook` with the user's options, which must be among its arguments after `skip`."""
        valid = [*others, *list(inspect.signature(hook).parameters)[skip:]]
        for name in options:
            require_choice(f"option of {what}", name, valid)
        return partial(hook, **options)

    def _examine(self, result: Result) -> None:
        if broken := [name for name, x in result.draws.items() if np.isnan(x).any()]:
            raise FitError(
                f"The fit gave undefined values of {listing(broken)}. "
                "Check the scale of the data and of the priors."
            )
        in_the_data = self._data_problems()
        result.problems[:0] = in_the_data
        if result.method == "hmc":
            latent = {
                name: result.draws[name] for name in [*self._dims][1:] if name in result.draws
            }
            check_sampler(result, self._scalars(result.draws), latent)
        if result.method == "ml" or in_the_data:
            return
        unsummarised = result.draws.keys() - result.marginals.keys()
        drawn = {name: result.draws[name] for name in self._dims if name in unsummarised}
        coefficients = {x: drawn.pop(x) for x in drawn.keys() & {"coefficients"}}
        check_sds(result, self._scalars(coefficients), self._with_variances(drawn))
        estimated = self._coefficient_sets, self._parameters, self._values(result)
        check_default_priors(result, self._book.defaults, *estimated)

    def _with_variances(self, latent: dict[str, Array]) -> dict[str, Array]:
        """The latent variables whose sds mean something."""
        return latent

    def _data_problems(self) -> list[Problem]:
        if cause := self._response.degeneracy():
            what = f"{cause}, so the data cannot place the estimates: the priors alone bound them."
            return [Problem(what, "Check the response, or choose priors that you can defend.")]
        if names := self._coefficients.separating(self._response):
            what = f"Separation: {listing(names)} can fit some responses perfectly."
            remedy = "Only the prior bounds these coefficients. Merge levels or drop the covariate."
            return [Problem(what, remedy)]
        return []

    # Reading a result

    def _scalars(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        """The estimated coefficients and other scalars among draws or marginals, by name."""
        free = np.concatenate([each.free for each in self._coefficient_sets])
        names = self._labels["coefficient"] if "coefficients" in variables else []
        scalars = {x: variables["coefficients"][..., j] for j, x in enumerate(names) if free[j]}
        return scalars | {
            name: values
            for name, values in variables.items()
            if name not in self._dims and not name.startswith("_")
        }

    def _values(self, result: Result) -> dict[str, Array]:
        """Every variable with shape (samples, ...), fixed parameters too; for "ml", estimates."""
        known = dict(self._parameters.fixed)
        for each in self._coefficient_sets:
            known |= dict(zip(each.names, each.mean, strict=True))
        if result.estimates is not None:
            known |= result.estimates["estimate"].to_dict()
        coefficients = [known.pop(name) for name in self._labels["coefficient"]]
        values = {name: np.full(result.samples, value) for name, value in known.items()}
        values["coefficients"] = np.tile(coefficients, (result.samples, 1))
        return values | {name: result.flat(name) for name in result.draws}

    def _index(self, name: str) -> pd.Index:
        """The index of `effect(name)`."""
        dims = self._dims[name]
        labels = [self.data.index if dim == "observation" else self._labels[dim] for dim in dims]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)

    def _aux(self, result: Result) -> Array:
        """The family's own parameter, with shape (samples, 1)."""
        name = self._family.parameter
        return self._values(result)[name][:, None] if name else np.ones((result.samples, 1))

    def _new_rows(self, new: Any) -> pd.DataFrame:
        """Rows to predict, with the columns that their index or their geometry holds."""
        new = with_index_levels(as_frame(new, "new"), self._covariates)
        return new if self._georeference is None else self._georeference.place(new, new=True)

    def _batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        """What these rows share with those of another call, but is drawn anew in each."""
        return None

    def _linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        """Draws of the linear predictor at new rows, offset included: (samples, rows)."""
        raise NotImplementedError

    def _fitted(self, result: Result) -> Array:
        """The same at the rows of the data."""
        return self._linear(result, self.data, Noise(int(result.attrs["seed"]), joint=True))

    def _predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        """`new` may be one part of a long table. Keyword-only arguments become user options."""
        eta, family = self._linear(result, new, noise), self._family
        if kind == "linear":
            return Prediction(eta)
        aux, trials = self._aux(result), self._response.trials_of(new)
        mean = family.mean(eta, aux, trials)
        if kind == "mean":
            return Prediction(mean)
        draws, variance = (
            noise.responses(family, eta, aux, trials),
            family.variance(eta, aux, trials),
        )
        return Prediction(draws, mean, variance, discrete=family.discrete)

    def _log_likelihood(self, result: Result) -> Array:
        """Pointwise, with shape (samples, observed rows)."""
        rows = self._response.observed
        y, trials = self._response.values[rows], self._response.trials[rows]
        return self._family.log_density(y, self._fitted(result)[:, rows], self._aux(result), trials)

    def _replicate(self, result: Result, rng: np.random.Generator) -> Array:
        """Posterior predictive responses at every row of the data: (samples, rows)."""
        eta, trials = self._fitted(result), self._response.trials
        return self._family.sample(rng, eta, self._aux(result), trials)

    def _future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        """The rows that `forecast` predicts, indexed by time. See `time_axis.future_rows`."""
        raise InputError(f"This {type(self).__name__} has no time axis to forecast. Use predict.")

    def _plots(self, fit: Fit) -> dict[str, Callable]:
        """The model's own figures by kind, the default first. Each takes the fit, then options."""
        return {}

    # Simulation

    @abstractmethod
    def _simulate(
        self, values: dict[str, Any], rng: np.random.Generator
    ) -> tuple[Array, dict[str, Array]]:
        """A response for every row, and the latent variables behind them, shaped as in `_dims`.

        `values` holds each scalar as a float, and "coefficients" as an array.
        """

    def _draw_parameters(
        self, given: Mapping[str, float], rng: np.random.Generator
    ) -> dict[str, Any]:
        """Scalars from their priors, unless given. Override it where priors are not independent."""
        values = {name: float(x[0]) for name, x in self._parameters.sample(rng, 1).items()}
        for each in self._coefficient_sets:
            values |= dict(
                zip(each.names, each.values(rng.standard_normal(each.size)), strict=True)
            )
        values |= given
        return values | {"coefficients": np.array([values[x] for x in self._labels["coefficient"]])}

    def _check_parameters(self, given: Mapping[str, float]) -> None:
        members = {member.name: member for member in self._parameters}
        for name, value in given.items():
            require_choice("parameter", name, list(self.priors))
            member = members.get(name)
            low, high = (member.lower, member.upper) if member else (-np.inf, np.inf)
            if not isinstance(value, Real) or not np.isfinite(value) or not low <= value <= high:
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
                )

    @one_blas_thread()
    def simulate(
        self,
        parameters: Mapping[str, float] | None = None,
        seed: int | None = None,
        *,
        latent: bool = False,
    ) -> Any:
        """A copy of the data with a simulated response in every row.

        Parameters that are not given are drawn from their priors; `attrs["parameters"]` of the
        result has them all. `latent=True` returns a pair: the data, and each latent term's values.
        """
        given = {} if parameters is None else dict(parameters)
        self._check_parameters(given)
        rng = np.random.default_rng(chosen_seed(seed))
        values = self._draw_parameters(given, rng)
        with np.errstate(over="ignore"):
            responses, terms = self._simulate(values, rng)
        if self._family.discrete and np.all(responses < 2**53):
            responses = responses.astype(np.int64)
        frame = self._response.outcome.write(self.data, responses, self._covariates)
        scalars = {name: float(x) for name, x in values.items() if name != "coefficients"}
        frame.attrs["parameters"] = scalars
        if not latent:
            return frame
        return frame, {x: pd.Series(terms[x].ravel(), self._index(x), name=x) for x in terms}

    @one_blas_thread()
    def _sample_prior(self, draws: int, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
        """Draws as in `Result.draws`, and responses with shape (draws, rows)."""
        require_few_draws(draws, self._values_in_a_draw() + len(self.data))
        kept, responses = [], []
        for _ in range(draws):
            values = self._draw_parameters({}, rng)
            with np.errstate(over="ignore"):
                simulated, terms = self._simulate(values, rng)
            kept.append(
                {x: values[x] for x in ["coefficients", *self._parameters.free_names]} | terms
            )
            responses.append(simulated)
        return {x: np.array([[each[x] for each in kept]]) for x in kept[0]}, np.array(responses)


@cache
def _versions() -> dict[str, str]:
    others = {f"{name}_version": version(name) for name in ("numpy", "scipy", "arviz")}
    return {"inference_library": "pyspatial", "pyspatial_version": __version__} | others
