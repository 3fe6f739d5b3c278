"""Products of terms, proper areal terms, fields on a mesh and the damped trend."""

from dataclasses import replace

import numpy as np
import shapely

from scripts.benchmarks.promise.exact.terms import Piece, Terms, lags, variance_of

RANGE_IN_BARRIER = 0.1
# Far beyond any posterior mass, and short of where the operator is singular to rounding.
LONGEST_RANGE, LARGEST_RATIO = 1e4, 1e3  # the first in widths of the mesh


def each(values, name):
    """A parameter, shaped to multiply a stack of matrices."""
    return values[name][:, None, None]


def kronecker(a, b):
    product = a[..., :, None, :, None] * b[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], *[a.shape[-1] * b.shape[-1]] * 2)


def full_covariance(values, name, levels):
    sds = np.column_stack([values[f"{name}_{x}_sd"] for x in levels])
    matrices = sds[:, :, None] * sds[:, None]
    for i, j in zip(*np.triu_indices(len(levels), 1), strict=True):
        matrices[:, [i, j], [j, i]] *= values[f"{name}_cor_{levels[i]}_{levels[j]}"][:, None]
    return matrices


def finite_elements(nodes, triangles, shares):
    """The lumped masses, plain and weighted by the triangles' `shares`; and the weighted stiffness
    for each pair of axes.
    """
    masses, stiffness = np.zeros((2, len(nodes))), np.zeros((2, 2, len(nodes), len(nodes)))
    for triangle, share in zip(triangles, shares, strict=True):
        corners = np.column_stack([np.ones(3), nodes[triangle]])
        area, slopes = abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)[1:]
        masses[:, triangle] += np.array([[1], [share]]) * area / 3
        local = np.einsum("ai,bj->abij", slopes, slopes)
        stiffness[:, :, triangle[:, None], triangle] += share * area * local
    return *masses, stiffness


def interpolation(nodes, triangles, sites):
    corners = np.concatenate([np.ones((len(triangles), 3, 1)), nodes[triangles]], axis=2)
    weights = np.column_stack([np.ones(len(sites)), sites]) @ np.linalg.inv(corners)
    matrix = np.zeros((len(sites), len(nodes)))
    for site, holder in enumerate(weights.min(axis=2).argmax(axis=0)):
        matrix[site, triangles[holder]] = weights[holder, site]
    return matrix


class Composed(Terms):
    def _of(self, term, name):
        return getattr(self, type(term).__name__)(replace(term, name=name))

    def _shape(self, term, name):
        """A factor's covariance, without the term's sd."""
        kind, size = type(term).__name__, self._pick(term.column).shape[1]
        if kind == "Unstructured":
            return lambda x: full_covariance(x, name, range(size))
        if kind == "AR1":
            return lambda x: each(x, f"{name}_rho") ** lags(size)
        if kind in ("IID", "RW1", "Besag"):
            (piece,) = self._of(term, name)
            return lambda x: np.eye(size) if piece.kernel is None else piece.kernel
        links, unit = self.pair.adjacency, np.eye(size)
        counts = links.sum(axis=1)
        degrees = np.maximum(counts, 1)

        def on_graph(values):
            phi = each(values, f"{name}_phi")
            if kind == "Leroux":
                return np.linalg.inv(phi * (np.diag(counts) - links) + (1 - phi) * unit)
            if kind == "CAR":
                return np.linalg.inv(np.diag(degrees) - phi * links)
            spread = np.linalg.inv(unit - phi * links / degrees[:, None])
            return spread @ spread.mT

        return on_graph

    def _scaled(self, name, rows, shape):
        """A full covariance has its own sds, and the term then has none."""

        def covariance(values):
            sd = each(values, f"{name}_sd") if f"{name}_sd" in values else 1
            return sd**2 * shape(values)

        return [Piece(rows, {name: np.eye(rows.shape[1])}, covariance=covariance)]

    def Leroux(self, term):
        name = self._name(term)
        return self._scaled(name, self._pick(term.column), self._shape(term, name))

    CAR = SAR = Leroux

    def _product(self, name, picks, first, second):
        rows = np.einsum("ra,rb->rab", *picks).reshape(len(self.rows), -1)
        return self._scaled(name, rows, lambda x: kronecker(first(x), second(x)))

    def Interaction(self, term):
        picks = [self._pick(x.column) for x in (term.a, term.b)]
        shapes = [self._shape(x, term.name) for x in (term.a, term.b)]
        return self._product(term.name, picks, *shapes)

    def Varying(self, term):
        name, inner = term.name, term.term
        if isinstance(term.column, str):
            column = self.rows[[term.column]].to_numpy()
            return [replace(x, rows=x.rows * column) for x in self._of(inner, name)]
        picks = self._pick(inner.column), self.rows.assign(Intercept=1.0)[list(term.column)]
        shape = self._shape(inner, name)
        return self._product(name, picks, shape, lambda x: full_covariance(x, name, term.column))

    def SPDE(self, term):
        """Solves (1 - div H r^2 / 8 grad) x = r sd sqrt(pi / 2) W, where r is the local range."""
        name, nodes, triangles = self._name(term), term.mesh.nodes, term.mesh.triangles
        shares = np.ones(len(triangles))
        if term.barrier is not None:
            centres = nodes[triangles].mean(axis=1).T
            shares[shapely.contains_xy(shapely.from_wkt(term.barrier.wkt), *centres)] = (
                RANGE_IN_BARRIER**2
            )
        mass, noise, stiffness = finite_elements(nodes, triangles, shares)

        def shape(values):
            reach = each(values, f"{name}_range").clip(max=LONGEST_RANGE * mass.sum() ** 0.5)
            stretch = np.eye(2)
            if term.anisotropy:
                turn = np.radians(values[f"{name}_anisotropy_angle"])
                along = np.column_stack([np.cos(turn), np.sin(turn)])
                ratio = each(values, f"{name}_anisotropy_ratio").clip(max=LARGEST_RATIO)
                stretch = stretch / ratio + (ratio - 1 / ratio) * along[:, None] * along[..., None]
            operator = np.diag(mass) + reach**2 / 8 * np.tensordot(stretch, stiffness)
            root = np.linalg.inv(operator) * np.sqrt(noise * np.pi / 2) * reach
            return root @ root.mT

        sites = self.rows[[term.x, term.y]].to_numpy()
        return self._scaled(name, interpolation(nodes, triangles, sites), shape)

    def Trend(self, term):
        """A damped slope is its long-run mean, plus a stationary AR(1)."""
        if not term.damped:
            return super().Trend(term)
        pick, seen = self._pick("t"), self.pair.data.t.max() + 1
        times, mean = pick.shape[1], self.priors["slope_mean"]
        earlier, unit = np.tri(times, k=-1), np.eye(times)
        assert mean.mean == 0

        def from_slopes(slopes, **law):
            levels = earlier @ slopes
            return Piece(pick @ levels, {"level": levels[:seen], "slope": slopes[:seen]}, **law)

        def departures(values):
            rho = each(values, "slope_rho")
            return each(values, "slope_sd") ** 2 / (1 - rho**2) * rho ** lags(times)

        return [
            Piece(pick @ earlier, {"level": earlier[:seen]}, variance_of("level_sd")),
            from_slopes(np.full((times, 1), mean.sd)),
            from_slopes(unit, covariance=departures),
        ]
