"""Storing, resuming and refusing."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import pyspatial as ps
from pyspatial.priors import Normal
from pyspatial.study import folder
from tests.study.small import QUICK, TRUTH, assert_same, design, line, serially

FORMAT_1 = Path(__file__).parent / "format_1"


def study(**changes):
    given = {"models": line(), "scenarios": {"s": TRUTH}, "methods": {"laplace": QUICK}}
    return ps.Study(**given | {"replicates": 3} | changes)


def stored(path):
    return sorted(path.glob("fits/*/0*.json"))


@pytest.fixture
def computed(monkeypatch):
    """The replicates that are fitted from now on."""
    seen, compute = [], ps.Study._compute
    monkeypatch.setattr(
        ps.Study, "_compute", lambda self, key: seen.append(key.replicate) or compute(self, key)
    )
    return seen


def test_a_rerun_makes_only_what_is_missing_or_damaged(tmp_path, computed):
    whole = serially(study(replicates=5))
    serially(study(), tmp_path)
    first, second, _ = stored(tmp_path)
    first.unlink()
    second.write_text(second.read_text()[:40])
    assert ps.Study.load(tmp_path).counts()["pending"].item() == 2
    computed.clear()
    assert_same(serially(study(replicates=5), tmp_path), whole)
    assert computed == [0, 1, 3, 4]
    assert_same(ps.Study.load(tmp_path), whole)


def test_an_interrupt_keeps_the_fits_that_ended(tmp_path, monkeypatch):
    compute = ps.Study._compute

    def interrupted(self, key):
        if key.replicate == 2:
            raise KeyboardInterrupt
        return compute(self, key)

    monkeypatch.setattr(ps.Study, "_compute", interrupted)
    with pytest.raises(KeyboardInterrupt):
        serially(study(), tmp_path)
    assert len(stored(tmp_path)) == 2 and not list(tmp_path.rglob(".*"))


def test_a_rerun_retries_faults_of_the_machine_but_not_of_the_fit(tmp_path, monkeypatch):
    def broken(self, key):
        raise [MemoryError, ps.FitError, OSError][key.replicate]("no")

    with monkeypatch.context() as patch:
        patch.setattr(ps.Study, "_compute", broken)
        assert serially(study(), tmp_path).counts()["failed"].item() == 3
        assert ps.Study.load(tmp_path).estimates.empty
    assert serially(study(), tmp_path).fits["status"].tolist() == ["ok", "failed", "ok"]


@pytest.mark.parametrize(
    ("changes", "place"),
    [
        ({"seed": 1}, "seed"),
        ({"scenarios": {"s": TRUTH | {"x": 0.6}}}, "scenarios.s.parameters.x"),
        ({"scenarios": {"s": ps.Scenario(TRUTH, holdout=0.1)}}, "scenarios.s.holdout"),
        (
            {"scenarios": {"s": ps.Scenario(TRUTH, alter=lambda data, rng: data)}},
            "scenarios.s.alter",
        ),
        ({"models": line(x=Normal(0, 1.000001))}, "models.STAR.arguments"),
        ({"models": line(data=design().replace({"x": {1.0: 1.001}}))}, "scenarios.s.data"),
        ({"methods": {"laplace": QUICK | {"draws": 300}}}, "methods.laplace.draws"),
        ({"criteria": ["dic"]}, "criteria"),
    ],
)
def test_the_folder_of_a_different_study_is_refused_and_left_alone(tmp_path, changes, place):
    serially(study(replicates=1), tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ps.InputError, match=f"different study.*'{place}'"):
        serially(study(**changes), tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_function_is_known_by_what_it_does(tmp_path):
    def shifted(by):
        scenario = ps.Scenario(TRUTH, alter=lambda data, rng: data.assign(y=data["y"] + by))
        return study(scenarios={"s": scenario}, replicates=1)

    assert_same(serially(shifted(1), tmp_path), serially(shifted(1), tmp_path))
    with pytest.raises(ps.InputError, match="alter"):
        serially(shifted(2), tmp_path)


def test_another_release_may_read_a_study_but_not_add_to_it(tmp_path, monkeypatch):
    results = serially(study(), tmp_path)
    monkeypatch.setattr(folder, "__version__", "99")
    assert_same(ps.Study.load(tmp_path), results)
    with pytest.raises(ps.InputError, match="pyspatial_version"):
        serially(study(), tmp_path)


def test_foreign_folders_and_files_are_named(tmp_path):
    ours, other = tmp_path / "ours", tmp_path / "other"
    serially(study(), ours)
    serially(study(seed=1), other)
    for call in (lambda path: serially(study(), path), ps.Study.load):
        with pytest.raises(ps.InputError, match="other files|not a study's folder"):
            call(tmp_path)
    with pytest.raises(ps.InputError, match="Cannot write"):
        serially(study(), ours / "table.csv")
    shutil.copy(stored(other)[0], stored(ours)[0])
    with pytest.raises(ps.InputError, match="belongs to a different study"):
        serially(study(), ours)
    for text, message in (("{", "damaged"), (json.dumps({"format_version": 2}), "Upgrade")):
        (other / "study.json").write_text(text)
        with pytest.raises(ps.InputError, match=message):
            ps.Study.load(other)


def test_a_folder_of_the_first_format_is_still_read():
    """Never remake this folder: it stands for those that users have."""
    table = ps.Study.load(FORMAT_1).table()
    then = pd.read_csv(FORMAT_1 / "table.csv").fillna({"versus": ""})
    pd.testing.assert_frame_equal(table[then.columns], then, check_dtype=False)
