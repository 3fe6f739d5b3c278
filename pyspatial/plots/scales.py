"""The scale on which a forecast is drawn: that of the response, or of the column it is a log of."""

from typing import Any, NamedTuple

import numpy as np

from pyspatial.components.response import Response
from pyspatial.errors import InputError, require_flags


class Scale(NamedTuple):
    """Quantiles and single values carry over to it. A mean does not."""

    name: str
    base: float | None = None

    def __call__(self, values: Any) -> Any:
        if self.base is None:
            return values
        return np.where(np.isinf(values), values, self.base**values)  # no bound stays no bound


def scale_of(response: Response, back_transform: bool) -> Scale:
    require_flags(back_transform=back_transform)
    if not back_transform:
        return Scale(response.name)
    if (base := response.outcome.log_base) is None:
        raise InputError(
            "back_transform=True needs a response written as log(y), log2(y) or log10(y), "
            f"not {response.name!r}."
        )
    return Scale(response.outcome.columns[0], base)
