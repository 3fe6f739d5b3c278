"""Random walks of first and second order on unequally spaced values (Lindgren and Rue 2008)."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pyspatial.arrays import Array
from pyspatial.components.blocks import Block, LogFactor, Piece, generalised_inverse
from pyspatial.components.columns import complete_numbers, require_complete
from pyspatial.components.polynomials import ONE, variable
from pyspatial.components.priors import Normal
from pyspatial.components.terms.base import (
    BoundTerm,
    Context,
    Effect,
    Extension,
    Randomness,
    Values,
    selection,
)
from pyspatial.errors import InputError, InputWarning, warn
from pyspatial.geometry.number_line import NumberLine

# The range over the smallest gap, by order, beyond which the precision is too ill-conditioned.
_FINEST = {1: 2e6, 2: 1500}
_ON_A_KNOT = 1e-7  # of a gap: a value this near a knot differs from it only by rounding
_AUTOMATIC_BINS = 200
_LONGEST_LATTICE = 400


def _differences(gaps: Array, order: int, cyclic: bool) -> sparse.csr_array:
    """The independent increments. A cyclic walk has a last gap, from its end to its start."""
    size, rows = len(gaps) + (not cyclic), np.arange(len(gaps))
    slopes = selection((rows + 1) % size, size, 1 / gaps) - selection(rows, size, 1 / gaps)
    if order == 1:
        return sparse.diags_array(np.sqrt(gaps)) @ slopes
    rows = rows if cyclic else rows[1:]
    widths = (gaps[rows] + gaps[rows - 1]) / 2
    return sparse.diags_array(widths**-0.5) @ (slopes[rows] - slopes[rows - 1])


class Walk(BoundTerm):
    """Distances are counted in `_step`s, the median gap between the `_knots`."""

    def __init__(
        self,
        name: str,
        column: str,
        order: int,
        cyclic: bool,
        bins: int | None,
        scale: bool,
        context: Context,
        time_format: str | None = None,
    ) -> None:
        super().__init__(name, context)
        self.column, self._order, self._cyclic = column, order, cyclic
        self.reads, self.extends = [column], True
        self.never_fixed = [f"{name}_trend"]
        self._line = NumberLine(self._read(context.data), column, time_format)
        self._knots, self._binned = self._choose_knots(np.unique(self._line.places), bins)
        size = len(self._knots)
        self._step = float(np.median(np.diff(self._knots)))
        gaps = np.diff(self._knots) / self._step
        self._gaps = np.append(gaps, 1.0) if cyclic else gaps
        self._places = np.append(0, np.cumsum(self._gaps))

        differences = _differences(self._gaps, order, cyclic)
        has_trend = order == 2 and not cyclic
        null = np.linalg.qr(np.vander(self._places[:size], 1 + has_trend, increasing=True))[0]
        pins = np.array([0, size - 1][: 1 + has_trend])
        variances, log_det = generalised_inverse(differences.T @ differences, null, pins)
        typical = float(np.exp(np.log(variances).mean()))
        self._precision = typical if scale else 1.0
        unit = np.sqrt(self._precision / typical)
        self.parameters = [context.sd(f"{name}_sd", unit, reach=np.sqrt(self._precision))]
        weight, rank = variable(self.parameters[0].name) ** -2, size - null.shape[1]
        pieces = [Piece(weight * (self._precision / typical), differences * np.sqrt(typical))]
        log_det += rank * np.log(self._precision)
        mean = np.zeros(size)
        if has_trend:  # the rise from the first value to the last
            rise, sd = context.normal(f"{name}_trend", Normal(0, 2 * context.vague_sd))
            if not sd:
                raise InputError(f"{name}_trend cannot be fixed. Give it a narrow Normal prior.")
            ends = sparse.csr_array(([-1 / sd, 1 / sd], ([0, 0], pins)), (1, size))
            pieces.append(Piece(ONE, ends, vague=context.keeps_vague))
            log_det += 2 * np.log(abs(ends @ null[:, 1])[0])
            mean = rise * (self._places - self._places.mean()) / self._places[-1]
        vague = int(has_trend and context.keeps_vague)
        self.blocks = [
            Block(pieces, [LogFactor((weight,), rank)], log_det, [np.arange(size)], vague)
        ]
        labels = {column: self._line.label(self._knots)}
        self.effects = {name: Effect(sparse.eye_array(size), labels, mean)}

    def _read(self, frame: pd.DataFrame) -> pd.Series:
        """Text with numbers among it is a covariate, with a covariate's messages."""
        require_complete(frame, [self.column])
        values = frame[self.column]
        if values.dtype.kind == "O" and pd.to_numeric(values.astype(str), "coerce").count():
            complete_numbers(frame, self.column)
        return values

    def _choose_knots(self, distinct: Array, bins: int | None) -> tuple[Array, bool]:
        needed = 3 if self._cyclic else self._order + 1
        if len(distinct) < needed:
            raise InputError(
                f"{self.name} needs at least {needed} different values of {self.column!r}, but "
                f"there are {len(distinct)}. Put the column in the formula instead."
            )
        span, gaps = np.ptp(distinct), np.diff(distinct)
        if bins is not None and bins > _FINEST[self._order]:
            raise InputError(f"{self.name} can have at most {_FINEST[self._order]:g} bins.")
        if bins is None and span / gaps.min() > _FINEST[self._order]:
            bins = _AUTOMATIC_BINS
            warn(
                f"Values of {self.column!r} lie as little as {gaps.min():.3g} apart in a range of "
                f"{span:.3g}, too close for {self.name}. They are put in {bins} equal bins; "
                "set bins= to choose.",
                InputWarning,
            )
        if bins is not None:
            return distinct[0] + span * (np.arange(bins) + 0.5) / bins, True
        steps = gaps / gaps.min()
        on_lattice = np.allclose(steps, np.round(steps), rtol=0, atol=1e-6)
        if on_lattice and len(distinct) <= round(steps.sum()) < min(
            3 * len(distinct), _LONGEST_LATTICE
        ):
            positions = np.append(0, np.cumsum(np.round(steps)))
            return np.interp(np.arange(positions[-1] + 1), positions, distinct), False
        return distinct, False

    def _place(self, numbers: Array) -> Array:
        """Steps from the first knot. Values in a bin move to its middle."""
        places, last = (numbers - self._knots[0]) / self._step, len(self._knots) - 1
        if self._binned:
            inside = np.abs(places - last / 2) <= last / 2 + 0.5 + 1e-9
            middles = np.floor(places + 0.5 + 1e-9)
            places = np.where(inside, middles.clip(0, last), middles if self._cyclic else places)
        return (places + 1e-9) % self._places[-1] - 1e-9 if self._cyclic else places

    def _cells(self, frame: pd.DataFrame) -> tuple[Array, Array]:
        """The gap nearest each row, and the share of the way along it: 0 or 1 on a knot."""
        places = self._place(self._line.locate(self._read(frame)))
        cell = (np.searchsorted(self._places, places) - 1).clip(0, len(self._gaps) - 1)
        share = (places - self._places[cell]) / self._gaps[cell]
        on_knot = np.minimum(abs(share), abs(share - 1)) <= _ON_A_KNOT
        return cell, np.where(on_knot, np.round(share), share)

    def design(self, frame: pd.DataFrame) -> dict[str, Any]:
        """A line through the two nearest knots. Beyond the ends, a first-order walk stays level."""
        (cell, share), size = self._cells(frame), len(self._knots)
        along = share.clip(0, 1) if self._order == 1 else share
        left, right = selection(cell, size, 1 - along), selection((cell + 1) % size, size, along)
        return {self.name: left + right}

    def extension(self, values: Values, frame: pd.DataFrame, noise: Randomness) -> Extension:
        """The walk's own departures from that line."""
        cell, share = self._cells(frame)
        sd = values[self.parameters[0].name] / np.sqrt(self._precision)
        stretch, off_knot = cell + (share > 1) - (share < 0), (share != 0) & (share != 1)
        for which in np.unique(stretch[off_knot]):
            rows = np.flatnonzero(off_knot & (stretch == which))
            own, place = np.unique(share[rows], return_inverse=True)
            gap, rng = self._gaps[cell[rows[0]]], noise.stream(self.name, which)
            if noise.joint:
                scales, axes = np.linalg.eigh(self._covariance(own[:, None], own, gap))
                root = axes * np.sqrt(scales.clip(0))
            else:
                root = np.sqrt(self._covariance(own, own, gap))[:, None]
            yield rows, (root @ noise.normals(rng, root.shape[1], len(sd)) * sd)[place].T

    def beyond(self, frame: pd.DataFrame) -> Array:
        return ~np.isin(self._cells(frame)[1], (0, 1))

    def depends_on_batch(self, new: pd.DataFrame) -> bool:
        return bool(self.beyond(new).any())

    def _covariance(self, a: Array, b: Array, gap: float) -> Array:
        """Of the departures at shares a and b of one gap, all inside it or all beyond one end."""
        if 0 < a.flat[0] < 1:
            low, high = np.minimum(a, b), 1 - np.maximum(a, b)
            bending = gap**2 * (1 - low**2 - high**2) / 6
            return gap * low * high * (1 if self._order == 1 else bending)
        a, b = (gap * np.maximum(-x, x - 1) for x in (a, b))
        near, far = np.minimum(a, b), np.maximum(a, b)
        if self._order == 1:
            return near
        return near**2 * (3 * far - near) / 6 + gap * a * b / 2 + gap**2 * near / 6

    def describe(self) -> str:
        kind = f"{'cyclic ' * self._cyclic}random walk of order {self._order}"
        knots = f"{len(self._knots)} {'equal bins' if self._binned else 'values'}"
        period = f", with period {self._places[-1] * self._step:g}" * self._cyclic
        return f"{kind} over {knots} of {self.column!r}{period}; sums to zero"
