"""An axis has no first or last direction, so its flat prior is cut where the posterior is least."""

import copy
from dataclasses import replace

from pyspatial.components.parameters import Parameter, Role
from pyspatial.components.priors import Uniform
from pyspatial.inference.laplace.nested import Nested
from pyspatial.inference.laplace.system import System
from pyspatial.inference.mode import find_modes

_STARTS = (30.0, 120.0)  # degrees; every direction is within 45 of one


def _is_flat_direction(member: Parameter) -> bool:
    low, high = member.bounds
    return member.role is Role.DIRECTION and isinstance(member.prior, Uniform) and high - low == 180


def _about(system: System, centres: dict[str, float], reach: float) -> System:
    model = copy.copy(system.model)
    members = [
        replace(x, prior=Uniform(at - reach, at + reach), start=at)
        if (at := centres.get(x.name)) is not None
        else x
        for x in model.parameters
    ]
    model.parameters = model.parameters.with_members(members)
    return system.of(model)


def with_directions_centred(system: System) -> System:
    names = [member.name for member in system.model.parameters.free if _is_flat_direction(member)]
    if not names:
        return system
    wide = Nested(_about(system.sketch(), dict.fromkeys(names, 90.0), 360.0))
    usual = wide.parameters.starting_values({})
    starts = [wide.parameters.unconstrain(usual | dict.fromkeys(names, x)) for x in _STARTS]
    found = wide.parameters.values(find_modes(wide, starts, tolerance=0.1)[0].point)
    return _about(system, {name: float(found[name]) % 180 for name in names}, 90.0)
