"""Files that the commands write."""

import re
import sys
from pathlib import Path
from typing import Any

from pyspatial.api.fit import fitted_of, plots_of
from pyspatial.io.files import replacing
from pyspatial.io.writing import write_table
from pyspatial.reports.fits import shown_parts


def write_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot

    with replacing(path) as draft:
        figure.savefig(draft, dpi=130)
    pyplot.close(figure)


def write_fit(fit: Any, folder: Path, grid: Any = None) -> None:
    """The saved fit first, so that no later failure can lose it; then tables, figure and report."""
    method = fit.method
    fit.save(folder / f"{method}.nc")
    write_table(fit.summary(), folder / f"{method}_summary.csv")
    used: set[str] = set()
    written: set[str] = set()
    for name in fitted_of(fit).effect_names:
        safe = re.sub(r"\W+", "_", name)[:80]
        while safe.lower() in used:
            safe += "_"
        used.add(safe.lower())
        write_table(fit.effect(name), folder / f"{method}_effect_{safe}.csv")
        written.add(f"{method}_effect_{safe}.csv")
    write_figure(fit.plot(), folder / f"{method}.png")
    for kind in [kind for kind in ("map", "risk") if kind in plots_of(fit)]:
        write_figure(fit.plot(kind), folder / f"{method}_{kind}.png")
        written.add(f"{method}_{kind}.png")
    for part in shown_parts(fitted_of(fit)):
        safe = re.sub(r"\W+", "_", part)[:80]
        while f"{method}_part_{safe}.png".lower() in map(str.lower, written):
            safe += "_"
        write_figure(fit.plot(part=part), folder / f"{method}_part_{safe}.png")
        written.add(f"{method}_part_{safe}.png")
    fit.report(folder / f"{method}.html", new=grid)
    print(f"Wrote {folder / method}.nc, with its tables, figure and report.", file=sys.stderr)
    _warn_of_leftovers(folder, method, written)


def _warn_of_leftovers(folder: Path, method: str, written: set[str]) -> None:
    """They are not removed, because a user's own file could have such a name."""
    patterns = ("effect_*.csv", "part_*.png", "map.png", "risk.png")
    found = {path.name for pattern in patterns for path in folder.glob(f"{method}_{pattern}")}
    if stale := sorted(found - written):
        message = f"warning: in {folder}, these are not from this fit: {', '.join(stale)}."
        print(message, file=sys.stderr)
