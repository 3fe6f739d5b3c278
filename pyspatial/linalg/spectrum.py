"""The log determinant of M + s I as a function of s, for a sparse positive semidefinite M."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, sparse

from pyspatial.arrays import Array
from pyspatial.linalg.cholesky import Analysis

_SMALL = 300  # up to this size, eigenvalues are quicker than a few factorisations


class Shifted:
    def __init__(self, matrix: Any) -> None:
        self._matrix = sparse.csr_array(matrix)
        self.size: int = matrix.shape[0]

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvalsh(self._matrix.toarray()).clip(0)

    @cached_property
    def _pattern(self) -> tuple[Analysis, Array, Array]:
        analysis = Analysis(self._matrix)
        return analysis, analysis.values(self._matrix), analysis.rows == analysis.cols

    def log_det(self, shift: Any, slope: bool = False) -> tuple[Any, Any]:
        """The log determinant and, if asked for, its derivative, at a shift or a vector of them."""
        if self.size <= _SMALL:
            shifted = np.add.outer(shift, self._eigenvalues)
            return np.log(shifted).sum(axis=-1), (1 / shifted).sum(axis=-1)
        analysis, values, diagonal = self._pattern
        factor = analysis.factor(values + np.multiply.outer(shift, diagonal))
        trace = factor.selected_inverse()[..., diagonal].sum(axis=-1) if slope else shift * np.nan
        return factor.log_det, trace

    def spectrum(self, exact_up_to: int, smallest: float) -> tuple[Array, Array]:
        """Values and multiplicities that give the log determinant at any shift above `smallest`.

        A large matrix gets some tens of values, fitted to its log determinants at 60 shifts.
        """
        if self.size <= exact_up_to:
            return self._eigenvalues, np.ones(self.size)
        largest = float(abs(self._matrix).sum(axis=1).max())
        shifts = np.geomspace(smallest, 100 * largest, 60)
        values = np.append(0, np.geomspace(smallest / 10, largest, 600))
        known = np.array([self.log_det(shift)[0] for shift in shifts]) - self.size * np.log(shifts)
        system = np.vstack([np.log1p(values / shifts[:, None]), np.full(len(values), 10.0)])
        counts = optimize.nnls(system, np.append(known, 10.0 * self.size), maxiter=100_000)[0]
        return values[counts > 0], counts[counts > 0]
