"""The models of worked analyses in textbooks and package articles, on a small simulated table.

A number is that of the analysis in the survey of 73. Only a model that needs no workaround is here.
In 41 and 42 the correlated errors are a term, beside a negligible sigma.
"""

import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.priors import Fixed

pytestmark = pytest.mark.filterwarnings("ignore::pyspatial.FitWarning")

GRAPH = ps.Graph.from_edges([(k, k + 1) for k in range(5)] + [(0, 2), (3, 5)])
MESH = ps.Mesh.from_points([(0, 0), (0, 1), (1, 0), (1, 1)], 0.3)
WALL = shapely.box(0.35, -1, 0.65, 0.7)


def simulated():
    rng = np.random.default_rng(1)
    rows = pd.DataFrame({"area": np.tile(range(6), 16), "t": np.repeat(range(16), 6)})
    n = len(rows)
    rows["kind"] = np.array(["a", "b"])[rows.area % 2]
    rows["three"], rows["four"] = rng.choice([*"abc"], n), rng.choice([*"abcd"], n)
    rows["year"], rows["e"], rows["n"] = rows.t // 4, rng.uniform(5, 9, n), 10
    rows["x"], rows["z"] = rng.normal(size=(2, n))
    rows["east"], rows["north"] = rng.uniform(0, 0.25, n) + 0.75 * (rows.area % 2), rng.random(n)
    eta = 0.3 * rows.x + 0.3 * np.sin(rows.t / 3) + 0.3 * rng.normal(size=6)[rows.area]
    chance = 1 / (1 + np.exp(-eta))
    return rows.assign(
        y=eta + rng.normal(0, 0.3, n),
        cases=rng.poisson(rows.e * np.exp(eta)),
        some=rng.binomial(10, chance),
        present=rng.binomial(1, chance),
        amount=rng.gamma(5, np.exp(eta) / 5),
        ended=rng.binomial(1, 0.8, n),
    )


ROWS = simulated()
ONE_SERIES = ROWS[ROWS.area == 0]
POISSON, BINOMIAL = {"family": "poisson", "exposure": "e"}, {"family": "binomial", "trials": "n"}
BESAG, AREA = ps.Besag("area", GRAPH, name="u"), ps.IID("area", name="v")
WALK, TIME = ps.RW1("year", name="w"), ps.IID("year", name="g")
LEROUX, FIELD = ps.Leroux("area", GRAPH, name="u"), ps.SPDE("east", "north", MESH, name="f")
MOVING = ps.SPDE("east", "north", MESH, time="year", name="f")
BARRIER = ps.SPDE("east", "north", MESH, name="f", barrier=WALL)


def star(formula, terms, names, **options):
    return lambda: ps.STAR(formula, ROWS, terms=terms, **options), names


def dlm(formula, terms, names, data=ONE_SERIES, **options):
    return lambda: ps.DLM(formula, data, time="t", terms=terms, **options), names


def survival():
    return ps.CopulaRegression(
        "amount ~ x", ROWS, family="weibull", event="ended", correlation=ps.Independent()
    )


def crossed(a, b, name="i"):
    return ps.Interaction(a, b, name=name)


def covariance(name, levels):
    sds = [f"{name}_{a}_sd" for a in levels]
    return " ".join(sds + [f"{name}_cor_{a}_{b}" for a in levels for b in levels if a < b])


BYM = star("cases ~ x", [BESAG, AREA], "u_sd v_sd", **POISSON)
KRIGING = star("y ~ x", [FIELD], "sigma f_range f_sd")
IN_TIME = star("y ~ x", [MOVING], "sigma f_range f_sd f_rho")
KNORR_HELD = [
    star(
        "cases ~ 1", [BESAG, AREA, WALK, TIME, crossed(a, b)], "u_sd v_sd w_sd g_sd i_sd", **POISSON
    )
    for a in (AREA, BESAG)
    for b in (TIME, WALK)
]
EACH_ZONE = crossed(ps.IID("area"), ps.AR1("t"), None)
PAIRS = ROWS.assign(zone=ROWS.area // 2, a=(ROWS.kind == "a") * 1, b=(ROWS.kind == "b") * 1)
NO_OTHER_ERROR = {"sigma": Fixed(1e-3)}
ANALYSES = {
    1: [BYM],
    2: [star("cases ~ t", [BESAG, AREA, ps.Varying("t", AREA, "s")], "u_sd v_sd s_sd", **POISSON)],
    3: [star("y ~ 1", [FIELD], "sigma f_range f_sd")],
    4: [star("some ~ x", [FIELD], "f_range f_sd", **BINOMIAL)],
    5: [IN_TIME],
    6: [star("y ~ x", [BESAG, AREA], "sigma u_sd v_sd")],
    7: [BYM],
    8: [KRIGING],
    10: [star("y ~ C(four)", [AREA], "sigma v_sd")],
    11: [star("y ~ t", [AREA, ps.Varying("t", AREA, "s")], "sigma v_sd s_sd")],
    12: [star("cases ~ C(three)", [AREA, ps.IID(["area", "three"], "c")], "v_sd c_sd", **POISSON)],
    13: [
        star("y ~ x", [AREA], "sigma v_sd"),
        star("y ~ x", [BESAG], "sigma u_sd"),
        star("y ~ x", [ps.CAR("area", GRAPH, "u")], "sigma u_sd u_phi"),
        star("y ~ x", [BESAG, AREA], "sigma u_sd v_sd"),
        star("y ~ x", [LEROUX], "sigma u_sd u_phi"),
    ],
    14: [KRIGING],
    16: [dlm("y ~ 1", [ps.AR(1)], "sigma ar_sd ar_rho")],
    17: [(survival, "shape")],
    18: [
        star(
            "amount ~ 1",
            [ps.RW1("x", bins=8, name="w"), FIELD],
            "shape w_sd f_range f_sd",
            family="gamma",
        )
    ],
    21: [star("y ~ 1", [BARRIER, ps.RW1("t", cyclic=True, name="w")], "sigma f_range f_sd w_sd")],
    26: [BYM],
    29: [KRIGING],
    30: [star("present ~ x", [FIELD, AREA], "f_range f_sd v_sd", family="binomial")],
    31: KNORR_HELD,
    32: [IN_TIME],
    33: [
        dlm("y ~ 1", [ps.AR(1)], "sigma ar_sd ar_rho"),
        dlm("y ~ 1", [ps.Trend()], "sigma level_sd"),
        dlm("y ~ 1", [ps.AR(2)], "sigma ar_sd ar_rho1 ar_rho2"),
    ],
    34: [dlm("y ~ 1", [ps.Trend(), ps.Seasonal(4)], "sigma level_sd seasonal_sd")],
    35: [
        star(
            "y ~ x",
            [EACH_ZONE.named("i"), ps.Varying("x", EACH_ZONE, "s")],
            "sigma i_sd i_rho s_sd s_rho",
        )
    ],
    36: [
        dlm(
            "amount ~ x",
            [ps.AR(1), ps.Varying("x", ps.AR1("t"), "s")],
            "shape ar_sd ar_rho s_sd s_rho",
            family="gamma",
        )
    ],
    37: [dlm("some ~ 1", [ps.AR(1)], "ar_sd ar_rho", **BINOMIAL)],
    38: [
        dlm(
            "cases ~ 1",
            [ps.Trend(), ps.Dynamic("x")],
            "dispersion level_sd dynamic_x_sd",
            family="negative_binomial",
        )
    ],
    40: [
        star("cases ~ 1", [BESAG, AREA, WALK, TIME], "u_sd v_sd w_sd g_sd", **POISSON),
        *KNORR_HELD,
    ],
    41: [
        dlm(
            "y ~ 0 + C(kind)",
            [
                *(ps.Varying(x, ps.AR1("t"), f"of_{x}") for x in "ab"),
                crossed(ps.IID("t"), ps.Unstructured("kind")),
            ],
            f"of_a_sd of_a_rho of_b_sd of_b_rho {covariance('i', 'ab')}",
            PAIRS[PAIRS.zone == 0],
            priors=NO_OTHER_ERROR,
        )
    ],
    42: [
        dlm(
            "y ~ 0 + C(kind):x",
            [
                *(ps.Varying(x, ps.Trend(), f"of_{x}") for x in "ab"),
                crossed(ps.IID(["zone", "t"]), ps.Unstructured("kind")),
            ],
            f"of_a_sd of_b_sd {covariance('i', 'ab')}",
            PAIRS,
            priors=NO_OTHER_ERROR,
        )
    ],
    43: [star("present ~ x + I(x**2)", [FIELD], "f_range f_sd", family="binomial")],
    54: [
        star(
            "cases ~ x + year",
            [FIELD, ps.Varying("x", FIELD, "a"), ps.Varying("year", FIELD, "b"), AREA],
            "dispersion f_range f_sd a_range a_sd b_range b_sd v_sd",
            family="negative_binomial",
        )
    ],
    56: [star("y ~ x", [LEROUX], "sigma u_sd u_phi")],
    58: [star("cases ~ x", [crossed(LEROUX, ps.AR1("year"))], "i_sd i_phi i_rho", **POISSON)],
    63: [star("cases ~ 1", [LEROUX], "u_sd u_phi", **POISSON)],
    64: [
        star(
            "cases ~ 1",
            [ps.BYM2("area", GRAPH, "u"), WALK, ps.IID(["area", "year"], "i")],
            "u_sd u_phi w_sd i_sd",
            **POISSON,
        )
    ],
    65: [
        star(
            "cases ~ 0 + C(three)",
            [crossed(BESAG, ps.Unstructured("three"))],
            covariance("i", "abc"),
            **POISSON,
        )
    ],
    67: [
        star("y ~ x", [kind("area", GRAPH, "u")], "sigma u_sd u_phi") for kind in (ps.CAR, ps.SAR)
    ],
    69: [
        dlm("y ~ t", [ps.Trend()], "sigma level_sd"),
        dlm("cases ~ t", [ps.Trend()], "level_sd", **POISSON),
    ],
    70: [
        dlm(
            "cases ~ 0 + C(four):t",
            [
                crossed(ps.Trend(), ps.Unstructured("four")),
                crossed(ps.IID("t"), ps.Unstructured("four"), "j"),
            ],
            f"{covariance('i', 'abcd')} {covariance('j', 'abcd')}",
            ROWS,
            **POISSON,
        )
    ],
    71: [dlm("y ~ 1", [ps.Trend(2), ps.Seasonal(4)], "sigma level_sd slope_sd seasonal_sd")],
    72: [dlm("y ~ 1", [ps.Trend(2, damped=True)], "sigma level_sd slope_sd slope_rho")],
}
DEAR = {5, 32}  # and any with many parameters


def parameters_of(model):
    return model._bound.parameters.free_names


@pytest.mark.parametrize("number", ANALYSES)
def test_the_model_is_stated_with_its_parameters(number):
    for make, names in ANALYSES[number]:
        assert sorted(parameters_of(make())) == sorted(names.split())


def distinct_models():
    """Several analyses have one model, which is fitted once."""
    first = {}
    for number, models in ANALYSES.items():
        for k, (make, names) in enumerate(models):
            marks = [pytest.mark.slow] if number in DEAR or len(names.split()) > 4 else []
            first.setdefault(make, pytest.param(make, names, id=f"{number}.{k}", marks=marks))
    return list(first.values())


@pytest.mark.parametrize(("make", "names"), distinct_models())
def test_the_model_is_fitted(make, names):
    summary = make().fit("laplace", seed=1, draws=200, progress=False).summary()
    assert set(names.split()) <= set(summary.index)
    assert np.isfinite(summary["q50"]).all()
