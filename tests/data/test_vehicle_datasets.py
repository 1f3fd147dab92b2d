"""OPV2V, V2XSet and V2V4Real: their files, agents, points and truth."""

import json
import pickle
import shutil

import numpy as np
import pandas as pd
import pytest
import yaml

from tamp import InputError, TampWarning
from tamp.data import inspect, open_dataset
from tamp.data.layouts import frame_files
from tests.data.vehicle_builders import (
    AGENTS,
    CAR_M,
    agent_poses,
    car_poses,
    carla_pose,
    vehicle,
    write_agent_frame,
    write_vehicle_dataset,
)

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning", "ignore:.*first 3 sensors")

NAME = "2021_08_20_00_00_00"
POINT = [10, 0, -1, 0.2]


@pytest.fixture(scope="module")
def streets(tmp_path_factory):
    root = tmp_path_factory.mktemp("streets")
    return {kind: write_vehicle_dataset(root / kind, kind) for kind in AGENTS}


@pytest.fixture
def street(streets, tmp_path):
    return shutil.copytree(streets["opv2v"], tmp_path / "street")


def one_frame(root, kind, agents):
    """`agents` maps a folder to its pose, its vehicles and its points."""
    for name, content in agents.items():
        write_agent_frame(root / "scenario" / name / "000000", kind, *content)
    return open_dataset(root).sequences[0].frames[0]


def car(x, y=0.0, z=-1.0, **more):
    return vehicle(carla_pose(x, y, z), **more)


@pytest.mark.parametrize("kind", AGENTS)
def test_frames_hold_what_was_written(streets, kind):
    dataset = open_dataset(streets[kind])
    (sequence,) = dataset.sequences
    assert (dataset.layout, dataset.benchmark.name, dataset.notes) == ("vehicle", kind, ())
    assert (sequence.name, sequence.scenario) == (NAME, kind)
    assert [frame.time_s for frame in sequence.frames] == [0, 0.1, 0.2, 0.3]
    receiver, near, _ = AGENTS[kind]
    assert [len(frame.taking_part()) for frame in sequence.frames] == [3, 3, 2, 2]
    frame = pickle.loads(pickle.dumps(sequence.frames[3]))
    assert [sequence.sensors[place] for place in frame.taking_part()] == [receiver, near]

    np.testing.assert_allclose(frame.world_from_receiver(), agent_poses(0.3)[0], atol=1e-12)
    cars = np.linalg.inv(agent_poses(0.3)[0]) @ np.array(list(car_poses(0.3).values()))
    truth = frame.load_truth()
    assert truth.track_ids.tolist() == [11, 12, 13, 14, 15]
    np.testing.assert_allclose(truth.boxes[:, :3], cars[:, :3, 3], atol=1e-9)
    sides = [np.hypot(*cars[:, :2, 0].T), np.hypot(*cars[:, :2, 1].T), cars[:, 2, 2]]
    np.testing.assert_allclose(truth.boxes[:, 3:6], np.transpose(sides) * CAR_M, atol=1e-9)
    np.testing.assert_allclose(truth.boxes[:, 6], np.arctan2(cars[:, 1, 0], cars[:, 0, 0]))
    for points in frame.load_points():  # the last ones lie on the last car's faces
        on_car = (points[-50:, :3] - cars[-1, :3, 3]) @ cars[-1, :3, :3] / CAR_M
        np.testing.assert_allclose(np.abs(on_car).max(axis=1), 0.5, atol=1e-4)


def test_carla_pitch_lifts_the_nose_and_roll_lowers_the_y_side(tmp_path):
    agents = {name: (np.eye(4), {}, [[10, 0, 0, 0], [0, 10, 0, 0]]) for name in "123"}
    frame = one_frame(tmp_path, "opv2v", agents)
    for path, pose in zip(frame.label_paths[1:], ("0, 90, 30", "30, 0, 0"), strict=True):
        path.write_text(f"lidar_pose: [0, 0, 0, {pose}]\nvehicles: {{}}\n")
    _, pitched, rolled = frame.load_points()
    np.testing.assert_allclose(pitched[0, :3], [0, 75**0.5, 5], atol=1e-5)
    np.testing.assert_allclose(rolled[1, :3], [0, 75**0.5, -5], atol=1e-5)


def test_the_own_car_is_masked_in_each_agents_frame_and_intensity_is_kept(tmp_path):
    points = [[-1.95, 1.1, 9, 0], [2.95, -1.1, -9, 0], [2.96, 0, 0, 0.2], [0, 1.11, 0, 0.8]]
    agents = {"5": (np.eye(4), {}, points), "-1": (carla_pose(70, 0, 4), {}, points)}
    frame = one_frame(tmp_path, "v2xset", agents)
    np.testing.assert_allclose(frame.load_sensor_points(), [points[2:]] * 2, rtol=1e-6)
    np.testing.assert_allclose(frame.load_points()[1][0], [72.96, 0, 4, 0.2], rtol=1e-6)


def test_agents_go_in_text_order_and_max_cav_names_the_rest(tmp_path):
    agents = {n: (np.eye(4), {int(n) + 9: car(9)}, POINT) for n in ("641", "-1", "1045", "7")}
    one_frame(tmp_path, "v2xset", agents)
    dataset = open_dataset(tmp_path)
    assert dataset.sequences[0].sensors == ("1045", "641", "7", "-1")
    rules = dataset.benchmark.for_method("intermediate", point_range_m=[0] * 6, max_sensors=2)
    with pytest.warns(TampWarning, match="first 2 sensors.*: 7, -1 of scenario"):
        frame = dataset.under(rules).sequences[0].frames[0]
    assert frame.load_truth().track_ids.tolist() == [650, 1054]


def test_opv2v_truth_needs_all_corners_in_range(tmp_path):
    size_m = (4, 2, 2)
    places = {1: (138, 0, 0), 2: (138.01, 0, 0), 3: (0, -39.01, 0), 4: (9, 0, 0.01), 5: (9, 0, -2)}
    vehicles = {track: car(*at, size_m=size_m) for track, at in places.items()}
    truth = one_frame(tmp_path, "opv2v", {"1": (np.eye(4), vehicles, POINT)}).load_truth()
    assert (truth.track_ids.tolist(), truth.out_of_range) == ([1, 5], 3)
    assert truth.world.track_ids.tolist() == [1, 2, 3, 4, 5]


def test_v2v4real_truth(tmp_path):
    own = {
        1: car(10, ass_id=-1),
        2: car(20, ass_id=7),
        3: car(30, ass_id=7),  # the first of an id wins
        4: car(40, ass_id=-1, obj_type="Pedestrian"),
        5: car(50, z=3.5),  # its four lower corners are in range
        6: car(60, y=39.0, size_m=(4, 1, 1)),  # in the truth range, but not the checkpoint's
        8: car(99, ass_id=9),  # wins its id, and then fails the last test
    }
    other = {1: car(5, ass_id=-1), 2: car(6, ass_id=7), 3: car(7, ass_id=9), 4: car(8, ass_id=6)}
    agents = {
        "0": (np.eye(4), own, POINT),
        "1": (carla_pose(-20, 0, 0), other, POINT),
        "2": (np.eye(4), {1: car(70, ass_id=-1)}, [[10, 0, 4, 1], [0, 0, 0, 1]]),  # sees nothing
    }
    frame = one_frame(tmp_path, "v2v4real", agents)
    truth = frame.load_truth()
    assert frame.taking_part() == (0, 1)
    found = dict(zip(truth.track_ids.tolist(), truth.boxes[:, 0].round(6).tolist(), strict=True))
    assert found == {1: 10, 5: 50, 6: -12, 7: 20, 101: -15}


def test_a_lost_frame_keeps_its_place_and_companion_files_are_ignored(street):
    for agent in street.glob("test/*/*"):
        for name in ("000068_additional.yaml", "000068_camera0.png", "000068_semantic.pcd"):
            (agent / name).touch()
        for path in agent.glob("000070.*"):
            path.unlink()
    (street / "test" / NAME / "data_protocol.yaml").touch()
    assert [frame.time_s for frame in open_dataset(street).sequences[0].frames] == [0, 0.2, 0.3]
    (street / "test" / NAME / "641" / "000068.pcd").unlink()
    shutil.copytree(street / "test" / NAME / "650", street / "test" / NAME / "650 copy")
    with pytest.warns(TampWarning, match=r"650 copy: holds clouds.*000068\.pcd: the file is miss"):
        assert [frame.time_s for frame in open_dataset(street).sequences[0].frames] == [0.2, 0.3]


def test_splits(street):
    for split in ("train_01", "validate", "test_culvercity"):
        name = NAME if split == "validate" else f"in_{split}"
        shutil.copytree(street / "test" / NAME, street / split / name)

    def names(path, **options):
        return [sequence.name for sequence in open_dataset(path, **options).sequences]

    with pytest.warns(TampWarning, match="1 test, 1 test_culver_city, 1 train, 1 val"):
        everything = names(street)
    assert everything == ["in_test_culvercity", "in_train_01", f"test/{NAME}", f"validate/{NAME}"]
    assert names(street, split="validate") == [f"validate/{NAME}"]
    assert names(street, split="train") == ["in_train_01"]
    assert names(street, split="test_culver_city") == ["in_test_culvercity"]
    assert names(street / "test") == names(street / "test" / NAME, split="test") == [NAME]
    with pytest.raises(InputError, match="train split: it has test"):
        names(street / "test", split="train")


def test_one_roadside_unit_makes_a_download_v2xset_but_two_downloads_are_refused(streets, street):
    shutil.copytree(streets["v2xset"] / "test" / NAME, street / "test" / "other")
    assert {sequence.scenario for sequence in open_dataset(street).sequences} == {"v2xset"}
    with pytest.raises(InputError, match=r"several datasets, opv2v .* v2v4real .* v2xset"):
        open_dataset(streets["opv2v"].parent)


def test_keys_decide_and_not_folder_names(street):
    renamed = (street / "test" / NAME).rename(street / "town_seq-0")
    assert open_dataset(street).benchmark.name == "opv2v"
    for path in renamed.glob("*/000068.yaml"):
        path.write_text("lidar_pose: [")  # a damaged first frame hides nothing
    assert open_dataset(street).benchmark.name == "opv2v"
    assert len(inspect(street)["problems"]) > 0


@pytest.mark.parametrize("kind", AGENTS)
def test_the_quick_yaml_reader_equals_the_general_one(streets, tmp_path, kind):
    path = min(streets[kind].rglob("*.yaml"))
    quick, general = frame_files._read_block_style(path), frame_files._read_any_style(path)
    assert np.array_equal(quick.pose, general.pose) and np.array_equal(quick.rows, general.rows)
    assert quick.keys == general.keys
    for key in ("ass_id", "obj_type"):
        assert [one.get(key) for one in quick.details] == [one.get(key) for one in general.details]

    text, other = path.read_text(), tmp_path / "other.yaml"
    other.write_text(text.replace("    extent:", "    Extent:", 1) + "# a comment\n")
    assert frame_files._read_block_style(other) is None
    assert np.array_equal(frame_files.read_frame_yaml(other).rows, general.rows)
    other.write_text(text[: text.rindex("    location")])
    with pytest.raises(InputError, match=r"other\.yaml: vehicle \d+: the key 'location' is miss"):
        frame_files.read_frame_yaml(other)


def test_inspect(cli, streets):
    result = cli("inspect", streets["v2xset"], "--json")
    report = json.loads(result.out)
    scene = report["scenes"]["v2xset"]
    assert (result.code, report["benchmark"]["name"], report["notes"]) == (0, "v2xset", [])
    assert scene["sensors_per_frame"] == {"min": 2, "median": 2.5, "max": 3}
    assert scene["truth"]["boxes"] == 20
    assert "sensors a frame 2 to 3" in " ".join(cli("inspect", streets["v2xset"]).out.split())
    for kind in ("opv2v", "v2v4real"):
        report = inspect(min(streets[kind].rglob("*.yaml")))
        assert (report["boxes"], report["out_of_range"]) == (5, 0)


@pytest.mark.parametrize("kind", AGENTS)
def test_truth_is_within_a_millimetre_of_the_references(shared, kind):
    config = yaml.load((shared / "checkpoints/vehicle/config.yaml").read_text(), yaml.BaseLoader)
    dataset = open_dataset(shared / "vehicle-scenes" / kind)
    rules = dataset.benchmark.for_method(
        "intermediate",
        point_range_m=config["preprocess"]["cav_lidar_range"],
        max_sensors=int(config["train_params"]["max_cav"]),
    )
    ours = [(one.name, frame) for one in dataset.under(rules).sequences for frame in one.frames]
    table = pd.read_csv(shared / "expected" / f"vehicle-{kind}" / "truth.csv")
    theirs = table.sort_values("track_id").groupby(["sequence", "time_s"])
    for (name, frame), (key, rows) in zip(ours, theirs, strict=True):
        truth = frame.load_truth()
        assert (name, frame.time_s) == key
        assert truth.track_ids.tolist() == rows["track_id"].tolist()
        difference = truth.boxes - rows[[*"xyzlwh", "yaw"]].to_numpy()
        difference[:, 6] = 2 * np.sin(difference[:, 6] / 2)
        assert np.abs(difference).max() < 1e-4


def test_a_roadside_unit_that_receives_is_named(street):
    folder = street / "test" / NAME
    for unit, old in (("-1", "641"), ("-2", "650")):
        (folder / old).rename(folder / unit)
    with pytest.warns(TampWarning, match=f"receiver is a roadside unit.* -2 in {NAME}"):
        assert open_dataset(street).sequences[0].sensors == ("-2", "1045", "-1")


@pytest.mark.parametrize("key", ["true_ego_pose", "gps"])
def test_the_layout_with_other_keys_is_read_as_opv2v_and_says_so(street, key):
    expected = open_dataset(street).sequences[0].frames[0].load_truth().boxes
    for path in street.rglob("*.yaml"):
        path.write_text(path.read_text().replace("true_ego_pos:", f"{key}:"))
    with pytest.warns(TampWarning, match="none of the keys true_ego_pos.* opv2v are assumed"):
        frame = open_dataset(street).sequences[0].frames[0]
    assert np.array_equal(frame.load_truth().boxes, expected)
    for path in street.rglob("*.yaml"):
        path.write_text(path.read_text().replace("speed: 0.0", "object_type: car"))
    with pytest.raises(InputError, match=r"object_type.*<scene>_seq-<n>"):
        open_dataset(street)
