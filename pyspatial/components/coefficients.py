"""Fixed effects and their normal priors, in whitened form."""

import numpy as np
from scipy import optimize

from pyspatial.arrays import Array
from pyspatial.components.formula import Design
from pyspatial.components.parameters import PriorBook
from pyspatial.components.priors import CentredNormal, Fixed, JointNormal, Normal
from pyspatial.components.response import Response
from pyspatial.errors import InputError, listing

_COLLINEAR = 1e-9  # a singular value, of columns with unit length, that is only rounding


def _inverse_correlation_root(columns: Array) -> Array:
    """The symmetric root of the inverse of the columns' cosines.

    Directions in which the columns are collinear are left at unit scale.
    """
    lengths = np.linalg.norm(columns, axis=0)
    triangle = np.linalg.qr(columns / np.where(lengths > 0, lengths, 1), mode="r")
    _, found, directions = np.linalg.svd(triangle)
    singular = np.ones(len(directions))
    singular[: len(found)] = np.where(found > _COLLINEAR, found, 1)
    return (directions.T / singular) @ directions


class Coefficients:
    """beta = mean + root z, where z is standard normal and has an entry for each free beta."""

    def __init__(
        self,
        design: Design,
        book: PriorBook,
        centre: float,
        spread: tuple[float, float],
        *,
        prefix: str = "",
        beside_constant: bool = False,
    ) -> None:
        """`spread` is the default prior sd of the intercept, and of a one-sd change in a covariate.

        `beside_constant` says that something outside the design acts as an intercept.
        """
        matrix = design.matrix
        self.design, self.names = design, [prefix + name for name in design.names]
        self.column_means = matrix.mean(axis=0)
        self.mean, sd = np.zeros(len(self.names)), np.zeros(len(self.names))
        has_constant = beside_constant or "Intercept" in design.names
        centred_row, joint = None, []
        columns = matrix - self.column_means if has_constant else matrix
        sizes = np.sqrt(np.mean(columns**2, axis=0))
        for j, name in enumerate(self.names):
            if design.names[j] == "Intercept":
                default: Normal = CentredNormal(centre, spread[0])
            elif has_constant:
                default = JointNormal(0, spread[1] / (sizes[j] or 1.0))
            else:
                default = JointNormal(0, (abs(centre) + max(spread)) / (sizes[j] or 1.0))
            prior = book.choose(name, default, group=f"{prefix}coefficients")
            if isinstance(prior, Fixed):
                self.mean[j] = prior.value
            elif isinstance(prior, Normal):
                self.mean[j], sd[j] = prior.mean, prior.sd
            else:
                raise InputError(f"The coefficient {name!r} takes a Normal or Fixed prior.")
            if isinstance(prior, CentredNormal) and design.names[j] == "Intercept":
                centred_row = j
            elif isinstance(prior, JointNormal):
                joint.append(j)
        self.free = sd > 0
        root = np.diag(sd)
        if len(joint) > 1:
            decorrelate = _inverse_correlation_root(columns[:, joint])
            root[np.ix_(joint, joint)] = sd[joint, None] * decorrelate
        self.root = root[:, self.free]
        if centred_row is not None:
            others = np.arange(len(sd)) != centred_row
            self.mean[centred_row] -= self.column_means[others] @ self.mean[others]
            self.root[centred_row] -= self.column_means[others] @ self.root[others]
        self._beside_constant = beside_constant

    @classmethod
    def for_response(
        cls,
        design: Design,
        book: PriorBook,
        response: Response,
        beside_constant: bool = False,
        prefix: str = "",
    ) -> "Coefficients":
        """With weak defaults on the scale of the response's linear predictor."""
        spread = (10 * response.scale,) * 2 if response.family.has_units else (5.0, 2.5)
        coefficients = cls(
            design, book, response.centre, spread, prefix=prefix, beside_constant=beside_constant
        )
        if response.observed.any():
            coefficients.refuse_collinear(response.observed)
        return coefficients

    @property
    def size(self) -> int:
        return self.root.shape[1]

    def values(self, z: Array) -> Array:
        return self.mean + z @ self.root.T

    def whiten(self, beta: Array) -> Array:
        """The inverse of `values`."""
        return np.linalg.solve(self.root[self.free], (beta - self.mean)[..., self.free].T).T

    def _standardised(self, rows: Array) -> tuple[Array, list[str]]:
        """The free columns at unit length, centred where a constant is among them."""
        matrix = self.design.matrix[rows][:, self.free]
        names = [name for name, free in zip(self.design.names, self.free, strict=True) if free]
        if self._beside_constant:
            matrix, names = np.column_stack([np.ones(len(matrix)), matrix]), ["Intercept", *names]
        if "Intercept" in names:
            varies = np.ptp(matrix, axis=0) > 0
            matrix = matrix - varies * matrix.mean(axis=0)
        lengths = np.linalg.norm(matrix, axis=0)
        return matrix / np.where(lengths > 0, lengths, 1), names

    def refuse_collinear(self, rows: Array) -> None:
        matrix, names = self._standardised(rows)
        if not names:
            return
        if len(matrix) < len(names):
            raise InputError(
                f"There are {len(names)} coefficients but only {len(matrix)} observed responses. "
                "Use fewer covariates."
            )
        _, singular, directions = np.linalg.svd(np.linalg.qr(matrix, mode="r"))
        null = directions[singular < _COLLINEAR]
        involved = [name for name, size in zip(names, abs(null).sum(0), strict=True) if size > 1e-6]
        if involved:
            raise InputError(
                f"The columns {listing(involved)} are collinear (or constant) where the response "
                "is observed, so their effects cannot be told apart. Remove one from the formula."
            )

    def separating(self, response: Response) -> list[str]:
        """Covariates along which a count likelihood rises without bound, by a linear program."""
        rows = response.observed & (response.trials > 0)
        counted = response.family.discrete or response.family.has_zeros
        if not counted or not self.free.any():
            return []
        matrix, names = self._standardised(rows)
        y = response.values[rows]
        at_top = (y == response.trials[rows]) & response.family.has_trials
        interior = (y > 0) & ~at_top | response.censored[rows]
        if interior.sum() >= len(names) and np.linalg.matrix_rank(matrix[interior]) == len(names):
            return []
        matrix = matrix * np.sqrt(len(matrix))
        outward = np.unique(matrix[~interior] * np.where(at_top, 1, -1)[~interior, None], axis=0)
        level = np.linalg.qr(matrix[interior], mode="r")
        found = optimize.linprog(
            -outward.sum(axis=0),
            A_ub=-outward,
            b_ub=np.zeros(len(outward)),
            A_eq=level,
            b_eq=np.zeros(len(level)),
            bounds=(-1, 1),
        )
        if not found.success or found.fun > -1e-5:
            return []
        involved = zip(names, np.abs(found.x) > 1e-6, strict=True)
        return [name for name, moves in involved if moves and name != "Intercept"]
