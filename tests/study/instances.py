"""Tiny instances of each model class, composed term and kind of response, for calibration.

Priors are narrow enough to give plausible data, and wide enough for the data to matter.
"""

import numpy as np
import pandas as pd
import shapely

import pyspatial as ps
from pyspatial.priors import Beta, Gamma, HalfNormal, LogNormal, Normal, Same, Uniform
from tests.simulated import coarse_mesh

SEED = 1
HMC = {"chains": 1, "draws": 500}
COEFFICIENTS = {"coefficients": Normal(0, 0.5)}
COUNTS = {"Intercept": Normal(2, 0.5), "x": Normal(0, 0.5)}


def design(rows, **columns):
    rng = np.random.default_rng(0)
    east, north = rng.random((2, rows))
    made = {"y": np.nan, "x": rng.normal(size=rows), "east": east, "north": north}
    return pd.DataFrame(made | columns)


def ladder(areas):
    edges = [(i, i + 2) for i in range(areas - 2)] + [(i, i + 1) for i in range(0, areas, 2)]
    return ps.Graph.from_edges(pd.DataFrame(edges))


def dlm():
    priors = {"sigma": LogNormal(-0.7, 0.5), "level_sd": HalfNormal(0.4)}
    priors |= {"level_initial": Normal(0, 2)} | COEFFICIENTS
    return ps.DLM("y ~ x", design(24, t=range(24)), time="t", terms=[ps.Trend()], priors=priors)


def space_time():
    data = design(48, t=np.repeat(range(8), 6), area=np.tile(range(6), 8))
    priors = {"sigma": LogNormal(-0.7, 0.4), "level_sd": LogNormal(-0.7, 0.4)}
    priors |= {"sigma_phi": Beta(2, 2), "level_phi": Beta(2, 2), "level_initial": Normal(0, 1)}
    place = {"time": "t", "area": "area", "graph": ladder(6)}
    return ps.SpaceTimeDLM("y ~ x", data, terms=[ps.Trend()], priors=priors | COEFFICIENTS, **place)


def star(family="poisson", **priors):
    priors |= COUNTS | {"bym2_area_sd": HalfNormal(0.5), "bym2_area_phi": Beta(2, 2)}
    data, terms = design(24, area=np.tile(range(8), 3)), [ps.BYM2("area", ladder(8))]
    return ps.STAR("y ~ x", data, terms=terms, family=family, priors=priors)


def overdispersed():
    """What `star()` is fitted to when its likelihood is to be wrong."""
    return star("negative_binomial", dispersion=ps.priors.Fixed(0.2))


def copula():
    correlation, priors = ps.ARMA(1, 0, time="t"), COUNTS | {"ar1": Uniform(-0.8, 0.8)}
    data = design(12, t=range(12))
    return ps.CopulaRegression(
        "y ~ x", data, correlation=correlation, family="poisson", priors=priors
    )


def glg():
    priors = {
        "sigma": LogNormal(0, 0.5),
        "nugget_ratio": LogNormal(-1.5, 0.5),
        "tail": Gamma(4, 5),
        "range": LogNormal(-1.5, 0.5),
        "smoothness": LogNormal(0, 0.3),
    }
    return ps.GLG("y ~ x", design(10), coords=("east", "north"), priors=priors | COEFFICIENTS)


def skew():
    priors = {"field_sd": LogNormal(-0.5, 0.4), "range": Uniform(0.1, 0.6)}
    priors |= COUNTS | {"skewness": Uniform(-0.9, 0.9)}
    coords = ("east", "north")
    return ps.SkewSGLMM("y ~ x", design(10), coords=coords, family="poisson", priors=priors)


def with_terms(data, terms, family="poisson", **priors):
    priors |= COUNTS if family == "poisson" else COEFFICIENTS | {"Intercept": Normal(0, 0.5)}
    priors |= {"sigma": LogNormal(-1, 0.3)} if family == "gaussian" else {}
    return ps.STAR("y ~ x", data, terms=terms, family=family, priors=priors)


def slopes(family="gaussian", sd=0.7):
    terms = [ps.Varying(["Intercept", "x"], ps.IID("group"), name="own")]
    sds = dict.fromkeys(["own_Intercept_sd", "own_x_sd"], HalfNormal(sd))
    return with_terms(design(48, group=np.repeat(range(12), 4)), terms, family, **sds)


def binary_slopes():
    return slopes("binomial", 1.0)


def areal():
    terms = [
        ps.Leroux("area", ladder(8), "level"),
        ps.Varying("x", ps.SAR("area", ladder(8)), "own"),
    ]
    priors = {"level_sd": HalfNormal(0.5), "own_sd": HalfNormal(0.2)}
    priors |= {"level_phi": Uniform(0, 0.8), "own_phi": Same("level_phi")}
    return with_terms(design(24, area=np.tile(range(8), 3)), terms, **priors)


def panel():
    return design(24, t=np.repeat(range(4), 6), area=np.tile(range(6), 4))


def knorr_held():
    in_space = {"type2": ps.IID("area"), "type4": ps.Besag("area", ladder(6))}
    terms = [ps.Interaction(x, ps.RW1("t"), name) for name, x in in_space.items()]
    return with_terms(panel(), terms, type2_sd=HalfNormal(0.4), type4_sd=HalfNormal(0.4))


def car_ar1():
    terms = [ps.Interaction(ps.CAR("area", ladder(6)), ps.AR1("t"), "risk")]
    priors = {"risk_sd": HalfNormal(0.6), "risk_phi": Beta(2, 2), "risk_rho": Uniform(-0.9, 0.9)}
    return with_terms(panel(), terms, **priors)


def unstructured():
    data = design(30, t=np.repeat(range(10), 3), kind=np.tile(range(3), 10))
    terms = [ps.Interaction(ps.RW1("t"), ps.Unstructured("kind"), "walk")]
    return with_terms(
        data, terms, "gaussian", **{f"walk_{k}_sd": LogNormal(0, 0.4) for k in range(3)}
    )


def matern():
    priors = {"matern_range": LogNormal(-0.7, 0.4), "matern_sd": LogNormal(-0.3, 0.4)}
    return with_terms(design(40), [ps.Matern("east", "north", neighbours=15)], **priors)


def field():
    data, wall = design(40), shapely.box(0.4, -0.1, 0.7, 0.55)
    data = data[~shapely.contains_xy(wall, data.east, data.north)].reset_index(drop=True)
    terms = [ps.SPDE("east", "north", coarse_mesh(), anisotropy=True, barrier=wall)]
    priors = {"spde_range": LogNormal(-0.3, 0.3), "spde_sd": LogNormal(0, 0.4)}
    priors["spde_anisotropy_angle"] = Uniform(10, 170)  # ranks need a first and a last direction
    return with_terms(data, terms, "gaussian", **priors)


def damped():
    priors = {"sigma": LogNormal(-0.7, 0.4), "level_sd": HalfNormal(0.3)}
    priors |= {"slope_sd": HalfNormal(0.4), "slope_rho": Uniform(0, 0.9)}
    priors |= {"level_initial": Normal(0, 2), "slope_mean": Normal(0, 0.5)} | COEFFICIENTS
    terms = [ps.Trend(2, damped=True)]
    return ps.DLM("y ~ x", design(24, t=range(24)), time="t", terms=terms, priors=priors)


def in_groups(family, options=None, priors=None, **columns):
    """Ten groups of four rows."""
    data = design(40, group=np.repeat(range(10), 4), z=np.tile([-1, 0, 0, 1], 10), **columns)
    priors = COEFFICIENTS | {"iid_group_sd": HalfNormal(0.7)} | (priors or {})
    terms = [ps.IID("group")]
    return ps.STAR("y ~ x", data, terms=terms, family=family, priors=priors, **(options or {}))


SIGMA, ZEROS = {"sigma": LogNormal(-0.7, 0.3)}, {"zeros:Intercept": Normal(-0.7, 0.7)}
FEW_COUNTS = {"Intercept": Normal(1, 0.5)}


def student_t():
    return in_groups("student_t", priors=SIGMA | {"df": Uniform(2, 8)})


def zero_inflated():
    return in_groups("zero_inflated_poisson", priors=FEW_COUNTS | ZEROS)


def hurdle_counts():
    priors = FEW_COUNTS | ZEROS | {"dispersion": LogNormal(-1, 0.5)}
    return in_groups("hurdle_negative_binomial", priors=priors)


def hurdle_shared():
    priors = ZEROS | {"shape": LogNormal(1, 0.4), "zeros:shared_iid_group_scale": Normal(0, 1)}
    return in_groups("hurdle_gamma", {"zero_terms": [ps.Shared("iid_group")]}, priors)


def tweedie():
    return in_groups(
        "tweedie", priors={"dispersion": LogNormal(0, 0.4), "power": Uniform(1.2, 1.8)}
    )


def beta_binomial():
    return in_groups("beta_binomial", {"trials": "n"}, {"precision": LogNormal(2, 0.6)}, n=12)


def ordinal():
    priors = {"cutpoint1": Normal(-0.7, 0.3), "cutpoint2": LogNormal(0.4, 0.2), "x": Normal(0, 0.8)}
    return in_groups("ordinal", priors=priors, y=np.resize([1, 2, 3], 40))


def volatility():
    priors = {"ar1_t_sd": HalfNormal(0.8), "ar1_t_rho": Uniform(0.5, 0.95)}
    return with_terms(design(60, t=range(60)), [ps.AR1("t")], "volatility", **priors)


def dispersion():
    priors = {"dispersion:Intercept": Normal(-0.7, 0.3), "dispersion:z": Normal(0, 0.5)}
    return in_groups("gaussian", {"dispersion": "~ z"}, priors)


def known_sd():
    return in_groups("gaussian", {"known_sd": "se"}, se=np.linspace(0.3, 1.5, 40))


def censored():
    """About half are hidden: in turn below a limit, above one, and between two."""
    low, high = (np.resize(x, 40) for x in ([np.nan, 1, 0.5], [1, np.nan, 2]))
    return in_groups("lognormal", {"between": ("low", "high")}, SIGMA, low=low, high=high)


def joint():
    first = in_groups("gaussian", priors=SIGMA)
    data = design(20, group=np.repeat(range(10), 2))
    priors = FEW_COUNTS | {"shared_iid_group_scale": Normal(0, 0.7)}
    terms = [ps.Shared("first:iid_group")]
    second = ps.STAR("y ~ 1", data, terms=terms, family="poisson", priors=priors)
    return ps.Joint({"first": first, "second": second})


def points():
    priors = {"Intercept": Normal(3.5, 0.5), "x": Normal(0, 1.5)}
    priors |= {"spde_range": LogNormal(-0.3, 0.3), "spde_sd": HalfNormal(0.7)}
    data = design(20)[["east", "north"]].set_axis(["x", "y"], axis=1)
    place = {"coords": ("x", "y"), "region": shapely.box(0, 0, 1, 1), "cell_size": 0.08}
    terms = [ps.SPDE("x", "y", coarse_mesh())]
    return ps.PointProcess("~ x", data, terms=terms, priors=priors, **place)


CLASSES = dlm, space_time, star, copula, glg, skew
COMPOSED = slopes, binary_slopes, areal, knorr_held, car_ar1, unstructured, field, damped, matern
RESPONSES = student_t, zero_inflated, hurdle_counts, hurdle_shared, tweedie, beta_binomial, ordinal
RESPONSES += volatility, dispersion, known_sd, censored, joint, points
INSTANCES = {make.__name__: make for make in (*CLASSES, *COMPOSED, *RESPONSES)}


def calibration(name, method, replicates=200, **options):
    """Of an instance, or of "wrong": Poisson fits to negative binomial counts."""
    model, truth = (star(), overdispersed()) if name == "wrong" else (INSTANCES[name](), None)
    # Each of GLG's Laplace draws has a cost, and ranks use only 99.
    options |= HMC if method == "hmc" else {"draws": 200} if name == "glg" else {}
    return ps.calibrate(model, method, replicates, truth=truth, seed=SEED, **options)
