"""The covariance that each kind of term, or product of terms, gives any rows by its definition.

A kernel takes the rows, the values of the term's parameters in their order, and the sds of its
vague priors. It returns the part that the term's sd scales, and the vague part.
"""

from itertools import combinations

import numpy as np
import pandas as pd
import shapely
from scipy import linalg, special, stats

import pyspatial as ps
from tests.dense import besag_covariance, walk_covariance
from tests.simulated import coarse_mesh

AREAS = list("abcdef")
GRAPH = ps.Graph.from_edges(pd.DataFrame([*map(list, ["ab", "bc", "ac", "de"])]), areas=AREAS)
MESH = coarse_mesh()
WALL = shapely.box(0.4, -0.1, 0.7, 0.55)
KNOTS = np.array([0.0, 0.7, 1.0, 2.1, 2.5, 4.0])
TIMES = 6
OTHER_START = 4.0  # the sd of a first state or a trend, in a factor that keeps no vague prior


def table(count=40, seed=0):
    """Each kind of column twice, so that a term can be crossed with its like."""
    rng = np.random.default_rng(seed)

    def among(values):
        return rng.permutation(np.resize(values, count))

    columns = {"y": rng.normal(size=count), "time": among(np.arange(TIMES))}
    for k in "12":
        columns |= {f"group{k}": among(np.arange(3)), f"t{k}": among(np.arange(4))}
        columns |= {
            f"z{k}": among(KNOTS),
            f"area{k}": among(AREAS),
            f"x{k}": rng.normal(1, 1, count),
        }
        columns |= {f"east{k}": rng.random(count), f"north{k}": rng.uniform(0.7, 1, count)}
        columns[f"north{k}"][:2], columns[f"east{k}"][:2] = 0.1, [0.1, 0.9]
    return pd.DataFrame(columns)


def at(matrix, positions):
    return matrix[np.ix_(positions, positions)]


def lags(column):
    return np.abs(np.subtract.outer(*[np.asarray(column)] * 2))


def correlation_matrix(values, size):
    matrix = np.eye(size)
    for (i, j), value in zip(combinations(range(size), 2), values, strict=True):
        matrix[i, j] = matrix[j, i] = value
    return matrix


def on_graph(term, sd, phi=1.0):
    w, unit = GRAPH.adjacency.toarray(), np.eye(len(GRAPH))
    degrees = np.maximum(w.sum(axis=1), 1)
    if isinstance(term, ps.Besag | ps.BYM2):
        return sd**2 * (phi * besag_covariance(GRAPH) + (1 - phi) * unit)
    b = unit - phi * w / degrees[:, None]
    precisions = {
        ps.Leroux: phi * (np.diag(w.sum(axis=1)) - w) + (1 - phi) * unit,
        ps.CAR: np.diag(degrees) - phi * w,
        ps.SAR: b.T @ b,
    }
    return sd**2 * np.linalg.inv(precisions[type(term)])


def on_mesh(term, reach, sd, ratio=1.0, angle=0.0):
    """Triangle by triangle, for (1 - div H r^2 / 8 grad) x = r sd sqrt(pi / 2) W."""
    turn = np.radians(angle)
    axes = np.array([[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]])
    stretch = axes @ np.diag([ratio, 1 / ratio]) @ axes.T
    operator, noise = np.zeros((len(MESH),) * 2), np.zeros(len(MESH))
    for triangle in MESH.triangles:
        corners = np.column_stack([np.ones(3), MESH.nodes[triangle]])
        area, slopes = abs(np.linalg.det(corners)) / 2, np.linalg.inv(corners)[1:]
        blocked = term.barrier is not None and WALL.contains(shapely.Point(corners.mean(0)[1:]))
        own = reach * (0.1 if blocked else 1)
        local = np.eye(3) / 3 + own**2 / 8 * slopes.T @ stretch @ slopes
        operator[np.ix_(triangle, triangle)] += area * local
        noise[triangle] += area / 3 * own**2 * np.pi / 2
    inverse = np.linalg.inv(operator)
    return sd**2 * inverse @ (noise[:, None] * inverse.T)


def at_sites(xy, reach, sd, smoothness, ratio=1.0, angle=0.0):
    turn, lag = np.radians(angle), xy[:, None] - xy
    along, across = lag @ [np.cos(turn), np.sin(turn)], lag @ [-np.sin(turn), np.cos(turn)]
    d = np.sqrt(8 * smoothness * (along**2 / ratio + across**2 * ratio)) / reach + 1e-30
    bessel = d**smoothness * special.kv(smoothness, d)
    return sd**2 * 2 ** (1 - smoothness) / special.gamma(smoothness) * bessel


def of_states(transition, noise_sds, first, read, times):
    """The covariance of read'x_t, where x_t = transition x_(t-1) + noise."""
    size, count = len(transition), times.max() + 1
    powers = [np.linalg.matrix_power(np.array(transition, float), k) for k in range(count)]
    loads = np.zeros((count, count, size))
    for t, s in zip(*np.tril_indices(count), strict=True):
        loads[t, s] = read @ powers[t - s]
    shocks = (loads[:, 1:] * noise_sds).reshape(count, -1)
    return at(shocks @ shocks.T, times), at(loads[:, 0] @ first @ loads[:, 0].T, times)


def of_a_state_term(term, times, p, vague):
    if isinstance(term, ps.AR):
        sd, first, second = p
        transition = np.array([[first * (1 - second), second], [1, 0]])
        start = linalg.solve_discrete_lyapunov(transition, np.diag([sd**2, 0]))
        return sum(of_states(transition, [sd, 0], start, np.eye(2)[0], times)), 0
    if isinstance(term, ps.Seasonal):
        return of_states(
            [[-1, -1], [1, 0]], [*p, 0], vague[0] ** 2 * np.eye(2), np.eye(2)[0], times
        )
    if not term.damped:
        size = term.order
        transition = np.triu(np.ones((size, size)))
        return of_states(transition, p, np.diag(vague[:size]) ** 2, np.eye(size)[0], times)
    level, slope, rho = p
    moves = [[1, 1, 1], [0, rho, 0], [0, 0, 1]], [level, slope, 0]
    stationary = np.diag([0, slope**2 / (1 - rho**2), 0])
    first = np.diag([vague[0], 0, vague[1]]) ** 2
    own = sum(of_states(*moves, stationary, np.eye(3)[0], times))
    return own, of_states(*moves, first, np.eye(3)[0], times)[1]


def of_a_walk(term, column, sd, vague):
    """Past its last value, a first-order walk goes on."""
    inside = np.searchsorted(KNOTS, column).clip(max=len(KNOTS) - 1)
    own = at(walk_covariance(term, KNOTS, sd, 0), inside)
    past = np.maximum(column - KNOTS[-1], 0)
    if past.any():
        steps = walk_covariance(term, KNOTS, sd, 0)[-2:, -2:] @ [1, -1] @ [1, -1]
        own = own + steps / np.diff(KNOTS)[-1] * np.minimum.outer(past, past)
    return own, at(walk_covariance(term, KNOTS, 0, vague[0]), inside) if vague else 0


def kernel(term, rows, p, vague):
    if isinstance(term, ps.Trend | ps.Seasonal | ps.AR):
        return of_a_state_term(term, rows["time"].to_numpy(), p, vague)
    if isinstance(term, ps.SPDE):
        weights = MESH.project(rows[[term.x, term.y]])[0].toarray()
        in_time = p[-1] ** lags(rows[term.time]) if term.time else 1
        return weights @ on_mesh(term, *(p[:-1] if term.time else p)) @ weights.T * in_time, 0
    if isinstance(term, ps.Matern):
        return at_sites(rows[[term.x, term.y]].to_numpy(), *p), 0
    if hasattr(term, "by"):
        loads = rows.assign(Intercept=1.0)[list(term.by)].to_numpy()
        scaled = loads * p[:2]
        return scaled @ correlation_matrix(p[2:], 2) @ scaled.T, loads @ loads.T
    column = rows[term.column].to_numpy()
    if isinstance(term, ps.Unstructured):
        full = correlation_matrix(p[3:], 3) * np.outer(p[:3], p[:3])
        return at(full, column), lags(column) == 0
    if isinstance(term, ps.IID):
        return p[0] ** 2 * (lags(column) == 0), 0
    if isinstance(term, ps.AR1):
        return p[0] ** 2 * p[1] ** lags(column), 0
    if isinstance(term, ps.RW1 | ps.RW2):
        return of_a_walk(term, column, p[0], vague)
    return at(on_graph(term, *p), GRAPH.areas.get_indexer(column)), 0


KINDS = {
    "iid": lambda k: ps.IID(f"group{k}"),
    "ar1": lambda k: ps.AR1(f"t{k}"),
    "rw1": lambda k: ps.RW1(f"z{k}"),
    "rw2": lambda k: ps.RW2(f"z{k}"),
    "cyclic": lambda k: ps.RW2(f"z{k}", cyclic=True),
    "besag": lambda k: ps.Besag(f"area{k}", GRAPH),
    "bym2": lambda k: ps.BYM2(f"area{k}", GRAPH),
    "leroux": lambda k: ps.Leroux(f"area{k}", GRAPH),
    "car": lambda k: ps.CAR(f"area{k}", GRAPH),
    "sar": lambda k: ps.SAR(f"area{k}", GRAPH),
    "spde": lambda k: ps.SPDE(f"east{k}", f"north{k}", MESH),
    "anisotropic": lambda k: ps.SPDE(f"east{k}", f"north{k}", MESH, anisotropy=True),
    "barrier": lambda k: ps.SPDE(f"east{k}", f"north{k}", MESH, barrier=WALL),
    "moving": lambda k: ps.SPDE(f"east{k}", f"north{k}", MESH, time=f"group{k}"),
    "matern": lambda k: ps.Matern(f"east{k}", f"north{k}", neighbours=40),
    "unstructured": lambda k: ps.Unstructured(f"group{k}"),
    "level": lambda k: ps.Trend(),
    "trend": lambda k: ps.Trend(2),
    "damped": lambda k: ps.Trend(2, damped=True),
    "seasonal": lambda k: ps.Seasonal(3),
    "ar2": lambda k: ps.AR(2),
}
STATES = ["level", "trend", "damped", "seasonal", "ar2"]


def model_of(term, data=None, **options):
    return ps.DLM("y ~ 0", table() if data is None else data, time="time", terms=[term], **options)


def covariance(model, values, rows):
    """Of the model's one term. Vague parts are scaled by no sd of a full covariance."""
    term, bound = model._bound.arguments["terms"][0], model._bound.terms[0]
    endings = ("_initial", "_trend", "_mean")
    vague = [prior.sd for name, prior in model.priors.items() if name.endswith(endings)]
    whole, apart, full = 1.0, 0.0, None
    for leaf, own in zip(term.leaves, bound.leaves, strict=True):
        keeps = bool(leaf.has_vague_part and vague)
        sds = vague if keeps else [OTHER_START] * 2 * leaf.has_vague_part
        parts = kernel(leaf, rows, np.array([values[x.name] for x in own.parameters]), sds)
        if own.correlations:
            full = parts
        else:
            whole, apart = whole * sum(parts), parts[1] if keeps else apart
        vague = [] if keeps else vague
    if full is not None:
        whole = (whole - apart) * full[0] + apart * full[1]
    column = rows[term.multipliers].prod(axis=1).to_numpy()
    return whole * np.outer(column, column)


def log_likelihood(model, values):
    total = covariance(model, values, model.data) + values["sigma"] ** 2 * np.eye(len(model.data))
    mean = model._bound.latent.predictor.offset
    return stats.multivariate_normal(mean, total).logpdf(model.data["y"])
