"""Tables of tracked boxes."""

import json
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tamp import InputError, TampWarning
from tamp.fitting import fit_table
from tamp.perception import Labels, TableSettings, ap_table_from_boxes
from tests.perception.evaluation.test_box_files import boxes, values

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

FORMATS = Path(__file__).parents[2] / "fixtures" / "formats"


def test_steady_cars_score_1_at_every_age_after_two_frames_of_each_sequence(table):
    rows = boxes("ab", frames=10)
    result = table(rows, rows, [0, 0.25, 0.7], compensate="kalman")
    assert values(result, "ap_70", "frames") == [[1, 16], [1, 10], [1, 2]]
    assert values(table(rows, rows, [0.7], labels="later"), "ap_70") == [[0.25]]


def test_the_tracker_does_not_see_the_truth(table):
    stopped = boxes(frames=10).assign(x=lambda rows: rows.x.clip(upper=4))
    assert values(table(boxes(), stopped, [0.5], compensate="kalman"), "ap_30")[0][0] <= 0.5


def test_default_ages_go_on_until_ap_is_level_or_to_half_a_sequence(table):
    def ages(found, truth):
        ages_s = table(found, truth, None, compensate="kalman").rows["aoi_s"]
        return [age_s for age_s in ages_s if age_s in (1, 1.5, 2, 3, 4, 6, 8, 12, ages_s.max())]

    steady = boxes(frames=60, step_s=0.5)
    assert ages(steady, steady) == [1, 1.5, 2, 3]
    # Each car is replaced by another every 4 s, so AP reaches 0 at that age.
    brief = steady.assign(y=steady.y + 20 * ((steady.time_s - 1.7e9) // 4))
    brief["track_id"] = brief.y
    assert ages(brief, brief) == [1, 1.5, 2, 3, 4, 6, 8]
    with pytest.warns(TampWarning, match=r"too short to show tracked AP level off.* 2\.5 s"):
        assert ages(steady[:22], steady[:22]) == [1, 1.5, 2, 2.5]


def test_a_tracker_fed_seldom_notices_a_stop_late_and_the_files_say_how_seldom(table):
    rows = boxes(frames=100).assign(x=lambda rows: rows.x.clip(upper=50))  # it stops dead at 5 s
    often, seldom = (
        table(rows, rows, [0.3], compensate="kalman", update_interval_s=interval_s)
        for interval_s in (0.1, 1.5)
    )
    assert often.rows.iloc[:, :8].equals(
        table(rows, rows, [0.3], compensate="kalman").rows.iloc[:, :8]
    )
    assert seldom.rows["ap_70"][0] < often.rows["ap_70"][0] - 0.05
    assert values(seldom, "update_interval_s", "frames") == [[1.5, 100 - 15 - 3]]
    assert seldom.protocol["update_interval_s"] == 1.5
    with pytest.raises(InputError, match="only a tracker is fed"):
        table(rows, rows, update_interval_s=1)
    with pytest.raises(InputError, match="update_interval_s: 0 must be above 0"):
        table(rows, rows, compensate="kalman", update_interval_s=0)


def test_frames_of_thousands_of_boxes_are_tracked(table):
    frame, car = np.divmod(np.arange(3 * 3000), 3000)
    rows = boxes(frames=4500).assign(time_s=frame / 10, track_id=car, score=1 / (1 + car))
    rows = rows.assign(x=8.0 * (car // 50) + frame, y=4.0 * (car % 50))
    tracemalloc.start()
    result = table(rows, rows, [0], compensate="kalman")
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert values(result, "ap_70") == [[1]]
    assert peak_bytes < 200e6  # a cost for each pair of track and box would take more


def test_a_run_too_short_names_the_cause(table):
    with pytest.raises(InputError, match=r"too short to compensate: the first 2 frames.* has 2"):
        table(boxes(frames=2), boxes(), None, compensate="kalman")
    with pytest.raises(InputError, match=r"the age 0\.3 s.*too short for any age over 0\.2 s"):
        table(boxes(), boxes(), [0.3], compensate="kalman")


def test_the_files_say_that_they_are_compensated_and_earlier_labels_are_refused(cli, tmp_path):
    path, out = tmp_path / "boxes.csv", tmp_path / "t.csv"
    boxes().to_csv(path, index=False)
    both = ("table", "--detections", path, "--truth", path, "--aoi", "0,0.2", "--out", out)

    def written(*options):
        assert cli(*both, *options).code == 0
        protocol = json.loads(out.with_suffix(".protocol.json").read_text())
        facts = [protocol[key] for key in ("version", "compensate", "labels")]
        return facts, set(pd.read_csv(out).get("compensate", []))

    assert written() == ([1, "none", "earlier"], set())
    assert written("--compensate", "kalman") == ([2, "kalman", "later"], {"kalman"})
    refused = cli(*both, "--compensate", "kalman", "--labels", "earlier")
    assert refused.code == 2
    assert "cannot be scored against 'earlier' labels" in refused.err


def test_settings_refuse_earlier_labels_with_a_tracker_unless_they_are_the_default():
    tracked = {"compensate": "kalman"}
    assert TableSettings(**tracked).labels is TableSettings.of(TableSettings(), tracked).labels
    assert (TableSettings().labels, TableSettings(**tracked).labels) == ("earlier", "later")
    for earlier in ("earlier", Labels.EARLIER):
        with pytest.raises(InputError, match="cannot be scored against 'earlier'"):
            TableSettings(labels=earlier, **tracked)
        with pytest.raises(InputError, match="cannot be scored against 'earlier'"):
            TableSettings.of(TableSettings(labels=earlier), tracked)


def test_a_version_2_table_fits_as_compensated():
    fit = fit_table(FORMATS / "table-v2.csv", model="monotone-table")["corridor"]
    assert fit.model.compensated


def test_a_version_3_table_fits_as_real_bytes_at_its_interval():
    model = fit_table(FORMATS / "table-v3.csv", model="monotone-table")["corridor"].model
    assert (model.codec, model.update_interval_s) == ("transform", 0.5)


def test_v2v4real_is_well_above_a_plain_kalman_filter(shared, tmp_path):
    folder = shared / "v2v4real"
    found = pd.read_csv(folder / "detections.csv")
    thin = found[((10 * found["time_s"]).round() % 10).isin([0, 3, 6])]
    thin.to_csv(tmp_path / "detections.csv", index=False)
    documented = {
        10: [0.764, 0.743, 0.718, 0.688, 0.616, 0.438],
        3: [0.752, 0.723, 0.694, 0.661, 0.599, 0.422],
    }
    for rate_hz, plain in pd.read_csv(folder / "kalman_ap.csv").groupby("detections_hz"):
        files = (folder if rate_hz == 10 else tmp_path) / "detections.csv", folder / "truth.csv"
        ours = ap_table_from_boxes(*files, aoi_s=plain["aoi_s"], compensate="kalman", resamples=0)
        np.testing.assert_allclose(ours.rows["ap_50"], documented[rate_hz], atol=0.001)
        gains = np.subtract(ours.rows["ap_50"].to_numpy(), plain["ap_50_kalman"].to_numpy())
        assert gains.min() >= 0.015
        assert gains.mean() >= 0.045
