"""The joint normal prior of the observed rows' linear predictors and of what is reported."""

import numpy as np
import pandas as pd
from scipy.linalg import blas, lapack

from scripts.benchmarks.promise.exact.composed import Composed
from scripts.benchmarks.promise.exact.families import offset_of
from scripts.benchmarks.promise.exact.priors import Regression, Space, mixing_map
from scripts.benchmarks.promise.exact.terms import Piece, besag_covariance

# Neighbouring values err alike, so this many stand for an effect, or for the predictions.
MOST_POSITIONS = 24


def positions(size, most=MOST_POSITIONS):
    """Evenly spread, with the first and the last."""
    return np.linspace(0, size - 1, min(size, most)).round().astype(int)


def cholesky_roots(matrices):
    """Lower roots, and which of them exist. The identity stands in for the others."""
    roots, valid = np.empty_like(matrices), np.isfinite(matrices).all(axis=(1, 2))
    for i, matrix in enumerate(matrices):
        upper, failure = lapack.dpotrf(matrix.T)
        valid[i] &= not failure
        roots[i] = upper.T if valid[i] else np.eye(len(matrix))
    return roots, valid


def forward(roots, right):
    """Each lower root's inverse times the matching matrix of `right`."""
    pairs = zip(roots, right, strict=True)
    return np.array([blas.dtrsm(1.0, root.T, each.T, side=1).T for root, each in pairs])


def log_diagonal(roots):
    return np.log(np.einsum("bii->bi", roots)).sum(axis=1)


class Field:
    """Its points are the `n` observed rows, and then the quantities that `labels` names."""

    def __init__(self, pair, priors):
        rows = pd.concat([pair.data, pair.future], ignore_index=True)
        self.terms = Composed(pair, priors, rows)
        pieces = self.terms.pieces()
        has_level = "level_initial" in priors
        constant = "level_initial" if has_level else "Intercept"
        regression = Regression(pair, priors, None if pair.kind == "SpaceTimeDLM" else constant)
        sizes = {name: len(x) for piece in pieces for name, x in piece.effects.items()}

        identity = np.eye(len(regression.names))
        coefficients = {name: identity[[j]] for j, name in enumerate(regression.names)}
        reported = regression.names[has_level:]
        if has_level:
            coefficients["level"] = np.tile(identity[0], (sizes["level"], 1))
        self.observed = np.flatnonzero(pair.data.y.notna())
        self.n = len(self.observed)
        self.labels = [
            *(("coefficient", name, 0) for name in reported),
            *(("effect", name, i) for name, size in sizes.items() for i in positions(size)),
            *(("prediction", "", i) for i in positions(len(pair.data))),
            *(("forecast", "", i) for i in positions(len(rows) - len(pair.data))),
        ]
        self._first_future = len(pair.data)

        fixed = self._loads(Piece(regression.design(rows), coefficients))
        self.mean = fixed @ regression.mean + self._loads(Piece(offset_of(rows)[:, None], {}))[:, 0]
        if pair.kind == "SpaceTimeDLM":
            level = Piece(np.ones((len(rows), 1)), {"level": np.ones((sizes["level"], 1))})
            self.mean += self._loads(level)[:, 0] * priors["level_initial"].mean
        self._prepare(pieces, fixed @ regression.root)
        maps = {}
        for name, prior in priors.items():
            if type(prior).__name__ == "PCMixing":
                spectrum = np.linalg.eigvalsh(besag_covariance(pair.adjacency))
                maps[name] = mixing_map(prior, spectrum[spectrum > 1e-9])
        self.space = Space(priors, maps)

    def _loads(self, piece):
        """The matrix from the piece's vector to the points."""
        loads = np.zeros((self.n + len(self.labels), piece.rows.shape[1]))
        loads[: self.n] = piece.rows[self.observed]
        for point, (kind, name, i) in enumerate(self.labels, self.n):
            if kind in ("prediction", "forecast"):
                loads[point] = piece.rows[i + self._first_future * (kind == "forecast")]
            elif name in piece.effects:
                loads[point] = piece.effects[name][i]
        return loads

    def _prepare(self, pieces, fixed_root):
        patterns, self._scales, self._indexed = [fixed_root @ fixed_root.T], [], []
        self._whole = []
        for piece in pieces:
            loads = self._loads(piece)
            if piece.covariance is not None:
                self._whole.append((piece.covariance, loads[: self.n], loads[self.n :]))
                continue
            if piece.index is None:
                pattern = (loads if piece.kernel is None else loads @ piece.kernel) @ loads.T
                if piece.weights is None:
                    patterns[0] += pattern
                else:
                    patterns.append(pattern)
                    self._scales.append(piece.weights)
                continue
            units = np.ix_(*[abs(loads).argmax(axis=1)] * 2)
            pattern = np.outer(loads.sum(axis=1), loads.sum(axis=1))
            if piece.kernel is not None:
                pattern *= piece.kernel[units]
            parts = self._parts(pattern), self._parts(piece.index[units])
            self._indexed.append((piece.weights, *parts))
        self._patterns = [np.array(x) for x in zip(*map(self._parts, patterns), strict=True)]

    def _parts(self, matrix):
        n = self.n
        return matrix[:n, :n].copy(), matrix[:n, n:].copy(), np.diag(matrix)[n:].copy()

    def covariances(self, values, count, parts=3):
        """The first `parts` of: among the rows, from rows to quantities, and of each quantity."""
        scales = np.column_stack([np.ones(count), *(each(values) for each in self._scales)])
        found = [np.tensordot(scales, pattern, 1) for pattern in self._patterns[:parts]]
        for weights, patterns, indices in self._indexed:
            table = weights(values)
            for total, pattern, index in zip(found, patterns, indices, strict=False):
                picked = table.take(index, axis=1)
                picked *= pattern
                total += picked
        for covariance, rows, reported in self._whole:
            matrices = covariance(values)
            with_rows = rows @ matrices
            found[0] += with_rows @ rows.T
            if parts > 1:
                found[1] += with_rows @ reported.T
                found[2] += (reported @ matrices * reported).sum(axis=-1)
        return found
