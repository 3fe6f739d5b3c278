"""Model and study files as people type and save them."""

import shutil
from pathlib import Path

import pytest

import pyspatial as ps
from pyspatial.api.builder import model_from_file

EXAMPLES = Path(__file__).parents[2] / "scripts" / "examples"
MODEL = (EXAMPLES / "uk_gas.toml").read_text(encoding="utf-8")


def read(tmp_path, text):
    (tmp_path / "model.toml").write_bytes(text.encode())
    return model_from_file(tmp_path / "model.toml")


@pytest.mark.parametrize("ending", ["\r\n", "\r"], ids=["crlf", "cr"])
def test_any_line_ending_gives_the_same_model(tmp_path, ending):
    assert repr(read(tmp_path, MODEL.replace("\n", ending))) == repr(read(tmp_path, MODEL))


MISTAKES = {
    "no-break space": (MODEL.replace("time = ", "time =\xa0"), "line 4.*its no-break space"),
    "curly quotes": (MODEL.replace('"date"', "“date”"), "its left double quotation mark"),
    "bare name": (MODEL.replace("slope_sd", "دما"), "Put a name that has 'د' in quotes"),
    "fence": (f"```toml\n{MODEL}```\n", "The line is '```toml'"),
    "empty": ("\n", "model.toml is empty"),
    "quoted prior": (MODEL.replace("u = 0.05", 'u = "0.05"'), "'0.05'"),
    "quoted order": (MODEL.replace("order = 2", 'order = "2"'), "'2'"),
    "quoted period": (MODEL.replace("period = 4", 'period = "4"'), "'4'"),
}


@pytest.mark.parametrize("mistake", MISTAKES)
def test_the_cause_is_named(tmp_path, mistake):
    text, message = MISTAKES[mistake]
    with pytest.raises(ps.InputError, match=message):
        read(tmp_path, text)


@pytest.mark.parametrize("line", ["seed = 1", "replicates = 1000", "x = 0.4"])
def test_a_quoted_number_in_a_study_is_shown_with_its_quotes(tmp_path, line):
    for path in EXAMPLES.glob("beta_study*.*"):
        shutil.copy(path, tmp_path)
    path, (key, value) = tmp_path / "beta_study.toml", line.split(" = ")
    path.write_text(path.read_text().replace(line, f'{key} = "{value}"'))
    with pytest.raises(ps.InputError, match=f"{key}.*'{value}'"):
        ps.Study.from_file(path)
