import hashlib
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from tamp import InputError
from tamp.data import generate_scenes, open_dataset
from tamp.data.scenes import generate

FORMATS = Path(__file__).parents[2] / "fixtures" / "formats"
SMALL = {"sequences": 1, "frames": 1, "scenario": "corridor"}


def contents(root):
    return {p.relative_to(root): p.read_bytes() for p in root.rglob("*") if p.is_file()}


@pytest.fixture(scope="module")
def dataset(tmp_path_factory):
    return open_dataset(generate_scenes(tmp_path_factory.mktemp("scenes"), sequences=2, frames=5))


def test_it_reads_as_synthetic_raw_rcooper_at_an_uneven_rate(dataset):
    assert (dataset.layout, dataset.synthetic, dataset.notes) == ("raw", True, ())
    shapes = [(s.scenario, len(s.sensors), len(s.frames)) for s in dataset.sequences]
    assert shapes == [("corridor", 2, 5)] * 2 + [("intersection", 4, 5)] * 2
    for sequence in dataset.sequences:
        steps_s = np.diff([frame.time_s for frame in sequence.frames])
        np.testing.assert_allclose(steps_s, [0.3, 0.3, 0.4, 0.3], atol=1e-5)
        stamps_s = [float(path.stem) for path in sequence.frames[0].cloud_paths]
        assert len(set(stamps_s)) == len(stamps_s) and np.ptp(stamps_s) < 0.076


def test_labels_and_calibration_agree_with_the_points_and_sensors_see_different_things(dataset):
    missed_by_the_first = 0
    for frame in (frame for sequence in dataset.sequences for frame in sequence.frames):
        truth, points = frame.load_truth(), np.concatenate(frame.load_points())
        assert len(truth.boxes) and not truth.out_of_range
        for x, y, z, *size, yaw in truth.boxes:
            cos, sin = np.cos(yaw), np.sin(yaw)
            local = (points[:, :3] - (x, y, z)) @ np.array(
                [[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]
            )
            off_the_ground = local[:, 2] > 0.15 - size[2] / 2
            assert ((np.abs(local) < np.array(size) / 2 + 0.1).all(1) & off_the_ground).sum() >= 5
        missed_by_the_first += len(truth.boxes) - len(json.loads(frame.label_paths[0].read_text()))
    assert missed_by_the_first > 10


def test_a_track_id_follows_one_vehicle(dataset):
    for sequence in dataset.sequences:
        first, second = (frame.load_truth() for frame in sequence.frames[:2])
        _, here, there = np.intersect1d(first.track_ids, second.track_ids, return_indices=True)
        assert len(here) > len(first.boxes) / 2
        np.testing.assert_allclose(first.boxes[here, 3:6], second.boxes[there, 3:6], atol=0.01)
        assert np.linalg.norm(first.boxes[here, :2] - second.boxes[there, :2], axis=1).max() < 7


def test_the_seed_decides_the_files(tmp_path, cli):
    options = ("--sequences", 1, "--frames", 1, "--scenario", "corridor")
    assert cli("generate", "--out", tmp_path / "é a", "--seed", 5, *options).code == 0
    again, other = (generate_scenes(tmp_path / str(seed), seed=seed, **SMALL) for seed in (5, 6))
    assert contents(tmp_path / "é a") == contents(again)
    assert set(contents(again / "data").values()).isdisjoint(contents(other / "data").values())


def test_nothing_is_ever_overwritten(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    out = generate_scenes(tmp_path / "scenes", **SMALL)
    before = contents(tmp_path)
    assert generate_scenes(out, **SMALL) == out
    for place, seed, cause in (
        (tmp_path, 0, "is not empty"),
        (tmp_path / "notes.txt", 0, "is a file"),
        (out, 1, "seed 0, not 1"),
    ):
        with pytest.raises(InputError, match=cause):
            generate_scenes(place, seed=seed, **SMALL)
    assert contents(tmp_path) == before
    shutil.rmtree(out / "data")
    with pytest.raises(InputError, match="data folder is missing"):
        generate_scenes(out, **SMALL)


def test_an_interrupted_run_leaves_nothing(tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(generate, "scan", interrupt)
    with pytest.raises(KeyboardInterrupt):
        generate_scenes(tmp_path, **SMALL)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("option", "value"),
    [("seed", -1), ("frames", 0), ("sequences", 0), ("scenario", "tunnel"), ("traffic", "jam")],
)
def test_bad_settings_are_named(cli, tmp_path, option, value):
    outcome = cli("generate", "--out", tmp_path, f"--{option}={value}")
    assert outcome.code == 2 and option in outcome.err and str(value) in outcome.err


def test_version_1_is_recognised_and_a_newer_one_refused(tmp_path):
    marker = (FORMATS / "synthetic-scenes-v1.json").read_text()
    (tmp_path / "data").mkdir()
    (tmp_path / "synthetic.json").write_text(marker)
    assert generate_scenes(tmp_path, seed=1, sequences=12, frames=2) == tmp_path
    (tmp_path / "synthetic.json").write_text(marker.replace('"version": 1', '"version": 99'))
    with pytest.raises(InputError, match="version 99"):
        generate_scenes(tmp_path, seed=1, sequences=12, frames=2)


def test_the_released_options_give_the_released_scenes(tmp_path):
    scenes = generate_scenes(tmp_path, seed=3, sequences=2, frames=2)
    # Labels are rounded, so alike on every machine, and follow from all earlier random draws.
    files = [path for path in sorted(scenes.rglob("*.json")) if "calib" not in path.parts]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    assert digest.hexdigest().startswith("0550427dc5292513")  # as tamp 0.1.0 wrote them


def test_one_kind_of_traffic_is_not_taken_for_the_other(tmp_path, cli):
    (tmp_path / "data").mkdir()
    shutil.copy(FORMATS / "synthetic-scenes-v2.json", tmp_path / "synthetic.json")
    options = ("generate", "--out", tmp_path, "--seed", 2025, "--sequences", 12, "--frames", 3)
    assert cli(*options, "--traffic", "urban").code == 0
    assert "traffic urban, not steady" in cli(*options).err
    shutil.copy(FORMATS / "synthetic-scenes-v1.json", tmp_path / "synthetic.json")
    assert "traffic steady, not urban" in cli(*options, "--traffic", "urban").err
