"""Recordings that are laid out like RCooper, but not quite: nothing is misread or passed over."""

import json
import shutil

import numpy as np
import pytest

from tamp import TampWarning
from tamp.data import inspect, open_dataset
from tests.data.builders import convert_dataset, pcd_bytes, write_dataset

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning", "ignore:.*no time stamps")

UTM_M = np.array([691_000.0, 5_334_000.0, 480.0])


@pytest.fixture
def converted(tmp_path):
    raw = write_dataset(tmp_path / "raw", sequences=1)
    return convert_dataset(raw, tmp_path / "copy") / "11-12_seq-000"


def in_map_coordinates(root, kind, encoding):
    write_dataset(root, sequences=1, frames=1)
    for sensor, origin_m in (("11", UTM_M), ("12", np.zeros(3))):
        calibration = {"rotation": np.eye(3).tolist(), "translation": origin_m.tolist()}
        (root / f"calib/lidar2world/{sensor}.json").write_text(json.dumps(calibration))
    xyz = UTM_M + np.array([[10.1, 3.2, -4], [12.3, 2.26, -4]])
    columns = [(name, xyz[:, [place]].astype(kind)) for place, name in enumerate("xyz")]
    path = max(root.glob("data/**/*.pcd"))
    path.write_bytes(pcd_bytes(columns, encoding))
    return path


@pytest.mark.parametrize("encoding", ["ascii", "binary", "binary_compressed"])
def test_map_coordinates_are_moved_before_they_are_rounded(tmp_path, encoding):
    path = in_map_coordinates(tmp_path, "<f8", encoding)
    points = open_dataset(tmp_path).sequences[0].frames[0].load_points()[1]
    assert points.dtype == np.float32
    np.testing.assert_allclose(points[:, :2], [[10.1, 3.2], [12.3, 2.26]], atol=1e-6)
    np.testing.assert_allclose(inspect(path)["centroid"] - UTM_M, [11.2, 2.73, -4], atol=1e-6)


def test_map_coordinates_that_the_file_has_rounded_warn(tmp_path):
    in_map_coordinates(tmp_path, "<f4", "binary")
    with pytest.warns(TampWarning, match=r"rounded them to steps of 0\.5 m"):
        open_dataset(tmp_path).sequences[0].frames[0].load_points()


def test_every_sensor_folder_is_used_or_named(converted):
    for name in ("-1", "rsu"):
        shutil.copytree(converted / "1", converted / name)
    with pytest.warns(TampWarning, match="rsu: holds clouds, but is not named by a number"):
        (sequence,) = open_dataset(converted).sequences
    assert sequence.sensors == ("0", "1", "-1") and len(sequence.frames[0].load_points()) == 3

    raw = converted.parents[1] / "raw"
    shutil.copytree(raw / "data/11-12/12", raw / "data/11-12/13")
    with pytest.warns(TampWarning, match="13: no sensor that the scene's name lists"):
        assert open_dataset(raw).sequences[0].sensors == ("11", "12")


def test_a_date_in_a_scenes_name_is_no_list_of_sensors(converted):
    renamed = converted.rename(converted.with_name("drive_2024-05-06_seq-0"))
    assert open_dataset(renamed).sequences[0].sensors == ("0", "1")
    renamed = renamed.rename(converted.with_name("2024-05-06_seq-0"))
    with pytest.warns(TampWarning, match="not taken as a list of 3 sensors"):
        assert open_dataset(renamed).sequences[0].sensors == ("0", "1")

    raw, scene = converted.parents[1] / "raw", "11-12"
    for name, sensors in (("2024-05-12-11", ("12", "11")), ("main-street", ("11", "12"))):
        for home in ("data", "label"):
            (raw / home / scene).rename(raw / home / name)
        with pytest.warns(TampWarning, match=f"with {sensors[0]} as the receiver"):
            assert open_dataset(raw).sequences[0].sensors == sensors
        scene = name


def test_a_gap_among_the_sensor_folders_is_said(converted):
    (converted / "1").rename(converted / "2")
    with pytest.warns(TampWarning, match="taken as 0, 2, with 0 as the receiver"):
        assert open_dataset(converted).sequences[0].sensors == ("0", "2")


def test_a_lost_sensor_folder_is_still_reported(converted):
    shutil.copytree(converted, converted.with_name("11-12_seq-001"))
    shutil.rmtree(converted / "1")
    with pytest.warns(TampWarning, match=r"seq-000.1: no \.pcd files"):
        assert len(open_dataset(converted.parent).sequences) == 1


@pytest.mark.parametrize(
    ("stems", "times_s"),
    [
        (["68", "70", "72", "76"], [0, 0.1, 0.2, 0.4]),
        (["5", "10", "15", "20"], [0, 0.1, 0.2, 0.3]),
        (["1700000000000", "1700000000101", "1700000000200", "1700000000402"], [0, 0.1, 0.2, 0.4]),
        (["100.0", "100.1", "100.2", "100.4"], [0, 0.1, 0.2, 0.4]),
    ],
)
def test_the_frame_rate_counts_frames_and_not_numbers(converted, stems, times_s):
    for path in list(converted.glob("*/*")):
        path.rename(path.with_stem(stems[int(path.stem)]))
    with pytest.warns(TampWarning, match="each step is taken as one frame"):
        frames = open_dataset(converted, frame_rate_hz=10).sequences[0].frames
    assert [frame.time_s for frame in frames] == times_s


def test_frames_removed_from_rcoopers_own_conversion_keep_their_time(converted):
    for path in converted.glob("*/0000[13].*"):
        path.unlink()
    with pytest.warns(TampWarning, match="taken as removed"):
        frames = open_dataset(converted).sequences[0].frames
    assert [frame.time_s for frame in frames] == [0, 2 / 3]


def test_missing_validation_sequences_and_labels_without_clouds(tmp_path):
    write_dataset(tmp_path, scenes=["106-105", "116-115"], sequences=4, frames=1, vehicles=1)
    for folder in tmp_path.glob("data/116-115/*/seq-3"):
        shutil.rmtree(folder)
    with pytest.warns(TampWarning):
        corridor, intersection, left_out = open_dataset(tmp_path, split="val").notes
    assert corridor.startswith("2 of 48 corridor validation sequences are present")
    assert intersection.startswith("0 of 9 intersection")
    assert "seq-3" in left_out and "no clouds for its labels" in left_out

    shutil.rmtree(tmp_path / "data/116-115")
    with pytest.warns(TampWarning):
        notes = open_dataset(tmp_path, split="val", scenario="corridor").notes
    assert len(notes) == 2 and notes[0].startswith("1 of 48") and "116-115" in notes[1]
