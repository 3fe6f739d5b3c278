"""Gamma-ray counts on Rongelap Island (Diggle, Tawn and Moyeed 1998), fitted and mapped.

    python scripts/examples/rongelap.py rongelap.csv [--out DIR] [--method laplace|hmc|ml]

The file has the columns x and y (metres), counts, and time (seconds). It is the data set
`rongelap` of the R package geoR.
"""

import argparse
from pathlib import Path

import pandas as pd
import shapely

import pyspatial as ps


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--out", type=Path, default=Path("rongelap"))
    parser.add_argument("--method", default="laplace", choices=["laplace", "hmc", "ml"])
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)

    data, fits, scores = ps.read_table(arguments.data), {}, {}
    for name, skew in (("skew", True), ("gaussian", False)):
        model = ps.SkewSGLMM(
            "counts ~ 1", data, coords=("x", "y"), family="poisson", exposure="time", skew=skew
        )
        fits[name] = fit = model.fit(arguments.method, seed=1)
        print(fit, end="\n\n")
        left_out = fit.cross_validate()
        scores[name] = {
            **fit.criteria().dropna(),
            "squared error of counts per second": ((left_out["error"] / data["time"]) ** 2).mean(),
            "relative error": left_out["relative_error"].mean(),
        }
    print(pd.DataFrame(scores).round(3))

    # The island is a narrow arc, so the map keeps to within 150 m of a site.
    island = shapely.MultiPoint(data[["x", "y"]].to_numpy()).buffer(150)
    cells = ps.grid(data, "x", "y", 200, within=island, time=1)
    figure = fits["skew"].plot("surface", new=cells, exceeds=10)
    figure.suptitle("Counts per second, and their chance to exceed 10")
    figure.savefig(arguments.out / "intensity.png", dpi=150)
    fits["skew"].plot("field", new=cells).savefig(arguments.out / "field.png", dpi=150)
    print(f"The maps are in {arguments.out}.")


if __name__ == "__main__":
    main()
