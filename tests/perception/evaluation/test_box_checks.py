"""Box files that would give a wrong AP in silence, and their clean twins."""

import numpy as np
import pandas as pd
import pytest

from tamp.perception import ap_table_from_boxes
from tests.perception.evaluation.test_box_files import NO_BOX, boxes, values

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

STANDING = {"receiver_x": 0.0, "receiver_y": 0.0, "receiver_yaw": 0.0}


@pytest.fixture
def notes(table):
    def said(found, truth):
        return " ".join(table(found, truth, resamples=0).protocol["notes"])

    return said


def street(cars=6, frames=12, step_s=0.1):
    """Cars 7 m apart in three lanes, at 10 m/s."""
    frame, car = np.divmod(np.arange(cars * frames), cars)
    columns = {"sequence": "a", "time_s": frame * step_s, "x": 7.0 * car + 10 * frame * step_s}
    columns |= {"y": 3.5 * (car % 3), "z": -1.0, "l": 4.4, "w": 1.8, "h": 1.5, "yaw": 0.0}
    return pd.DataFrame(columns | {"score": 0.9 - 0.001 * car, "track_id": car})


@pytest.mark.parametrize("pitch", [0, 0.3])
def test_a_cameras_axes_in_both_files_are_named_but_a_hill_is_not(notes, pitch):
    rows = street()
    camera = rows.assign(x=-rows.y, y=1.6 - rows.x * np.sin(pitch), z=rows.x * np.cos(pitch))
    assert "as in a camera's axes" in notes(camera, camera)
    hill = rows.assign(y=0.0, z=0.25 * rows.x)
    assert notes(hill, hill) == ""


@pytest.mark.parametrize(("cars", "step_s"), [(2, 0.1), (6, 0.1), (6, 0.3), (150, 0.1)])
def test_a_time_stamp_for_each_box_is_named_in_either_file(notes, cars, step_s):
    rows = street(cars, step_s=step_s)
    swept = rows.assign(time_s=rows.time_s + 0.09 * rows.track_id / cars)
    assert "d.csv: the boxes of one sweep seem to have time stamps" in notes(swept, rows)
    assert "t.csv: the boxes of one sweep seem to have time stamps" in notes(swept, swept)


def test_a_fast_sensor_is_no_time_stamp_for_each_box(notes):
    for rows in (street(1, step_s=0.05), street(6, step_s=0.01)):
        assert notes(rows, rows) == ""


def test_repeated_rows_are_named_but_a_box_may_stand_at_two_levels(notes):
    rows = street()
    assert "d.csv: 72 rows repeat an earlier box of their frame, first at line 74" in notes(
        pd.concat([rows, rows]), rows
    )
    assert "t.csv: 2 rows repeat" in notes(rows, pd.concat([rows, rows[:2]]))
    assert notes(pd.concat([rows.assign(threshold=0.1), rows.assign(threshold=0.2)]), rows) == ""


@pytest.mark.parametrize("first", [0, 10, 20])
def test_frames_absent_from_the_ground_truth_are_counted(notes, cli, table, tmp_path, first):
    found = boxes(frames=30).assign(score=1)
    absent = (found.index // 2 >= first) & (found.index // 2 < first + 10)
    assert "10 frame(s) of the detections have no truth" in notes(found, found[~absent])
    files = "--detections", tmp_path / "d.csv", "--truth", tmp_path / "t.csv"
    assert "20 of 30 frames" in cli("table", *files, "--aoi", 0, "--out", tmp_path / "o.csv").out
    marked = pd.concat([found[~absent], found[absent].assign(**NO_BOX)])
    assert values(table(found, marked), "ap_50", "frames") == [[0.666667, 30]]
    assert notes(found, marked) == notes(found, boxes(frames=10, step_s=0.3)) == ""


def test_poses_in_degrees_are_named_but_not_a_receiver_that_stands_or_drives(notes):
    rows = street().assign(**STANDING)
    shaking_m = 1e-4 * (rows.index // 6 % 2)
    for x, y, named in (
        (-122.4 + 1.7e-4 * rows.time_s, 37.8, True),
        (48.1, 11.6 - 3e-5 * rows.time_s, True),
        (116.3, 39.9, False),
        (116.3 + shaking_m, 39.9, False),
        (116.3 + 0.5 * rows.time_s, 39.9, False),
    ):
        said = notes(rows, rows.assign(receiver_x=x, receiver_y=y))
        assert ("longitude and latitude in degrees" in said) == named


def test_an_exports_codec_reaches_the_table_whose_version_an_old_reader_refuses(table):
    rows = street().assign(volume_bytes=900)
    coded, plain = table(rows.assign(codec="transform"), rows), table(rows, rows)
    assert (coded.protocol["version"], set(coded.rows["codec"])) == (3, {"transform"})
    assert coded.protocol["scenarios"]["default"]["codec"] == "transform"
    assert (plain.protocol["version"], "codec" in plain.rows) == (1, False)
    assert "Not charged: headers" in plain.protocol["volume"]["without_a_codec"]
    with pytest.raises(ValueError, match="mixes the codecs boxes, transform"):
        table(rows.assign(codec=["boxes", "transform"] * 36), rows)


def test_v2v4real_sets_off_none_of_these(shared):
    files = shared / "v2v4real" / "detections.csv", shared / "v2v4real" / "truth.csv"
    assert ap_table_from_boxes(*files, aoi_s=[0]).protocol["notes"] == []


def test_kitti_boxes_are_named_as_a_cameras_and_score_well_once_turned(shared, table, notes):
    folder, size = shared / "public-files" / "kitti", ["h", "w", "l", "x", "y", "z", "yaw"]
    names = ["frame", "kind", *"abcd", "score", *size, "alpha"]
    found = pd.read_csv(folder / "pointrcnn-0012.txt", names=names)
    names = ["frame", "track_id", "kind", *"abcdefg", *size]
    truth = pd.read_csv(folder / "label-0012.txt", sep=" ", names=names).query("kind == 'Car'")
    both = [rows.assign(sequence="0012", time_s=rows.frame / 10) for rows in (found, truth)]
    assert notes(*both).count("as in a camera's axes") == 2
    both = [r.assign(x=r.z, y=-r.x, z=-r.y, yaw=-r.yaw - np.pi / 2) for r in both]
    assert notes(*both) == ""
    stale = table(*both, [0, 0.5], labels="later").rows["ap_50"]
    tracked = table(*both, [0, 0.5], compensate="kalman").rows["ap_50"]  # its scores are logits
    assert stale[0] > 0.8
    assert tracked[0] > stale[0] - 0.02
    assert tracked[1] > stale[1] + 0.1
