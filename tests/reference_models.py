"""The R-INLA and dlm reference cases as pyspatial models, for tests and benchmarks."""

import pandas as pd

import pyspatial as ps
from pyspatial.priors import PC, Gamma, Normal, PCCorrelation, PCMixing, PCRange
from tests.shared import reference, shared_data

SD = PC(1, 0.01)


def graph(name, areas):
    return ps.Graph.from_edges(shared_data(f"{name}_edges"), areas=range(1, areas + 1))


def mesh(name):
    return ps.Mesh(shared_data(f"{name}_nodes"), shared_data(f"{name}_triangles"))


def star(name, formula, terms, priors=None, **options):
    priors = {f"{term.label}_sd": SD for term in terms} | (priors or {})
    priors |= {"coefficients": Normal(0, 10)} | ({} if "family" in options else {"sigma": SD})
    return ps.STAR(formula, shared_data(name), terms=terms, priors=priors, **options)


def areal(name, areas):
    return [ps.Besag("area", graph(name, areas), name="u"), ps.IID("area", name="v")]


def scotland(name):
    terms, priors = [ps.BYM2("area", graph(name, 56), name="b")], {"b_phi": PCMixing(0.5, 0.5)}
    return star(name, "count ~ aff10", terms, priors, family="poisson", exposure="expected")


def tokyo(name):
    terms = [ps.RW2("day", cyclic=True, name="f")]
    return star(name, "rainy ~ 1", terms, family="binomial", trials="trials")


def epil(name):
    terms = [ps.IID("subject", name="a"), ps.IID("obs", name="e")]
    return star(name, "count ~ c_lbase4 + c_trt + c_bt + c_lage + c_v4", terms, family="poisson")


def germany(name):
    terms = [*areal(name, 544), ps.RW2("smoking_id", name="f")]
    return star(name, "count ~ 1", terms, family="poisson", exposure="expected")


def zambia(name):
    terms = [*areal(name, 57), ps.RW2("age_id", name="f")]
    return star(name, "hazstd ~ c_bmi + rcw + edu1 + edu2 + tpr + sex", terms)


def beta_star(name):
    terms = [*areal(name, 56), ps.RW1("z_bin", name="f")]
    return star(name, "y ~ x", terms, {"precision": Gamma(1, 0.1)}, family="beta")


def spde_toy(name):
    priors = {"w_range": PCRange(0.3, 0.5), "w_sd": PC(10, 0.01)}
    return star(name, "z ~ 1", [ps.SPDE("x", "y", mesh(name), name="w")], priors)


def parana_spacetime(name):
    priors = {"w_range": PCRange(100, 0.5), "w_rho": PCCorrelation(0.5, 0.5)}
    return star(name, "z ~ altitude_km", [ps.SPDE("x", "y", mesh(name), "month", name="w")], priors)


def scale(name):
    terms = [ps.SPDE("x", "y", mesh(name), name="w")]
    return star(name, "count ~ z", terms, {"w_range": PCRange(0.1, 0.5)}, family="poisson")


INLA = {
    "scotland_bym2": scotland,
    "scotland_bym2_connected": scotland,
    "tokyo": tokyo,
    "epil": epil,
    "germany": germany,
    "zambia": zambia,
    "beta_star": beta_star,
    "spde_toy": spde_toy,
    "parana_spacetime": parana_spacetime,
    "scale_2k": scale,
    "scale_20k": scale,
}
# R-INLA's name for each of ours; the other coefficients have the same name in both.
_NAMES = {
    "Intercept": ["intercept"],
    "sigma": ["sd_noise"],
    "precision": ["precision_beta"],
    "a_sd": ["sd_subject"],
    "b_sd": ["sd_area"],
    "b_phi": ["phi"],
    "e_sd": ["sd_obs"],
    "f_sd": ["sd_day", "sd_smoking", "sd_age", "sd_z"],
    "u_sd": ["sd_besag"],
    "v_sd": ["sd_iid"],
    "w_sd": ["sd_field"],
    "w_range": ["range"],
    "w_rho": ["rho"],
}


def inla_model(name):
    return INLA[name](name)


def moments(fit, effects):
    """Means and sds by variable, of the parameters and of some latent terms."""
    summary = fit.summary()[["mean", "sd"]]
    return {x: summary.loc[[x]] for x in summary.index} | {x: fit.effect(x) for x in effects}


def inla_moments(name, fit):
    """The reference's results, in the form of `moments(fit)`."""
    found = reference(name)
    scalars = found["fixed"] | found["hyper"]
    tables = {}
    for ours in fit.summary().index:
        theirs = next(x for x in _NAMES.get(ours, [ours]) if x in scalars)
        tables[ours] = pd.DataFrame([scalars[theirs]])
    for term, values in found.get("latent", {}).items():
        if term in fit._fitted.effect_names:
            table, labels = pd.DataFrame(values), fit.effect(term).index
            tables[term] = table if len(table) == len(labels) else table.iloc[labels - 1]
    return tables


def errors(found, truth):
    """For each variable, its largest error of a mean, in sds, and of an sd, as a share."""
    rows = {}
    for name in truth.keys() & found.keys():
        (a, b), (mean, sd) = (x[name][["mean", "sd"]].to_numpy().T for x in (found, truth))
        rows[name] = abs((a - mean) / sd).max(), abs(b / sd - 1).max()
    return pd.DataFrame(rows, ["mean", "sd"]).T.sort_index()


def uk_gas(**options):
    terms = [ps.Trend(order=2), ps.Seasonal(4)]
    return ps.DLM("log10(gas) ~ 1", ps.datasets.load("uk_gas"), time="date", terms=terms, **options)


def nile(**options):
    return ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year", terms=[ps.Trend()], **options)
