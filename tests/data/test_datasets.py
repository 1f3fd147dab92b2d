import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.data import open_dataset
from tests.data.builders import (
    START_S,
    convert_dataset,
    frame_times_s,
    vehicle_boxes,
    write_dataset,
)

pytestmark = pytest.mark.filterwarnings(
    "error::tamp.TampWarning", "ignore:.*(--split val|--max-frames|no time stamps)"
)


@pytest.fixture
def raw(tmp_path):
    return write_dataset(tmp_path / "données [v2] *", scenes=["12-11"])


@pytest.fixture(scope="module")
def rcooper(tmp_path_factory):
    scenes = ["106-105", "136-137-138-139", "1-2"]
    return write_dataset(tmp_path_factory.mktemp("rcooper"), scenes=scenes, frames=3)


def frames_of(dataset):
    return [frame for sequence in dataset.sequences for frame in sequence.frames]


def sizes(dataset):
    return {sequence.name: len(sequence.frames) for sequence in dataset.sequences}


def assert_same_boxes(boxes, expected, tolerance):
    difference = boxes - expected
    difference[:, 6] = np.sin(difference[:, 6] / 2) * 2
    np.testing.assert_allclose(difference, 0, atol=tolerance)


def test_raw_frames_hold_what_was_written(raw):
    dataset = open_dataset(raw)
    assert (dataset.layout, dataset.synthetic, dataset.notes) == ("raw", False, ())
    sequence = dataset.sequences[0]
    assert (sequence.scenario, sequence.sensors) == ("corridor", ("12", "11"))
    for frame, elapsed_s in zip(sequence.frames, frame_times_s(4), strict=True):
        assert frame.time_s == pytest.approx(START_S + elapsed_s, abs=1e-6)
        boxes = vehicle_boxes(elapsed_s)
        assert_same_boxes(frame.load_truth().boxes, boxes, 1e-9)
        for points in pickle.loads(pickle.dumps(frame)).load_points():
            reach = np.abs(points[-80:, :3] - boxes[-1, :3]) / boxes[-1, 3:6]
            np.testing.assert_allclose(reach.max(axis=1), 0.5, atol=1e-5)  # on the last box's faces


@pytest.mark.parametrize("dialect", ["opv2v", "v2v4real"])
@pytest.mark.parametrize("decimals", [16, 3])
def test_converted_equals_raw_even_with_rounded_calibrations(raw, tmp_path, dialect, decimals):
    for path in raw.glob("calib/*/*.json"):
        calibration = json.loads(path.read_text())
        calibration["rotation"] = np.round(calibration["rotation"], decimals).tolist()
        path.write_text(json.dumps(calibration))
    convert_dataset(raw, tmp_path / "copy" / "data" / "corridor" / "val", dialect=dialect)
    with pytest.warns(TampWarning, match="taken as 3 Hz"):
        converted = open_dataset(tmp_path / "copy", split="val")
    assert sizes(converted) == sizes(open_dataset(raw))
    assert [frame.time_s for frame in converted.sequences[0].frames] == [0, 1 / 3, 2 / 3, 1]
    for ours, theirs in zip(frames_of(open_dataset(raw)), frames_of(converted), strict=True):
        assert_same_boxes(theirs.load_truth().boxes, ours.load_truth().boxes, 1e-8)
        np.testing.assert_allclose(theirs.load_points(), ours.load_points(), atol=1e-5)


def test_converted_gaps_are_reported_and_keep_their_time(raw, tmp_path):
    copy = convert_dataset(raw, tmp_path / "copy")
    (copy / "12-11_seq-000" / "1" / "00001.yaml").unlink()
    (copy / "12-11_seq-001" / "0" / "00003.pcd").unlink()
    with pytest.warns(TampWarning):
        dataset = open_dataset(copy, frame_rate_hz=10)
    assert [frame.time_s for frame in dataset.sequences[0].frames] == [0, 0.2, 0.3]
    assert "00001.yaml: the file is missing" in dataset.notes[-1]
    assert "seq-001: its sensors end at different frame numbers" in dataset.notes[0]


def test_an_edited_yaml_file_is_read_again(raw, tmp_path):
    frame = frames_of(open_dataset(convert_dataset(raw, tmp_path / "copy")))[0]
    assert len(frame.load_truth().boxes) == 4
    frame.label_paths[0].write_text("lidar_pose: [1, 2]\n")
    with pytest.raises(InputError, match=r"00000\.yaml: lidar_pose must hold 6 or 16 numbers"):
        frame.load_truth()


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("data/*/11/seq-0/lidar/*0.320000.pcd", "0.300000.pcd: sensor 11 has no cloud"),
        ("data/*/12/seq-0/lidar/*0.300000.pcd", "0.320000.pcd: no free cloud of sensor 12"),
        ("label/*/11/seq-0/*0.320000.json", "0.300000.pcd: sensor 11 has no label file"),
    ],
)
def test_a_missing_file_costs_one_frame_and_says_so(raw, pattern, message):
    next(raw.glob(pattern)).unlink()
    with pytest.warns(TampWarning, match=message):
        frames = open_dataset(raw).sequences[0].frames
    assert [round(frame.time_s - START_S, 3) for frame in frames] == [0, 0.6, 1]
    for frame in frames:
        for path in frame.cloud_paths + frame.label_paths:
            assert abs(float(path.stem) - frame.time_s) < 0.03


@pytest.mark.parametrize("folder", ["data/12-11/12", "data/12-11/11", "label/12-11/11"])
def test_a_missing_sequence_folder_is_reported(raw, folder):
    shutil.rmtree(raw / folder / "seq-1")
    with pytest.warns(TampWarning, match="seq-1.*whole sequence is left out"):
        assert sizes(open_dataset(raw)) == {"12-11/seq-0": 4}
    shutil.rmtree(raw / folder)
    with pytest.raises(InputError, match="no complete frame"):
        open_dataset(raw)


def test_system_files_and_other_folders_are_ignored(raw):
    for folder in [raw, *(path for path in raw.rglob("*") if path.is_dir())]:
        for name in (".DS_Store", "Thumbs.db", "desktop.ini", "._1700000000.0.pcd", "._1.json"):
            (folder / name).write_bytes(b"\0\5")
        for name in ("__MACOSX", "@eaDir", ".ipynb_checkpoints"):
            (folder / name).mkdir()
    (raw / "data/12-11/12/seq-0/cam-0").mkdir()
    (raw / "label/12-11/coop").mkdir()
    (raw / "label").rename(raw / "labels")
    assert len(frames_of(open_dataset(raw))) == 8


def test_copies_are_reported(raw):
    (raw / "data/12-11/12/seq-0/lidar/1700000000.000000 - Copy.pcd").touch()
    (raw / "data/12-11/12/seq-0 (1)").mkdir()
    with pytest.warns(TampWarning, match=r"seq-0 \(1\): not named.*Copy.pcd: its name is not"):
        assert len(frames_of(open_dataset(raw))) == 8


def test_opening_reads_no_cloud_or_label(raw):
    for path in [*raw.glob("data/**/*.pcd"), *raw.glob("label/**/*.json")]:
        path.write_bytes(b"")
    frame = frames_of(open_dataset(raw))[0]
    for load in (frame.load_points, frame.load_truth):
        with pytest.raises(InputError, match="the file is empty"):
            load()


def test_missing_calibration_labels_and_wrong_folder(raw):
    with pytest.raises(InputError, match=r"not a dataset.*did you mean .*données"):
        open_dataset(raw / "data" / "12-11")
    shutil.rmtree(raw / "label")
    with pytest.raises(InputError, match="label: no such folder"):
        open_dataset(raw)
    (raw / "calib/lidar2world/11.json").unlink()
    with pytest.raises(InputError, match=r"11\.json: the calibration of sensor 11 is missing"):
        open_dataset(raw)


def test_sequences_sort_by_number(tmp_path):
    root = write_dataset(tmp_path, scenes=["1"], sequences=11, frames=1)
    assert list(sizes(open_dataset(root))) == [f"1/seq-{number}" for number in range(11)]


def test_splits_and_the_hint(rcooper):
    with pytest.warns(TampWarning, match="2 of 6 sequences are RCooper training sequences"):
        open_dataset(rcooper)
    for split, names in {
        "val": ["106-105/seq-1", "136-137-138-139/seq-0"],
        "train": ["106-105/seq-0", "136-137-138-139/seq-1"],
    }.items():
        with pytest.warns(TampWarning, match="no split covers 1-2"):
            assert list(sizes(open_dataset(rcooper, split=split))) == names
    assert open_dataset(rcooper, sequences=["106-105_seq-001", "1-2"]).notes == ()


def test_synthetic_data_gets_no_hint(tmp_path):
    (write_dataset(tmp_path, scenes=["106-105"], frames=1) / "synthetic.json").write_text("{}")
    dataset = open_dataset(tmp_path)
    assert dataset.synthetic and dataset.notes == ()


@pytest.mark.parametrize(
    ("limit", "expected"), [(1, [1]), (4, [2, 2]), (9, [3, 2, 3, 1]), (16, [3, 3, 3, 1, 3, 3])]
)
def test_max_frames_is_shared_among_scenarios(rcooper, limit, expected):
    with pytest.warns(TampWarning, match="--max-frames keeps the first"):
        assert list(sizes(open_dataset(rcooper, max_frames=limit)).values()) == expected


def test_scenario(rcooper):
    dataset = open_dataset(rcooper, scenario="intersection", max_frames=10**12)
    assert [(len(s.sensors), len(s.frames)) for s in dataset.sequences] == [(4, 3), (4, 3)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"split": "test"}, "test split: it has train, val"),
        ({"split": "val", "sequences": ["1-2"]}, "it has no split folders or lists"),
        ({"scenario": "highway"}, "it has corridor, intersection"),
        ({"sequences": ["106-105/seq1"]}, "did you mean '106-105/seq-1'"),
        ({"max_frames": 0}, "must be 1 or more"),
        ({"frame_rate_hz": float("nan")}, "must be above 0"),
    ],
)
def test_impossible_choices(rcooper, options, message):
    with pytest.raises(InputError, match=message):
        open_dataset(rcooper, **options)


@pytest.mark.parametrize(
    ("name", "results"),
    [
        ("scenes", "scenes-multi-scale"),
        ("scenes-converted", "scenes-single-scale"),
        ("roadside-real", "roadside-real-full-size"),
    ],
)
def test_truth_equals_the_references(shared, name, results):
    table = pd.read_csv(shared / "expected" / results / "truth.csv").sort_values("track_id")
    dataset = open_dataset(shared / name)
    ours = [(sequence.name, frame) for sequence in dataset.sequences for frame in sequence.frames]
    theirs = table.groupby(["sequence", "time_s"])
    for (sequence, frame), ((their_sequence, time_s), rows) in zip(ours, theirs, strict=True):
        assert sequence == their_sequence
        assert dataset.layout == "converted" or abs(frame.time_s - time_s) < 1e-6
        truth = frame.load_truth()
        assert truth.track_ids.tolist() == rows["track_id"].tolist()
        assert_same_boxes(truth.boxes, rows[[*"xyzlwh", "yaw"]].to_numpy(), 6e-5)


def test_rcoopers_converter_keeps_every_point_bit_for_bit(shared):
    raw, converted = (frames_of(open_dataset(shared / n)) for n in ("scenes", "scenes-converted"))
    assert len(raw) == 28
    for ours, theirs in zip(raw, converted, strict=True):
        assert np.array_equal(np.vstack(ours.load_points()), np.vstack(theirs.load_points()))
