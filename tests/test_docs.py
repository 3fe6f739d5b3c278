"""The README and every page of the manual: their code runs, and their links lead somewhere."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import pyspatial

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "page", [x for x in PAGES if "```python" in text_of(x)], ids=lambda x: x.name
)
@pytest.mark.filterwarnings("error::pyspatial.FitWarning", "error::pyspatial.InputWarning")
def test_the_code_runs_without_a_warning(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in re.findall(r"(?s)```python\n(.*?)```", text_of(page)):
        exec(compile(block, page.name, "exec"), names)
        pyplot.close("all")
    assert "ps" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_links_lead_to_files_and_headings(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text_of(page)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", text_of(target))
            assert anchor in [re.sub(r"[^\w -]", "", x).lower().replace(" ", "-") for x in headings]


def test_the_readme_lists_every_page_and_the_reference_every_public_name():
    assert [page.name for page in PAGES[1:] if f"docs/{page.name}" not in text_of(PAGES[0])] == []
    reference = text_of(ROOT / "docs" / "api.md")
    calls = [name for name in dir(pyspatial.Fit) if name[0] != "_"]
    assert [
        x for x in [*pyspatial.__all__, *calls] if not re.search(rf"`(\w+\.)?{x}\b", reference)
    ] == []
