"""Small data sets, and the model as one dense normal distribution, written independently."""

import numpy as np
import pandas as pd
from scipy import linalg, stats

import pyspatial as ps
from pyspatial.priors import Fixed, JointNormal, Normal, Uniform

# Components of 4, 3 and 1 areas.
EDGES = pd.DataFrame({"from": [1, 2, 3, 1, 5, 6], "to": [2, 3, 4, 3, 6, 7]})
AREAS = [1, 2, 3, 4, 5, 6, 7, 10]
GRAPH = ps.Graph.from_edges(EDGES, areas=AREAS)
FREE = Uniform(-1, 1)
ALL_RHOS = dict.fromkeys(["level_rho", "slope_rho", "dynamic_w_rho"], FREE)

# The formula, terms, priors and cells without a response.
CASES = {
    "level": ("y ~ 1", [ps.Trend()], {}, "none"),
    "slope": ("y ~ x + w", [ps.Trend(2)], {}, "gap"),
    "holes": ("y ~ x", [ps.Trend(2)], {"level_rho": FREE, "slope_rho": FREE}, "holes"),
    "shared": ("y ~ x", [ps.Trend(), ps.Dynamic("w")], {"x": Normal(0.5, 0.3)}, "holes"),
    "reverting": ("y ~ x + w", [ps.Trend(2), ps.Dynamic("w")], ALL_RHOS, "gap"),
    "dynamic": ("y ~ w", [ps.Trend(), ps.Dynamic("x")], {}, "none"),
    "all": ("y ~ x + w", [ps.Dynamic("x"), ps.Trend(2)], {"dynamic_x_rho": FREE}, "holes"),
    "no trend": ("y ~ w", [ps.Dynamic("x")], {"w": Fixed(0.2)}, "gap"),
    "still": ("y ~ x", [ps.Trend(2)], {"level_sd": Fixed(0), "slope_initial": Fixed(0.1)}, "holes"),
    "repeats": ("y ~ w", [ps.Trend(2), ps.Dynamic("x")], {"level_rho": FREE}, "repeats"),
}


def data(times=7, lacking="none", seed=0, areas=AREAS):
    """`w` is the same in all areas; `x` is not. "holes" includes a gap and an area with no data.

    "repeats" has those holes too, and further rows, in any order, in some of the cells.
    """
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([range(1, times + 1), areas], names=["t", "a"])
    frame = frame.to_frame(index=False)
    frame["x"] = rng.normal(1, 1, len(frame))
    frame["w"] = np.repeat(rng.normal(0.5, 1, times), len(areas))
    walks = rng.normal(0, 0.5, (times, len(areas))).cumsum(axis=0).ravel()
    frame["y"] = 3 + walks + 0.7 * frame["x"] + rng.normal(0, 0.5, len(frame))
    if lacking == "repeats":
        more = frame.sample(frac=0.6, replace=True, random_state=seed)
        x, error = rng.normal(1, 1, len(more)), rng.normal(0, 0.5, len(more))
        more = more.assign(x=x, y=more["y"] + 0.7 * (x - more["x"]) + error)
        frame = pd.concat([frame, more]).sample(frac=1, random_state=seed, ignore_index=True)
    if lacking != "none":
        frame.loc[frame["t"] == 3, "y"] = np.nan
    if lacking in ("holes", "repeats"):
        frame.loc[(frame["a"] == areas[1]) | (rng.random(len(frame)) < 0.1), "y"] = np.nan
    return frame


def model(frame, formula="y ~ x", terms=None, priors=None, graph=GRAPH, **options):
    terms = terms or [ps.Trend()]
    return ps.SpaceTimeDLM(
        formula, frame, time="t", area="a", graph=graph, terms=terms, priors=priors, **options
    )


def case(name, times=7, **priors):
    formula, terms, own, lacking = CASES[name]
    return model(data(times, lacking), formula, terms, own | priors)


def some_values(fitted, seed=0):
    rng, values = np.random.default_rng(seed), dict(fitted._bound.parameters.fixed)
    return values | {name: rng.uniform(0.2, 0.9) for name in fitted._bound.parameters.free_names}


def coupling():
    adjacency = GRAPH.adjacency.toarray()
    for members in (slice(0, 4), slice(4, 7)):
        adjacency[members, members] /= np.linalg.norm(adjacency[members, members], 2)
    return adjacency


class Dense:
    """Every quantity as `mean + root @ normals`, at the rows of a frame.

    `errors` are by row, and `cell_errors` by cell: with repeats, the part that its rows share.
    """

    def __init__(self, fitted, values, frame=None):
        frame = fitted.data if frame is None else frame
        priors, names, n = fitted.priors, fitted._bound.dynamics.names, len(AREAS)
        times, k, columns = frame["t"].max(), len(names), fitted._bound.coefficients.names

        def field(name, sd):
            precision = np.eye(n) - values[f"{name}_phi"] * coupling()
            return values[sd] * np.linalg.cholesky(np.linalg.inv(precision))

        def normal(name):
            prior = priors[name]
            return (prior.value, 0) if isinstance(prior, Fixed) else (prior.mean, prior.sd)

        move = np.diag([float(values[f"{name}_rho"]) for name in names])
        if "slope" in names:
            move[0, 1] = move[0, 0]
        first = np.array([normal(f"{name}_initial") for name in names])
        noise = linalg.block_diag(*(field(name, f"{name}_sd") for name in names))
        roots = [np.diag(np.repeat(first[:, 1], n)), *[noise] * (times - 1)]
        lag = np.kron(np.eye(times, k=-1), np.kron(move, np.eye(n)))
        path = np.linalg.inv(np.eye(len(lag)) - lag)
        cell = (frame["t"].to_numpy() - 1) * n + [AREAS.index(area) for area in frame["a"]]
        error, own = field("sigma", "sigma"), np.zeros((0, 0))
        if len(set(cell)) < len(cell):
            variance = values["sigma"] ** 2 / (1 + values["sigma_phi"])
            left, singular, _ = np.linalg.svd(error @ error.T - variance * np.eye(n))
            error, own = left * np.sqrt(singular), np.sqrt(variance) * np.eye(len(frame))
        error = linalg.block_diag(*[error] * times, own)
        beta = np.array([normal(name) for name in columns]).reshape(-1, 2)
        beta_root = np.diag(beta[:, 1])
        if len(joint := [x for x in columns if isinstance(priors[x], JointNormal)]) > 1:
            at = np.ix_(*[[columns.index(name) for name in joint]] * 2)
            beta_root[at] @= np.linalg.cholesky(np.linalg.inv(fitted.data[joint].corr()))
        root = linalg.block_diag(beta_root, path @ linalg.block_diag(*roots), error)
        mean = np.concatenate([beta[:, 0], path[:, : k * n] @ np.repeat(first[:, 0], n)])
        self.all = np.column_stack([np.append(mean, np.zeros(len(error))), root])

        ends = [len(beta), len(mean), len(mean) + times * n]
        self.coefficients, states, self.cell_errors, own = np.split(self.all, ends)
        self.errors = self.cell_errors[cell] + (own if len(own) else 0)
        self.states = dict(zip(names, states.reshape(times, k, n, -1).swapaxes(0, 1), strict=True))
        means = fitted.data.assign(Intercept=0.0)[columns].mean().to_numpy()
        if "Intercept" in columns:
            self.coefficients[0] -= means @ self.coefficients
        elif "level" in names:
            self.states["level"] -= means @ self.coefficients
        self.signal = frame.assign(Intercept=1.0)[columns].to_numpy() @ self.coefficients
        for name, state in self.states.items():
            load = {"level": 1, "slope": 0}.get(name)
            load = frame[[name[-1]]].to_numpy() if load is None else load
            self.signal += load * state.reshape(times * n, -1)[cell]
        self.responses, self.seen = self.signal + self.errors, frame["y"].notna().to_numpy()
        self._root = self.responses[self.seen, 1:]
        self._misfit = frame["y"].to_numpy()[self.seen] - self.responses[self.seen, 0]
        self.covariance = self._root @ self._root.T
        factor = stats.Covariance.from_cholesky(np.linalg.cholesky(self.covariance))
        self.log_likelihood = stats.multivariate_normal(cov=factor).logpdf(self._misfit)

    def posterior(self, quantity):
        """Mean and covariance."""
        quantity = quantity.reshape(-1, self.all.shape[1])
        basis, upper = np.linalg.qr(self._root.T)
        along = quantity[:, 1:] @ basis
        rest = quantity[:, 1:] - along @ basis.T
        return quantity[:, 0] + along @ np.linalg.solve(upper.T, self._misfit), rest @ rest.T

    def left_out(self):
        logs = []
        for i in range(len(self._misfit)):
            rest = np.arange(len(self._misfit)) != i
            weights = np.linalg.solve(self.covariance[rest][:, rest], self.covariance[rest, i])
            sd = np.linalg.norm(self._root[i] - weights @ self._root[rest])
            logs.append(stats.norm.logpdf(self._misfit[i], weights @ self._misfit[rest], sd))
        return np.array(logs)
