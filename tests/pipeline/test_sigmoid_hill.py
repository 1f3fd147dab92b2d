"""`sigmoid-hill` on tables of generated scenes, as docs/fitting.md gives it."""

import pytest

from tamp.data import generate_scenes
from tamp.fitting import fit_table
from tamp.perception import ap_table, bundled_checkpoint, infer


@pytest.mark.exhaustive
@pytest.mark.filterwarnings("ignore::tamp.TampWarning")
@pytest.mark.parametrize("seed", [11, 12, 13, 14, 15])
def test_it_follows_stale_and_tracked_tables(seed, tmp_path):
    scenes = generate_scenes(tmp_path / "scenes", seed=seed, sequences=5, frames=10)
    run = infer(scenes, bundled_checkpoint(), tmp_path / "run", receiver="edge")
    for compensate, most_rmse in (("none", 0.036), ("kalman", 0.041)):
        ap_table(run, compensate=compensate, resamples=0).write(tmp_path / "table.csv")
        for fit in fit_table(tmp_path / "table.csv", model="sigmoid-hill").values():
            assert fit.chosen.quality.rmse <= most_rmse
