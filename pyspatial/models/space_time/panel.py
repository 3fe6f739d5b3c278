"""The data on the grid of times and areas, and the cheaper of two ways to filter them."""

import copy
from functools import cached_property

import numpy as np
import pandas as pd

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.errors import InputError
from pyspatial.models.space_time.dynamics import Dynamics
from pyspatial.models.space_time.field import Field

MOST_AREAS = 4000
MOST_TIMES = 5000
MOST_STATES = 400_000
MOST_WORK = 2e10
_INSTEAD = "Use fewer or coarser areas and times, or STAR with Besag and RW1 terms."


def require_small_grid(times: int, areas: int, states: int) -> None:
    if areas > MOST_AREAS or times > MOST_TIMES or times * areas * states > MOST_STATES:
        raise InputError(
            f"SpaceTimeDLM is limited to {MOST_AREAS:,} areas, {MOST_TIMES:,} times and "
            f"{MOST_STATES:,} states in all. This model has {areas:,} areas, {times:,} times "
            f"(gaps included) and {times * areas * states:,} states. {_INSTEAD}"
        )


class Panel:
    """`cell` gives the time and area of each row, and `seen` marks the cells with a response.

    The filter runs in one of two bases. With `split`, each eigenvector of the graph is a block by
    itself. That needs loadings that are alike in all areas, and whole times: each of the `holes`
    in a time that has data gets a coefficient with a flat prior, which removes it exactly.
    Otherwise all areas form one block.

    At each time the filter has a slot for each area. If a cell `repeats`, it has instead a slot
    for each response, and `slot_areas` gives their areas. `slots` places the responses.
    """

    def __init__(
        self,
        field: Field,
        dynamics: Dynamics,
        coefficients: Coefficients,
        times: int,
        cell: tuple[Array, Array],
        y: Array,
        loadings: Array,
    ) -> None:
        self.field, self.dynamics, self.coefficients = field, dynamics, coefficients
        self.shape, self.cell = (times, field.size), cell
        observed = ~np.isnan(y)
        self.observed = cell[0][observed], cell[1][observed]
        self.counts = np.zeros(self.shape, int)
        np.add.at(self.counts, self.observed, 1)
        self.seen = self.counts > 0
        self.repeats = pd.Index(np.ravel_multi_index(cell, self.shape)).has_duplicates
        self.slots, self.width = self.observed, field.size
        if self.repeats:
            time = self.observed[0]
            self.slots = time, pd.Series(time).groupby(time).cumcount().to_numpy()
            self.width = max(1, int(self.counts.sum(axis=1).max()))
        # The cells whose errors a fit keeps. With repeats, they are the parts that rows share.
        self.kept = ~self.seen | self.repeats
        self.holes = np.nonzero(~self.seen & self.seen.any(axis=1, keepdims=True))
        # The level has its prior where the covariates are at their means.
        self.centre = coefficients.column_means * ("Intercept" in dynamics.replaces)
        self.y, self._design = y[observed], coefficients.design.matrix[observed] - self.centre
        self._loadings = loadings[observed]
        self._by_time = np.zeros((times, dynamics.size))
        self._by_time[self.observed[0]] = self._loadings
        alike = bool(np.all(self._by_time[self.observed[0]] == self._loadings))
        self.can_split = alike and not self.repeats
        self.split = self.can_split and self.work(split=True) < self.work(split=False)

    def with_basis(self, split: bool) -> "Panel":
        other = copy.copy(self)
        vars(other).pop("columns", None)
        other.split = split
        return other

    def work(self, split: bool) -> float:
        """Roughly the operations in one likelihood, overheads counted at BLAS's speed."""
        (times, areas), states = self.shape, self.dynamics.size
        columns = 1 + self.coefficients.size + split * len(self.holes[0])
        if split:
            each = 2000 * states**2 + (columns + 300 * states + areas * (1 + states) / 2) * columns
        else:
            slots = self.width
            each = slots**2 + 2 * states * slots * areas + 2 * states**2 * areas**2
            each += (columns + 2 * (slots + states * areas)) * columns
            each = each * slots / areas + 300 * states**2 * areas
        return float(times * areas * each)

    def require_feasible(self) -> None:
        if (work := self.work(self.split)) > MOST_WORK:
            cause = "a Dynamic covariate that differs between areas"
            remedy = _INSTEAD
            if self.repeats:
                cause = f"several rows for one time and area, and {self.width:,} at one time"
                remedy = f"Average the rows of each time and area. {_INSTEAD}"
            elif self.can_split:
                holes = len(self.holes[0])
                cause = f"{holes:,} missing cells and {self.coefficients.size} covariates"
            raise InputError(
                f"With {cause}, a likelihood on {self.shape[1]:,} areas and {self.shape[0]:,} "
                f"times takes {work:.1e} operations, and the limit is {MOST_WORK:.0e}. {remedy}"
            )

    def confounded(self) -> list[str]:
        """Covariates of which some combination is a first state's effect within every area."""
        free, dynamics = self.coefficients.free, self.dynamics
        design, (time, area) = self._design[:, free], self.observed
        if not design.size or not dynamics.vague_walks.any():
            return []
        design = design / np.linalg.norm(design, axis=0)
        effects = self._loadings.copy()
        if dynamics.order == 2:
            effects[:, 1] = time * dynamics.vague_walks[0]
        for rows in np.split(np.argsort(area), np.flatnonzero(np.diff(np.sort(area))) + 1):
            own = effects[rows][:, dynamics.vague_walks]
            design[rows] -= own @ np.linalg.lstsq(own, design[rows], rcond=None)[0]
        _, singular, directions = np.linalg.svd(design, full_matrices=False)
        involved = np.abs(directions[singular < 1e-8]).sum(axis=0) > 1e-6
        return np.array(self.coefficients.names)[free][involved].tolist()

    @property
    def block(self) -> tuple[int, int]:
        """The number of blocks, and the size of each."""
        return (self.field.size, 1) if self.split else (1, self.field.size)

    @property
    def block_seen(self) -> Array:
        """(times, slots of a block)."""
        if self.split:
            return np.asarray(self.seen.any(axis=1, keepdims=True))
        return self._in_slots(np.ones(len(self.y), bool))

    @property
    def slot_areas(self) -> Array | None:
        return self._in_slots(self.observed[1]) if self.repeats else None

    def _in_slots(self, values: Array) -> Array:
        """(responses, ...) as (times, slots, ...), with zeros in the slots that are left."""
        placed = np.zeros((self.shape[0], self.width, *values.shape[1:]), values.dtype)
        placed[self.slots] = values
        return placed

    @property
    def loadings(self) -> Array:
        """(times, states, slots of a block)."""
        if self.split:
            return self._by_time[..., None]
        return np.ascontiguousarray(self._in_slots(self._loadings).swapaxes(1, 2))

    def residuals(self, coefficients: Array, states: Array) -> Array:
        """Of the responses, given the coefficients and the (states, times, areas) as reported."""
        fixed = (self._design + self.centre) @ coefficients
        return self.y - fixed - np.sum(states[:, *self.observed].T * self._loadings, axis=1)

    def grid(self) -> Array:
        """(times, slots, columns): y less its prior fixed effects, then the whitened design."""
        y = self.y - self._design @ self.coefficients.mean
        grid = self._in_slots(np.column_stack([y, self._design @ self.coefficients.root]))
        if self.split:
            # Any value would do; this one loses least precision.
            grid[..., 0][self.holes] = y.mean()
        return grid

    @cached_property
    def columns(self) -> Array:
        """`grid` and a column for each hole, as (times, blocks, slots of a block, columns)."""
        if not self.split:
            return self.grid()[:, None]
        vectors, (time, area) = self.field.vectors, self.holes
        holes = np.zeros((*self.shape, len(time)))
        holes[time, :, np.arange(len(time))] = vectors[area]
        return np.concatenate([vectors.T @ self.grid(), holes], axis=-1)[:, :, None]

    @property
    def start(self) -> Array:
        """The mean of the first states, as (blocks, states of a block, 1)."""
        ones = self.field.vectors.sum(axis=0) if self.split else np.ones(self.field.size)
        means = ones.reshape(self.block)[:, None] * self.dynamics.initial_mean[:, None]
        return means.reshape(self.block[0], -1, 1)

    # Changes of basis

    def covariance(self, spectrum: Array) -> Array:
        """The blocks of a covariance, from its variances along the eigenvectors."""
        if self.split:
            return spectrum[..., None, None]
        vectors = self.field.vectors
        return ((vectors * spectrum[..., None, :]) @ vectors.T)[..., None, :, :]

    def along_eigenvectors(self, blocks: Array) -> Array:
        """The adjoint of `covariance`."""
        if self.split:
            return blocks[..., 0, 0]
        vectors = self.field.vectors
        return np.sum((blocks[..., 0, :, :] @ vectors) * vectors, axis=-2)

    def from_eigenvectors(self, values: Array) -> Array:
        """(..., k, eigenvectors, columns) as (..., blocks, k times a block's size, columns)."""
        if self.split:
            return values.swapaxes(-2, -3)
        return (self.field.vectors @ values).reshape(*values.shape[:-3], 1, -1, values.shape[-1])

    def by_response(self, values: Array, variances: bool = False) -> Array:
        """An array of the filter's, with an entry for each slot, as (sets, columns, responses)."""
        if self.split:
            return self.by_area(values, variances)[:, :, 0][..., *self.observed]
        return np.moveaxis(values[:, :, 0], -1, 1)[..., *self.slots]

    def by_area(self, values: Array, variances: bool = False) -> Array:
        """An array of the filter's, with k states an area, as (sets, columns, k, times, areas)."""
        if not self.split:
            shaped = values.reshape(*values.shape[:2], -1, self.field.size, values.shape[-1])
            return shaped.transpose(0, 4, 2, 1, 3)
        moved, vectors = values.transpose(0, 4, 3, 1, 2), self.field.vectors
        flat = moved.reshape(-1, self.field.size) @ (vectors**2 if variances else vectors).T
        return flat.reshape(moved.shape)
