"""The tables of a study."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import pandas as pd

from pyspatial.io.files import PathLike
from pyspatial.study.job import Key, Record
from pyspatial.study.measures import Cell, estimation_rows, fit_rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

CELL = ["scenario", "model", "method"]
TIMES = ("seconds", "cpu_seconds")
_COLUMNS = [*CELL, "kind", "quantity", "measure", "versus", "value", "mc_error", "n"]
_SHOWN = ["mean", "bias", "rmse", "coverage", "width", "difference", "preferred"]
_SCORES = ["truth", "estimate", "sd", "low", "high", "error", "squared_error", "covered", "width"]


class StudyResults:
    """Made by `Study.run` and `Study.load`."""

    def __init__(self, planned: Mapping[Cell, int], records: Mapping[Key, Record]) -> None:
        self._planned, self._records = dict(planned), dict(records)
        self._cells: dict[Cell, dict[int, Record]] = {cell: {} for cell in planned}
        for key, record in records.items():
            self._cells[key.scenario, key.model, key.method][key.replicate] = record

    @cached_property
    def fits(self) -> pd.DataFrame:
        """A row for each fit: its `status` ("ok", "flagged" or "failed"), `message` and time."""
        rows = [
            key._asdict() | record | {"message": " ".join(record["problems"])}
            for key, record in self._records.items()
        ]
        return pd.DataFrame(rows, columns=[*Key._fields, "status", "message", *TIMES])

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each quantity of each fit. Latent terms and predictions have averages."""
        rows = [
            key._asdict() | {"status": record["status"]} | entry
            for key, record in self._records.items()
            for entry in record.get("scores", ())
        ]
        table = pd.DataFrame(rows, columns=[*Key._fields, "status", "kind", "quantity", *_SCORES])
        return table.astype(dict.fromkeys(_SCORES, float))

    def counts(self) -> pd.DataFrame:
        """How the fits ended.

        Returns
        -------
        DataFrame
            By scenario, model and method: how many are `ok`, `flagged` by their check, `failed`,
            and still `pending`.

        Examples
        --------
        >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
        >>> study = ps.Study(model, {"calm": {"Intercept": 900, "sigma": 50}}, replicates=3)
        >>> study.run(workers=1).counts()["ok"].tolist()
        [3]
        """
        rows = []
        for cell, records in self._cells.items():
            status = Counter(record["status"] for record in records.values())
            status["pending"] = self._planned[cell] - len(records)
            rows.append([status[name] for name in ("ok", "flagged", "failed", "pending")])
        index = pd.MultiIndex.from_tuples(self._cells, names=CELL)
        return pd.DataFrame(rows, index, ["ok", "flagged", "failed", "pending"])

    def table(self, *, flagged: bool = True, times: bool = True) -> pd.DataFrame:
        """One row for each measure of each quantity, with its Monte Carlo standard error.

        Parameters
        ----------
        flagged : bool
            False leaves flagged fits out of the values.
        times : bool
            False leaves out the only rows that differ from one run to the next.

        Returns
        -------
        DataFrame
            `n` is the number of replicates behind the `value`. `flagged` and `failed` count the
            fits of that scenario, model and method.

        Examples
        --------
        >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
        >>> study = ps.Study(model, {"calm": {"Intercept": 900, "sigma": 50}}, replicates=3)
        >>> study.run(workers=1).table().query("measure == 'bias'")["quantity"].tolist()
        ['Intercept', 'sigma']
        """
        used = {
            cell: {i: x for i, x in records.items() if flagged or x["status"] == "ok"}
            for cell, records in self._cells.items()
        }
        rows = [
            dict(zip(CELL, cell, strict=True)) | {"versus": ""} | row
            for cell, found in estimation_rows(used).items()
            for row in found + fit_rows(self._cells[cell])
            if times or row["measure"] not in TIMES
        ]
        counts = self.counts()[["flagged", "failed"]]
        return pd.DataFrame(rows, columns=_COLUMNS).join(counts, on=CELL)

    @property
    def measures(self) -> list[str]:
        """Those that have a value, and so a plot."""
        return list(self.table().dropna(subset="value")["measure"].unique())

    def plot(
        self, measure: str = "rmse", quantities: Sequence[str] | None = None, flagged: bool = True
    ) -> "Figure":
        """One measure, with a panel for each quantity and bars of two Monte Carlo errors.

        Parameters
        ----------
        measure : str
            One of `measures`.
        quantities : list of str, optional
            Those to show.
        flagged : bool
            As for `table`.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
        >>> study = ps.Study(model, {"calm": {"Intercept": 900, "sigma": 50}}, replicates=3)
        >>> figure = study.run(workers=1).plot("bias", ["sigma"])
        """
        from pyspatial.study.plots import plot_measure

        return plot_measure(self.table(flagged=flagged), self.counts(), measure, quantities)

    def report(self, path: PathLike, *, title: str | None = None) -> None:
        """Write the tables and figures as one self-contained HTML page.

        Parameters
        ----------
        path : str or Path
            The file.
        title : str, optional
            The page's heading.

        Examples
        --------
        >>> model = ps.STAR("flow ~ 1", ps.datasets.load("nile"))
        >>> study = ps.Study(model, {"calm": {"Intercept": 900, "sigma": 50}}, replicates=3)
        >>> study.run(workers=1).report("study.html")
        """
        from pyspatial.study.report import FIGURES, study_page

        figures = {name: self.plot(name) for name in FIGURES if name in self.measures}
        study_page(self.counts().sum(), self._summaries(), figures, title).write(path)

    def _repr_html_(self) -> str:
        from pyspatial.study.report import study_fragment

        return study_fragment(self.counts().sum(), self._summaries())

    def __repr__(self) -> str:
        parts = ["Monte Carlo standard errors are in brackets."]
        for heading, table, notes in self._summaries():
            parts.append("\n".join([heading, *[table.to_string()] * (not table.empty), *notes]))
        return "\n\n".join(parts)

    def _summaries(self) -> Iterator[tuple[str, pd.DataFrame, list[str]]]:
        """For each scenario, model and method: a heading, a table of text and the main problems."""
        table, counts = self.table(), self.counts().to_dict("index")
        table["text"] = [
            f"{value:.3g} ({error:.2g})" if n > 1 else f"{value:.3g}" if n else ""
            for value, error, n in table[["value", "mc_error", "n"]].to_numpy()
        ]
        for cell, rows in table.groupby(CELL, sort=False):
            status = ", ".join(f"{n} {name}" for name, n in counts[cell].items() if n)
            seconds = rows["text"][rows["measure"] == "seconds"].item()
            heading = f"{' / '.join(cell)}: {status}" + f"; {seconds} s a fit" * bool(seconds)
            problems = Counter(
                x for record in self._cells[cell].values() for x in record["problems"]
            )
            notes = [f"{n} x {what}" for what, n in problems.most_common(2)]
            yield heading, _wide(rows[rows["measure"].isin(_SHOWN)]), notes


def _wide(rows: pd.DataFrame) -> pd.DataFrame:
    """Quantities by measures."""
    cells: dict[tuple[str, str], dict[str, str]] = {}
    for row in rows.itertuples():
        column = f"{row.measure} from {row.versus}" if row.versus else row.measure
        cells.setdefault((row.kind, row.quantity), {})[column] = row.text
    return pd.DataFrame(list(cells.values()), [name for _, name in cells]).fillna("")
