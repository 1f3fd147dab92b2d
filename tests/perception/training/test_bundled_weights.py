import pytest

from tamp.data import generate_scenes, open_dataset
from tamp.perception import ap_table, infer, load_checkpoint
from tamp.perception.training import TrainingSettings
from tamp.perception.training.networks import choose_start
from tamp.perception.weights import bundled_checkpoint
from tests.data.builders import vehicle_boxes


def test_they_are_small_and_are_the_documented_network():
    assert sum(path.stat().st_size for path in bundled_checkpoint().iterdir()) < 1e6
    preset = choose_start(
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
        assert full[0] >= 0.85 and least[0] <= full[0] - 0.15 and full[1] <= full[0] - 0.2
    corridor, intersection = by_age["corridor"], by_age["intersection"]
    assert corridor[0.2] < intersection[0.2] - 0.2
    assert intersection[1] > corridor[1] + 0.05
    assert intersection[0.5] - intersection[1] < (intersection[0] - intersection[0.5]) / 3
