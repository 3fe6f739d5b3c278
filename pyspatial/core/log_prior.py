"""The log prior density of each estimated parameter, at each draw."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import linalg

from pyspatial.arrays import Array
from pyspatial.components.coefficients import Coefficients
from pyspatial.components.parameters import Parameters, Role


def of_coefficients(sets: Sequence[Coefficients], draws: Array) -> dict[str, Array]:
    """`draws` has every coefficient of the sets, in order, along its last axis.

    Under a joint prior each has its density given those after it, so they sum to the joint one.
    """
    logs: dict[str, Array] = {}
    ends = np.cumsum([len(each.names) for each in sets])
    for each, own in zip(sets, np.split(draws, ends[:-1], axis=-1), strict=True):
        if not each.size:
            continue
        triangle, rotation = linalg.rq(each.root[each.free])
        scores = each.whiten(own) @ rotation.T
        constants = np.log(np.sqrt(2 * np.pi) * np.abs(np.diag(triangle)))
        names = [name for name, free in zip(each.names, each.free, strict=True) if free]
        logs |= dict(zip(names, (-0.5 * scores**2 - constants).T, strict=True))
    return logs


def of_scalars(parameters: Parameters, values: Mapping[str, Array]) -> dict[str, Array]:
    values = dict(values)
    for member in parameters.free:
        if member.role is Role.DIRECTION and np.isfinite(low := member.bounds[0]):
            values[member.name] = low + (values[member.name] - low) % 180
    with np.errstate(all="ignore"):
        # The round trip gives the quantity that each prior is stated for, as under MaternRange.
        u = parameters.unconstrain(values)
        return {
            member.name: member.log_prior(member.constrain(u[:, j]))
            for j, member in enumerate(parameters.free)
        }
