"""Carbon monoxide at 11 stations in Tehran, 2006-07: is Sorkheh Hesar an outlier?

    python scripts/examples/tehran_co.py [folder for figures]

The published study has a linear trend, and does not say in what units. Its prior on the
coefficients is not free of units, so the trend is tried in centred kilometres and in UTM metres.
"""

import sys
from pathlib import Path

import pandas as pd

import pyspatial as ps

STATION = "Sorkheh Hesar"
PUBLISHED = {
    "hpd_low": 0.03,
    "hpd_high": 0.8,
    "Bayes factor for lambda = 1": 0.27,
    "GLG over Gaussian": 5,
    "leave-one-out error, GLG": 2.6,
    "leave-one-out error, Gaussian": 5.01,
    "prediction": 6.43,
    "its sd": 1.58,
}
TRENDS = {
    "trend in km": "co ~ I((easting - 538000) / 1000) + I((northing - 3954000) / 1000)",
    "trend in metres": "co ~ easting + northing",
    "constant mean": "co ~ 1",
}


def analyse(model):
    """The fit, and its figures in the order of `PUBLISHED`."""
    fit, gaussian = model.fit(seed=1), model.replace(mixing=False).fit(seed=1)
    station = fit.outliers(refit=True).loc[STATION]
    predicted = fit.predict(pd.DataFrame({"easting": [538614], "northing": [3951219]})).iloc[0]
    return fit, [
        *station[["hpd_low", "hpd_high", "bayes_factor"]],
        fit.bayes_factor()["bayes_factor"],
        *((each.cross_validate()["error"] ** 2).mean() for each in (fit, gaussian)),
        *predicted[["mean", "sd"]],
    ]


def main():
    data = ps.datasets.load("tehran_co").set_index("station")
    table, fits = pd.DataFrame({"published": PUBLISHED}), {}
    for name, formula in TRENDS.items():
        model = ps.GLG(formula, data, coords=("easting", "northing"), published_priors=True)
        fits[name], table[name] = analyse(model)
    fit = fits["constant mean"]
    print(fit.model, fit, fit.outliers().round(2).to_string(), sep="\n\n", end="\n\n")
    print(f"{STATION}, and the prediction at (538614, 3951219):\n{table.round(2).to_string()}")
    if len(sys.argv) > 1:
        folder = Path(sys.argv[1])
        folder.mkdir(parents=True, exist_ok=True)
        for kind, options in {"outliers": {}, "mixing": {}, "surface": {"exceeds": 6}}.items():
            fit.plot(kind, **options).savefig(folder / f"tehran_{kind}.png")


if __name__ == "__main__":
    main()
