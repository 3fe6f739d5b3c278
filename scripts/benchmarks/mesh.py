"""Time mesh building, finite elements and projection, in process CPU seconds.

python -m scripts.benchmarks.mesh
"""

import time

import numpy as np
import pandas as pd

from pyspatial.geometry.mesh import Mesh

CASES = {
    "300 sites": (300, {}),
    "20,000 sites": (20_000, {}),
    "200,000 sites": (200_000, {}),
    "200,000 sites, max_edge=0.0032": (200_000, {"max_edge": 0.0032}),
    "20,000 sites, cutoff=0": (20_000, {"cutoff": 0}),
}


def measure(count, options):
    sites = np.random.default_rng(0).uniform(size=(count, 2))
    clock = [time.process_time()]
    mesh = Mesh.from_points(sites, **options)
    clock.append(time.process_time())
    nodes = len(mesh.mass)
    assert mesh.stiffness.shape == (nodes, nodes)
    clock.append(time.process_time())
    assert mesh.project(sites)[1].all()
    clock.append(time.process_time())
    return {"nodes": nodes} | dict(
        zip(("build", "elements", "project"), np.diff(clock), strict=True)
    )


if __name__ == "__main__":
    table = {name: measure(*case) for name, case in CASES.items()}
    print(pd.DataFrame.from_dict(table, orient="index").round(2).to_string())
