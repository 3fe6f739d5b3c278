"""A groundwater-sized study, simulated: 150 stations at 21 times, with 10 covariates.

It writes CSV files and a model file, then uses the command line to fit 120 stations, predict the
other 30 and draw maps. Usage: groundwater.py [FOLDER]
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special
from scipy.spatial.distance import cdist

import pyspatial as ps

COVARIATES = [f"c{j}" for j in range(1, 11)]
MODEL = f"""\
model = "STAR"
formula = "level ~ {" + ".join(COVARIATES)}"
data = "stations.csv"

[[terms]]
type = "SPDE"
x = "east"
y = "north"
time = "year"
mesh = {{ type = "Mesh", points = "region.csv", max_edge = 9, margin = 40 }}
"""


def with_covariates(rows):
    """Smooth waves in space and time, so that they are known on a map too."""
    waves = np.random.default_rng(0).normal(size=(3, 10)) / [[12], [12], [3]]
    values = np.sin(rows[["east", "north", "year"]].to_numpy() @ waves)
    return rows.assign(**dict(zip(COVARIATES, values.T, strict=True)))


def simulate(rng):
    """From a dense Matern covariance, with no mesh: range 60, sd 2, rho 0.9, noise 0.5."""
    sites = pd.DataFrame(rng.uniform(0, 100, (150, 2)), columns=["east", "north"])
    scaled = np.maximum(np.sqrt(8) * cdist(sites, sites) / 60, 1e-9)
    in_time = 0.9 ** np.abs(np.subtract.outer(range(21), range(21)))
    roots = np.linalg.cholesky(scaled * special.k1(scaled)), np.linalg.cholesky(in_time)
    field = 2 * roots[0] @ rng.normal(size=(150, 21)) @ roots[1].T
    rows = sites.reset_index(names="station").merge(
        pd.DataFrame({"year": range(2000, 2021)}), how="cross"
    )
    rows = with_covariates(rows)
    trend = 30 + rows[COVARIATES] @ np.linspace(-1, 1, 10)
    return rows.assign(level=trend + field.ravel() + 0.5 * rng.normal(size=len(rows)))


def run(folder):
    """Returns the predictions at the held-out stations."""

    def command(line):
        print("$ pyspatial", line, flush=True)
        subprocess.run([sys.executable, "-m", "pyspatial", *line.split()], cwd=folder, check=True)

    folder.mkdir(parents=True, exist_ok=True)
    rows = simulate(np.random.default_rng(1))
    rows.query("station < 120").to_csv(folder / "stations.csv", index=False)
    rows.query("station >= 120").to_csv(folder / "held_out.csv", index=False)
    (folder / "region.csv").write_text("east,north\n0,0\n100,0\n100,100\n0,100\n")
    cells = ps.grid(rows, "east", "north", 40, year=[2000, 2020, 2022])
    with_covariates(cells).to_csv(folder / "grid.csv", index=False)
    (folder / "model.toml").write_text(MODEL)
    command("fit model.toml --method laplace --seed 1 --out fit")
    command("predict fit/laplace.nc --data held_out.csv --out held_out_predictions.csv")
    outputs = "--out grid_predictions.csv --map maps.png"
    command(f"predict fit/laplace.nc --data grid.csv --kind mean --exceeds 32 {outputs}")
    found = pd.read_csv(folder / "held_out_predictions.csv")
    return found.assign(covered=found["level"].between(found["q2.5"], found["q97.5"]))


if __name__ == "__main__":
    held_out = run(Path(sys.argv[1] if len(sys.argv) > 1 else "groundwater"))
    print(f"The 95% intervals cover {held_out['covered'].mean():.1%} of the held-out values.")
