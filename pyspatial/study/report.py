"""A study as an HTML page, and as a fragment for Jupyter."""

from typing import TYPE_CHECKING

from pyspatial.reports.blocks import Block, Page, Picture, Table, Text, Verdict

if TYPE_CHECKING:
    from pyspatial.study.results import StudyResults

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


def _verdict(results: "StudyResults") -> Verdict:
    counts = results.counts().sum()
    points = [(f"{counts[x]} fits {_WORDS[x]}.", _REMEDIES[x]) for x in _WORDS if counts[x]]
    tone = "bad" if counts["failed"] else "unsure" if points else "good"
    return Verdict(tone, f"{counts['ok']} of {counts.sum()} fits passed their checks", "", points)


def study_page(results: "StudyResults", title: str | None) -> Page:
    sections: dict[str, list[Block]] = {
        heading: [Table.of(table, " ".join(notes))]
        for heading, table, notes in results._summaries()
    }
    measures = results.measures
    sections["Figures"] = [
        Picture.of(results.plot(name), name, caption)
        for name, caption in FIGURES.items()
        if name in measures
    ]
    return Page(title or _TITLE, _SUBTITLE, [_verdict(results)], sections)


def study_fragment(results: "StudyResults") -> str:
    blocks: list[Block] = [_verdict(results)]
    for heading, table, notes in results._summaries():
        blocks += [Text(heading), Table.of(table, " ".join(notes))]
    return Page(_TITLE, _SUBTITLE, blocks).fragment()
