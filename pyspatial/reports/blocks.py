"""What a report is made of. Blocks hold plain text: only the templates write markup."""

import base64
import io
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
import pandas as pd

from pyspatial.io.files import PathLike, replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DOTS_PER_INCH = 130
_SHOWN_PIXELS_PER_INCH = 88
_THREE_DECIMALS = ("r_hat", "difference", "shift", "sd_ratio", "distance", "mc_error")


@dataclass(frozen=True)
class Text:
    text: str


@dataclass(frozen=True)
class Verdict:
    """`tone` is "good", "bad" or "unsure". `points` pairs each finding with its remedy."""

    tone: str
    headline: str
    text: str = ""
    points: Sequence[tuple[str, str]] = ()


@dataclass(frozen=True)
class Table:
    """The first cell of each row is its label. `numeric` marks the columns to align right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: Sequence[bool]
    caption: str = ""
    marked: Sequence[int] = ()

    @classmethod
    def of(cls, frame: pd.DataFrame, caption: str = "", marked: Any = ()) -> "Table":
        """`marked` is true for each row that needs attention."""
        columns = [[_label(x) for x in frame.index]]
        columns += [[_cell(x, str(name)) for x in values] for name, values in frame.items()]
        header = [", ".join(str(x) for x in frame.index.names if x), *map(str, frame.columns)]
        numeric = [False, *(dtype.kind in "iuf" for dtype in frame.dtypes)]
        rows = list(zip(*columns, strict=True))
        return cls(header, rows, numeric, caption, np.flatnonzero(marked).tolist())

    @classmethod
    def facts(cls, facts: Mapping[str, Any], caption: str = "") -> "Table":
        return cls((), [(name, _cell(x)) for name, x in facts.items()], (False, False), caption)


@dataclass(frozen=True)
class Picture:
    """A PNG. Unlike an SVG it can hold no markup, and its size does not grow with the data."""

    title: str
    caption: str
    data: str
    width: int

    @classmethod
    def of(cls, figure: "Figure", title: str, caption: str) -> "Picture":
        """Closes the figure."""
        from matplotlib import pyplot

        buffer = io.BytesIO()
        try:
            figure.savefig(buffer, format="png", dpi=_DOTS_PER_INCH, metadata={"Software": None})
        finally:
            pyplot.close(figure)
        width = round(figure.get_figwidth() * _SHOWN_PIXELS_PER_INCH)
        return cls(title, caption, base64.b64encode(buffer.getvalue()).decode(), width)


Block = Text | Verdict | Table | Picture


@dataclass(frozen=True)
class Page:
    """`sections` maps each heading to its blocks. `opening` comes before them all."""

    title: str
    subtitle: str
    opening: Sequence[Block]
    sections: Mapping[str, Sequence[Block]] = field(default_factory=dict)

    def fragment(self) -> str:
        return _templates().get_template("fragment.html").render(page=self)

    def write(self, path: PathLike) -> None:
        html = _templates().get_template("page.html").render(page=self)
        with replacing(path) as draft:
            draft.write_text(html, encoding="utf-8", errors="replace")


@cache
def _templates() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["kind"] = lambda block: type(block).__name__
    return environment


def _label(value: Any) -> str:
    if isinstance(value, tuple):
        return ", ".join(map(_label, value))
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def _cell(value: Any, column: str = "") -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    if math.isnan(number):
        return ""
    if column in _THREE_DECIMALS:
        return f"{number:.3f}"
    if column == "ess_bulk" or (number.is_integer() and abs(number) < 1e9):
        return f"{number:.0f}"
    return f"{number:.1f}" if 100 <= abs(number) < 1e9 else f"{number:#.4g}"
