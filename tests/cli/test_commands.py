"""The command line, from files as people save them."""

import io
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.cli.main import main
from scripts.examples import groundwater
from tests.reference_models import nile

NILE = 'model = "DLM"\nformula = "flow ~ 1"\ntime = "year"\ndata = "nile.csv"\n'


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = (
        ps.datasets.load("nile").astype({"flow": float}).to_csv(index=False, sep=";", decimal=",")
    )
    Path("nile.csv").write_text(f"The Nile\n\n{table}", encoding="utf-16")
    Path("model.toml").write_text(NILE, encoding="utf-8-sig")
    return tmp_path


def test_fit_then_predict_gives_the_librarys_numbers(folder, capsys):
    assert main(["fit", "model.toml", "--method", "laplace", "--seed", "1", "--out", "out"]) == 0
    printed, fit = capsys.readouterr(), nile().fit("laplace", seed=1)
    assert "level_sd" in printed.out and "Wrote" in printed.err and "Wrote" not in printed.out
    np.testing.assert_allclose(pd.read_csv("out/laplace_summary.csv", index_col=0), fit.summary())
    assert main(["predict", "out/laplace.nc", "--steps", "3", "--exceeds", "900"]) == 0
    forecast = pd.read_csv(io.StringIO(capsys.readouterr().out), index_col="year")
    pd.testing.assert_frame_equal(forecast, fit.forecast(3, exceeds=900))
    assert main(["predict", "out/laplace.nc", "--data", "nile.csv", "--out", "nile.csv"]) == 2
    assert "would be overwritten" in capsys.readouterr().err


def test_compare_writes_both_fits_and_a_verdict(folder, capsys):
    assert main(["compare", "model.toml", "--seed", "1", "--out", "out"]) == 0
    assert "Verdict: agree" in capsys.readouterr().out
    assert {"hmc.nc", "laplace.nc", "comparison.html", "comparison.png"} <= {
        x.name for x in Path("out").iterdir()
    }


def test_a_fit_that_fails_its_check_has_its_own_exit_code(folder, capsys):
    Path("model.toml").write_text(NILE + "[fit]\nseed = 1\n[fit.hmc]\ndraws = 10\n")
    assert main(["fit", "model.toml"]) == 3
    assert "failed its check" in capsys.readouterr().err


def test_a_closed_pipe_loses_no_file_and_no_exit_code(folder):
    Path("model.toml").write_text(NILE + "[fit]\nseed = 1\n[fit.hmc]\ndraws = 10\n")
    command = [sys.executable, "-m", "pyspatial", "fit", "model.toml", "--out", "out"]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert process.returncode == 3
    assert ps.load("out/hmc.nc").idata.posterior.sizes["draw"] == 10


def test_ids_with_leading_zeros_match_a_graph_file(folder, capsys):
    Path("edges.csv").write_text("a,b\n01001,01003\n01003,12005\n")
    Path("counts.csv").write_text("id,n\n01001,14\n12005,29\n01003,21\n")
    graph = 'graph = { type = "Graph", file = "edges.csv" }'
    head = 'model = "STAR"\nformula = "n ~ 1"\nfamily = "poisson"\n'
    Path("model.toml").write_text(f'{head}[[terms]]\ntype = "Besag"\ncolumn = "id"\n{graph}\n')
    assert (
        main(["fit", "model.toml", "--data", "counts.csv", "--method", "laplace", "--out", "."])
        == 0
    )
    assert Path("laplace_effect_besag_id.csv").read_text().splitlines()[1].startswith("01001,")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (NILE.replace("~ 1", "~ {__import__('os').mkdir('made')}"), "not allowed"),
        (NILE + "terms = [{ type = 'Trnd' }]", "Did you mean 'Trend'"),
        (NILE + "familly = 'poisson'", "Did you mean 'family'"),
        (NILE.replace('time = "year"\n', ""), "DLM needs the key 'time'"),
        (NILE.replace("nile.csv", "other.csv"), "Cannot read other.csv"),
        (NILE + "[fit]\nchains = 2", "key in [fit]"),
        ("model = ", "not valid TOML"),
    ],
)
def test_a_bad_model_file_gets_one_clear_line(folder, capsys, text, message):
    Path("model.toml").write_text(text)
    assert main(["fit", "model.toml"]) == 2
    printed = capsys.readouterr()
    assert message in printed.err and not printed.out and not Path("made").exists()


def test_doctor_names_the_back_end_and_is_quiet_when_piped():
    done = subprocess.run(
        [sys.executable, "-m", "pyspatial", "doctor"], capture_output=True, text=True, check=True
    )
    assert "Stan back end in use" in done.stdout and "CmdStan" in done.stdout and not done.stderr


@pytest.mark.slow
def test_groundwater_runs_from_csv_to_maps_and_covers_held_out_stations(tmp_path):
    by_station = groundwater.run(tmp_path).groupby("station")["covered"].mean()
    print("coverage", by_station.mean(), by_station.sem())
    assert by_station.mean() == pytest.approx(0.95, abs=3 * by_station.sem())
    assert (tmp_path / "maps.png").stat().st_size > 10_000
