"""Several responses, each with its own data and family, as one model."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.arguments import Arguments
from pyspatial.components.columns import as_frame
from pyspatial.components.families.zeros import ZEROS
from pyspatial.components.parameters import PriorBook
from pyspatial.components.priors import Same
from pyspatial.components.terms.shared import Shared
from pyspatial.core.prediction import Noise, Prediction
from pyspatial.core.result import Result
from pyspatial.errors import InputError, listing, require_choice
from pyspatial.models.latent.assembly import Assembled
from pyspatial.models.latent.declaration import Within
from pyspatial.models.latent.model import BoundLatent
from pyspatial.models.latent.points import BoundPointProcess
from pyspatial.models.latent.star import BoundSTAR

PART = "part"  # the column of a joint model's table that says which part has each row
_RESERVED = (ZEROS, "dispersion")


def _checked(parts: Any) -> dict[str, BoundSTAR]:
    if not isinstance(parts, Mapping) or len(parts) < 2:
        raise InputError(
            "Joint takes a dict from names to two or more STAR or PointProcess models."
        )
    for name, part in parts.items():
        if (
            not isinstance(name, str)
            or not name
            or name[0] == "_"
            or ":" in name
            or name in _RESERVED
        ):
            raise InputError(
                f"A part cannot be called {name!r}, since its parameters' names could clash with "
                f"others. Use text without ':' or a leading '_', and not {listing(_RESERVED)}."
            )
        if not isinstance(part, BoundSTAR):
            kind = getattr(part, "name", type(part).__name__)
            raise InputError(
                f"The part {name!r} is a {kind}, and not a STAR or PointProcess model."
            )
        if PART in part.columns:
            raise InputError(f"A joint model has its own column {PART!r}. Rename that of {name!r}.")
    return dict(parts)


def _require_parts(table: pd.DataFrame, names: Mapping[str, Any]) -> None:
    if PART not in table.columns:
        raise InputError(f"Give part=, or a column {PART!r} that names the part of each row.")
    for name in table[PART].unique():
        require_choice("part", name, names)


def _own_rows(table: pd.DataFrame, name: str, part: BoundSTAR) -> pd.DataFrame:
    """A part's rows of a joint table, in the types that stacking them changed."""
    rows = table[(table[PART] == name).to_numpy()]
    is_own = rows.notna().any()
    if not isinstance(part, BoundPointProcess):
        is_own |= rows.columns.isin(part.columns)
    rows = rows.loc[:, is_own].drop(columns=PART)
    kept = {
        x: dtype for x, dtype in part.data.dtypes.items() if x in rows and rows[x].notna().all()
    }
    return rows.astype({x: dtype for x, dtype in kept.items() if _was_changed(rows[x], dtype)})


def _was_changed(values: pd.Series, dtype: Any) -> bool:
    """Beside the gaps of other parts, whole numbers become floats, and flags become objects."""
    if dtype.kind in "iub" and values.dtype.kind in "fO":
        numbers = pd.to_numeric(values, errors="coerce")
        return bool((numbers.isin((0, 1)) if dtype.kind == "b" else numbers % 1 == 0).all())
    if isinstance(dtype, pd.CategoricalDtype):
        return bool(values.isin(dtype.categories).all())
    return values.dtype == object and values.infer_objects().dtype == dtype


def _priors(parts: Mapping[str, BoundSTAR], given: Any) -> PriorBook:
    own = {
        f"{name}:{key}": Same(f"{name}:{prior.name}") if isinstance(prior, Same) else prior
        for name, part in parts.items()
        for key, prior in PriorBook(part.arguments["priors"], takes_same=True).given.items()
    }
    return PriorBook(own | PriorBook(given, takes_same=True).given, takes_same=True)


class _Stacked:
    """What checks and files ask of a response and its family, for all the parts at once."""

    name, exposure_column, trials_column, discrete = "response", None, None, False
    columns = ()

    def __init__(self, parts: Mapping[str, BoundLatent]) -> None:
        self._parts, self.outcome = parts, self
        self.values = np.concatenate([part.response.values for part in parts.values()])
        self.observed = ~np.isnan(self.values)

    def read(self, table: pd.DataFrame) -> Array:
        values = np.full(len(table), np.nan)
        for name, part in self._parts.items():
            if (own := (table[PART] == name).to_numpy()).any():
                values[own] = part.response.outcome.read(table[own])
        return values


class _Mixed(Prediction):
    """Only the `counted` rows are discrete."""

    counted: Array

    def summary(self) -> Array:
        summary = super().summary()
        summary[2:, self.counted] = np.ceil(summary[2:, self.counted])
        return summary


class BoundJoint(Assembled):
    """Its table has the rows of each part in turn."""

    name = "Joint"

    def __init__(self, arguments: Arguments) -> None:
        self.arguments, stated = arguments, _checked(arguments["parts"])
        if (table := arguments.maps[0].pop("data", None)) is not None:
            _require_parts(table := as_frame(table), stated)
            stated = {name: x.replace(data=_own_rows(table, name, x)) for name, x in stated.items()}
        arguments["parts"], self.book = stated, _priors(stated, arguments["priors"])
        pinned = {name: part.pinned_terms() for name, part in stated.items()}
        sources = {
            f"{name}:{ZEROS + ':' if key == 'zero_terms' else ''}{term.label}": term
            for name, own in pinned.items()
            for key, terms in own.items()
            for term in terms
        }
        self.parts: dict[str, Any] = {}
        for name, part in stated.items():
            wanted = [
                x.term for terms in pinned[name].values() for x in terms if isinstance(x, Shared)
            ]
            within = Within(f"{name}:", self.book, [sources[x] for x in wanted if x in sources])
            self.parts[name] = type(part)(part.arguments | pinned[name], within)
        self._stack()
        self._assemble(list(self.parts.values()), may_wait=False)
        for part in self.parts.values():
            part.join(self)

    def _stack(self) -> None:
        parts = self.parts
        self.formula = "; ".join(f"{name}: {part.formula}" for name, part in parts.items())
        self.data = self._stacked({name: x.data for name, x in parts.items()})
        self.columns, self.covariates, self.sizes = [PART], [PART], []
        self.censored = np.concatenate([part.censored for part in parts.values()])
        self.dropped, self.georeference = sum(part.dropped for part in parts.values()), None
        stacked: Any = _Stacked(parts)
        self.response = self.family = stacked

    @staticmethod
    def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        """Shapes are left out, since each part may have its own CRS."""
        named = [
            pd.DataFrame(table)
            .loc[:, table.dtypes.astype(str) != "geometry"]
            .assign(**{PART: name})
            for name, table in tables.items()
        ]
        return pd.concat(named, ignore_index=True)

    def rows_of(self, name: str) -> Array:
        return (self.data[PART] == name).to_numpy()

    @property
    def described_family(self) -> str:
        return ", ".join(f"{name} ({part.described_family})" for name, part in self.parts.items())

    def notes(self) -> list[str]:
        return [note for part in self.parts.values() for note in part.notes()]

    def saved_arguments(self) -> dict[str, Any]:
        return {"parts": self.parts, "priors": self.priors}

    def saved_data(self) -> None:
        """Each part has its own."""

    def hiding(self, hidden: Array, kept: Array) -> dict[str, Any]:
        stated, own = self.arguments["parts"], {name: self.rows_of(name) for name in self.parts}
        return {
            "parts": {
                x: stated[x].replace(**self.parts[x].hiding(hidden[at], kept[at]))
                for x, at in own.items()
            }
        }

    def part(self, name: str, observed: bool) -> BoundLatent:
        own, _, within = str(name).partition(":")
        require_choice("part", own, self.parts)
        return self.parts[own].part(within, observed) if within else self.parts[own]

    # Reading a result

    def _divided(self, new: pd.DataFrame) -> Iterator[tuple[str, Array, pd.DataFrame]]:
        """Each part that has rows, which those are, and those rows without others' columns."""
        _require_parts(new, self.parts)
        for name, part in self.parts.items():
            if (own := (new[PART] == name).to_numpy()).any():
                rows = _own_rows(new, name, part)
                unused = [x for x in part.sizes if x in rows and rows[x].isna().all()]
                yield name, own, part.new_rows(rows.drop(columns=unused))

    def batch_dependence(self, new: pd.DataFrame, kind: str) -> str | None:
        each = (self.parts[x].batch_dependence(rows, kind) for x, _, rows in self._divided(new))
        return next(filter(None, each), None)

    def predict(self, result: Result, new: pd.DataFrame, kind: str, noise: Noise) -> Prediction:
        draws = np.full((result.samples, len(new)), np.nan)
        whole = _Mixed(draws, draws.copy(), draws.copy()) if kind == "response" else _Mixed(draws)
        whole.counted = np.zeros(len(new), bool)
        for name, own, rows in self._divided(new):
            part = self.parts[name]
            rows = part.placed(part.with_unit_sizes(rows, kind), kind, noise.joint, {})
            made = part.predict(result, rows, kind, noise.apart(name))
            whole.counted[own] = made.discrete
            whole.draws[:, own] = made.draws
            if kind == "response":
                whole.mean[:, own], whole.variance[:, own] = made.mean, made.variance
        return whole

    def _joined(self, function: Callable[[str, Any], Array]) -> Array:
        return np.hstack([function(name, part) for name, part in self.parts.items()])

    def log_densities(self, result: Result, rows: Array, source: Any, at: Array) -> Array:
        def of(name: str, part: Any) -> Array:
            own, other = rows[self.rows_of(name)], at[source.rows_of(name)]
            empty = np.zeros((result.samples, 0))
            return (
                part.log_densities(result, own, source.parts[name], other) if own.any() else empty
            )

        return self._joined(of)

    def replicate(self, result: Result, rng: np.random.Generator) -> Array:
        return self._joined(lambda _, part: part.replicate(result, rng))

    def completed(self, result: Result, rng: np.random.Generator) -> Array:
        return self._joined(lambda _, part: part.completed(result, rng))

    def future(self, steps: int, new: pd.DataFrame | None, needed: list[str]) -> pd.DataFrame:
        raise InputError(f"A forecast is of one part. Give part=, from {listing(self.parts)}.")

    def written(self, responses: Array, rng: np.random.Generator) -> pd.DataFrame:
        return self._stacked(
            {name: x.written(responses[self.rows_of(name)], rng) for name, x in self.parts.items()}
        )
