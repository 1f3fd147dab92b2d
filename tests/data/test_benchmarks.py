"""The rules of RCooper's two plugins, the user's truth range, and ageing with a moving receiver."""

import json
from dataclasses import asdict, replace
from itertools import permutations

import numpy as np
import pytest

from tamp import InputError, TampWarning
from tamp.data import Benchmark, WorldTruth, open_dataset
from tamp.data.benchmarks import OPV2V, RCOOPER, V2V4REAL
from tamp.data.geometry import corners
from tamp.data.labels import Label, collect
from tamp.data.tracks import TrackedTruth
from tamp.data.truth import dropped_note, merge_truth
from tests.data.builders import write_dataset, write_pcd
from tests.data.vehicle_builders import (
    AGENTS,
    agent_poses,
    car_poses,
    carla_pose,
    write_vehicle_dataset,
)

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning")

POINT_RANGE_M = (-50, -50, -11, 50, 50, 0)


def rules(fusion, v2v4real_plugin=False, benchmark=RCOOPER):
    return benchmark.for_method(
        fusion, point_range_m=POINT_RANGE_M, max_sensors=4, v2v4real_plugin=v2v4real_plugin
    )


def box(x, z=-4.0):
    return [x, 0.0, z, 4.0, 2.0, 2.0, 0.0]


def tracked(truths, benchmark):
    return TrackedTruth(
        np.arange(len(truths)) / 10,
        [truth.boxes for truth in truths],
        [truth.track_ids for truth in truths],
        world=[truth.world for truth in truths],
        benchmark=benchmark,
    )


@pytest.mark.parametrize("benchmark", [RCOOPER, V2V4REAL, rules("early", True)])
def test_rules_survive_json(benchmark):
    assert Benchmark(**json.loads(json.dumps(asdict(benchmark)))) == benchmark


@pytest.mark.parametrize(
    ("fusion", "v2v4real_plugin", "expected"),
    [
        ("intermediate", False, {3: 51, 4: 60, 6: 10}),
        ("late", False, {3: 51, 4: 60, 5: 10}),
        ("early", False, {}),
        ("intermediate", True, {1: 10, 3: 51, 4: 40, 6: 10}),
        ("late", True, {1: 10, 2: 197, 3: 51, 4: 60, 5: 10}),
        ("early", True, {1: 10, 3: 51, 6: 10}),
    ],
)
def test_where_and_when_each_method_tests_its_labels(fusion, v2v4real_plugin, expected):
    own = {1: box(10, z=0.5), 2: box(197, z=0), 3: box(51), 4: box(60), 7: box(199)}
    other = {4: box(40, z=-8), 5: box(10, z=-2), 6: box(10, z=-22)}  # its origin is 4 m higher
    if v2v4real_plugin:
        other[6] = box(10, z=-10)
    labels = [collect(Label(track, at, "") for track, at in one.items()) for one in (own, other)]
    poses = np.stack([np.eye(4), carla_pose(0, 0, 4)])
    truth = merge_truth(labels, poses, rules(fusion, v2v4real_plugin))
    assert dict(zip(truth.track_ids.tolist(), truth.boxes[:, 0], strict=True)) == expected
    assert truth.out_of_range == 7 - len(expected)


def test_which_methods_mask_the_own_car_and_leave_out_a_distant_sensor(tmp_path):
    write_dataset(tmp_path, sequences=1, frames=1)
    path = tmp_path / "calib/lidar2world/12.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"translation": [3201, -2000, 25]}))
    write_pcd(min(tmp_path.glob("data/**/*.pcd")), np.array([[1, 1, -5, 1], [9, 1, -5, 1]]))
    for benchmark, fate, sensors, points in (
        (RCOOPER, "tamp uses it", 2, 2),
        (rules("late"), "left out", 1, 2),
        (rules("late", True), "used all the same", 2, 2),
        (rules("early", True), "used all the same", 2, 1),
        (rules("intermediate", True), "left out", 1, 1),
    ):
        with pytest.warns(TampWarning):
            dataset = open_dataset(tmp_path).under(benchmark)
        distant, misplaced = dataset.notes
        assert "sensor 12 is 201 m from the receiver" in distant and fate in distant
        assert "4 of 4 vehicles have another id or another place" in misplaced
        clouds = dataset.sequences[0].frames[0].load_points()
        assert (len(clouds), len(clouds[0])) == (sensors, points)


def test_the_users_truth_range_holds_for_truth_and_detections_under_any_method(tmp_path):
    write_dataset(tmp_path, sequences=1, frames=1)
    dataset = open_dataset(tmp_path, truth_range_m=[-30, 0, -20, 30, 30, 3])
    truth = dataset.sequences[0].frames[0].load_truth()
    assert (truth.track_ids.tolist(), truth.out_of_range) == ([3, 4], 2)
    assert dataset.benchmark.box_z_range_m == (-8, 3)
    assert rules("early", True, dataset.benchmark).truth_range_m == (-30, 0, -20, 30, 30, 3)
    boxes = np.array([box(28), box(28), box(28.1)])
    boxes[:, 1] = 1, 0.9, 1
    assert dataset.benchmark.within_xy(corners(boxes)).tolist() == [True, False, False]
    assert dropped_note(3, 9, dataset.benchmark).startswith("9 of 12 labelled boxes (75%)")
    assert dropped_note(3, 0, dataset.benchmark) is None
    with pytest.raises(InputError, match="lowest x,y,z and then the highest"):
        open_dataset(tmp_path, truth_range_m=[-30, 30, -30, 30, -20, 0])


def test_keeping_an_intensity_that_is_not_there_warns(tmp_path):
    dataset = open_dataset(write_dataset(tmp_path, sequences=1, frames=1))
    keeping = replace(RCOOPER, keep_intensity=True)
    assert dataset.under(keeping).notes == ()
    write_pcd(max(tmp_path.glob("data/**/*.pcd")), np.ones((2, 4)))
    assert dataset.under(RCOOPER).notes == ()
    with pytest.warns(TampWarning, match=r"12.*\.pcd has none"):
        assert len(dataset.under(keeping).notes) == 1


@pytest.mark.parametrize("kind", AGENTS)
def test_the_receivers_own_motion_is_not_age(tmp_path, kind):
    dataset = open_dataset(write_vehicle_dataset(tmp_path, kind))
    truths = [frame.load_truth() for frame in dataset.sequences[0].frames]
    tracks = tracked(truths, dataset.benchmark)
    assert tracks.moving and np.array_equal(tracks.at(0.304, 3), truths[3].boxes)
    for time_s in (0.0, 0.13, 0.2):
        boxes = tracks.at(time_s, 3)
        np.testing.assert_allclose(boxes[:4], truths[3].boxes[:4], atol=1e-9)  # parked
        driving = np.linalg.inv(agent_poses(0.3)[0]) @ car_poses(time_s)[15]
        np.testing.assert_allclose(boxes[4, :3], driving[:3, 3], atol=1e-9)


@pytest.mark.parametrize("benchmark", [OPV2V, rules("late", benchmark=OPV2V)])
def test_ranges_come_last_so_that_pitch_does_not_make_cars_come_and_go(benchmark):
    in_world = collect([Label(1, box(100, z=-1), ""), Label(2, box(141, z=-1), "")])
    poses = [carla_pose(0, 0, 0, pitch=2), carla_pose(5, 0, 0)]
    truths = []
    for pose in poses:
        world = WorldTruth.of(in_world.boxes, in_world.track_ids, np.eye(4))
        seen = replace(in_world, boxes=world.seen_from(pose))
        truths.append(merge_truth([seen], pose[None], benchmark))
    assert [len(truth.boxes) for truth in truths] == [0, 2]
    tracks = tracked(truths, benchmark)
    np.testing.assert_allclose(tracks.at(0.0, 1)[:, 0], [95, 136])
    assert len(tracks.at(0.1, 0)) == 0


def test_in_late_fusion_a_sensors_own_verdict_holds_at_every_age():
    late = rules("late", benchmark=OPV2V)
    labels = [collect([]), collect([Label(1, box(9, z=-1), ""), Label(2, box(19, z=-5), "")])]
    poses = np.stack([np.eye(4), carla_pose(0, 0, 4)])
    tracks = tracked([merge_truth(labels, poses, late)] * 2, late)
    assert tracks.at(0.0, 0)[:, 0].tolist() == tracks.at(0.0, 1)[:, 0].tolist() == [9]


def test_a_tilted_box_that_is_turned_end_for_end_stays_the_same_box():
    uphill = np.array([[10, 0, -1, 4, 2, 1.5, 0.1, 0.2, 0.05]])
    turned = uphill * [1, 1, 1, 1, 1, 1, 1, -1, -1] + [0, 0, 0, 0, 0, 0, np.pi, 0, 0]
    world = [WorldTruth(np.eye(4), boxes, np.array([1])) for boxes in (uphill, turned)]
    tracks = TrackedTruth([0, 1], [[], []], [[], []], world=world, benchmark=OPV2V)
    np.testing.assert_allclose(tracks.at(0.4, 1), world[0].seen_from(np.eye(4)))


def test_a_roadside_receiver_keeps_rcoopers_rule_unless_it_moves():
    labels = [[collect([Label(1, box(x), "")])] for x in (199, 190)]
    for shift_m, boxes_at_start in ((0, 0), (1e-5, 0), (3, 1)):
        poses = [np.eye(4), carla_pose(shift_m, 0, 0)]
        pairs = zip(labels, poses, strict=True)
        tracks = tracked([merge_truth(a, b[None], RCOOPER) for a, b in pairs], RCOOPER)
        assert (tracks.moving, len(tracks.at(0.0, 1))) == (shift_m > 1, boxes_at_start)


@pytest.mark.parametrize("on_vehicle", [False, True])
@pytest.mark.parametrize("fusion", ["intermediate", "early", "late"])
def test_a_new_benchmark_keeps_its_own_rules_under_every_method(fusion, on_vehicle):
    own = Benchmark(
        name="own",
        on_vehicle=on_vehicle,
        communication_range_m=50,
        drops_empty_sensors=True,
        truth_range_m=(-9, -9, -9, 9, 9, 9),
        truth_crop="before_union",
        max_extent_m=7,
        box_z_range_m=None,
    )
    for plugin in (False, True):
        assert rules(fusion, plugin, own) == replace(
            own, point_range_m=POINT_RANGE_M, max_sensors=4
        )


@pytest.mark.parametrize("benchmark", [RCOOPER, OPV2V, V2V4REAL])
def test_one_methods_rules_do_not_linger_under_the_next(benchmark):
    for first, second in permutations(["intermediate", "early", "late"], 2):
        after_another = rules(second, benchmark=rules(first, benchmark=benchmark))
        assert after_another == rules(second, benchmark=benchmark)
