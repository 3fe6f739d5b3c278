"""Each notebook runs from top to bottom in a new kernel, and is stored without outputs."""

from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))
# What each notebook's text says of its results, as a last cell.
CLAIMS = {
    "copula_regression": """
assert fit.lr_test(independent).p_value < 0.001
assert (independent.summary()["se"] < fit.summary()["se"][:3])[:2].all()
""",
    "disease_mapping": """
assert constant.predictive_checks(area="county", graph=graph).misfit[["variance", "moran"]].all()
assert not fit.predictive_checks().misfit.any()
assert "bym2_county_phi" in fit.sensitivity().sensitive
assert "Sudden infant" in open("sids.html", encoding="utf-8").read()
""",
    "forecasting": """
assert scores.summary().loc["coverage", "value"] > 0.8 and not scores.problems
""",
    "geostatistics_with_outliers": """
assert fit.outliers()["mean"].idxmin() == "Sorkheh Hesar"
assert not fit.outliers()["outlier"].any()
assert robust.outliers().query("outlier").index.tolist() == [3, 17]
assert (errors["GLG"] ** 2).mean() < (errors["Gaussian"] ** 2).mean() / 2
assert {"tail", "smoothness"} <= set(fit.sensitivity().sensitive)
""",
    "method_comparison": """
assert comparison.agree and not results.counts()["failed"].any()
""",
}
SLOW = ("forecasting", "geostatistics_with_outliers", "method_comparison")


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_stored_without_outputs(path):
    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    assert not any(cell.get("outputs") or cell.get("execution_count") for cell in notebook.cells)
    assert path.stem in CLAIMS


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in CLAIMS]
)
def test_runs(name, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(ROOT / "notebooks" / f"{name}.ipynb", as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CLAIMS[name]))
    folder = {"metadata": {"path": str(tmp_path)}}
    try:
        NotebookClient(notebook, timeout=600, startup_timeout=180, resources=folder).execute()
    finally:
        nbformat.write(notebook, tmp_path / "executed.ipynb")
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    shown = [output.get("data", {}) for output in outputs]
    assert any("image/png" in each for each in shown)
    assert any('class="pyspatial' in each.get("text/html", "") for each in shown)
    texts = [x.get("text", "") for x in outputs] + [x.get("text/plain", "") for x in shown]
    assert not [text for text in texts if "Warning" in text]
