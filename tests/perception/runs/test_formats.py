"""Run folders of every version open, resume and extend."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.data import Frame
from tamp.data.benchmarks import RCOOPER
from tamp.perception import Level, open_run
from tamp.perception.runs import planning
from tamp.perception.runs.manifest import read_manifest
from tamp.perception.runs.merge import read_runs
from tests.data.builders import write_dataset
from tests.perception.stand_in import StandIn, contents, fill

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
FORMATS = Path(__file__).parents[2] / "fixtures" / "formats"
LEVELS = (Level(0), Level(0.5), Level(volume_mb=1))


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    """What the fixtures were made from."""
    root = write_dataset(tmp_path_factory.mktemp("data"), sequences=5, frames=2)
    (root / "synthetic.json").write_text("{}")
    return root


@pytest.fixture
def old(tmp_path, monkeypatch):
    """The run of version 1. Its digests would hold only where sines round as they did for it."""
    monkeypatch.setattr(planning, "_check_content", lambda *_: None)
    return shutil.copytree(FORMATS / "run-v1", tmp_path / "run")


def files(run):
    return {path: path.read_bytes() for path in run.rglob("*.[jp]*") if path.is_file()}


def version(run):
    return json.loads((run / "run.json").read_text())["version"]


def test_version_1_is_where2comm_under_rcoopers_rules():
    settings = read_manifest(FORMATS / "run-v1").settings
    assert (settings.method, settings.plugin, settings.benchmark) == (
        "where2comm",
        "opencood",
        RCOOPER,
    )
    assert settings.volume_counting["bytes_per_cell"] == 100


def test_a_finished_run_of_version_1_is_left_as_it_is(data, old):
    before = files(old)
    assert fill(data, old, []).complete
    assert files(old) == before


def test_version_1_resumes_and_extends_at_the_cost_of_what_is_new(data, old):
    before = contents(old)
    shutil.rmtree(old / "results" / "11-12%2Fseq-4")
    kept = {path: content for path, content in files(old).items() if path.suffix == ".parquet"}
    fill(data, old, [], detector=(detector := StandIn()))
    assert (detector.calls, detector.prepared, version(old)) == ([LEVELS] * 2, 2, 3)
    fill(data, old, [0.7], detector=(detector := StandIn()))
    assert detector.calls == [(Level(0.7),)] * 10
    assert kept.items() <= files(old).items()
    after = contents(old)
    for key, values in before.items():
        for got, value in zip(after[key], values, strict=False):
            np.testing.assert_allclose(got, value, atol=1e-6, rtol=0)
    assert {len(values) for key, values in after.items() if key[2] == "truth"} == {7}


def test_a_finished_run_of_version_1_gets_its_truth_corrected(data, old, monkeypatch):
    load = Frame.load_truth
    monkeypatch.setattr(  # in all but the first frame of each sequence
        Frame, "load_truth", lambda self: replace(load(self), untracked=int(self.time_s % 1 > 0))
    )
    fill(data, old, [], detector=(detector := StandIn()))
    assert (detector.prepared, version(old)) == (0, 3)
    assert {len(values) for key, values in contents(old).items() if key[2] == "truth"} == {7}


def test_old_truth_that_cannot_be_read_again_is_kept_with_a_warning(data, old, tmp_path):
    shutil.rmtree(old / "results" / "11-12%2Fseq-4")
    broken = shutil.copytree(data, tmp_path / "broken")
    max(broken.glob("label/*/12/seq-0/*")).write_text("[")
    with pytest.MonkeyPatch.context() as patch, pytest.warns(TampWarning, match="keeps the truth"):
        patch.setattr(planning, "_version_1_misleads", lambda *_: False)
        assert fill(broken, old, [], skip_unreadable=True).complete


def test_version_1_with_intensity_warns_before_it_is_extended(data, old):
    text = (old / "run.json").read_text()
    (old / "run.json").write_text(text.replace('"keep_intensity": false', '"keep_intensity": true'))
    with pytest.warns(TampWarning, match="intensity stored as `rgb`"):
        assert fill(data, old, [0.7], keep_intensity=True).complete


def test_version_2_keeps_poses_sensors_and_world_boxes():
    run = open_run(FORMATS / "run-v2")
    assert (run.complete, run.frames, run.levels) == (True, 2, LEVELS)
    _, boxes, ids, pose, world, world_ids, taking_part = contents(run.path)[
        "11-12/seq-0", 1_700_000_000.0, "truth"
    ]
    assert (ids, world_ids, taking_part) == ([1, 2, 3, 4], [1, 2, 3, 4], [0, 1])
    centres = np.c_[np.array(boxes)[:, :3], np.ones(4)] @ np.array(pose).T
    np.testing.assert_allclose(np.array(world)[:, :3], centres[:, :3], atol=1e-6, rtol=0)
    assert np.array(pose)[:3, 3].tolist() == [3000, -2000, 25]
    assert read_manifest(run.path).passes[0].engines == ("sparse",)


def test_version_2_has_no_codec_and_extends_to_version_3(tmp_path, monkeypatch):
    monkeypatch.setattr(planning, "_check_content", lambda *_: None)
    run = shutil.copytree(FORMATS / "run-v2", tmp_path / "run")
    before, data = contents(run), write_dataset(tmp_path / "data", sequences=1, frames=2)
    (data / "synthetic.json").write_text("{}")
    with pytest.raises(InputError, match=r"sender_delay_s 0\.0, not 0\.3"):
        fill(data, run, [0.7], sender_delay_s=0.3)
    assert fill(data, run, [0.7]).complete and version(run) == 3
    after = contents(run)
    for key, values in before.items():
        for got, value in zip(after[key], values, strict=True):
            np.testing.assert_allclose(got, value, atol=1e-6, rtol=0)
    [scenario] = read_runs(run, scenario=None, allow_incomplete=False)
    assert (scenario.provenance["codec"], scenario.provenance["measured_compression"]) == (None, [])


def test_version_3_keeps_the_codec_its_calibration_and_the_perturbations():
    run = FORMATS / "run-v3"
    [scenario] = read_runs(run, scenario=None, allow_incomplete=False)
    facts = scenario.provenance
    assert (facts["codec"], facts["sender_delay_s"], facts["pose_noise"]) == (
        "transform",
        0.3,
        [0.2, 1],
    )
    assert facts["calibration_bytes"] == len(read_manifest(run).calibration.read(run)) > 0
    assert [result.sensor_bytes for result in scenario.results(scenario.levels[0])] == [
        (0, 1059),
        (0, 1091),
    ]
    assert facts["measured_compression"] == [
        pytest.approx({"volume_bytes": 1075.0, "ratio": 17.086512})
    ]
