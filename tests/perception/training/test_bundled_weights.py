import numpy as np
import pytest

from tamp.data import generate_scenes, open_dataset
from tamp.data.overlap import bev_iou
from tamp.perception import Detector, Level, ap_table, infer, load_checkpoint
from tamp.perception.evaluation.ap import score_frames
from tamp.perception.training import TrainingSettings
from tamp.perception.training.networks import choose_start
from tamp.perception.weights import bundled_checkpoint
from tests.data.builders import vehicle_boxes


def test_they_are_small_and_are_the_documented_network():
    assert sum(path.stat().st_size for path in bundled_checkpoint().iterdir()) < 1e6
    preset, _ = choose_start(
        TrainingSettings(range_m=(-38, -38, -5.2, 58, 58, -2.7)), vehicle_boxes(0)
    )
    assert load_checkpoint(bundled_checkpoint()).config == preset.config


@pytest.mark.parametrize(
    ("seed", "sequences", "frames", "volumes_mb"),
    [
        (100, 2, 5, [0.016, 40]),
        *(
            pytest.param(seed, 6, 12, None, marks=pytest.mark.exhaustive)
            for seed in (2025, 101, 102)
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:.*no intervals")
def test_ap_is_high_when_fresh_and_falls_with_volume_and_age(
    tmp_path, seed, sequences, frames, volumes_mb
):
    scenes = generate_scenes(tmp_path / "scenes", seed=seed, sequences=sequences, frames=frames)
    run = infer(
        open_dataset(scenes),
        bundled_checkpoint(),
        tmp_path / "run",
        receiver="edge",
        volumes_mb=volumes_mb,
    )
    by_age = {}
    for scenario, rows in ap_table([run], aoi_s=[0, 0.2, 0.5, 1]).rows.groupby("scenario"):
        ap = rows.pivot(index="volume_bytes", columns="aoi_s", values="ap_50")
        least, by_age[scenario] = ap.iloc[0], ap.iloc[-1]
        full = by_age[scenario]
        print(seed, scenario, f"least volume {least[0]:.3f}, by age", full.round(3).to_dict())
        assert full[0] >= 0.95 and least[0] <= full[0] - 0.15 and full[1] <= full[0] - 0.2
    corridor, intersection = by_age["corridor"], by_age["intersection"]
    assert corridor[0.2] < intersection[0.2] - 0.2
    assert intersection[1] > corridor[1] + 0.05
    assert intersection[0.5] - intersection[1] < (intersection[0] - intersection[0.5]) / 3


@pytest.mark.parametrize(
    ("seed", "sequences", "frames"),  # fewer sequences have only a few vehicles at 135 degrees
    [
        (100, 16, 1),
        *(pytest.param(seed, 30, 2, marks=pytest.mark.exhaustive) for seed in (101, 102)),
    ],
)
def test_urban_traffic_is_detected_at_every_heading(tmp_path, seed, sequences, frames):
    scenes = generate_scenes(
        tmp_path, seed=seed, sequences=sequences, frames=frames, traffic="urban"
    )
    detector = Detector(load_checkpoint(bundled_checkpoint()), receiver="edge")
    found, truths = [], []
    for frame in (f for sequence in open_dataset(scenes).sequences for f in sequence.frames):
        [result] = detector.detect(detector.prepare_frame(frame), [Level(threshold=0)])
        found.append((result.boxes, result.scores))
        truths.append(frame.load_truth().boxes)
    hits = np.concatenate(
        [bev_iou(t, d).max(1, initial=0) >= 0.5 for t, (d, _) in zip(truths, found, strict=True)]
    )
    octant = np.rint(np.concatenate(truths)[:, 6] / (np.pi / 4)) % 4
    recalls = [hits[octant == heading].mean() for heading in range(4)]
    ap_50 = score_frames(found, truths)[1]
    print(seed, f"AP@0.5 {ap_50:.3f}, recall at 0, 45, 90 and 135 degrees", np.round(recalls, 3))
    assert ap_50 >= 0.95 and min(recalls) >= 0.9
    centres_m = np.concatenate(truths)[:, :2]
    assert centres_m.min() > -38 and centres_m.max() < 58  # the network's range
