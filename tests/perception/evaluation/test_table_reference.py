"""Tables against AP from OpenCOOD's own scoring, on real and on synthetic boxes."""

import numpy as np
import pandas as pd
import pytest

from tamp.perception import ap_table_from_boxes

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")

AP = ["ap_30", "ap_50", "ap_70"]


def test_every_row_of_v2v4real(shared):
    folder = shared / "v2v4real"
    expected = pd.read_csv(folder / "expected_ap.csv")
    assert len(expected) == 14
    for (labels, ranking), rows in expected.groupby(["labels", "ranking"]):
        options = {"aoi_s": rows["aoi_s"], "labels": labels, "ranking": ranking}
        table = ap_table_from_boxes(folder / "detections.csv", folder / "truth.csv", **options)
        np.testing.assert_allclose(table.rows[AP], rows[AP], atol=0.001, rtol=0)
        assert table.rows["frames"].tolist() == rows["frames"].tolist()


@pytest.mark.parametrize(
    ("period", "kept", "tolerance"),
    [
        (10, [0, 3, 6], 0.01),
        (10, [0, 3, 7], 0.01),
        (10, [0, 4, 7], 0.01),
        # Not RCooper's rhythm, and the worst thinning found: 0.013 at 0.1 s, as the docs say.
        (3, [0], 0.014),
    ],
)
def test_v2v4real_thinned_to_3_hz_agrees_with_its_10_hz_truth(
    shared, tmp_path, period, kept, tolerance
):
    folder = shared / "v2v4real"
    for name in ("detections.csv", "truth.csv"):
        rows = pd.read_csv(folder / name)
        rows[((10 * rows["time_s"]).round() % period).isin(kept)].to_csv(
            tmp_path / name, index=False
        )
    thin, full = (
        ap_table_from_boxes(tmp_path / "detections.csv", truth / "truth.csv", aoi_s=[0.1, 0.2, 0.5])
        for truth in (tmp_path, folder)
    )
    print("largest difference", (thin.rows["ap_50"] - full.rows["ap_50"]).abs().max())
    assert thin.rows["frames"].equals(full.rows["frames"])
    np.testing.assert_allclose(thin.rows["ap_50"], full.rows["ap_50"], atol=tolerance, rtol=0)


@pytest.mark.parametrize(
    ("case", "receiver"),
    [
        *[(f"scenes-{net}-scale", at) for net in ("multi", "single") for at in ("ego", "edge")],
        ("roadside-real-full-size", "ego"),
    ],
)
def test_the_references_boxes_give_its_tables(shared, case, receiver):
    folder = shared / "expected" / case
    for ranking, rows in pd.read_csv(folder / f"ap-{receiver}.csv").groupby("ranking"):
        files = folder / f"detections-{receiver}.csv", folder / "truth.csv"
        table = ap_table_from_boxes(*files, aoi_s=rows["aoi_s"], ranking=ranking).rows
        same = ["scenario", "threshold", "aoi_s", "frames"]
        assert table[same].values.tolist() == rows[same].values.tolist()
        tolerance = np.full((len(rows), 3), 0.0005)
        if (case, receiver) == ("scenes-single-scale", "ego"):
            # The files round boxes to 0.1 mm, which puts one match at IoU 0.69997.
            row = (
                rows["scenario"].eq("intersection") & rows["threshold"].eq(1) & rows["aoi_s"].eq(0)
            )
            tolerance[row, 2] = 0.004
        np.testing.assert_array_less(np.abs(table[AP].values - rows[AP].values), tolerance)
        np.testing.assert_allclose(table["volume_bytes"], rows["volume_bytes"], atol=0.1, rtol=0)
