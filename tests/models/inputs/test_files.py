"""Each model from files as people save them, and back into files."""

import csv
import shutil

import h5py
import pytest

import pyspatial as ps
from pyspatial.cli.output import write_table
from tests.models.inputs.cases import MODELS, assert_same, fitted, quick, small

LABELS = ["<b>x</b>", "$x_$", "=1+1"]
pytestmark = [
    pytest.mark.parametrize("name", MODELS),
    pytest.mark.filterwarnings("ignore::pyspatial.FitWarning"),
]


@pytest.fixture
def saved(name, tmp_path):
    fitted(name).save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def test_an_untidy_file_gives_the_clean_files_fit(name, tmp_path):
    model = small(name)
    header, body = model.data.to_csv(index=False, sep=";", decimal=",").split("\n", 1)
    body = body.translate(str.maketrans("0123456789", "۰۱۲۳۴۵۶۷۸۹"))
    (tmp_path / "data.csv").write_text(f"A title\n\n{header}\n\n{body}\n", encoding="utf-16")
    fit = quick(model.replace(data=ps.read_table(tmp_path / "data.csv")))
    assert_same(fit.summary(), fitted(name).summary())


def test_a_damaged_or_newer_saved_fit_is_named_and_its_formula_is_not_run(name, saved, tmp_path):
    (tmp_path / "cut.nc").write_bytes(saved.read_bytes()[:-2000])
    with h5py.File(shutil.copy(saved, tmp_path / "newer.nc"), "r+") as file:
        file.attrs.modify("pyspatial_format_version", 99)
    with h5py.File(shutil.copy(saved, tmp_path / "call.nc"), "r+") as file:
        call = f"y ~ {{__import__('os').mkdir('{(tmp_path / 'made').as_posix()}')}}"
        attrs = file["pyspatial"].attrs
        attrs["model"] = attrs["model"].replace("y ~ x", call)
    for stem, cause in {
        "cut": "truncated",
        "newer": "newer pyspatial",
        "call": "not allowed",
    }.items():
        with pytest.raises(ps.InputError, match=cause):
            ps.load(tmp_path / f"{stem}.nc")
    assert not (tmp_path / "made").exists()


@pytest.mark.slow
def test_labels_stay_text_in_the_report_and_in_csv_output(name, tmp_path):
    model = small(name)
    data = model.data.assign(kind=model.data["kind"].map(dict(zip("pqr", LABELS, strict=True))))
    data = data.rename(columns={"x": LABELS[2], "y": LABELS[0]}, index=lambda x: f"{LABELS[1]}{x}")
    fit = quick(model.replace(formula=f"`{LABELS[0]}` ~ `{LABELS[2]}` + kind", data=data))
    fit.report(tmp_path / "fit.html")  # as mathematics, a label would fail to be drawn
    page = (tmp_path / "fit.html").read_text(encoding="utf-8")
    assert "<b>x" not in page and "&lt;b&gt;x&lt;/b&gt;" in page and "=1+1" in page
    write_table(fit.summary(), tmp_path / "summary.csv")
    names = [row[0] for row in csv.reader((tmp_path / "summary.csv").read_text().splitlines())]
    assert "'=1+1" in names and "=1+1" not in names
