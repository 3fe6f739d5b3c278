"""A study as an HTML page, and as a fragment for Jupyter."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pyspatial.reports.blocks import Block, Page, Picture, Table, Text, Verdict

Summaries = Iterable[tuple[str, pd.DataFrame, list[str]]]  # headings, tables and notes
FIGURES = {
    "bias": "The mean of the estimate less the truth.",
    "rmse": "The typical distance from the truth. For predictions, it is the prediction error.",
    "coverage": "The share of 95% intervals that hold the truth.",
    "width": "The mean width of those intervals.",
    "difference": "The mean absolute difference between two methods' estimates on the same data.",
    "preferred": "The share of replicates in which each model has the best criterion.",
    "seconds": "The elapsed time of one fit.",
}
_TITLE, _SUBTITLE = "Simulation study", "Monte Carlo standard errors are in brackets."
_REMEDIES = {
    "failed": "They have no estimates, so the measures describe only the other fits.",
    "flagged": "They are included in every measure. table(flagged=False) leaves them out.",
    "pending": "Run the study again to make them.",
}
_WORDS = {"failed": "failed", "flagged": "were flagged by their checks", "pending": "are not made"}


def _verdict(counts: pd.Series) -> Verdict:
    points = [(f"{counts[x]} fits {_WORDS[x]}.", _REMEDIES[x]) for x in _WORDS if counts[x]]
    tone = "bad" if counts["failed"] else "unsure" if points else "good"
    return Verdict(tone, f"{counts['ok']} of {counts.sum()} fits passed their checks", "", points)


def study_page(
    counts: pd.Series, summaries: Summaries, figures: Mapping[str, Any], title: str | None
) -> Page:
    sections: dict[str, list[Block]] = {
        heading: [Table.of(table, " ".join(notes))] for heading, table, notes in summaries
    }
    sections["Figures"] = [Picture.of(figures[name], name, FIGURES[name]) for name in figures]
    return Page(title or _TITLE, _SUBTITLE, [_verdict(counts)], sections)


def study_fragment(counts: pd.Series, summaries: Summaries) -> str:
    blocks: list[Block] = [_verdict(counts)]
    for heading, table, notes in summaries:
        blocks += [Text(heading), Table.of(table, " ".join(notes))]
    return Page(_TITLE, _SUBTITLE, blocks).fragment()
