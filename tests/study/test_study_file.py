"""Study files, and the command that runs them."""

import io
import re
from pathlib import Path

import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.cli.main import main
from tests.study.small import GROUPED, QUICK, TRUTH, design, grouped, line, serially

ROOT = Path(__file__).parents[2]
LINE = """
model = "STAR"
formula = "y ~ x"
priors.coefficients = { type = "Normal", mean = 0, sd = 1 }
priors.sigma = { type = "Fixed", value = 1.0 }
"""
STUDY = f"""
data = "design.csv"
replicates = 2
seed = 5

[models.line]
file = "line.toml"

[models.grouped]
{LINE}
terms = [{{ type = "IID", column = "g" }}]
priors.iid_g_sd = {{ type = "HalfNormal", sd = 1 }}

[scenarios.plain]
parameters = {{ Intercept = 1, x = 0.5 }}

[scenarios.large]
model = "grouped"
data = "large.csv"
holdout = 0.2
parameters = {{ Intercept = 1, x = 0.5, iid_g_sd = 0.7 }}

[methods.quick]
method = "laplace"
draws = 200
integration = "ccd"
"""


@pytest.fixture
def path(tmp_path):
    design().to_csv(tmp_path / "design.csv", index=False)
    design(20).to_csv(tmp_path / "large.csv", index=False)
    (tmp_path / "line.toml").write_text(f'data = "design.csv"{LINE}')
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_the_command_gives_the_table_that_python_does(path, capsys):
    assert main(["study", str(path), "--workers", "1", "--csv"]) == 0
    printed = pd.read_csv(io.StringIO(capsys.readouterr().out))
    large = ps.Scenario(GROUPED, grouped().replace(data=design(20)), holdout=0.2)
    models, scenarios = {"line": line(), "grouped": grouped()}, {"plain": TRUTH, "large": large}
    expected = serially(ps.Study(models, scenarios, {"quick": QUICK}, 2, seed=5)).table(times=False)
    printed = printed[~printed["measure"].str.contains("seconds")]
    assert printed["value"].tolist() == pytest.approx(expected["value"].tolist(), abs=1e-4)
    written = {x.name for x in (path.parent / "study_results").iterdir()}
    assert {"table.csv", "fits.csv", "estimates.csv", "report.html", "rmse.png"} <= written

    assert main(["study", str(path), "--seed", "6"]) == 2
    assert "different study" in capsys.readouterr().err


def test_failed_fits_set_the_exit_code(path, capsys):
    path.write_text(STUDY.replace('"ccd"', '"cdd"'))
    assert main(["study", str(path), "--workers", "1", "--replicates", "1"]) == 3
    shown = capsys.readouterr()
    assert "Did you mean 'ccd'" in shown.out and "4 fits failed" in shown.err


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("replicates =", "replicate =", "Did you mean 'replicates'"),
        ("replicates = 2", 'replicates = "2"', "whole number"),
        ("holdout =", "alter =", r"\[scenarios.large\]: Unknown key"),
        ('model = "grouped"', 'model = "other"', "Unknown model 'other'"),
        ("large.csv", "absent.csv", "Cannot read"),
        ('data = "design.csv"', "", r"\[models.grouped\]: There are no data"),
        ('"y ~ x"', "\"y ~ __import__('os').getpid()\"", "__import__"),
        ("x = 0.5 }", 'x = "a" }', "x must be a number"),
        ("[methods.quick]", "[methods.quick", "not valid TOML"),
    ],
)
def test_mistakes_are_named(path, old, new, message):
    path.write_text(STUDY.replace(old, new))
    with pytest.raises(ps.InputError, match=message):
        ps.Study.from_file(path)


def test_the_manuals_study_file_is_valid(path):
    (text,) = re.findall(
        r"```toml\n(.*?)```", (ROOT / "docs" / "studies.md").read_text("utf-8"), re.S
    )
    path.write_text(text)
    assert not serially(ps.Study.from_file(path, replicates=1)).counts()["failed"].any()


@pytest.mark.slow
def test_laplace_agrees_with_hmc_in_the_beta_study():
    study = ps.Study.from_file(ROOT / "scripts" / "examples" / "beta_study.toml", replicates=5)
    assert study.data("districts", 0)["district"].nunique() == 22
    table = study.run(progress=False).table()
    rows = table.query("measure == 'scaled_difference' and method == 'hmc' and versus == 'laplace'")
    assert len(rows) == 9 and (rows["n"] == 5).all() and (rows["value"] < 0.1).all()
