"""Each latent term as dense covariances."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform


@dataclass
class Piece:
    """A centred normal vector, which `rows` and each of `effects` multiply.

    Its covariance is `kernel` (the identity if absent) times `weights(values)`: a number for each
    set of parameter values or, with `index`, a vector from which `index` picks for each entry.
    With `index`, the matrices have at most one entry in a row. Any other covariance is given whole
    by `covariance(values)`, with a matrix for each set of values.
    """

    rows: np.ndarray
    effects: dict
    weights: Callable | None = None
    kernel: np.ndarray | None = None
    index: np.ndarray | None = None
    covariance: Callable | None = None


def variance_of(name):
    return lambda values: values[name] ** 2


def lags(size):
    return abs(np.subtract.outer(np.arange(size), np.arange(size)))


def autocorrelations(partials, size):
    """Of the stationary autoregression with these partial autocorrelations (Durbin-Levinson)."""
    found, coefficients, rest = [np.ones_like(partials[0])], [], 1.0
    for lag in range(1, size):
        value = sum(a * found[lag - j] for j, a in enumerate(coefficients, 1))
        if lag <= len(partials):
            last = partials[lag - 1]
            value = value + last * rest
            rest = rest * (1 - last**2)
            mirrored = zip(coefficients, coefficients[::-1], strict=True)
            coefficients = [*(a - last * b for a, b in mirrored), last]
        found.append(value)
    return np.column_stack(found)


def scaled_inverse(precision):
    """The covariance of an intrinsic field, with a geometric mean variance of 1."""
    covariance = linalg.pinvh(precision, rtol=1e-12)
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def besag_covariance(adjacency):
    covariance = np.eye(len(adjacency))
    count, labels = connected_components(adjacency)
    for label in range(count):
        block = np.ix_(labels == label, labels == label)
        if len(links := adjacency[block]) > 1:
            covariance[block] = scaled_inverse(np.diag(links.sum(axis=1)) - links)
    return covariance


def distances_of(rows):
    """The distances between sites, zero first, and the place among them of each pair of sites."""
    between = pdist(rows[["east", "north"]].to_numpy(float))
    return np.append(0, between), squareform(1 + np.arange(len(between)))


def matern_covariances(distances, scale, smoothness, sd):
    """A row for each set of parameter values. The first distance is zero."""
    k, scaled = smoothness[:, None], distances[1:] / scale[:, None]
    if np.all(k == 0.5):
        correlation = np.exp(-scaled)
    else:
        log_factor = (1 - k) * np.log(2) - special.gammaln(k) + k * np.log(scaled)
        correlation = np.fmin(np.exp(log_factor - scaled) * special.kve(k, scaled), 1)
    return sd[:, None] ** 2 * np.column_stack([np.ones(len(k)), correlation])


class Terms:
    """Builds the pieces of a pair's terms, on `rows`: its data and then its future."""

    def __init__(self, pair, priors, rows):
        self.pair, self.priors, self.rows = pair, priors, rows

    def pieces(self):
        if self.pair.kind == "GLG":
            return self.matern()
        pieces = [x for term in self.pair.terms for x in getattr(self, type(term).__name__)(term)]
        return self._over_areas(pieces) if self.pair.kind == "SpaceTimeDLM" else pieces

    def _name(self, term):
        column = getattr(term, "column", None)
        return term.name or type(term).__name__.lower() + (f"_{column}" if column else "")

    def _pick(self, column):
        codes = self.rows[column].to_numpy()
        return np.eye(codes.max() + 1)[codes]

    def _states(self, transition, reports, noise, initial, load=1.0):
        """x_t = G x_(t-1) + noise. `reports` read effects off the states, and the first of them
        enters the linear predictor. `noise` and `initial` list the states of each sd and prior.
        """
        pick, seen = self._pick("t"), self.pair.data.t.max() + 1
        times = pick.shape[1]
        powers = np.array([np.linalg.matrix_power(transition, k) for k in range(times)])
        elapsed = np.subtract.outer(np.arange(times), np.arange(1, times))

        def piece(paths, weights):
            read = {name: np.einsum("s,tsm->tm", row, paths) for name, row in reports.items()}
            rows = pick @ next(iter(read.values())) * np.reshape(load, (-1, 1))
            return Piece(rows, {name: path[:seen] for name, path in read.items()}, weights)

        pieces = []
        for name, states in noise.items():
            shocks = powers[elapsed.clip(0)][..., states] * (elapsed >= 0)[..., None, None]
            paths = shocks.transpose(0, 2, 1, 3).reshape(times, len(transition), -1)
            pieces.append(piece(paths, variance_of(f"{name}_sd")))
        for name, states in initial.items():
            pieces.append(piece(powers[..., states] * self.priors[f"{name}_initial"].sd, None))
        return pieces

    def Trend(self, term):
        """Outside a SpaceTimeDLM, the first level is the constant of the regression."""
        names = ["level", "slope"][: term.order]
        noise = {name: [j] for j, name in enumerate(names)}
        initial = {x: noise[x] for x in names if x == "slope" or self.pair.kind == "SpaceTimeDLM"}
        reports = dict(zip(names, np.eye(term.order), strict=True))
        return self._states(np.triu(np.ones((term.order,) * 2)), reports, noise, initial)

    def Seasonal(self, term):
        name, size = self._name(term), term.period - 1
        transition = np.vstack([-np.ones(size), np.eye(size)[:-1]])
        reports = {name: np.eye(size)[0]}
        return self._states(transition, reports, {name: [0]}, {name: list(range(size))})

    def Harmonic(self, term):
        name, states = self._name(term), list(range(2 * term.harmonics))
        angles = 2 * np.pi * np.arange(1, term.harmonics + 1) / term.period
        turns = [[[np.cos(x), np.sin(x)], [-np.sin(x), np.cos(x)]] for x in angles]
        reports = {name: np.tile([1.0, 0.0], term.harmonics)}
        return self._states(linalg.block_diag(*turns), reports, {name: states}, {name: states})

    def Dynamic(self, term):
        name, load = self._name(term), self.rows[term.column].to_numpy()
        return self._states(np.eye(1), {name: np.ones(1)}, {name: [0]}, {name: [0]}, load)

    def _autoregression(self, name, column, partials, variance):
        pick = self._pick(column)
        size, seen = pick.shape[1], self.pair.data[column].max() + 1

        def weights(values):
            return variance(values)[:, None] * autocorrelations([values[x] for x in partials], size)

        return [Piece(pick, {name: np.eye(size)[:seen]}, weights, index=lags(size))]

    def AR(self, term):
        name = self._name(term)
        partials = [f"{name}_rho{lag + 1 if term.order > 1 else ''}" for lag in range(term.order)]

        def variance(values):
            kept = np.prod([1 - values[x] ** 2 for x in partials], axis=0)
            return values[f"{name}_sd"] ** 2 / kept

        return self._autoregression(name, "t", partials, variance)

    def AR1(self, term):
        name = self._name(term)
        return self._autoregression(name, term.column, [f"{name}_rho"], variance_of(f"{name}_sd"))

    def IID(self, term):
        name, pick = self._name(term), self._pick(term.column)
        return [Piece(pick, {name: np.eye(pick.shape[1])}, variance_of(f"{name}_sd"))]

    def _walk(self, term, order):
        """On whole numbers with no gap, or on `bins`."""
        name = self._name(term)
        if term.bins:
            x = self.rows[term.column].to_numpy(float)
            bins = np.floor((x - x.min()) / np.ptp(x) * term.bins + 1e-9).astype(int)
            pick = np.eye(term.bins)[bins.clip(max=term.bins - 1)]
        else:
            pick = self._pick(term.column)
        identity = np.eye(pick.shape[1])
        differences = np.diff(identity, order, axis=0)
        covariance = scaled_inverse(differences.T @ differences)
        if order == 1:
            return [Piece(pick, {name: identity}, variance_of(f"{name}_sd"), covariance)]
        # The prior `_trend` is that of the whole rise, so the curved part must add none.
        line = np.linspace(-0.5, 0.5, len(identity))[:, None]
        level_ends = identity - line * (identity[-1] - identity[0])
        rise = line * self.priors[f"{name}_trend"].sd
        return [
            Piece(pick @ level_ends, {name: level_ends}, variance_of(f"{name}_sd"), covariance),
            Piece(pick @ rise, {name: rise}),
        ]

    def RW1(self, term):
        return self._walk(term, 1)

    def RW2(self, term):
        return self._walk(term, 2)

    def Besag(self, term):
        name, pick = self._name(term), self._pick(term.column)
        covariance = besag_covariance(self.pair.adjacency)
        return [Piece(pick, {name: np.eye(len(covariance))}, variance_of(f"{name}_sd"), covariance)]

    def BYM2(self, term):
        name, pick = self._name(term), self._pick(term.column)
        covariance = besag_covariance(self.pair.adjacency)
        identity, sd, phi = np.eye(len(covariance)), f"{name}_sd", f"{name}_phi"
        both = {name: identity, f"{name}_structured": identity}
        return [
            Piece(pick, both, lambda x: x[sd] ** 2 * x[phi], covariance),
            Piece(pick, {name: identity}, lambda x: x[sd] ** 2 * (1 - x[phi])),
        ]

    def matern(self):
        distances, index = distances_of(self.rows)

        def weights(values):
            return matern_covariances(
                distances, *(values[x] for x in ("range", "smoothness", "sigma"))
            )

        return [Piece(np.eye(len(index)), {}, weights, index=index)]

    def Matern(self, term):
        """The sites are distinct, and the effect has those of the data in sorted order."""
        name, (distances, index) = self._name(term), distances_of(self.rows)

        def weights(values):
            reach, k, sd = (values[f"{name}_{x}"] for x in ("range", "smoothness", "sd"))
            return matern_covariances(distances, reach / np.sqrt(8 * k), k, sd)

        sites = np.eye(len(index))
        order = np.lexsort(self.pair.data[["north", "east"]].to_numpy().T)
        return [Piece(sites, {name: sites[order]}, weights, index=index)]

    def field(self, sd, phi):
        """The covariance between areas, flattened, whose inverse is (I - phi C) / sd^2."""
        spectrum, vectors = np.linalg.eigh(self.pair.adjacency)
        products = np.einsum("ak,bk->kab", vectors, vectors).reshape(len(vectors), -1)
        spectrum = spectrum / spectrum[-1]
        return lambda x: (x[sd][:, None] ** 2 / (1 - x[phi][:, None] * spectrum)) @ products

    def _over_areas(self, pieces):
        """Gives each area of a connected graph its own copy of a trend, and links their noise."""
        areas, seen = len(self.pair.adjacency), self.pair.data.t.max() + 1
        noisy = iter(["level", "slope"])
        linked = []
        for piece in pieces:
            paths = np.vstack([piece.rows[::areas], *piece.effects.values()])
            units = np.eye(len(paths) * areas)
            starts = len(self.rows) + seen * areas * np.arange(len(piece.effects))
            effects = {
                name: units[start : start + seen * areas]
                for name, start in zip(piece.effects, starts, strict=True)
            }
            copies = Piece(units[: len(self.rows)], effects)
            if piece.weights is None:
                copies.kernel = np.kron(paths @ paths.T, np.eye(areas))
            else:
                name = next(noisy)
                copies.weights = self.field(f"{name}_sd", f"{name}_phi")
                copies.kernel = np.kron(paths @ paths.T, np.ones((areas, areas)))
                copies.index = np.tile(np.arange(areas**2).reshape(areas, areas), (len(paths),) * 2)
            linked.append(copies)
        return linked
