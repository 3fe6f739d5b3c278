"""The filter loses digits when the first states' priors are far wider than the noise."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from pyspatial.arrays import Array
from pyspatial.core.result import Problem
from pyspatial.errors import FitError
from pyspatial.models.space_time.panel import Panel

_WIDEST = 1e6  # variances then keep about four digits
_REMEDY = (
    "Centre any Dynamic covariate, take the logarithm of a response whose size differs vastly "
    "between areas, or narrow the priors named _initial."
)


@contextmanager
def explaining_failure(degeneracy: str | None) -> Iterator[None]:
    """`degeneracy` is a fault of the response that would leave no noise."""
    try:
        yield
    except (np.linalg.LinAlgError, FitError) as error:
        if degeneracy:
            raise FitError(f"{degeneracy}, so there is no fit. Check the response.") from error
        raise FitError(
            f"{str(error).rstrip('.')}. The priors of the first states may be too wide, beside "
            f"the noise, for the filter's precision. {_REMEDY}"
        ) from error


def rounding_problems(panel: Panel, values: Mapping[str, Array]) -> list[Problem]:
    """`values` has the posterior draws."""
    sd, loadings = panel.dynamics.theta(values).sd.mean(axis=0), panel.loadings
    sizes = np.abs(loadings).max(axis=(0, 2))
    if panel.dynamics.order == 2:
        sizes[1] = 1
    prior, noise = panel.dynamics.initial_sd * sizes, sd * np.append(1, sizes)
    if panel.repeats:  # only their errors set the rows of a cell apart
        noise = noise[:1]
    if (ratio := np.linalg.norm(prior) / np.linalg.norm(noise)) < _WIDEST:
        return []
    what = (
        f"The priors of the first states are {ratio:.0e} times as wide as the noise, so rounding "
        "may have spoiled the results."
    )
    return [Problem(what, _REMEDY)]
