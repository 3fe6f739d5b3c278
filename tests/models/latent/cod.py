"""The cod index at sdmTMB's estimates, by a Laplace approximation of its own."""

import numpy as np
from scipy import linalg, sparse

from tests.composed_analyses import cod_field
from tests.response_analyses import CELL_AREA, cod_grid
from tests.shared import reference, shared_data

NAMES = {"range": "spde_range", "sigma_O": "spde_sd", "sigma_E": "yearly_sd"}
NAMES |= {"phi": "dispersion", "tweedie_p": "power"}


def estimates():
    """sdmTMB's, under our names."""
    found = {x["term"]: x["estimate"] for x in reference("pcod_tweedie_index")["estimates"]}
    return {NAMES.get(x, f"C(year)[{x[-4:]}]"): value for x, value in found.items()}


def indices(sweeps=0):
    """Each year's, with E exp(eta) taken to first order in the shift and variance of eta, as in
    TMB's bias correction; then with no such expansion; and, after any `sweeps`, by HMC.
    """
    at, mesh, data, grid = estimates(), cod_field().mesh, shared_data("pcod"), cod_grid()
    years = np.unique(data.year)

    def design(rows):
        sites = sparse.csr_array(mesh.project(rows[["X", "Y"]].to_numpy())[0])
        yearly = [sparse.diags_array(1.0 * (rows.year.to_numpy() == x)) @ sites for x in years]
        means = np.array([at[f"C(year)[{x}]"] for x in rows.year])
        return means, sparse.hstack([sites, *yearly], "csr")

    operator = np.diag(8 / at["spde_range"] ** 2 * mesh.mass) + mesh.stiffness.toarray()
    unit = operator / mesh.mass @ operator * at["spde_range"] ** 2 / (32 * np.pi)
    prior = linalg.block_diag(
        unit / at["spde_sd"] ** 2, *[unit / at["yearly_sd"] ** 2] * len(years)
    )
    (fixed, rows), y, power = design(data), data.density.to_numpy(), at["power"]

    def derivative(order, eta):
        pull, push = ((k - power) ** (order - 1) * np.exp((k - power) * eta) for k in (1, 2))
        return (y * pull - push) / at["dispersion"]

    x, step = np.zeros(len(prior)), np.inf
    while np.abs(step).max() > 1e-4:
        eta = fixed + rows @ x
        factor = linalg.cho_factor(prior - rows.T @ sparse.diags_array(derivative(2, eta)) @ rows)
        step = linalg.cho_solve(factor, rows.T @ derivative(1, eta) - prior @ x)
        x += step
    covariance = linalg.cho_solve(factor, np.eye(len(x)))

    def variances(rows):
        return rows.multiply(rows @ covariance).sum(axis=1)

    shift, found = covariance @ (rows.T @ (derivative(3, eta) * variances(rows))) / 2, []
    if sweeps:

        def height(x):
            eta, pull = fixed + (rows @ x.T).T, (sparse_prior @ x.T).T
            value = derivative(0, eta).sum(axis=1) - (x * pull).sum(axis=1) / 2
            return value, (rows.T @ derivative(1, eta).T).T - pull

        sparse_prior = sparse.csr_array(prior)
        draws = sample(height, x + shift, np.linalg.cholesky(covariance), sweeps)
    for _, cells in grid.groupby("year"):
        means, reading = design(cells)
        at_mode, gain = np.exp(means + reading @ x), reading @ shift + variances(reading) / 2
        found.append([at_mode @ (1 + gain), at_mode @ np.exp(gain)])
        if sweeps:
            found[-1].append(np.mean([np.exp(means) @ np.exp(reading @ x.T) for x in draws]))
    return CELL_AREA * np.transpose(found)


def sample(height, centre, root, sweeps, chains=24, steps=7, size=0.2, warmup=25):
    """Hamiltonian Monte Carlo, with `root` @ `root`.T as the inverse of the mass."""
    rng, root, draws = np.random.default_rng(1), root.astype(np.float32), []
    x = centre + rng.normal(size=(chains, len(centre))) @ root.T
    for _ in range(warmup + sweeps):
        moved, momentum, (value, slope) = x, rng.normal(size=x.shape), height(x)
        energy = (momentum**2).sum(axis=1) / 2 - value
        for k in range(steps):
            momentum += (size if k else size / 2) * (slope.astype(np.float32) @ root)
            moved = moved + size * (momentum.astype(np.float32) @ root.T)
            value, slope = height(moved)
        momentum += size / 2 * (slope.astype(np.float32) @ root)
        gain = energy - (momentum**2).sum(axis=1) / 2 + value
        x = np.where((gain > -rng.exponential(size=chains))[:, None], moved, x)
        draws.append(x)
    return draws[warmup:]
