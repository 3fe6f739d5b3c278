"""Effective draws per CPU second, set-up included: ours, a textbook Stan program's and PyMC's."""

from statistics import geometric_mean

import numpy as np

import pyspatial as ps
from pyspatial.core.convergence import ess_and_r_hat
from scripts.benchmarks.common import ROOT, cpu_seconds, figure, in_new_process, table, timed
from tests.reference_models import inla_model, uk_gas
from tests.shared import reference, shared_data

CASES = {
    "scotland_bym2_connected": "bym2",
    "tokyo": "cyclic",
    "epil": "intercepts",
    "germany": "disease",
    "beta_star": "shares",
}
PARAMETERS = ("intercept", "slope", "scale", "share", "precision")
CHAINS = 2


def _typical_variance(differences):
    return float(
        np.exp(np.log(np.linalg.pinv(differences.T @ differences, 1e-11, True).diagonal()).mean())
    )


def peer_data(name):
    frame = shared_data(name)
    data = {x: frame[x].to_numpy() for x in frame} | {"N": len(frame)}
    if name == "epil":
        return data | {"n_subjects": 59, "X": frame.filter(regex="^c_").to_numpy()}
    if name == "tokyo":
        step = np.roll(np.eye(len(frame)), 1, axis=1) - np.eye(len(frame))
        return data | {"walk_scale": _typical_variance(step @ step)}
    first, second = shared_data(f"{name}_edges").to_numpy().T
    areas = np.eye(max(first.max(), second.max()))
    data |= {"first": first, "second": second, "n_edges": len(first), "n_areas": len(areas)}
    data["area_scale"] = _typical_variance(areas[first - 1] - areas[second - 1])
    for column, order in (("smoking_id", 2), ("z_bin", 1)):
        if column in frame:
            data["K"] = int(frame[column].max())
            data["walk_scale"] = _typical_variance(np.diff(np.eye(data["K"]), order, axis=0))
    return data


def _efficiency(work):
    draws, seconds = timed(work, cpu_seconds)
    ess, r_hat = ess_and_r_hat(
        np.concatenate([np.reshape(x, (*x.shape[:2], -1)) for x in draws], axis=-1)
    )
    return {"rate": float(ess.min() / seconds), "r_hat": float(r_hat.max())}


def ours(name):
    model = uk_gas() if name == "uk_gas" else inla_model(name)
    if "b_phi" in model.priors:  # the peers have no such prior as PCMixing
        model = model.replace(priors=model.priors | {"b_phi": ps.priors.Beta(1, 1)})
    return _efficiency(
        lambda: model._bound.scalars(
            model.fit("hmc", seed=1, chains=CHAINS, backend="embedded")._fitted.result.draws
        ).values()
    )


def textbook(name):
    import stanli

    source, data = (
        (ROOT / f"scripts/benchmarks/peers/{CASES[name]}.stan").read_text(),
        peer_data(name),
    )

    def work():
        fit = stanli.Model(stan_code=source, data=data).sample(chains=CHAINS, seed=1, refresh=0)
        return [fit.draws(x) for x in PARAMETERS if x in fit.variables]

    return _efficiency(work)


def in_pymc(name):
    from scripts.benchmarks.peers.in_pymc import sample

    data = peer_data(name)
    return _efficiency(
        lambda: [
            x.to_numpy()
            for key, x in sample(CASES[name], data, CHAINS).items()
            if key in PARAMETERS
        ]
    )


def report():
    ratios = []

    def rows():
        for name in CASES:
            found = [
                in_new_process("sampling", engine, name)
                for engine in ("ours", "textbook", "in_pymc")
            ]
            ratios.append(found[0]["rate"] / max(x["rate"] for x in found[1:]))
            yield (
                f"`{name}`",
                *(f"{figure(x['rate'])} ({x['r_hat']:.2f})" for x in found),
                ratios[-1],
            )

    text = table(
        ["Case", "pyspatial", "Textbook Stan", "PyMC with nutpie", "Ours over the better"], rows()
    )
    gas = in_new_process("sampling", "ours", "uk_gas")["rate"]
    gibbs = min(
        x["ess_per_cpu_second"]
        for x in reference("ukgas_trend_seasonal")["gibbs"]["variances"].values()
    )
    return (
        f"{text}\n\nThe geometric mean of the last column is {figure(geometric_mean(ratios))}.\n"
        f"On UK gas our rate is {figure(gas)}, which is {figure(gas / gibbs)} times the "
        f"{gibbs:.1f} recorded for dlm's Gibbs sampler."
    )
