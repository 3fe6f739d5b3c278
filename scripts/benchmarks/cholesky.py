"""Time the sparse Cholesky against CHOLMOD, on one thread and in process CPU time.

    python -m scripts.benchmarks.cholesky [--large] [NAME ...]

CHOLMOD comes from cvxopt, which is GPL and used only here. Without it its column is empty.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

from pyspatial.linalg.cholesky import Analysis

try:
    import cvxopt
    import cvxopt.cholmod
except ImportError:
    cvxopt = None

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"


def band(n, width=1):
    offsets = range(-width, width + 1)
    return sparse.diags_array([1.0] * len(offsets), offsets=offsets, shape=(n, n))


def neighbours(i, j):
    n = max(i.max(), j.max()) + 1
    links = sparse.coo_array((np.ones(len(i)), (i, j)), shape=(n, n))
    return (links + links.T + sparse.eye_array(n)).tocsr()


def field(triangles):
    ring = neighbours(triangles.ravel(), np.roll(triangles, 1, axis=1).ravel())
    return ring @ ring


def mesh_field(name):
    return field(pd.read_csv(DATA / f"{name}_triangles.csv").to_numpy())


def counties():
    codes, _ = pd.factorize(pd.read_csv(DATA / "nc_sids_edges.csv").to_numpy().ravel())
    return neighbours(codes[::2], codes[1::2])


def trend_and_season(n):
    same = sparse.eye_array(n)
    return sparse.block_array([[band(n, 2), same], [same, band(n, 11)]])


def random_field(n):
    return field(Delaunay(np.random.default_rng(0).random((n, 2))).simplices)


CASES = {
    "series_60": lambda: band(60),
    "series_1200": lambda: band(1200, 2),
    "seasonal_600": lambda: trend_and_season(600),
    "counties": counties,
    "spde_toy": lambda: mesh_field("spde_toy"),
    "scale_2k": lambda: mesh_field("scale_2k"),
    "scale_20k": lambda: mesh_field("scale_20k"),
    "parana_x12": lambda: sparse.kron(band(12), mesh_field("parana_spacetime"), "csr"),
    "counties_x30x2": lambda: sparse.kron(
        np.ones((2, 2)), sparse.kron(band(30), counties(), "csr"), "csr"
    ),
}
LARGE = {
    "series_500k": lambda: band(500_000, 2),
    "seasonal_100k": lambda: trend_and_season(100_000),
    "spde_200k": lambda: random_field(200_000),
}


def precision(pattern, fixed_effects=3):
    """A positive definite matrix with this pattern and a dense row for each fixed effect."""
    border = np.ones((fixed_effects, pattern.shape[0]))
    matrix = sparse.block_array([[border @ border.T, border], [border.T, pattern]]).tocsr()
    matrix.data[:] = -1.0
    return matrix + sparse.diags_array(np.diff(matrix.indptr) + 0.1)


def seconds(call):
    """The best of three rounds of at least 20 ms."""
    rounds = []
    for _ in range(3):
        start, calls = time.process_time(), 0
        while (spent := time.process_time() - start) < 0.02:
            for _ in range(calls + 1):
                call()
            calls += calls + 1
        rounds.append(spent / calls)
    return min(rounds)


def cholmod_seconds(analysis, values):
    """The faster of CHOLMOD's simplicial and supernodal numerical factorisations."""
    if cvxopt is None:
        return np.nan
    # cvxopt builds long columns slowly, so give it the triangle where dense rows are rows.
    last = analysis.size - 1
    rows, cols = (last - analysis.cols)[::-1].tolist(), (last - analysis.rows)[::-1].tolist()
    matrix = cvxopt.spmatrix(values[::-1].tolist(), rows, cols)
    times = []
    for supernodal in (2, 0) if analysis.flops < 2000 * analysis.size else (2,):
        cvxopt.cholmod.options["supernodal"] = supernodal
        factor = cvxopt.cholmod.symbolic(matrix)
        times.append(seconds(lambda factor=factor: cvxopt.cholmod.numeric(matrix, factor)))
    return min(times)


def measure(matrix):
    start = time.process_time()
    analysis = Analysis(matrix)
    analysed = time.process_time() - start
    values = analysis.values(matrix)
    factor = analysis.factor(values)
    b = np.random.default_rng(0).normal(size=(analysis.size, 1000 if analysis.size < 5e4 else 50))
    one = b[:, 0].copy()
    factored = seconds(lambda: analysis.factor(values))
    return {
        "n": analysis.size,
        "Mflop": analysis.flops / 1e6,
        "analyse ms": 1e3 * analysed,
        "factor ms": 1e3 * factored,
        "/ CHOLMOD": factored / cholmod_seconds(analysis, values),
        "inverse / factor": seconds(factor.selected_inverse) / factored,
        "solve ms": 1e3 * seconds(lambda: factor.solve(one)),
        "ms a side, of many": 1e3 * seconds(lambda: factor.solve(b)) / b.shape[1],
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=", ".join(CASES | LARGE))
    parser.add_argument("--large", action="store_true", help="add the cases above 100,000 rows")
    arguments = parser.parse_args()
    names = arguments.names or (CASES | LARGE if arguments.large else CASES)
    with threadpool_limits(1):
        measure(precision(random_field(300)))  # loads the kernels
        table = {name: measure(precision((CASES | LARGE)[name]())) for name in names}
    frame = pd.DataFrame.from_dict(table, orient="index")
    print(frame.to_string(float_format=lambda value: f"{value:.4g}"))


if __name__ == "__main__":
    main()
