"""The data on the grid of times and areas, and the cheaper of two ways to filter them."""

import copy
from functools import cached_property

import numpy as np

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
        self.seen = np.zeros(self.shape, bool)
        self.seen[self.observed] = True
        self.holes = np.nonzero(~self.seen & self.seen.any(axis=1, keepdims=True))
        # The level has its prior where the covariates are at their means.
        self.centre = coefficients.column_means * ("Intercept" in dynamics.replaces)
        self.y, self._design = y[observed], coefficients.design.matrix[observed] - self.centre
        self._loadings = loadings[observed]
        self._by_time = np.zeros((times, dynamics.size))
        self._by_time[self.observed[0]] = self._loadings
        self.can_split = bool(np.all(self._by_time[self.observed[0]] == self._loadings))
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
            each = (1 + 2 * states + 2 * states**2) * areas**2 + 300 * states**2 * areas
            each += (columns + 2 * (1 + states) * areas) * columns
        return float(times * areas * each)

    def require_feasible(self) -> None:
        if (work := self.work(self.split)) > MOST_WORK:
            cause = "a Dynamic covariate that differs between areas"
            if self.can_split:
                cause = (
                    f"{len(self.holes[0]):,} missing cells and {self.coefficients.size} covariates"
                )
            raise InputError(
                f"With {cause}, a likelihood on {self.shape[1]:,} areas and {self.shape[0]:,} "
                f"times takes {work:.1e} operations, and the limit is {MOST_WORK:.0e}. {_INSTEAD}"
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
        return np.asarray(self.seen.any(axis=1, keepdims=True)) if self.split else self.seen

    @property
    def loadings(self) -> Array:
        """(times, states, size of a block)."""
        if self.split:
            return self._by_time[..., None]
        loadings = np.zeros((self.shape[0], self.dynamics.size, self.shape[1]))
        loadings[self.observed[0], :, self.observed[1]] = self._loadings
        return loadings

    def grid(self) -> Array:
        """(times, areas, columns): y less its prior fixed effects, then the whitened design."""
        grid = np.zeros((*self.shape, 1 + self.coefficients.size))
        y = self.y - self._design @ self.coefficients.mean
        grid[self.observed] = np.column_stack([y, self._design @ self.coefficients.root])
        if self.split:
            grid[..., 0][self.holes] = (
                y.mean()
            )  # any value would do; this one loses least precision
        return grid

    @cached_property
    def columns(self) -> Array:
        """`grid` and a column for each hole, as (times, blocks, size of a block, columns)."""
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

    def by_area(self, values: Array, variances: bool = False) -> Array:
        """An array of the filter's, with k states an area, as (sets, columns, k, times, areas)."""
        if not self.split:
            shaped = values.reshape(*values.shape[:2], -1, self.field.size, values.shape[-1])
            return shaped.transpose(0, 4, 2, 1, 3)
        moved, vectors = values.transpose(0, 4, 3, 1, 2), self.field.vectors
        flat = moved.reshape(-1, self.field.size) @ (vectors**2 if variances else vectors).T
        return flat.reshape(moved.shape)
