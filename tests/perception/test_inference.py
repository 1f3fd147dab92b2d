"""`tamp infer` with a real, tiny network."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import torch

from tamp import InputError
from tamp.perception import Detector, Level, ap_table, infer, load_checkpoint, open_run
from tamp.perception.engines import shortcut
from tamp.perception.evaluation.recordings import LevelKey
from tamp.perception.runs.manifest import read_manifest
from tests.data.builders import convert_dataset, write_dataset
from tests.perception.stand_in import contents, opened
from tests.perception.tiny import write_checkpoint

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    return write_dataset(tmp_path_factory.mktemp("data"), scenes=("11-12", "1-2-3-4"), frames=2)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return write_checkpoint(tmp_path_factory.mktemp("checkpoint"))


@pytest.fixture
def run(tmp_path):
    return tmp_path / "run"


@pytest.fixture
def command(cli, data, checkpoint, run):
    return lambda *options, data=data, checkpoint=checkpoint: cli(
        "infer", data, "--checkpoint", checkpoint, "--out", run, "--device=cpu", *options
    )


def test_both_scenarios_in_one_run_with_chosen_thresholds(command, run):
    result = command()
    assert result.code == 0
    assert "8 frame(s) of 4 sequence(s)" in result.out
    assert "Detecting: 8/8, 0:00:00 left" in result.err
    assert ("Device: cpu" in result.err, "Engine: sparse" in result.err) == (True, True)
    rows = ap_table(run, aoi_s=[0]).rows
    assert rows.groupby("scenario").size().between(8, 12).tolist() == [True, True]
    assert rows.groupby("threshold")["volume_bytes"].sum().diff().max() < 0
    # What it prints can be typed back in, and names the same levels.
    again = command("--thresholds", result.out.split("thresholds: ")[1].strip())
    assert (again.out, "Detecting" in again.err) == (result.out, False)


def test_the_run_holds_what_the_detector_answers(command, data, checkpoint, run):
    options = ("--receiver=edge", "--intensity", "--sequences", "1-2-3-4/seq-1")
    assert command("--thresholds=0.05", "--volumes-mb=0.03", *options).code == 0
    frame = opened(data, sequences=["1-2-3-4/seq-1"]).sequences[0].frames[1]
    loaded, levels = load_checkpoint(checkpoint), [Level(0.05), Level(volume_mb=0.03)]
    detector = Detector(loaded, receiver="edge", device="cpu", keep_intensity=True)
    answers, stored = detector.detect(detector.prepare(frame.load_points()), levels), contents(run)
    for level, answer in zip(levels, answers, strict=True):
        boxes, scores, threshold, _, sent = stored[
            "1-2-3-4/seq-1", frame.time_s, LevelKey.of(level)
        ]
        assert (boxes, scores) == (answer.boxes.tolist(), answer.scores.tolist())
        assert (threshold, tuple(sent)) == (answer.threshold, answer.sensor_bytes)
    assert 0 <= 0.03e6 / 8 - sum(sent) < loaded.config.bytes_per_cell
    assert stored["1-2-3-4/seq-1", frame.time_s, "truth"][1] == frame.load_truth().boxes.tolist()


def test_adding_a_threshold_equals_asking_for_both(data, checkpoint, run, tmp_path):
    for thresholds in ([0.1], np.array([0, 0.1])):
        infer(data, checkpoint, run, thresholds=thresholds, device="cpu")
    at_once = infer(data, checkpoint, tmp_path / "both", thresholds=[0.1, 0], device="cpu")
    added, expected = contents(run), contents(at_once.path)
    assert added.keys() == expected.keys()
    for key, values in expected.items():
        for got, value in zip(added[key], values, strict=True):
            np.testing.assert_allclose(got, value, atol=1e-4, rtol=0)


def test_a_threshold_that_selects_nothing_is_free_and_ignores_what_the_others_see(
    command, cli, data, checkpoint, run, tmp_path
):
    assert command("--thresholds=0,2").code == 0
    blind = shutil.copytree(data, tmp_path / "blind")
    for frame in (frame for one in opened(blind).sequences for frame in one.frames):
        for path in frame.cloud_paths[1:]:  # whatever the others see must not matter
            shutil.copyfile(frame.cloud_paths[0], path)
    infer(blind, checkpoint, tmp_path / "other", thresholds=[0, 2], device="cpu")
    found = []
    for folder in (run, tmp_path / "other"):
        assert cli("export", folder, "--out", folder / "d.csv").code == 0
        rows = pd.read_csv(folder / "d.csv")
        found.append([rows[rows.threshold == at][["x", "y", "score"]].values for at in (0, 2)])
    assert len(found[0][1]) > 8
    np.testing.assert_allclose(found[0][1], found[1][1], atol=1e-4)
    assert not np.array_equal(found[0][0], found[1][0])
    assert ap_table(run, aoi_s=[0]).rows.query("threshold == 2")["volume_bytes"].tolist() == [0, 0]


def test_intensity_that_is_not_there_is_warned_of_and_recorded(command, data, run, tmp_path):
    bare = shutil.copytree(data, tmp_path / "bare")
    for path in bare.rglob("*.pcd"):
        path.write_bytes(path.read_bytes().replace(b"z intensity", b"z ring"))
    assert "has none" in command("--thresholds=0", "--max-frames=1", "--intensity", data=bare).err
    assert any("has none" in note for note in read_manifest(run).passes[0].notes)


def test_it_says_what_share_of_the_truth_is_dropped(command, data):
    result = command("--thresholds=0", "--max-frames=1", "--truth-range=-50,0,-20,50,50,0")
    assert "Ground truth: 2 of 4 labelled boxes (50%) are dropped" in result.err


def test_a_failed_audit_of_the_real_shortcut_ends_in_the_exact_run(
    data, checkpoint, run, tmp_path, monkeypatch
):
    guesses, guess = [], shortcut.Shortcut.cells

    def blind_after_the_first_audit(*arguments):
        guesses.append(guess(*arguments))
        return torch.full_like(guesses[-1], len(guesses) <= 2)

    monkeypatch.setattr(shortcut, "WORTHWHILE_MACS", 0)
    monkeypatch.setattr(shortcut.Shortcut, "cells", blind_after_the_first_audit)
    for folder, fast in ((run, True), (tmp_path / "exact", False)):
        infer(data, checkpoint, folder, thresholds=[0.1], device="cpu", fast=fast)
    first, second = read_manifest(run).passes
    assert (first.audit.failed, second.audit) == (True, None)
    assert contents(run) == contents(tmp_path / "exact")


def test_a_run_resumes_under_another_engine(command, run):
    assert command("--thresholds=0.1", "--max-frames=1", "--engine=sparse").code == 0
    assert "Engine: dense" in command("--max-frames=2", "--engine=dense").err
    assert [one.engines for one in read_manifest(run).passes] == [("sparse",), ("dense",)]


@pytest.mark.parametrize(
    ("method", "options"), [("late", ()), ("fcooper", ()), ("where2comm", ("--no-fusion",))]
)
def test_a_method_with_one_volume_takes_no_levels(command, run, tmp_path, method, options):
    checkpoint = write_checkpoint(tmp_path / "checkpoint", method=method)
    for level in ("--thresholds=0,0.1", "--volumes-mb=2"):
        result = command(level, *options, checkpoint=checkpoint)
        assert (result.code, "leave out --thr" in result.err, run.exists()) == (2, True, False)
    result = command("--max-frames=2", *options, checkpoint=checkpoint)
    assert (result.code, "one volume" in result.out) == (0, True)
    found = open_run(run)
    assert (found.method, found.no_fusion, found.levels) == (method, bool(options), (Level(0),))
    volumes = ap_table(run, aoi_s=[0], resamples=0).rows["volume_bytes"]
    assert (volumes == 0).tolist() == [bool(options)] * 2


def test_selection_options_and_the_record_of_settings(command, data, run, tmp_path):
    options = ("--scenario=corridor", "--max-frames=3", "--frame-rate=10", "--fast", "--tf32")
    result = command("--thresholds=0", *options, data=convert_dataset(data, tmp_path / "converted"))
    assert result.code == 0
    manifest = json.loads((run / "run.json").read_text())
    assert [one["times_s"] for one in manifest["sequences"]] == [[0, 0.1], [0]]
    facts = ap_table(run, aoi_s=[0]).protocol["scenarios"]["corridor"]
    assert (facts["fast"], facts["tf32"], facts["inference"][0]["device"]) == (True, True, "cpu")
    assert facts["range_m"] == [-32, -24, -8, 32, 24, -3]  # one layer of pillars, 8 m from -11


def test_other_weights_or_another_config_are_refused(command, checkpoint, tmp_path):
    assert command("--thresholds=0", "--max-frames=1").code == 0
    result = command(checkpoint=write_checkpoint(tmp_path / "other", seed=1))
    assert (result.code, "made with weights" in result.err) == (2, True)
    config = shutil.copytree(checkpoint, tmp_path / "copy") / "config.yaml"
    config.write_text(config.read_text().replace("score_threshold: 0.2", "score_threshold: 0.3"))
    result = command(checkpoint=config.parent)
    assert (result.code, "score_threshold 0.2, not 0.3" in result.err) == (2, True)


def test_skip_unreadable_lists_the_frame(command, data, run, tmp_path):
    broken = shutil.copytree(data, tmp_path / "broken")
    path = min(broken.rglob("*.pcd"))
    path.write_bytes(path.read_bytes()[:500])
    result = command("--thresholds=0", data=broken)
    assert (result.code, path.name in result.err) == (2, True)
    result = command("--skip-unreadable", data=broken)
    assert (result.code, path.name in result.err, "1 skipped" in result.out) == (0, True, True)
    assert open_run(run).frames == 7


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ("--thresholds=-1", "must be 0 or more"),
        ("--volumes-mb=1;2", "not a number"),
        ("--readers=-1", "must be 0 or more"),
        ("--device=abacus", "not a torch device"),
        ("--split=tests", "must be one of"),
        ("--sequences=11-12/seq-9", "11-12/seq-9"),
    ],
)
def test_bad_options_exit_2_and_leave_no_folder(cli, data, checkpoint, run, option, message):
    result = cli("infer", data, "--checkpoint", checkpoint, "--out", run, option)
    assert (result.code, run.exists()) == (2, False)
    assert message in result.err


def test_a_file_in_the_way(data, checkpoint, run):
    run.write_text("mine")
    with pytest.raises(InputError, match="a file stands where"):
        infer(data, checkpoint, run, device="cpu")
