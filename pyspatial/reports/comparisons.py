"""The report of a comparison of two fits."""

from dataclasses import replace
from typing import TYPE_CHECKING

from pyspatial.errors import InputError
from pyspatial.reports import fits, glossary
from pyspatial.reports.blocks import Block, Page, Picture, Table, Text, Verdict

if TYPE_CHECKING:
    from pyspatial.assessment.agreement import Comparison

_HEADLINES = {
    "agree": ("good", "The two fits agree."),
    "disagree": ("bad", "The two fits disagree."),
    "inconclusive": ("unsure", "The comparison is inconclusive."),
}


def comparison_display(comparison: "Comparison") -> Page:
    return Page(*_titles(comparison), [_table(comparison), *_verdicts(comparison)])


def comparison_report(comparison: "Comparison", title: str | None) -> Page:
    a, b = comparison.a, comparison.b
    sections = {"Differences": [_table(comparison), _figure(comparison)]}
    for heading, first, second in (
        ("Model", fits.model_blocks(a.model), fits.model_blocks(b.model)),
        ("Priors", fits.prior_blocks(a), fits.prior_blocks(b)),
    ):
        own = {f"{heading} of a": first, f"{heading} of b": second}
        sections |= {heading: first} if first == second else own
    for letter, fit in zip("ab", (a, b), strict=True):
        blocks = [fits.verdict(fit), *fits.estimate_blocks(fit), *fits.computation_blocks(fit)]
        sections[f"Fit {letter}: {glossary.METHODS[fit.method]}"] = blocks
    heading, subtitle = _titles(comparison)
    return Page(title or heading, subtitle, _verdicts(comparison), sections)


def _titles(comparison: "Comparison") -> tuple[str, str]:
    a, b = (
        f"{glossary.METHODS[fit.method]}, {fits.duration(fit)}"
        for fit in (comparison.a, comparison.b)
    )
    return fits.model_title(comparison.a.model), f"a: {a}. b: {b}."


def _verdicts(comparison: "Comparison") -> list[Block]:
    """Agreement says little if a fit has failed its own check, so that is shown beside it."""
    found: list[Block] = [Verdict(*_HEADLINES[comparison.verdict], comparison.reason)]
    for letter, fit in zip("ab", (comparison.a, comparison.b), strict=True):
        if not fit.check().ok:
            headline = f"Fit {letter} ({fit.method}) fails its own check."
            found.append(replace(fits.verdict(fit), headline=headline))
    return found


def _table(comparison: "Comparison") -> Table:
    table = comparison.table
    return Table.of(table, glossary.COMPARISON_COLUMNS, ~table["agree"].to_numpy(bool))


def _figure(comparison: "Comparison") -> Block:
    from matplotlib import pyplot

    caption = "Both posteriors of each parameter. Latent terms lie on the line where fits agree."
    try:
        with pyplot.ioff():
            return Picture.of(comparison.plot(), "posteriors", caption)
    except InputError as error:
        return Text(str(error))
