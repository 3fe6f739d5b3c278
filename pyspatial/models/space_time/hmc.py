"""Hands a space-time posterior to stan_models/space_time.stan."""

from typing import Any

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.result import Result
from pyspatial.core.run import Run, Sampling
from pyspatial.errors import InputError
from pyspatial.inference.driver import integrate
from pyspatial.inference.stan.modes import Plan, sample_over_modes
from pyspatial.inference.stan.sampler import sample
from pyspatial.models.space_time.completion import Completion, require_room
from pyspatial.models.space_time.marginal import Marginal
from pyspatial.models.space_time.panel import Panel

MOST_WORK = 1e9
_SLIGHT_WORK = 1e7


def basis_for_stan(panel: Panel) -> Panel:
    """Stan samples the holes of a split panel. That mixes less well, so it must save much time."""
    holes, joint = len(panel.holes[0]), panel.work(split=False)
    sampled = 20 * (panel.seen.size * panel.shape[1] + holes**2)
    split = panel.can_split and (not holes or joint > max(sampled, _SLIGHT_WORK))
    work = max(sampled * bool(holes), panel.work(panel.split)) if split else joint
    if work > MOST_WORK:
        raise InputError(
            f"HMC would take hours on this model: a likelihood costs {work:.1e} operations, and "
            f"the limit is {MOST_WORK:.0e}. Use fit('laplace'), which is exact but for the "
            "integration over the sds, phis and rhos."
        )
    return panel.with_basis(split)


def stan_data(panel: Panel, centre: Array) -> dict[str, Any]:
    """All but the data of the parameters. The holes are scaled for those at `centre`."""
    dynamics, (times, areas), grid = panel.dynamics, panel.shape, panel.grid()
    time, area = panel.holes if panel.split else np.zeros((2, 0), int)
    shift, root = np.zeros(0), np.zeros((0, 0))
    if len(time):
        given, fixed = Marginal(panel).given(centre), panel.coefficients.size
        shift, root = -given.z_mean[0, fixed:, 0], given.z_root[0, fixed:, fixed:]
    rhos = [dynamics.parameters.fixed.get(f"{name}_rho") for name in dynamics.names]
    loadings = np.broadcast_to(panel.loadings, (times, dynamics.size, panel.width))
    slot_areas = np.zeros((times, 0), int) if panel.slot_areas is None else panel.slot_areas
    return {
        "n_times": times,
        "n_areas": areas,
        "repeats": int(panel.repeats),
        "n_slots": panel.width,
        "slot_area": slot_areas + 1,
        "n_states": dynamics.size,
        "p": panel.coefficients.size,
        "has_slope": int(dynamics.order == 2),
        "reverting": int(any(rho != 1 for rho in rhos)),
        "eigenvalues": panel.field.values,
        "eigenvectors": panel.field.vectors,
        "yX": grid,
        "seen": 1.0 * np.broadcast_to(panel.block_seen, (times, panel.width)),
        "loadings": np.ascontiguousarray(loadings.swapaxes(1, 2)),
        "initial_mean": dynamics.initial_mean,
        "initial_sd": dynamics.initial_sd,
        "split": int(panel.split),
        "n_holes": len(time),
        "hole_time": time + 1,
        "hole_area": area + 1,
        "hole_centre": shift,
        "hole_root": root,
    }


def sample_posterior(panel: Panel, run: Run, sampling: Sampling) -> Result:
    parameters, shape = panel.dynamics.parameters, (sampling.chains, sampling.draws)
    if not parameters.free:
        raise InputError(
            "With every sd, phi and rho fixed there is nothing for HMC to sample. "
            "fit('laplace') is then exact."
        )
    samples = shape[0] * shape[1]
    require_room(panel, samples)
    in_stan = basis_for_stan(panel)
    tuning: Any = {"warmup": 300, "target_accept": 0.9, "metric": "diag_e"}
    # Where gradients are costly, the data are many and theta_raw is near a standard normal.
    if not in_stan.split and len(panel.y) >= 1000:
        tuning = {"warmup": 120, "target_accept": 0.8, "metric": "unit_e"}

    def by_plan(plan: Plan) -> Result:
        data = stan_data(in_stan, np.median(plan.guide, axis=0))
        scalars, starts = plan.for_stan(parameters)

        def start(rng: np.random.Generator) -> dict[str, Array]:
            return {"theta_raw": next(starts), "hole_raw": rng.uniform(-2, 2, data["n_holes"])}

        job = "space_time", data | scalars, start, ("theta",)
        sampled = sample(*job, sampling, run.rng, run.progress, **tuning)
        columns = np.moveaxis(sampled.variables["theta"], -1, 0)
        draws = dict(zip(parameters.names, columns, strict=True))
        return Result(draws, statistics=sampled.statistics, attrs=sampled.attrs)

    result = sample_over_modes(integrate(Marginal(panel)), by_plan, sampling, run.rng)
    values = {name: result.flat(name) for name in parameters.names}
    theta, weights = panel.dynamics.theta(values), np.full(samples, 1 / samples)
    made = Completion(panel, theta, weights, np.arange(samples), run, exact=False)
    every = made.draws | {name: values[name] for name in parameters.free_names}
    every["_left_out"] = made.by_set["left_out"]
    result.draws = {name: x.reshape(*shape, *x.shape[1:]) for name, x in every.items()}
    result.criteria = made.deviance_criteria(theta, weights)
    return result
