"""Files that the commands write."""

import re
import sys
from pathlib import Path
from typing import Any

from pyspatial.io.files import replacing


def write_table(table: Any, path: Path, index: bool = True) -> None:
    from pyspatial.io.tables import as_csv

    with replacing(path) as draft:
        draft.write_text(as_csv(table, index), encoding="utf-8", newline="")


def write_figure(figure: Any, path: Path) -> None:
    from matplotlib import pyplot

    with replacing(path) as draft:
        figure.savefig(draft, dpi=130)
    pyplot.close(figure)


def write_fit(fit: Any, folder: Path) -> None:
    """The saved fit first, so that no later failure can lose it; then tables, figure and report."""
    method = fit.method
    fit.save(folder / f"{method}.nc")
    write_table(fit.summary(), folder / f"{method}_summary.csv")
    used: set[str] = set()
    for name in fit._effect_names:
        safe = re.sub(r"\W+", "_", name)[:80]
        while safe.lower() in used:
            safe += "_"
        used.add(safe.lower())
        write_table(fit.effect(name), folder / f"{method}_effect_{safe}.csv")
    write_figure(fit.plot(), folder / f"{method}.png")
    fit.report(folder / f"{method}.html")
    print(f"Wrote {folder / method}.nc, with its tables, figure and report.", file=sys.stderr)
