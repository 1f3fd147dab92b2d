import json

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from tamp import InputError, TampWarning
from tamp._files.documents import read_json
from tamp.data.geometry import from_xzy_degrees, move_points
from tamp.data.labels import Label, collect, parse_pose, read_labels
from tamp.data.truth import in_truth_range, merge_truth
from tests.data.builders import label

BOX = [10.0, 2.0, -4.0, 4.0, 2.0, 1.5, 0.25]
TURN = [[0, -1, 0], [1, 0, 0], [0, 0, 1]]


@pytest.fixture
def saved(tmp_path):
    def saved(value, encoding="utf-8"):
        (tmp_path / "file.json").write_text(json.dumps(value), encoding)
        return tmp_path / "file.json"

    return saved


def at(x, z=-4.0, length=4.0, yaw=0.0):
    return [x, 0.0, z, length, 2.0, 2.0, yaw]


def test_last_of_a_track_wins_and_zero_sizes_are_counted(saved):
    labels = read_labels(saved([label(7, at(1)), label(8, at(2, length=0)), label(7, at(3))]))
    assert labels.boxes.tolist() == [at(3)]
    assert (labels.track_ids.tolist(), labels.repeated_ids, labels.zero_size) == ([7], 1, 1)
    assert read_labels(saved([])).boxes.shape == (0, 7)


def test_numbers_as_strings_and_keys_in_another_case(saved):
    item = {
        "Track_ID": "007",
        "3D_location": {"X": "10", "Y": " 2.0 ", "Z": "-4e0"},
        "3d_dimensions": {"h": "1,5", "w": 2, "l": "4"},
        "rotation": "0.25",
    }
    labels = read_labels(saved([item], "utf-16"))
    assert (labels.boxes.tolist(), labels.track_ids.tolist()) == ([BOX], [7])


def test_named_tracks_keep_their_identity(saved):
    first = read_labels(saved([label("car-a", BOX), label("car-b", BOX)])).track_ids
    second = read_labels(saved([label("car-b", BOX)])).track_ids
    assert first[0] != first[1] == second[0] == int(float(second[0]))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rotation": None}, "rotation: None is not a number"),
        ({"rotation": float("nan")}, "rotation: nan is not a number"),
        ({"rotation": 1e300}, "rotation: 1e.300 is beyond"),
        ({"rotation": True}, "rotation: True is not a number"),
        ({"3d_location": {"x": 1, "y": 2}}, "3d_location: the key 'z' is missing"),
        ({"3d_location": [1, 2, 3]}, "3d_location: expected keys"),
        ({"3d_dimensions": {"l": -4, "w": 2, "h": 1}}, "a size is negative"),
        ({"track_id": None}, "track_id: None"),
    ],
)
def test_a_bad_label_is_named(saved, change, message):
    with pytest.raises(InputError, match=r"file\.json: label 2.*" + message):
        read_labels(saved([label(1, BOX), label(2, BOX) | change]))


def test_range_goes_by_corners():
    boxes = [at(198), at(198.1), at(198.9, yaw=np.pi / 2), at(0, -1), at(0, -0.9), at(0, -19.1)]
    assert in_truth_range(np.array(boxes)).tolist() == [True, False, True, True, False, False]


def test_first_sensor_with_the_track_in_range_wins():
    first = collect([Label(5, at(1), ""), Label(2, at(2, z=0), ""), Label(9, at(300), "")])
    second = collect([Label(5, at(3), ""), Label(2, at(4), ""), Label(9, at(300), "")])
    poses = np.stack([np.eye(4)] * 2)
    poses[1, 0, 3] = 10
    truth = merge_truth([first, second], poses)
    assert (truth.track_ids.tolist(), truth.boxes[:, 0].tolist()) == ([2, 5], [14, 1])
    assert truth.out_of_range == 1


def test_calibration_shapes(saved):
    flat = [str(value) for row in TURN for value in row]
    for rotation, translation in ((TURN, [1, 2, 3]), (flat, [[1], [2], ["3"]])):
        pose = read_calibration(saved({"rotation": rotation, "translation": translation}))
        assert (pose @ [1, 0, 0, 1]).tolist() == [1, 3, 3, 1]


@pytest.mark.parametrize(
    ("rotation", "message"),
    [
        ([0, 0, 0, 1], "must hold 9 numbers"),
        (np.zeros((3, 3)).tolist(), "changes lengths by 100%"),
        (np.diag([1, -1, 1]).tolist(), "mirrors"),
    ],
)
def test_a_bad_rotation_is_named(saved, rotation, message):
    with pytest.raises(InputError, match=r"file\.json: rotation.*" + message):
        read_calibration(saved({"rotation": rotation, "translation": [0, 0, 0]}))


def test_a_slightly_scaled_rotation_warns(saved):
    with pytest.warns(TampWarning, match="3.0%"):
        read_calibration(saved({"rotation": (1.03 * np.eye(3)).tolist(), "translation": [0] * 3}))


def test_euler_angles_are_scipys_xzy():
    values = np.random.default_rng(0).uniform(-180, 180, (20, 6))
    expected = Rotation.from_euler("xzy", values[:, 3:], degrees=True).as_matrix()
    np.testing.assert_allclose(from_xzy_degrees(values)[:, :3, :3], expected, atol=1e-14)


def test_points_move_to_float32_rounding():
    points = np.random.default_rng(0).uniform(-100, 100, (500, 4)).astype(np.float32)
    pose = from_xzy_degrees(np.array([30.0, -40, 1, 2, 70, -3]))
    moved = move_points(points, pose)
    assert moved.dtype == np.float32 and (moved[:, 3] == points[:, 3]).all()
    exact = points[:, :3] @ pose[:3, :3].T + pose[:3, 3]
    np.testing.assert_allclose(moved[:, :3], exact, rtol=0, atol=2 * np.spacing(np.float32(128)))


def read_calibration(path):
    return parse_pose(read_json(path), path)
