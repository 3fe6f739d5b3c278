"""Every reference case, cold and warm, beside the time that its R package took."""

import time
from statistics import geometric_mean

from scripts.benchmarks.common import figure, in_new_process, table, timed

COPULA = [
    *(f"epilepsy_{x}" for x in ("independence", "ar1", "ma1", "exchangeable", "unstructured")),
    "hur_beta_arma13",
    "polio_negbin_arma21",
    "scotland_negbin_matern",
    "malaria_binomial_matern",
    "malaria_binomial_matern_area",
    "rats_weibull_exchangeable",
    *(f"poisson_ar1_n{n}" for n in (200, 500, 1000)),
]
DLM = {"nile_local_level": "nile", "ukgas_trend_seasonal": "uk_gas"}
GEOR = {
    "parana_exponential": ("rainfall ~ east + north", ("east", "north"), 0.5),
    "elevation_matern15": ("elevation ~ 1", ("x", "y"), 1.5),
}


def _case(name):
    """The model, its method, and a function that gives a fit's largest gap from the peer."""
    import numpy as np

    import pyspatial as ps
    from tests import reference_models as models
    from tests.shared import reference, shared_data

    known = reference(name)
    if name in models.INLA:

        def gap(fit):
            return models.errors(
                models.moments(fit, fit._fitted.effect_names), models.inla_moments(name, fit)
            )["mean"].max()

        return models.inla_model(name), "laplace", gap
    if name in COPULA:
        from tests.models.copula.cases import CASES, target

        return (
            CASES[name](),
            "ml",
            lambda fit: np.max(
                abs(fit.summary()["estimate"] - target(name).estimate) / target(name).se
            ),
        )
    theirs = np.array([[x["estimate"], x["se"] or np.nan] for x in known["estimates"].values()])
    if name in DLM:
        return (
            getattr(models, DLM[name])(),
            "ml",
            lambda fit: np.nanmax(
                abs(fit.summary()["estimate"] ** 2 - theirs[:, 0]) / theirs[:, 1]
            ),
        )
    formula, coords, smoothness = GEOR[name]
    data, priors = (
        shared_data(known["data"].removesuffix(".csv")),
        {"smoothness": ps.priors.Fixed(smoothness)},
    )

    def shared_gap(fit):
        ours = fit.summary()["estimate"].rename({"Intercept": "intercept", "range": "phi"})
        return max(
            abs(ours[x] - y["estimate"]) / y["se"]
            for x, y in known["estimates"].items()
            if x in ours
        )

    return ps.GLG(formula, data, coords=coords, mixing=False, priors=priors), "ml", shared_gap


def compile_kernels(name):
    model, method, _ = _case(name)
    return model.fit(method, seed=1).criteria().to_dict()


def measure(name):
    started = time.perf_counter()
    model, method, gap = _case(name)

    def work():
        fit = model.replace().fit(method, seed=1)
        fit.criteria()
        return fit

    found = {"gap": float(gap(work())), "cold": time.perf_counter() - started}
    return found | {"warm": min(timed(work)[1] for _ in range(3 if found["cold"] < 4 else 1))}


def report():
    from tests.reference_models import INLA
    from tests.shared import reference

    ratios = {}

    def rows():
        for peer, names in (("R-INLA", INLA), ("gcmr", COPULA), ("dlm", DLM), ("geoR", GEOR)):
            for name in names:
                in_new_process("references", "compile_kernels", name)
                found, known = in_new_process("references", "measure", name), reference(name)
                seconds = known.get("gcmr_cross_check", known)["seconds"]
                theirs = seconds.get("engine_wall", seconds["wall"])
                ratios.setdefault(peer, []).append(theirs / found["warm"])
                ours = found["cold"], found["warm"], found["peak_mb"], f"{found['gap']:.2f}"
                yield f"`{name}`", *ours, peer, theirs, ratios[peer][-1]

    header = [
        "Case",
        "Cold (s)",
        "Warm (s)",
        "Peak MB",
        "Gap (sds)",
        "Peer",
        "Recorded (s)",
        "Recorded over warm",
    ]
    text = table(header, rows())
    means = ", ".join(f"{peer} {figure(geometric_mean(x))}" for peer, x in ratios.items())
    return f"{text}\n\nGeometric means of the last column: {means}."
