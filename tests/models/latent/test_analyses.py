"""The models of worked analyses in textbooks and package articles, on a small simulated table.

A number is that of the analysis in the survey of 73. Only a model that needs no workaround is here.
In 41 and 42 the correlated errors are a term, beside a negligible sigma. In 53 and 59 priors tie
terms together, and in 68 the covariate with error is a part of its own.
"""

import numpy as np
import pandas as pd
import pytest
import shapely

import pyspatial as ps
from pyspatial.priors import Fixed, Same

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
ROWS["catch"], ROWS["sparse"], ROWS["few"] = (
    ROWS[x] * ROWS.ended for x in ("amount", "cases", "some")
)
ROWS["se"], ROWS["shown"], ROWS["below"] = 0.3, ROWS.cases.where(ROWS.cases > 4), 4
ROWS = ROWS.assign(zero=0, **{f"in_{k}": 1 * (ROWS.year == k) for k in range(4)})
CELLS = ps.grid(ROWS, "east", "north", 12, within=shapely.box(0, 0, 1, 1)).eval("x = east * north")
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


def points(formula, terms, rows=ROWS, **options):
    options |= {"region": shapely.box(0, 0, 1, 1), "covariates": CELLS, "cell_size": 1 / 12}
    return ps.PointProcess(formula, rows, coords=("east", "north"), terms=terms, **options)


def coregionalised():
    parts = {}
    for name in "abc":
        terms = [FIELD, *(ps.Shared(f"{x}:f", f"of_{x}") for x in parts)]
        parts[name] = ps.STAR("y ~ 1", ROWS[ROWS.three == name], terms=terms)
    return ps.Joint(parts)


def two_patterns():
    """A field that is common to both, and one that is half their difference."""
    first = points("~ 1", [FIELD, FIELD.named("d")], ROWS[::2])
    second = points("~ 1", [ps.Shared("a:f", "f"), ps.Shared("a:d", "d")], ROWS[1::2])
    signs = {"b:f_scale": Fixed(1), "b:d_scale": Fixed(-1)}
    return ps.Joint({"a": first, "b": second}, priors=signs)


def with_error():
    """The scale of the shared term is the coefficient of the true covariate."""
    car, rows = ps.CAR("area", GRAPH, "u"), ROWS[:6]
    deaths = ps.STAR("cases ~ 1", rows, terms=[car, ps.Shared("x:u", "x")], **POISSON)
    return ps.Joint({"x": ps.STAR("x ~ 1", rows, terms=[car], known_sd="se"), "y": deaths})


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
COX = lambda: points("~ 1", [FIELD]), "f_range f_sd"
COX_WITH_COVARIATES = lambda: points("~ x", [FIELD]), "f_range f_sd"
YEARLY, ONE_RANGE = crossed(FIELD, ps.IID("year")), {"i_range": Same("f_range")}
SMOOTH_AND_FIELDS = [ps.RW2("x", bins=8, name="w"), FIELD, YEARLY]
TWEEDIE = {"family": "tweedie", "priors": ONE_RANGE}
OF_COD = "dispersion power f_range f_sd i_sd"
TYPE_IV = [
    ps.BYM2("area", GRAPH, "u"),
    ps.RW2("year", name="w"),
    TIME,
    crossed(BESAG, ps.RW2("year")),
]
ANALYSES = {
    1: [BYM],
    2: [star("cases ~ t", [BESAG, AREA, ps.Varying("t", AREA, "s")], "u_sd v_sd s_sd", **POISSON)],
    3: [star("y ~ 1", [FIELD], "sigma f_range f_sd")],
    4: [star("some ~ x", [FIELD], "f_range f_sd", **BINOMIAL)],
    5: [IN_TIME],
    6: [star("y ~ x", [BESAG, AREA], "sigma u_sd v_sd")],
    7: [BYM],
    8: [KRIGING],
    9: [COX],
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
    15: [COX_WITH_COVARIATES],
    16: [dlm("y ~ 1", [ps.AR(1)], "sigma ar_sd ar_rho")],
    17: [(survival, "shape"), star("amount ~ x", [], "shape", family="weibull", event="ended")],
    18: [
        star(
            "amount ~ 1",
            [ps.RW1("x", bins=8, name="w"), FIELD],
            "shape w_sd f_range f_sd",
            family="gamma",
        )
    ],
    19: [
        (
            coregionalised,
            " ".join(f"{x}:sigma {x}:f_range {x}:f_sd" for x in "abc")
            + " b:of_a_scale c:of_a_scale c:of_b_scale",
        )
    ],
    20: [COX],
    21: [star("y ~ 1", [BARRIER, ps.RW1("t", cyclic=True, name="w")], "sigma f_range f_sd w_sd")],
    22: [star("amount ~ x", [FIELD], "shape f_range f_sd", family="weibull", event="ended")],
    25: [
        star(
            "catch ~ 1",
            [MOVING, MOVING.named("a")],
            "shape f_range f_sd f_rho a_range a_sd a_rho zeros:s_scale",
            family="hurdle_gamma",
            zero_terms=[ps.Shared("f", "s")],
        )
    ],
    26: [BYM],
    27: [
        star(
            "sparse ~ 1",
            [BESAG, AREA],
            "zeros:Intercept u_sd v_sd",
            family="zero_inflated_poisson",
            exposure="e",
        )
    ],
    28: [
        star(
            "few ~ x",
            [BESAG, ps.Varying("x", AREA, "s")],
            "zeros:Intercept u_sd s_sd",
            family="zero_inflated_binomial",
            trials="n",
        )
    ],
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
    39: [dlm("y ~ 1", [ps.AR(1)], "ar_sd ar_rho", family="volatility")],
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
    44: [star("catch ~ x", [FIELD, YEARLY], OF_COD, **TWEEDIE)],
    45: [
        star(
            "catch ~ 0 + C(year)",
            SMOOTH_AND_FIELDS,
            "shape w_sd f_range f_sd i_sd zeros:w_sd zeros:f_range zeros:f_sd zeros:i_sd",
            family="hurdle_gamma",
            zeros="~ 0 + C(year)",
            zero_terms=SMOOTH_AND_FIELDS,
            priors=ONE_RANGE | {"zeros:i_range": Same("zeros:f_range")},
        )
    ],
    47: [COX_WITH_COVARIATES],
    48: [star("catch ~ 0 + C(year)", [FIELD, YEARLY], OF_COD, **TWEEDIE)],
    49: [
        star("catch ~ x", [MOVING], "dispersion power f_range f_sd f_rho", family="tweedie"),
        star(
            "catch ~ x", [crossed(FIELD, WALK)], "dispersion power i_range i_sd", family="tweedie"
        ),
    ],
    50: [star("catch ~ year", [FIELD, ps.Varying("year", FIELD, "i")], OF_COD, **TWEEDIE)],
    51: [COX_WITH_COVARIATES],
    53: [(two_patterns, "a:f_range a:f_sd a:d_range a:d_sd")],
    54: [
        star(
            "cases ~ x + year",
            [FIELD, ps.Varying("x", FIELD, "a"), ps.Varying("year", FIELD, "b"), AREA],
            "dispersion f_range f_sd a_range a_sd b_range b_sd v_sd",
            family="negative_binomial",
        )
    ],
    55: [
        star("sparse ~ x", [FIELD], "zeros:Intercept f_range f_sd", family="zero_inflated_poisson"),
        star(
            "sparse ~ x",
            [FIELD],
            "f_range f_sd zeros:s_scale",
            family="hurdle_poisson",
            zeros="~ x",
            zero_terms=[ps.Shared("f", "s")],
        ),
    ],
    56: [star("y ~ x", [LEROUX], "sigma u_sd u_phi")],
    58: [star("cases ~ x", [crossed(LEROUX, ps.AR1("year"))], "i_sd i_phi i_rho", **POISSON)],
    59: [
        star(
            "cases ~ 1",
            [WALK, *(ps.Varying(f"in_{k}", LEROUX, f"u{k}") for k in range(4))],
            "w_sd u0_phi u0_sd u1_sd u2_sd u3_sd",
            priors={f"u{k}_phi": Same("u0_phi") for k in (1, 2, 3)},
            **POISSON,
        )
    ],
    60: [
        star("y ~ x", [AREA], "v_sd", known_sd="se"),
        star("y ~ x", [ps.BYM2("area", GRAPH, "u")], "u_sd u_phi", known_sd="se"),
    ],
    61: [star("y ~ 1", TYPE_IV, "u_sd u_phi w_sd g_sd i_sd", known_sd="se")],
    62: [
        star(
            "some ~ 0 + C(three)",
            TYPE_IV,
            "precision u_sd u_phi w_sd g_sd i_sd",
            family="beta_binomial",
            trials="n",
        )
    ],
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
    66: [
        star(
            "shown ~ 1",
            [ps.CAR("area", GRAPH, "u")],
            "u_sd u_phi",
            between=("zero", "below"),
            **POISSON,
        )
    ],
    67: [
        star("y ~ x", [kind("area", GRAPH, "u")], "sigma u_sd u_phi") for kind in (ps.CAR, ps.SAR)
    ],
    68: [(with_error, "x:u_sd x:u_phi y:u_sd y:u_phi y:x_scale")],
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
DEAR = {5, 32, 49, 53, 55}  # and any with many parameters
IN_PART = {22}  # its Cox model needs the rows to be split by time
NOT_STATED = {23, 24, 46, 52, 57, 73}  # time knots, nonlinear predictors, localised CAR, selection


def test_the_count_of_analyses_that_are_stated():
    assert set(range(1, 74)) - ANALYSES.keys() == NOT_STATED
    assert len(ANALYSES.keys() - IN_PART) == 66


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
