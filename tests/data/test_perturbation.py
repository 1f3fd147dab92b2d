"""Late senders and pose noise, in every layout."""

import pickle
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.transform import Rotation

from tamp import InputError, TampWarning
from tamp.data import PerturbationSettings, open_dataset
from tamp.data.perturbation import config_notes
from tests.data.builders import convert_dataset, vehicle_boxes, write_dataset
from tests.data.vehicle_builders import agent_poses, write_vehicle_dataset

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")


@pytest.fixture(scope="module")
def layouts(tmp_path_factory):
    root = tmp_path_factory.mktemp("layouts")
    raw = write_dataset(root / "raw", scenes=("11-12-13",), frames=7)
    folders = {"raw": raw, "converted": convert_dataset(raw, root / "converted")}
    for kind in ("opv2v", "v2v4real"):
        folders[kind] = write_vehicle_dataset(root / kind, kind)
    return folders


def frames_of(dataset):
    return dataset.sequences[0].frames


def test_a_late_sender_shows_the_vehicles_where_they_were(layouts):
    clean = open_dataset(layouts["raw"])
    now, late = frames_of(clean)[2], frames_of(clean.perturbed(sender_delay_s=0.3))[2]
    own, sent, _ = late.load_points()
    assert np.array_equal(own, now.load_points()[0])
    on_first_vehicle = sent[150:230, 0]
    assert on_first_vehicle.min() == pytest.approx(vehicle_boxes(0.3)[0, 0] - 2.1, abs=1e-3)
    assert np.array_equal(late.load_truth().boxes, now.load_truth().boxes)


@pytest.mark.parametrize("kind", ["opv2v", "v2v4real"])
def test_an_old_pose_leads_to_the_present_receiver_and_decides_who_takes_part(layouts, kind):
    clean = open_dataset(layouts[kind])
    rules = replace(clean.benchmark, drops_empty_sensors=False)
    late = frames_of(clean.under(rules).perturbed(sender_delay_s=0.2))[3]
    assert frames_of(clean)[3].taking_part() == (0, 1)
    assert late.taking_part() == (0, 1, 2)  # its old place is 67.7 m from the receiver's new one
    expected = np.linalg.inv(agent_poses(0.3)[0]) @ np.stack(agent_poses(0.1)[1:])
    assert late.receiver_from_sensor()[1:] == pytest.approx(expected, abs=1e-6)
    assert np.array_equal(late.load_sensor_points()[1], frames_of(clean)[1].load_sensor_points()[1])


@pytest.mark.parametrize(
    ("kind", "asked_s", "delays_s", "told"),
    [
        ("opv2v", 0.2, [0, 0.1, 0.2, 0.2], "2 of 4 frames come sooner.* mean delay is 0.125 s"),
        ("opv2v", 0.099, [0, 0.1, 0.1, 0.1], "1 of 4 frames"),
        ("opv2v", 0.15, [0, 0.1, 0.2, 0.2], "scans are 0.200 s old"),
        ("raw", 0.3, [0, 0.3, 0.3, 0.4, 0.3, 0.3, 0.4], "scans are 0.300 to 0.400 s old"),
        ("raw", 1.0, [0, 0.3, 0.6, 1, 1, 1, 1], "6 of 14 frames"),
        ("converted", 0.3, [0, *[1 / 3] * 6], "scans are 0.333 s old"),
    ],
)
def test_the_nearest_recorded_frame_is_taken_and_the_real_delay_told(
    layouts, kind, asked_s, delays_s, told
):
    clean = open_dataset(layouts[kind])
    with pytest.warns(TampWarning, match=told):
        late = clean.perturbed(sender_delay_s=asked_s)
    assert [frame.sender_delay_s for frame in frames_of(late)] == pytest.approx(delays_s, abs=1e-5)
    assert late.notes[-1].startswith(f"--sender-delay-s {asked_s:g}")


def test_what_would_change_nothing_is_refused(layouts, tmp_path):
    with pytest.raises(InputError, match="multiple of the frame gap"):
        open_dataset(layouts["raw"]).perturbed(sender_delay_s=0.1)
    alone = open_dataset(write_dataset(tmp_path, scenes=("11",), sequences=1, frames=1))
    with pytest.raises(InputError, match="one sensor"):
        alone.perturbed(pose_noise=(1, 1))


@pytest.mark.parametrize(
    "options",
    [
        {"sender_delay_s": -0.1},
        {"sender_delay_s": float("nan")},
        {"pose_noise": 0.2},
        {"pose_noise": "0.2,0.2"},
        {"pose_noise": (0.2,)},
        {"pose_noise": (0.2, -1)},
    ],
)
def test_impossible_options_are_refused_by_name(options):
    with pytest.raises(InputError, match=next(iter(options)).replace("_", "-")):
        PerturbationSettings(**options)


def test_a_dataset_is_perturbed_once(layouts):
    clean = open_dataset(layouts["raw"])
    assert clean.perturbed(pose_noise=(0, 0)) is clean
    noisy = clean.perturbed(pose_noise=(1, 1))
    assert noisy.perturbed(pose_noise=[1, 1]) is noisy
    with pytest.raises(InputError, match="perturbed already"):
        noisy.perturbed()


@pytest.mark.parametrize("fusion", ["intermediate", "early", "late"])
@pytest.mark.parametrize("kind", ["raw", "converted", "opv2v", "v2v4real"])
def test_noise_moves_the_senders_points_and_never_the_ground_truth(layouts, kind, fusion):
    clean = open_dataset(layouts[kind])
    reach_m = (-50, -50, -9, 50, 50, 3)
    clean = clean.under(clean.benchmark.for_method(fusion, point_range_m=reach_m, max_sensors=5))
    noisy = clean.perturbed(pose_noise=(30, 20))
    for before, after in zip(frames_of(clean), frames_of(noisy), strict=True):
        assert after.taking_part() == before.taking_part()
        assert np.array_equal(after.load_truth().boxes, before.load_truth().boxes)
        assert np.array_equal(after.load_truth().world.boxes, before.load_truth().world.boxes)
    own, sent, *_ = after.load_points()
    pose = after.receiver_from_sensor()[1]
    assert np.array_equal(own, before.load_points()[0])
    assert not np.allclose(pose, before.receiver_from_sensor()[1], atol=0.1)
    moved = before.load_sensor_points()[1][:, :3] @ pose[:3, :3].T + pose[:3, 3]
    assert sent[:, :3] == pytest.approx(moved, abs=1e-3)


def test_noise_has_the_stated_size_and_is_independent_between_frames_and_sensors(layouts):
    clean = open_dataset(layouts["raw"])
    first = frames_of(clean)[0]
    frames = tuple(replace(first, time_s=first.time_s + step / 10) for step in range(1000))
    long = replace(clean, sequences=(replace(clean.sequences[0], frames=frames),))
    true = first.receiver_from_sensor()[1:]
    poses = np.array(
        [f.receiver_from_sensor()[1:] for f in frames_of(long.perturbed(pose_noise=(0.2, 3)))]
    )
    turns = (poses[..., :3, :3] @ true[:, :3, :3].swapaxes(1, 2)).reshape(-1, 3, 3)
    angles = Rotation.from_matrix(turns).as_rotvec(degrees=True).reshape(-1, 2, 3)
    assert np.abs(angles[..., :2]).max() < 1e-9
    errors = np.dstack([(poses - true)[..., :3, 3] / 0.2, angles[..., 2] / 3]).reshape(-1, 8)
    with_next_frame = np.hstack([errors[1:], errors[:-1]])
    assert np.cov(with_next_frame.T) == pytest.approx(np.eye(16), abs=0.15)
    assert errors.mean(axis=0) == pytest.approx(np.zeros(8), abs=0.12)


def test_noise_depends_on_the_sequence_and_not_on_what_else_is_chosen(layouts):
    def poses(sequence, **chosen):
        dataset = open_dataset(layouts["converted"], **chosen).perturbed(pose_noise=(1, 1))
        return pickle.loads(pickle.dumps(dataset.sequences[sequence].frames[1])).pose_errors

    assert poses(1) == poses(0, sequences=["11-12-13/seq-1"], max_frames=2) != poses(0)


def test_a_configs_own_delay_and_noise_are_named_with_the_options_that_give_them():
    wild = {"async": True, "async_overhead": 250, "loc_err": True, "xyz_std": 0.2, "ryp_std": 0.4}
    [note] = config_notes({"wild_setting": wild}, PerturbationSettings(sender_delay_s=0.1))
    assert "like --sender-delay-s 0.2)" in note and "like --pose-noise 0.2,0.4)" in note
    assert note.endswith("here --sender-delay-s 0.1 --pose-noise 0,0")
    heal = {"add_noise": True, "args": {"pos_std": 0.6, "rot_std": 1}}
    assert "--pose-noise 0.6,1" in config_notes({"noise_setting": heal}, PerturbationSettings())[0]
    off = {"wild_setting": wild | {"async": False, "loc_err": False}, "noise_setting": None}
    assert config_notes(off, PerturbationSettings()) == []


@pytest.mark.parametrize("delay_s", [0.1, 0.2])
def test_late_senders_give_the_references_boxes_and_ground_truth(shared, delay_s):
    from tamp.perception import Detector, Level, load_checkpoint, method_rules
    from tests.perception.test_agreement import BOX, share_of_equal_boxes

    boxes, truth = (
        pd.read_csv(shared / "expected/vehicle-opv2v-delay" / name).query(
            f"sender_delay_s == {delay_s}"
        )
        for name in ("detections-ego.csv", "truth.csv")
    )
    dataset = open_dataset(shared / "vehicle-scenes/opv2v")
    checkpoint = load_checkpoint(shared / "checkpoints/vehicle")
    rules = method_rules(checkpoint, dataset.benchmark)
    detector, ours = Detector(checkpoint, rules=rules), []
    for sequence in dataset.under(rules.benchmark).perturbed(sender_delay_s=delay_s).sequences:
        for frame in sequence.frames:
            key = {"sequence": sequence.name, "time_s": frame.time_s, "threshold": 0.15}
            [found] = detector.detect(detector.prepare_frame(frame), [Level(threshold=0.15)])
            rows = pd.DataFrame(found.boxes, columns=[*BOX, "yaw"])
            ours.append(rows.assign(score=found.scores, **key))
            expected = truth[(truth.sequence == sequence.name) & (truth.time_s == frame.time_s)]
            expected = expected.sort_values("track_id")[BOX].to_numpy()
            assert frame.load_truth().boxes[:, :6] == pytest.approx(expected, abs=1e-3)
    assert share_of_equal_boxes(pd.concat(ours), boxes) >= 0.995


@pytest.mark.parametrize("method", ["where2comm", "early", "late"])
def test_every_kind_of_fusion_meets_the_delay_and_the_noise(layouts, tmp_path, method):
    from tamp.perception import Detector, Level, load_checkpoint, method_rules
    from tests.perception.tiny import write_checkpoint

    checkpoint = load_checkpoint(write_checkpoint(tmp_path, method=method))
    clean = open_dataset(layouts["raw"])
    rules = method_rules(checkpoint, clean.benchmark)
    detector = Detector(checkpoint, rules=rules, engine="dense")
    clean = clean.under(rules.benchmark)

    def boxes(frame):
        return detector.detect(detector.prepare_frame(frame), [Level(threshold=0)])[0].boxes

    before, now = frames_of(clean)[1:3]
    by_hand = replace(now, cloud_paths=(now.cloud_paths[0], *before.cloud_paths[1:]))
    late = boxes(frames_of(clean.perturbed(sender_delay_s=0.3))[2])
    noisy = boxes(frames_of(clean.perturbed(pose_noise=(0.5, 2)))[2])
    assert np.array_equal(late, boxes(by_hand)) and not np.array_equal(late, boxes(now))
    assert not np.array_equal(noisy, boxes(now))


@pytest.mark.exhaustive
def test_the_manuals_figures_on_real_frames(shared, tmp_path):
    from tamp.perception import ap_table, infer

    page = (Path(__file__).parents[2] / "docs" / "robustness.md").read_text(encoding="utf-8")
    promised = [float(ap) for ap in re.findall(r"\| (0\.\d{3}) \|$", page, re.MULTILINE)]
    inputs = shared / "roadside-real", shared / "checkpoints" / "full-size"

    def ap_50(name, ages_s=(0,), **options):
        run = infer(*inputs, tmp_path / name, thresholds=[0.04], **options)
        return ap_table([run], aoi_s=ages_s, resamples=0).rows.ap_50.tolist()

    fresh, old, older = ap_50("clean", (0, 0.3, 1))
    [late], [later] = ap_50("d3", sender_delay_s=0.3), ap_50("d10", sender_delay_s=1)
    [noisy] = ap_50("n6", pose_noise=(0.6, 0.6))
    assert [fresh, late, old, later, older, noisy] == pytest.approx(promised, abs=0.001)
