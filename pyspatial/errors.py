"""Errors and warnings, and helpers that word them alike."""

import sys
import warnings
from collections.abc import Collection, Iterable, Mapping
from contextvars import ContextVar
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

import numpy as np

from pyspatial.threads import has_rule

_PASSED_THROUGH = ("pyspatial", "contextlib", "functools")
# Where a task on another machine puts its warnings, for the driver to issue.
held_warnings: ContextVar[list | None] = ContextVar("held_warnings", default=None)


class InputError(ValueError):
    """Data or arguments that cannot be used. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     ps.datasets.load("nil")
    ... except ps.InputError as error:
    ...     print(error)
    Unknown data set 'nil'. Did you mean 'nile'? Valid choices: ...
    """


class FitError(RuntimeError):
    """An engine could not produce a fit at all.

    Examples
    --------
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
    >>> try:
    ...     fit = model.fit("laplace")
    ... except ps.FitError:
    ...     fit = model.fit("hmc")
    """


class InputWarning(UserWarning):
    """Input that can be used, but is probably not what was meant.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=ps.InputWarning):
    ...     graph = ps.Graph.from_adjacency([[1, 1], [1, 1]])  # each area is its own neighbour
    """


class FitWarning(UserWarning):
    """A fit failed its own `check()`, or a number read from it is unreliable.

    Examples
    --------
    >>> import warnings
    >>> model = ps.DLM("flow ~ 1", ps.datasets.load("nile"), time="year")
    >>> with warnings.catch_warnings(action="error", category=ps.FitWarning):
    ...     fit = model.fit("laplace")  # raises if the fit cannot be trusted
    """


def warn(message: str, category: type[Warning] = InputWarning) -> None:
    """The warning names the line that called into the package, however deep its cause lies."""
    if (held := held_warnings.get()) is not None and not has_rule(category):
        held.append((message, category))
        return
    frame: Any = sys._getframe(1)  # noqa: SLF001
    level = 2
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _PASSED_THROUGH:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], limit: int = 8) -> str:
    """The first few items, for a message: `3, 7, 9 and 12 more`."""
    shown = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest


def require_choice(
    what: str, value: object, choices: Collection[str], synonyms: Mapping[str, str] | None = None
) -> None:
    """Refuse a value that is not among the choices, and list them.

    `synonyms` gives the choice to suggest for words, in lower case, that do not resemble it.
    """
    if isinstance(value, str) and value in choices:
        return
    meanings = {str(choice).lower(): choice for choice in choices} | dict(synonyms or {})
    close = get_close_matches(str(value).lower(), list(meanings), n=1)
    hint = f" Did you mean {meanings[close[0]]!r}?" if close else ""
    valid = listing(choices, limit=40) or "none"
    raise InputError(f"Unknown {what} {value!r}.{hint} Valid choices: {valid}.")


def require_count(what: str, value: object, minimum: int = 1) -> None:
    """Refuse anything but a whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{what} must be a whole number of at least {minimum}, not {value!r}.")


def require_share(what: str, value: object) -> None:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise InputError(f"{what} must lie between 0 and 1, not {value!r}.")


def require_flags(**flags: object) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} must be True or False, not {value!r}.")
