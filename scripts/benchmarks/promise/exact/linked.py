"""Linear predictors that share one effect for each group, which may have several modes.

A model has a predictor for its response, and one more for a hurdle or for a second response.
"""

from types import SimpleNamespace

import numpy as np
from scipy import special

from scripts.benchmarks.promise.exact.families import offset_of
from scripts.benchmarks.promise.exact.field import positions
from scripts.benchmarks.promise.exact.priors import Regression, Space
from scripts.benchmarks.promise.exact.responses import BOUNDED, OWN_PARAMETERS, Rows

# A trapezoid rule in asinh of the distance from the highest mode. It reaches this many prior sds
# beyond both that mode and zero, and its nodes are doubled as in `grouped`.
REACH, FEWEST_GAPS, MOST_GAPS, TOLERANCE = 6.5, 32, 1024, 0.03
NEWTON_STEPS = 8


class Formula:
    """The coefficients whose names start with `prefix`. An ordinal response's constant is minus its
    first cutpoint.
    """

    def __init__(self, data, covariates, priors, prefix=""):
        own = {x.removeprefix(prefix): p for x, p in priors.items() if x.startswith(prefix)}
        constant = "cutpoint1" if "cutpoint1" in own else "Intercept"
        self.prior = Regression(SimpleNamespace(data=data, covariates=covariates), own, constant)
        self.design, self.names = self.prior.design(data), [prefix + x for x in self.prior.names]

    def start(self, guess):
        whitened = self.design @ self.prior.root
        ridge = guess.var() * np.eye(len(self.names))
        residuals = guess - self.design @ self.prior.mean
        return np.linalg.solve(whitened.T @ whitened + ridge, residuals @ whitened)


class Linked:
    """The rows are sorted by their group `a`."""

    method, aim, budget = "quadrature", 0.02, 24_000

    def __init__(self, pair, priors):
        data, self.priors = pair.data, priors
        self.prefixes, self.parts = [""], [Rows(pair.family, data)]
        if pair.second:
            self.prefixes = ["first:", "second:"]
            self.parts.append(Rows(pair.second, data.assign(y=data.other)))
        elif pair.family.startswith("hurdle"):
            self.prefixes.append("zeros:")
            self.parts.append(Rows("binomial", data.assign(y=data.y == 0)))
        self.offset, self.groups = offset_of(data), data.a.to_numpy()
        self.firsts = np.flatnonzero(np.diff(self.groups, prepend=-1))
        self._set_formulas(pair)
        self.steps = [x for x in priors if x.startswith("cutpoint") and x != "cutpoint1"]
        self.scales = [x for x in priors if x.endswith("_scale")]
        start = np.append(self.leading_start, np.full(len(self.steps), -0.3))
        self.leading_start = [np.append(start, x) for x in (-0.5, 0.5)] if self.scales else start
        others = {x: p for x, p in priors.items() if x not in self.steps}
        self.space = Space(others, leading=len(start) + len(self.scales))

        self.name, self.shown = f"{self.prefixes[0]}iid_a", positions(len(self.firsts))
        self.rows, self.has_mean = positions(len(data)), pair.family in BOUNDED
        names = [x for formula in self.formulas.values() for x in formula.names]
        self.labels = [("coefficient", x, 0) for x in (*names, *self.steps, *self.scales)]
        self.labels += [("effect", self.name, i) for i in self.shown]
        self.labels += [("prediction", x[:-1], i) for x in self.prefixes for i in self.rows]
        self.labels += [("mean", "", i) for i in self.rows if self.has_mean]

    def _set_formulas(self, pair):
        columns = {self.prefixes[0]: pair.covariates, "second:": (), "dispersion:": ("z",)}
        columns["zeros:"] = pair.zeros
        self.formulas = {
            prefix: Formula(pair.data, covariates, self.priors, prefix)
            for prefix, covariates in columns.items()
            if prefix in self.prefixes or f"{prefix}Intercept" in self.priors
        }
        guesses = {x: part.guess() for x, part in zip(self.prefixes, self.parts, strict=True)}
        guesses[self.prefixes[0]] = guesses[self.prefixes[0]] - self.offset
        self.leading_start = np.concatenate(
            [
                formula.start(guesses[x]) if x in guesses else np.zeros(len(formula.names))
                for x, formula in self.formulas.items()
            ]
        )

    def _unpack(self, u):
        """The coefficients, the effects' sd, and each part's fixed predictor, its multiple of the
        effect, and its family's parameters.
        """
        values, at, coefficients, linear = self.space.values(u), 0, [], {}
        for prefix, formula in self.formulas.items():
            coefficients.append(formula.prior.values(u[:, at : at + len(formula.names)]))
            linear[prefix], at = coefficients[-1] @ formula.design.T, at + len(formula.names)
        linear[self.prefixes[0]] += self.offset
        owns = [
            {x.removeprefix(p): v[:, None] for x, v in values.items() if x.startswith(p)}
            for p in self.prefixes
        ]
        if "zeros:" in linear:
            owns[0]["zeros"] = linear["zeros:"]
        if "dispersion:" in linear:
            owns[0][OWN_PARAMETERS[self.parts[0].base][0]] = np.exp(linear["dispersion:"])
        if self.steps:
            rates = [self.priors[x].rate for x in self.steps]
            steps = -special.log_ndtr(-u[:, at : at + len(rates)]) / rates
            first = -coefficients[0][:, :1]
            coefficients[0][:, :1], linear[""] = first, linear[""] + first
            coefficients.append(first + steps.cumsum(axis=1))
            ends = np.full_like(first, np.inf)
            owns[0]["cutpoints"] = np.hstack([-ends, first, coefficients[-1], ends])[:, None]
        multiples = [np.ones((len(u), 1)), np.zeros((len(u), 1))]
        for prior in map(self.priors.get, self.scales):
            multiples[1] = prior.mean + prior.sd * u[:, [self.space.leading - 1]]
            coefficients.append(multiples[1])
        state = list(zip(map(linear.get, self.prefixes), multiples, owns, strict=False))
        return np.hstack(coefficients), values[f"{self.name}_sd"][:, None], state

    def _heights(self, effects, sd, state):
        each = effects[..., self.groups]
        rows = sum(
            part.log_density(fixed + multiple * each if multiple.any() else fixed, own)
            for part, (fixed, multiple, own) in zip(self.parts, state, strict=True)
        )
        found = np.add.reduceat(rows, self.firsts, axis=-1) - (effects / sd) ** 2 / 2
        return np.where(np.isnan(found), -np.inf, found)

    def _modes(self, sd, state):
        """Each group's highest point, from zero or from where a row is fitted; and a width."""

        def best_of(points):
            best = self._heights(points, sd, state).argmax(axis=0)
            return np.take_along_axis(points, best[None], axis=0)[0]

        sizes = np.bincount(self.groups)
        picked = self.firsts + np.arange(min(sizes.max(), 5))[:, None] % sizes
        residuals = (self.parts[0].guess() - state[0][0])[:, picked].swapaxes(0, 1)
        mode = best_of(np.concatenate([0 * residuals[:1], residuals]))
        width = sd / 10 + 0 * mode
        for _ in range(NEWTON_STEPS):
            gap = width / 20
            below, at, above = self._heights(np.array([mode - gap, mode, mode + gap]), sd, state)
            width = np.fmax((2 * at - below - above) / gap**2, sd**-2.0) ** -0.5
            step = np.nan_to_num((above - below) / (2 * gap) * width**2)
            if np.quantile(abs(step / width), 0.98) < 0.3:
                break
            mode = best_of(mode + np.multiply.outer([0, 0.3, 1], step))
        return mode, width

    def _integrate(self, sd, state, mode, width, gaps, most_gaps):
        """The log likelihood, and then the means and the variances of what hangs on the effects."""
        low = np.arcsinh((np.minimum(-mode, 0) - REACH * sd) / (2 * width))
        high = np.arcsinh((np.maximum(-mode, 0) + REACH * sd) / (2 * width))
        steps = np.linspace(low, high, gaps + 1)
        effects = mode + 2 * width * np.sinh(steps)
        heights = self._heights(effects, sd, state) + np.log(np.cosh(steps))
        weights = special.softmax(heights, axis=0)
        spacing = 2 * width * (high - low) / (gaps * sd * np.sqrt(2 * np.pi))
        totals = heights.max(axis=0) + np.log(spacing / weights.max(axis=0))

        def moments(weights, x):
            mean = (weights * x).sum(axis=0)
            return mean, (weights * (x - mean) ** 2).sum(axis=0)

        (mean, variance), own_group = moments(weights, effects), self.groups[self.rows]
        pieces = [(mean[:, self.shown], variance[:, self.shown])]
        for fixed, multiple, _ in state:
            linear = fixed[:, self.rows] + multiple * mean[:, own_group]
            pieces.append((linear, multiple**2 * variance[:, own_group]))
        if self.has_mean:
            eta = state[0][0][:, self.rows] + effects[..., own_group]
            means = self.parts[0].mean(eta, state[0][2], self.rows)
            pieces.append(moments(weights[..., own_group], means))
        found = totals.sum(axis=1), *map(np.hstack, zip(*pieces, strict=True))
        rough = abs(np.log(2 * weights[::2].sum(axis=0))).sum(axis=1) > TOLERANCE
        if rough.any() and gaps < most_gaps:
            state = [
                (fixed[rough], multiple[rough], {x: v[rough] for x, v in own.items()})
                for fixed, multiple, own in state
            ]
            finer = self._integrate(
                sd[rough], state, mode[rough], width[rough], 2 * gaps, most_gaps
            )
            for whole, part in zip(found, finer, strict=True):
                whole[rough] = part
        return found

    def evaluate(self, u, rng=None, gaps=FEWEST_GAPS, most_gaps=MOST_GAPS):
        coefficients, sd, state = self._unpack(u)
        modes = self._modes(sd, state)
        height, means, variances = self._integrate(sd, state, *modes, gaps, most_gaps)
        return height, np.hstack([coefficients, means]), np.hstack([0 * coefficients, variances])

    def smooth(self, u):
        return self.evaluate(u, gaps=4 * FEWEST_GAPS, most_gaps=0)[0]
