"""What every model shares: its data, formula and priors, and the path from `fit` to a `Result`."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, fields
from functools import cache, partial
from importlib.metadata import version
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments, require_options, with_index_levels
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.columns import as_frame, column, is_missing, require_complete
from pyspatial.components.expressions import columns_used
from pyspatial.components.families.base import Family
from pyspatial.components.families.catalogue import make_family
from pyspatial.components.formula import Outcome, split_formula
from pyspatial.components.parameters import Parameters, PriorBook
from pyspatial.components.priors import Prior
from pyspatial.components.response import Response
from pyspatial.core.check import check_sampler, check_sds
from pyspatial.core.default_priors import check_default_priors
from pyspatial.core.limits import require_few_draws
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Problem, Result
from pyspatial.core.run import Run, Sampling, chosen_seed
from pyspatial.errors import (
    FitError,
    InputError,
    listing,
    require_choice,
)
from pyspatial.geometry.crs import crs_name, crs_of
from pyspatial.geometry.georeference import Georeference
from pyspatial.geometry.time_axis import TimeAxis
from pyspatial.threads import one_blas_thread
from pyspatial.version import __version__

Simulation = tuple[pd.DataFrame, dict[str, pd.Series]]  # the data, and each latent term


@dataclass(frozen=True)
class Layout:
    """The columns that place a model's rows in time and space, for checks, folds and maps."""

    time: str | None = None
    coords: tuple[str, str] | None = None
    lonlat: bool = False
    area: str | None = None
    graph: Any = None
    axis: TimeAxis | None = None


class BoundModel(ABC):
    """A model with its data read and its parameters declared. `name` is that of its public class.

    `arguments` has what the user gave, and behind that the defaults. A subclass calls this
    `__init__`, builds its `Coefficients` and `Parameter`s from the `book`, then calls `_declare`.

    Each method of fitting is a hook that returns a `Result`; its keyword-only arguments are the
    options that users may give: `fit_hmc(run, sampling)`, `fit_laplace(run)`, `fit_ml(run)`.
    A model whose responses are independent given a linear predictor then needs only `linear` and
    `_simulate`. Another also overrides `predict`, `log_likelihood` and `replicate`.
    """

    name: ClassVar[str]
    layout = Layout()
    takes_same = False

    def __init__(
        self,
        arguments: Arguments,
        columns: Iterable[str | None] = (),
        georeference: Georeference | None = None,
    ) -> None:
        """`columns` names all else that the model reads from the data; none may be missing."""
        self.arguments = arguments
        formula, data, missing = arguments["formula"], arguments["data"], arguments["missing"]
        exposure, trials = arguments.get("exposure"), arguments.get("trials")
        require_choice("value of missing", missing, ("raise", "drop"))
        columns, self.georeference = list(columns), georeference
        data = with_index_levels(as_frame(data), columns)
        if georeference is not None:
            if georeference.crs not in (None, crs_of(data)):  # so that `replace` knows the columns'
                self.arguments["crs"] = georeference.crs
            data = georeference.place(data)
        left, self._right_side = split_formula(formula)
        outcome = Outcome(left, data)
        named = [*columns_used(self._right_side, data.columns), *columns, exposure, trials]
        for name in named:
            if not isinstance(name, str | None):
                raise InputError(f"Give a column by its name, not as a {type(name).__name__}.")
        self.covariates = list(dict.fromkeys(name for name in named if name is not None))
        complete = np.ones(len(data), bool)
        if missing == "drop":
            for name in self.covariates:
                complete &= ~is_missing(column(data, name))
        self.formula = formula
        self.data = as_frame(data[complete].copy(), "The data, without its incomplete rows,")
        remedy = "Fill these values in, or pass missing='drop' to leave the rows out."
        require_complete(self.data, self.covariates, remedy)
        self.censored = np.zeros(len(self.data), bool)
        self.dropped = int((~complete).sum())
        self.family = make_family(arguments["family"], arguments.get("link"))
        self.response = Response(outcome, self.data, self.family, exposure, trials)
        used = dict.fromkeys([outcome.name, *outcome.columns, *self.covariates])
        self.columns = [name for name in used if name in self.data.columns]
        self.book = PriorBook(arguments["priors"], self.takes_same)
        self.arguments["data"] = self.data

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
        self.book.refuse_unknown()
        self.coefficient_sets, self.parameters = list(coefficients), parameters
        self.coefficients = self.coefficient_sets[0]
        names = [name for each in self.coefficient_sets for name in each.names]
        index = self.data.index
        self.dims = {"coefficients": ("coefficient",), **(dims or {})}
        self.labels = {
            "coefficient": pd.Index(names, dtype=object),
            "observation": index if index.is_unique else pd.RangeIndex(len(index)),
            **(labels or {}),
        }

    @property
    def priors(self) -> dict[str, Prior]:
        """The prior of every parameter, defaults included."""
        return dict(self.book.chosen)

    def replace(self, **changes: Any) -> Self:
        return type(self)(self.arguments | changes)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.arguments,)

    def saved_arguments(self) -> dict[str, Any]:
        """Arguments that rebuild this very model, even under later defaults."""
        return {**self.arguments.maps[0], "priors": self.priors}

    @property
    def crs(self) -> str | None:
        """That of the coordinate columns, if it is known."""
        return None if self.georeference is None else self.georeference.crs

    def notes(self) -> list[str]:
        """Lines about the model's structure, for `print(model)`."""
        return []

    def __repr__(self) -> str:
        missing = int((~self.response.observed).sum())
        rows = f"{len(self.data)} rows" + (f", {missing} with no response" if missing else "")
        rows += f" ({self.dropped} incomplete rows dropped)" if self.dropped else ""
        family = f"{self.family.name} family, {self.family.link.name} link"
        width = max(map(len, self.priors), default=0)
        given = [id(prior) for prior in self.book.given.values()]
        priors = [
            f"    {name:{width}}  {prior}{'' if id(prior) in given else '  (default)'}"
            for name, prior in self.priors.items()
        ]
        lines = [f"{family}; {rows}", *self.notes()]
        lines += [f"coordinates in {crs_name(self.crs)}"] if self.crs else []
        lines.append("priors:")
        head = f"{self.name}: {self.formula}"
        return "\n".join([head, *(f"  {line}" for line in lines), *priors])

    # Fitting

    def fit(
        self, method: str = "hmc", *, seed: int | None = None, progress: bool = True, **options: Any
    ) -> Result:
        engine = self.engine(method, options)
        if not self.response.observed.any():
            raise InputError(f"Every value of the response {self.response.name!r} is missing.")
        seed = chosen_seed(seed)
        started = time.perf_counter()
        stored_seed = int(seed) if seed < 2**63 else str(seed)  # netCDF integers have 64 bits
        record = {"method": method, "model": self.name, "seed": stored_seed}
        with one_blas_thread():
            result = engine(Run(np.random.default_rng(seed), progress))
            result.attrs = record | _versions() | result.attrs
            self._examine(result)
        result.attrs["seconds"] = time.perf_counter() - started
        return result

    def engine(self, method: str, options: Mapping[str, Any]) -> Callable[[Run], Result]:
        """The hook of a method with the user's options, whose names are checked."""
        methods = [name for name in ("hmc", "laplace", "ml") if hasattr(self, f"fit_{name}")]
        require_choice(f"method for {self.name}", method, methods)
        hook, what, own = getattr(self, f"fit_{method}"), f"fit({method!r})", dict(options)
        if method != "hmc":
            if isinstance(own.get("draws"), Integral):
                require_few_draws(own["draws"], self._values_in_a_draw())
            require_options(hook, own, what, skip=1)
            return partial(hook, **own)
        shared = [item.name for item in fields(Sampling)]
        sampling = Sampling(**{name: own.pop(name) for name in shared if name in own})
        require_few_draws(sampling.draws, self._values_in_a_draw(), sampling.chains)
        require_few_draws(sampling.warmup or 0, 0, sampling.chains, "warmup")
        require_options(hook, own, what, 2, shared)
        return partial(hook, sampling=sampling, **own)

    def _values_in_a_draw(self) -> int:
        sizes = (math.prod(len(self.labels[x]) for x in dims) for dims in self.dims.values())
        return sum(sizes) + len(self.parameters.free_names)

    def _examine(self, result: Result) -> None:
        if broken := [name for name, x in result.draws.items() if np.isnan(x).any()]:
            raise FitError(
                f"The fit gave undefined values of {listing(broken)}. "
                "Check the scale of the data and of the priors."
            )
        in_the_data = self._data_problems()
        result.problems[:0] = in_the_data
        if result.method == "hmc":
            latent = {name: result.draws[name] for name in [*self.dims][1:] if name in result.draws}
            check_sampler(result, self.scalars(result.draws), latent)
        if result.method == "ml" or in_the_data:
            return
        unsummarised = result.draws.keys() - result.marginals.keys()
        drawn = {name: result.draws[name] for name in self.dims if name in unsummarised}
        coefficients = {x: drawn.pop(x) for x in drawn.keys() & {"coefficients"}}
        check_sds(result, self.scalars(coefficients), self._with_variances(drawn))
        estimated = self.coefficient_sets, self.parameters, self.values(result)
        check_default_priors(result, self.book.defaults, *estimated)

    def _with_variances(self, latent: dict[str, Array]) -> dict[str, Array]:
        """The latent variables whose sds mean something."""
        return latent

    def _data_problems(self) -> list[Problem]:
        if cause := self.response.degeneracy():
            what = f"{cause}, so the data cannot place the estimates: the priors alone bound them."
            return [Problem(what, "Check the response, or choose priors that you can defend.")]
        if names := self.coefficients.separating(self.response):
            what = f"Separation: {listing(names)} can fit some responses perfectly."
            remedy = "Only the prior bounds these coefficients. Merge levels or drop the covariate."
            return [Problem(what, remedy)]
        return []

    # Reading a result

    def scalars(self, variables: Mapping[str, Array]) -> dict[str, Array]:
        """The estimated coefficients and other scalars among draws or marginals, by name."""
        free = np.concatenate([each.free for each in self.coefficient_sets])
        names = self.labels["coefficient"] if "coefficients" in variables else []
        scalars = {x: variables["coefficients"][..., j] for j, x in enumerate(names) if free[j]}
        return scalars | {
            name: values
            for name, values in variables.items()
            if name not in self.dims and not name.startswith("_")
        }

    def values(self, result: Result) -> dict[str, Array]:
        """Every variable with shape (samples, ...), fixed parameters too; for "ml", estimates."""
        known = dict(self.parameters.fixed)
        for each in self.coefficient_sets:
            known |= dict(zip(each.names, each.mean, strict=True))
        if result.estimates is not None:
            known |= result.estimates["estimate"].to_dict()
        coefficients = [known.pop(name) for name in self.labels["coefficient"]]
        values = {name: np.full(result.samples, value) for name, value in known.items()}
        values["coefficients"] = np.tile(coefficients, (result.samples, 1))
        return self.parameters.with_same(values | {x: result.flat(x) for x in result.draws})

    def index(self, name: str) -> pd.Index:
        """The index of `effect(name)`."""
        dims = self.dims[name]
        labels = [self.data.index if dim == "observation" else self.labels[dim] for dim in dims]
        return labels[0] if len(labels) == 1 else pd.MultiIndex.from_product(labels)

    def distribution(self, values: Mapping[str, Array], trials: Any = 1.0) -> Family:
        """The family at draws of its parameters, which lie along a first axis."""
        return self.family.at({name: values[name][:, None] for name in self.family.names}, trials)

    def new_rows(self, new: Any) -> pd.DataFrame:
        """Rows to predict, with the columns that their index or their geometry holds."""
        new = with_index_levels(as_frame(new, "new"), self.covariates)
        return new if self.georeference is None else self.georeference.place(new, new=True)

    def batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        """What these rows share with those of another call, but is drawn anew in each."""
        return None

    def linear(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        """Draws of the linear predictor at new rows, offset included: (samples, rows)."""
        raise NotImplementedError

    def fitted_linear(self, result: Result) -> Array:
        """The same at the rows of the data."""
        return self.linear(result, self.data, Noise(int(result.attrs["seed"]), joint=True))

    def predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        """`new` may be one part of a long table. Keyword-only arguments become user options."""
        eta = self.linear(result, new, noise)
        if kind == "linear":
            return Prediction(eta)
        family = self.distribution(self.values(result), self.response.trials_of(new))
        if kind == "mean":
            return Prediction(family.mean(eta))
        draws = noise.responses(family, eta)
        return Prediction(draws, family.mean(eta), family.variance(eta), discrete=family.discrete)

    def placed(self, new: pd.DataFrame, kind: str, joint: bool, options: Mapping) -> pd.DataFrame:
        """The rows to predict, with whatever must be known before they are cut into parts."""
        return new

    def field(self, result: Result, new: pd.DataFrame, noise: Noise) -> Array:
        """The summary of the spatial field alone, at the rows' coordinates."""
        raise NotImplementedError

    def covers(self, sites: pd.DataFrame) -> Array:
        """Where that field is defined."""
        return np.ones(len(sites), bool)

    def _as_drawn(self, result: Result) -> dict[str, Array]:
        """The values, with the family's parameters that each latent draw was made under."""
        drawn = [name for name in self.family.names if f"_drawn:{name}" in result.draws]
        return self.values(result) | {name: result.flat(f"_drawn:{name}") for name in drawn}

    def log_likelihood(self, result: Result) -> Array:
        """Pointwise, with shape (samples, observed rows)."""
        rows = self.response.observed
        family = self.distribution(self._as_drawn(result), self.response.trials[rows])
        return family.log_density(self.response.values[rows], self.fitted_linear(result)[:, rows])

    def replicate(self, result: Result, rng: np.random.Generator) -> Array:
        """Posterior predictive responses at every row of the data: (samples, rows)."""
        family = self.distribution(self.values(result), self.response.trials)
        return family.sample(rng, self.fitted_linear(result))

    def future(self, steps: int, new: pd.DataFrame | None) -> pd.DataFrame:
        """The rows that `forecast` predicts, indexed by time. See `time_axis.future_rows`."""
        raise InputError(f"This {self.name} has no time axis to forecast. Use predict.")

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
        values = {name: float(x[0]) for name, x in self.parameters.sample(rng, 1).items()}
        for each in self.coefficient_sets:
            values |= dict(
                zip(each.names, each.values(rng.standard_normal(each.size)), strict=True)
            )
        values = self.parameters.with_same(values | dict(given))
        return values | {"coefficients": np.array([values[x] for x in self.labels["coefficient"]])}

    def _check_parameters(self, given: Mapping[str, float]) -> None:
        members = {member.name: member for member in self.parameters}
        for name, value in given.items():
            require_choice("parameter", name, list(self.priors))
            member = members.get(name)
            low, high = (member.lower, member.upper) if member else (-np.inf, np.inf)
            if not isinstance(value, Real) or not np.isfinite(value) or not low <= value <= high:
                raise InputError(
                    f"{name} must be a number from {low:g} to {high:g}, not {value!r}."
                )

    @one_blas_thread()
    def simulate(self, parameters: Mapping[str, float] | None, seed: int | None) -> Simulation:
        given = {} if parameters is None else dict(parameters)
        self._check_parameters(given)
        rng = np.random.default_rng(chosen_seed(seed))
        values = self._draw_parameters(given, rng)
        with np.errstate(over="ignore"):
            responses, terms = self._simulate(values, rng)
        if self.family.discrete and np.all(responses < 2**53):
            responses = responses.astype(np.int64)
        frame = self.response.outcome.write(self.data, responses, self.covariates)
        shown = [name for name in values if name in self.priors]
        frame.attrs["parameters"] = {name: float(values[name]) for name in shown}
        return frame, {x: pd.Series(terms[x].ravel(), self.index(x), name=x) for x in terms}

    @one_blas_thread()
    def sample_prior(self, draws: int, rng: np.random.Generator) -> tuple[dict[str, Array], Array]:
        """Draws as in `Result.draws`, and responses with shape (draws, rows)."""
        require_few_draws(draws, self._values_in_a_draw() + len(self.data))
        kept, responses = [], []
        for _ in range(draws):
            values = self._draw_parameters({}, rng)
            with np.errstate(over="ignore"):
                simulated, terms = self._simulate(values, rng)
            kept.append(
                {x: values[x] for x in ["coefficients", *self.parameters.free_names]} | terms
            )
            responses.append(simulated)
        return {x: np.array([[each[x] for each in kept]]) for x in kept[0]}, np.array(responses)


@cache
def _versions() -> dict[str, str]:
    others = {f"{name}_version": version(name) for name in ("numpy", "scipy", "arviz")}
    return {"inference_library": "pyspatial", "pyspatial_version": __version__} | others
