"""DAIR-V2X-C: a synthetic download, and eleven real pairs against HEAL's loader."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.data import inspect, open_dataset
from tamp.data.benchmarks import DAIR_V2X
from tamp.data.labels import Label, collect
from tamp.data.tracks import TrackedTruth
from tamp.data.truth import merge_truth
from tests.data.dair_builders import START_US, write_dair_dataset, write_json
from tests.data.vehicle_builders import agent_poses, car_poses

pytestmark = pytest.mark.filterwarnings("error::tamp.TampWarning", "ignore:.*lidar_backup")

PAIRS, INDEX = "cooperative/data_info.json", "vehicle-side/data_info.json"


@pytest.fixture
def root(tmp_path):
    return write_dair_dataset(tmp_path / "download" / "any name", batches=2)


def scans(root, **options):
    return {
        sequence.name: [int(frame.cloud_paths[0].stem) for frame in sequence.frames]
        for sequence in open_dataset(root, **options).sequences
    }


def edit(path, change):
    content = json.loads(path.read_text())
    change(content)
    write_json(path, content)


def test_pairs_become_sequences_by_batch_and_time(root):
    dataset = open_dataset(root.parent)
    assert (dataset.layout, dataset.benchmark) == ("dair-v2x", DAIR_V2X)
    assert scans(root) == {"batch-0": [100, 101, 102], "batch-1": [103, 104, 105]}
    sequence = dataset.sequences[0]
    assert (sequence.scenario, sequence.sensors) == ("dair-v2x", ("vehicle", "infrastructure"))
    assert sequence.frames[2].time_s == pytest.approx(START_US / 1e6 + 0.2, abs=1e-6, rel=0)


def test_poses_take_each_pairs_offset_and_every_car_counts_once_with_one_id(root):
    tracks = []
    for step, frame in enumerate(open_dataset(root).sequences[0].frames):
        vehicle, roadside, _ = agent_poses(step / 10)
        back = np.linalg.inv(vehicle)
        assert frame.receiver_from_sensor()[1] == pytest.approx(back @ roadside, abs=1e-9)
        truth = frame.load_truth()
        centres = np.array([(back @ car)[:3, 3] for car in car_poses(step / 10).values()])
        assert truth.boxes[:, :3] == pytest.approx(centres, abs=1e-9)
        assert (truth.zero_size, truth.out_of_range) == (2, 0)
        tracks.append(truth.track_ids.tolist())
        for cloud in frame.load_points():
            assert np.isfinite(cloud).all() and set(cloud[:, 3]) == {0.25, 0.75}
    assert tracks == tracks[:1] * 3 and len(set(tracks[0])) == 5


def test_a_late_roadside_keeps_the_offset_of_its_own_pair(root):
    with pytest.warns(TampWarning, match="sender-delay-s"):
        frame = open_dataset(root).perturbed(sender_delay_s=0.1).sequences[0].frames[2]
    expected = np.linalg.inv(agent_poses(0.2)[0]) @ agent_poses(0.1)[1]
    assert frame.receiver_from_sensor()[1] == pytest.approx(expected, abs=1e-9)


def test_the_union_is_by_overlap_after_the_range_test_and_holds_at_other_ages():
    def labels(first_id, *xs_m):
        return collect(Label(n, [x, 0, 0, 4, 2, 2, 0], "") for n, x in enumerate(xs_m, first_id))

    # Shifts of 3.5 and 3.7 m give IoU 0.067 and 0.039. The box at 101 m leaves the range.
    both = labels(0, 0, 1, 20, 101), labels(10, -3.5, 23.7, 100)
    truth = merge_truth(both, np.stack([np.eye(4)] * 2), DAIR_V2X)
    assert truth.boxes[:, 0].tolist() == [0, 1, 20, 23.7, 100]
    tracked = TrackedTruth(
        [0, 0.1], [truth.boxes] * 2, [truth.track_ids] * 2, world=[truth.world] * 2,
        benchmark=DAIR_V2X,
    )  # fmt: skip
    assert -3.5 not in tracked.at(0.05)[:, 0]


@pytest.mark.parametrize("source", ["HEAL", "devkit"])
def test_splits_go_by_frame(root, source):
    with pytest.raises(InputError, match="no split folders or lists"):
        open_dataset(root, split="val")
    lists = {"train": ["000100", "000101", "000102", "000103"], "val": ["000104", 105]}
    if source == "devkit":
        write_json(root / "cooperative-split-data.json", {"cooperative_split": lists})
    for split, members in lists.items() if source == "HEAL" else ():
        write_json(root / f"{split}.json", members)
    assert scans(root, split="val") == {"batch-1": [104, 105]}
    assert scans(root, split="train") == {"batch-0": [100, 101, 102], "batch-1": [103]}
    with pytest.warns(TampWarning, match="several splits"):
        assert len(scans(root)["batch-1"]) == 3


def test_it_says_which_labels_it_has(root):
    with pytest.warns(TampWarning, match="only the camera's view"):
        open_dataset(root)
    (root / "vehicle-side/label/lidar_backup").mkdir()
    report = inspect(root)
    assert report["notes"] == [] and "complemented" in report["facts"]["labels"]


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda root: (root / "infrastructure-side/velodyne/000001.pcd").unlink(), "missing"),
        (lambda root: next(root.glob("*/calib/novatel*/000101.json")).unlink(), "missing"),
        (lambda root: edit(root / INDEX, lambda index: index.pop(2)), "no entry for scan 000101"),
    ],
)
def test_an_incomplete_pair_is_left_out_and_named(root, spoil, cause):
    spoil(root)
    with pytest.warns(TampWarning, match=cause):
        assert scans(root)["batch-0"] == [100, 102]


def test_a_class_that_the_dataset_does_not_have_is_named(root):
    edit(root / "vehicle-side/label/lidar/000100.json", lambda items: items[0].update(type="Lorry"))
    with pytest.warns(TampWarning, match="unknown type 'lorry'"):
        assert len(open_dataset(root).sequences[0].frames[0].load_labels()[0].boxes) == 2


def test_a_pair_listed_twice_counts_once(root):
    edit(root / PAIRS, lambda pairs: pairs.append(pairs[0]))
    with pytest.warns(TampWarning, match="pair 7: scan 000105 has the time stamp of an earlier"):
        assert scans(root)["batch-1"] == [103, 104, 105]


@pytest.mark.parametrize(
    ("file", "change", "cause"),
    [
        (INDEX, {"pointcloud_timestamp": "1626000000.1"}, "scan 2: .*not Unix time in µs"),
        (INDEX, {"batch_id": None}, "scan 2: batch_id"),
        (PAIRS, {"vehicle_pointcloud_path": 5}, "pair 2: vehicle_pointcloud_path must be a path"),
        (PAIRS, {"system_error_offset": {"delta_x": "far"}}, "pair 2: delta_x"),
    ],
)
def test_a_damaged_index_is_refused_by_place(root, file, change, cause):
    edit(root / file, lambda items: items[1].update(change))
    with pytest.raises(InputError, match=cause):
        open_dataset(root)


def test_a_wrong_folder_points_to_the_right_one(root):
    with pytest.raises(InputError, match=r"did you mean .*any name"):
        open_dataset(root / "vehicle-side")
    shutil.rmtree(root / "infrastructure-side")
    with pytest.raises(InputError, match=r"no complete frame: .*infrastructure-side"):
        open_dataset(root)


def test_real_pairs_give_heals_ground_truth_and_points(shared):
    truth, points = (
        pd.read_csv(shared / "expected/dair-v2x" / name, dtype={"frame": str}).set_index("frame")
        for name in ("truth.csv", "points.csv")
    )
    [sequence] = open_dataset(shared / "dair-v2x").sequences
    assert [frame.cloud_paths[0].stem for frame in sequence.frames] == list(truth.index.unique())
    for frame in sequence.frames:
        scan, ours = frame.cloud_paths[0].stem, frame.load_truth().boxes
        theirs = truth.loc[scan, [*"xyzlwh", "yaw"]].to_numpy()
        assert frame.time_s == pytest.approx(truth.time_s[scan].iloc[0], abs=1e-6, rel=0)
        nearest = np.linalg.norm(theirs[:, None, :2] - ours[:, :2], axis=2).argmin(axis=1)
        assert sorted(nearest) == list(range(len(ours)))
        assert ours[nearest, :6] == pytest.approx(theirs[:, :6], abs=1e-3)
        assert np.abs(np.sin((ours[nearest, 6] - theirs[:, 6]) / 2)).max() < 1e-4
        for cloud, row in zip(frame.load_points(), points.loc[scan].itertuples(), strict=True):
            *centroid, intensity = cloud.mean(axis=0, dtype=np.float64)
            assert len(cloud) == row.points
            assert centroid == pytest.approx([row.x, row.y, row.z], abs=1e-4)
            assert intensity == pytest.approx(row.mean_intensity, abs=1e-7)
