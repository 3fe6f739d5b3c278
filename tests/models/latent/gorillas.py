"""The gorillas' field by a Laplace approximation of its own, on meshes of any fineness."""

import numpy as np
import shapely
from scipy import optimize, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree

import pyspatial as ps
from tests.response_analyses import MEAN_ELEVATION, gorilla_mesh, gorilla_region
from tests.shared import shared_data

SPACING = 0.02  # of the lattice that integrates the intensity, in km


def halved(mesh):
    """Each triangle as four."""
    sides = np.sort(mesh.triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2))
    edges, which = np.unique(sides, axis=0, return_inverse=True)
    six = np.hstack([mesh.triangles, len(mesh.nodes) + which.reshape(-1, 3)])
    triangles = six[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3)
    return ps.Mesh(np.vstack([mesh.nodes, mesh.nodes[edges].mean(axis=1)]), triangles)


def _factor(matrix):
    options = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    factor = splu(matrix.tocsc(), "MMD_AT_PLUS_A", **options)
    return factor, np.log(abs(factor.U.diagonal())).sum()


def field_mode(halvings, lumped):
    """The range and the sd. `lumped` moves the integral's weights to the nodes, as inlabru does."""
    mesh, region, cells = gorilla_mesh(), gorilla_region(), shared_data("gorilla_covariates")
    for _ in range(halvings):
        mesh = halved(mesh)
    tree, heights = KDTree(cells[["x", "y"]]), (cells.elevation.to_numpy() - MEAN_ELEVATION) / 200

    def design(sites):
        fixed = np.column_stack([np.ones(len(sites)), heights[tree.query(sites)[1]]])
        return sparse.hstack([mesh.project(sites)[0], sparse.csr_array(fixed)], "csr")

    west, south, east, north = region.bounds
    sites = np.mgrid[west:east:SPACING, south:north:SPACING].reshape(2, -1).T
    sites = sites[shapely.contains_xy(region, sites)]
    weights = np.full(len(sites), SPACING**2)
    if lumped:
        weights = mesh.project(sites)[0].T @ weights
        sites, weights = mesh.nodes[weights > 0], weights[weights > 0]
    rows, nests = design(sites), design(shared_data("gorilla_nests")[["x", "y"]].to_numpy())
    seen, n = nests.T @ np.ones(nests.shape[0]), len(mesh.nodes)
    x = np.append(np.zeros(n), [3.0, 0.0])

    def depth(u):
        reach, sd = np.exp(u)
        operator = sparse.diags_array(8 / reach**2 * mesh.mass) + mesh.stiffness
        scale = reach**2 / (32 * np.pi * sd**2)
        field = scale * operator @ sparse.diags_array(1 / mesh.mass) @ operator
        prior, step = sparse.block_diag([field, sparse.eye_array(2) / 100]), np.inf
        while np.abs(step).max() > 3e-3:
            mean = weights * np.exp(rows @ x)
            factor, log_det = _factor(prior + rows.T @ sparse.diags_array(mean) @ rows)
            step = factor.solve(seen - rows.T @ mean - prior @ x)
            x[:] += step / max(1, np.abs(step).max() / 2)
        height = seen @ x - weights @ np.exp(rows @ x) - x @ prior @ x / 2
        height += _factor(operator)[1] + (n * np.log(scale) - log_det) / 2
        return np.log(100) * (0.1 / reach + sd / 0.1) + u[0] - u[1] - height

    radii = {"initial_tr_radius": 0.15, "final_tr_radius": 0.01}
    return np.exp(optimize.minimize(depth, np.log([1.3, 1.1]), method="COBYQA", options=radii).x)
