"""`tamp infer` on the vehicle datasets and without fusion, against the references' output."""

import numpy as np
import pandas as pd
import pytest

from tamp.data import open_dataset
from tamp.perception import ap_table, export_run, infer
from tamp.perception.runs.manifest import read_manifest
from tests.perception.test_agreement import BOX, share_of_equal_boxes

pytestmark = pytest.mark.filterwarnings("ignore::tamp.TampWarning")
AP = ["ap_30", "ap_50", "ap_70"]


def exported(run):
    export_run(run, run.path / "boxes.csv", truth_out=run.path / "truth.csv")
    return pd.read_csv(run.path / "boxes.csv"), pd.read_csv(run.path / "truth.csv")


@pytest.mark.parametrize(
    ("name", "engine"),
    [
        *((name, engine) for name in ("opv2v", "v2xset") for engine in ("dense", "sparse")),
        ("v2v4real", "auto"),
    ],
)
def test_truth_boxes_ap_and_volume_are_the_references(shared, tmp_path, name, engine):
    expected = shared / "expected" / f"vehicle-{name}"
    table = pd.read_csv(expected / "ap-ego.csv") if name != "v2v4real" else None
    run = infer(
        shared / "vehicle-scenes" / name,
        shared / "checkpoints" / "vehicle",
        tmp_path,
        thresholds=[0] if table is None else table.threshold.unique(),
        engine=engine,
    )
    manifest = read_manifest(run.path)
    assert (manifest.settings.benchmark.name, manifest.settings.keep_intensity) == (name, True)
    boxes, truth = exported(run)

    key = ["sequence", "time_s", "track_id"]
    ours, theirs = (
        side.dropna(subset="x").round({"time_s": 4}).sort_values(key)
        for side in (truth, pd.read_csv(expected / "truth.csv"))
    )
    assert ours[key].values.tolist() == theirs[key].values.tolist()
    np.testing.assert_allclose(ours[BOX], theirs[BOX], atol=0.001, rtol=0)
    assert np.abs(np.sin((ours.yaw.values - theirs.yaw.values) / 2)).max() < 1e-4
    if table is None:  # V2V4Real's code has no Where2comm
        return
    assert manifest.passes[0].engines == (engine,)
    assert share_of_equal_boxes(boxes, pd.read_csv(expected / "detections-ego.csv")) >= 0.995
    for ranking, rows in table.groupby("ranking"):
        found = ap_table(run, aoi_s=[0], ranking=ranking, resamples=0).rows
        np.testing.assert_allclose(found[AP], rows[AP], atol=0.002, rtol=0)
        np.testing.assert_allclose(found.volume_bytes, rows.volume_bytes, rtol=0.001)


def test_no_fusion_is_not_the_threshold_that_selects_nothing(shared, tmp_path):
    dataset = open_dataset(shared / "scenes", scenario="intersection")
    checkpoint = shared / "checkpoints" / "single-scale"
    silent = infer(dataset, checkpoint, tmp_path / "silent", thresholds=[1])
    alone = infer(dataset, checkpoint, tmp_path / "alone", no_fusion=True)
    rows = pd.concat(ap_table(run, aoi_s=[0], resamples=0).rows for run in (silent, alone))
    assert rows.volume_bytes.tolist() == [0, 0]
    assert rows.ap_50.tolist() == pytest.approx([0.433, 0.520], abs=0.001)
    pd.testing.assert_frame_equal(exported(silent)[1], exported(alone)[1])


@pytest.mark.parametrize("delay_s", [0.1, 0.2])
def test_late_senders_give_the_references_boxes_ap_and_volume(shared, tmp_path, delay_s):
    def expected(name):
        rows = pd.read_csv(shared / "expected" / "vehicle-opv2v-delay" / f"{name}.csv")
        return rows[rows.sender_delay_s == delay_s]

    data, checkpoint = shared / "vehicle-scenes" / "opv2v", shared / "checkpoints" / "vehicle"
    run = infer(data, checkpoint, tmp_path, thresholds=[0.15], sender_delay_s=delay_s)
    boxes, truth = exported(run)
    assert share_of_equal_boxes(boxes, expected("detections-ego")) >= 0.995
    assert truth.x.count() == expected("truth").x.count()
    for ranking, rows in expected("ap-ego").groupby("ranking"):
        found = ap_table(run, aoi_s=[0], ranking=ranking, resamples=0).rows
        np.testing.assert_allclose(found[AP], rows[AP], atol=0.002, rtol=0)
        np.testing.assert_allclose(found.volume_bytes, rows.volume_bytes, rtol=0.001)
